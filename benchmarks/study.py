"""A simulated study, whose voxel-wise test should find a real effect and no difference in SNR.

Every head is different. The patients have 30 % less SNR, and 5 % less MTsat in one sphere of
frontal white matter. A folder that exists is resumed.
"""

import argparse
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
from common import report
from nilearn.glm.second_level import non_parametric_inference

from bids_jtvmpm import run_dataset
from bids_jtvmpm.derivatives.files import write_json
from bids_jtvmpm.simulate import scanner
from bids_jtvmpm.simulate.head import CENTRE_MM, Head

SPACE = "MNI152NLin2009aSym"
CENTRE, RADIUS_MM, EFFECT = np.array([-26.0, 10.0, 28.0]), 16.0, -0.05


class Patient(Head):
    """A head with the effect."""

    def tissues(self, points):
        own = (points - CENTRE_MM) / self._size + CENTRE_MM
        return super().tissues(points) | {
            "sphere": np.linalg.norm(own - CENTRE, axis=1) < RADIUS_MM
        }

    def maps(self, tissues):
        maps = super().maps(tissues)
        return maps | {"MTsat": maps["MTsat"] * (1 + EFFECT * tissues["sphere"])}


def simulate(raw, people, args):
    write_json(raw / "dataset_description.json", {"Name": "Study", "BIDSVersion": "1.10.1"})
    for k, (name, patient) in enumerate(people.items()):
        if not (raw / "derivatives" / "truth" / name / "truth.json").exists():
            snr, rng = args.snr * (0.7 if patient else 1), np.random.default_rng([args.seed, k])
            noise = scanner._Noise(snr, channels=1, uneven=False, along_signal=1.0)
            grid = scanner._grid(args.voxel)
            with mock.patch.object(scanner, "Head", Patient if patient else Head):
                scanner._write_participant(raw, name, grid, noise, 1, False, rng)


def true_level(raw, name, tissue):
    """Return the head's own MTsat in a tissue, which differs between heads by chance."""
    values, mask = (
        nib.load(raw / "derivatives" / "truth" / name / f"{one}.nii.gz").get_fdata()
        for one in ("MTsat", f"mask-{tissue}")
    )
    return np.percentile(values[mask > 0], 75)


def compare(raw, out, people, tissue, args):
    entities = f"space-{SPACE}_res-2_label-{tissue}"
    paths = [out / f"{name}/anat/{name}_{entities}_desc-smoothed_MTsat.nii.gz" for name in people]
    mask = nib.load(out / f"group/{entities}_mask.nii.gz")
    patient = np.array(list(people.values()))
    log_p = non_parametric_inference(
        [str(path) for path in paths],
        design_matrix=pd.DataFrame({"patient": patient.astype(float), "mean": 1.0}),
        second_level_contrast="patient",
        mask=mask,
        two_sided_test=True,
        n_perm=2000,
        random_state=0,
    )
    inside = mask.get_fdata() > 0
    found = log_p.get_fdata()[inside] > -np.log10(0.05)
    points = nib.affines.apply_affine(mask.affine, np.argwhere(inside))
    distance = np.linalg.norm(points - CENTRE, axis=1)
    sphere, elsewhere = distance < RADIUS_MM, distance > RADIUS_MM + args.fwhm
    relative = np.array(
        [
            nib.load(path).get_fdata()[inside] / true_level(raw, name, tissue)
            for name, path in zip(people, paths, strict=True)
        ]
    )

    def difference(where):
        return 100 * (relative[patient][:, where].mean() / relative[~patient][:, where].mean() - 1)

    report(
        tissue=tissue,
        voxels_in_sphere=int(sphere.sum()),
        found_in_sphere=int(found[sphere].sum()),
        found_elsewhere=int(found[elsewhere].sum()),
        percent_in_sphere=difference(sphere),
        percent_elsewhere=difference(elsewhere),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the simulated data and their derivatives")
    parser.add_argument("--per-group", type=int, default=8)
    parser.add_argument("--voxel", type=float, default=2.5)
    parser.add_argument("--snr", type=float, default=30.0, help="of the controls")
    parser.add_argument("--fwhm", type=float, default=8.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--nprocs", type=int)
    args = parser.parse_args()
    raw, out = args.folder / "raw", args.folder / "out"
    people = {f"sub-{k + 1:02}": k >= args.per_group for k in range(2 * args.per_group)}
    simulate(raw, people, args)
    options = {"output_spaces": f"{SPACE}:res-2", "smooth": args.fwhm, "register": False}
    for outcome in run_dataset(raw, out, nprocs=args.nprocs, **options):
        if outcome.verdict is None:
            raise SystemExit("\n".join(outcome.messages))
    run_dataset(raw, out, "group")
    for tissue in ("WM", "GM"):
        compare(raw, out, people, tissue, args)


if __name__ == "__main__":
    main()
