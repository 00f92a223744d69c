"""The extremes of smoothed maps, and the false warnings, on twenty simulated heads that move.

Each head's maps are judged within the mask of the whole group, and within the one that it would
have as a group of one. A folder that exists is resumed.
"""

import argparse
import itertools
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_jtvmpm import run_dataset
from bids_jtvmpm.simulate import scanner

SPACE, GRID = "MNI152NLin2009aSym:res-2", "space-MNI152NLin2009aSym_res-2"
SUFFIXES = {"R1": "R1map", "R2star": "R2starmap", "MTsat": "MTsat", "PD": "PDmap"}
CASES = list(itertools.product((4, 3, 2, 1.5, 1.2), (10, 20, 40, 80)))  # voxels in mm, and SNR


def load(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def group_masks(raw, out, *labels):
    run_dataset(raw, out, "group", participant_label=labels)
    return {one: load(out / f"group/{GRID}_label-{one}_mask.nii.gz") > 0 for one in ("GM", "WM")}


def excess(raw, out, name, masks):
    """Return per map how far it leaves the true range in the brain, in percent of that range."""
    truth, found = raw / "derivatives/truth" / name, {}
    brain = load(truth / "mask-brain.nii.gz") > 0
    for key, suffix in SUFFIXES.items():
        true = load(truth / f"{key}.nii.gz")[brain]
        stem = f"{name}/anat/{name}_{GRID}_label-{{}}_desc-smoothed_{suffix}.nii.gz"
        values = np.concatenate([load(out / stem.format(one))[masks[one]] for one in masks])
        beyond = max(values.max() - true.max(), true.min() - values.min(), 0)
        found[key] = round(float(100 * beyond / np.ptp(true)), 1)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    raw, out = args.folder / "raw", args.folder / "out"
    labels = [f"{k + 1:02}" for k in range(len(CASES))]
    for k, (voxel, snr) in enumerate(CASES):
        if not (raw / f"derivatives/truth/sub-{labels[k]}/truth.json").exists():
            noise = scanner._Noise(snr, channels=1, uneven=False, along_signal=1.0)
            rng, grid = np.random.default_rng([args.seed, k]), scanner._grid(voxel)
            scanner._write_participant(raw, f"sub-{labels[k]}", grid, noise, 1, True, rng)
    outcomes = run_dataset(raw, out, smooth=6, output_spaces=[SPACE])
    shared = group_masks(raw, out)
    for label, (voxel, snr), outcome in zip(labels, CASES, outcomes, strict=True):
        print(f"{voxel} mm, SNR {snr}: {outcome.verdict}", *outcome.messages)
        print("  in the group's mask:", excess(raw, out, outcome.name, shared))
        print("  in its own mask:", excess(raw, out, outcome.name, group_masks(raw, out, label)))


if __name__ == "__main__":
    main()
