"""Compare the hMRI toolbox's maps of one scan with those of bids-jtvmpm.

    python examples/compare_with_hmri.py hmri/Results out/sub-01/anat comparison.png

It prints the mean of each map in grey and white matter, and draws Bland–Altman plots.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from nibabel.processing import resample_from_to

# By title: the end of our file's name, and the ends that versions of the toolbox give theirs.
MAPS = {
    "R1 (1/s)": ("R1map", ("R1",)),
    "R2* (1/s)": ("R2starmap", ("R2s_WLS?", "R2s_NLLS*", "R2s_OLS", "R2s", "R2star")),
    "MTsat (%)": ("MTsat", ("MTsat", "MT")),
    "PD (%)": ("PDmap", ("PD",)),
}
TISSUES = ("GM", "WM")
SURE = 0.95  # the probability above which a voxel stands for its tissue


def their_file(folder: Path, endings: tuple[str, ...]) -> Path | None:
    """Return the toolbox's map with the first of these endings that is there."""
    for ending in endings:
        for pattern in (f"*_{ending}.nii*", f"{ending}.nii*"):
            found = sorted(folder.glob(pattern))
            if len(found) > 1:
                raise SystemExit(
                    f"{folder} has several maps like {pattern}. Give those of one scan."
                )
            if found:
                return found[0]
    return None


def our_prefix(folder: Path) -> str:
    """Return the path with which the names of the one acquisition in a folder begin."""
    found = sorted(folder.glob("*_label-GM_probseg.nii.gz"))
    if len(found) != 1:
        raise SystemExit(f"{folder} must hold the maps and tissues of exactly one acquisition.")
    return str(found[0]).removesuffix("label-GM_probseg.nii.gz")


def draw(axes: Axes, ours: np.ndarray, theirs: np.ndarray) -> None:
    """Draw the difference against the mean, with its mean and its 95 % limits of agreement."""
    mean, difference = (ours + theirs) / 2, ours - theirs
    extent = *np.percentile(mean, [0.5, 99.5]), *np.percentile(difference, [0.5, 99.5])
    axes.hexbin(mean, difference, gridsize=60, extent=extent, mincnt=1, cmap="Blues")
    axes.axhline(difference.mean(), color="black")
    for limit in np.percentile(difference, [2.5, 97.5]):
        axes.axhline(limit, color="black", linestyle="dashed")


def main() -> None:
    """Print the table, and save the figure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("hmri", type=Path, help="the toolbox's Results folder of one scan")
    parser.add_argument("anat", type=Path, help="our anat folder of the same scan")
    parser.add_argument("figure", type=Path, help="the picture to write")
    args = parser.parse_args()

    prefix = our_prefix(args.anat)
    sure = {
        name: nib.load(f"{prefix}label-{name}_probseg.nii.gz").get_fdata() > SURE
        for name in TISSUES
    }
    pairs = {
        title: (Path(f"{prefix}{suffix}.nii.gz"), their_file(args.hmri, endings))
        for title, (suffix, endings) in MAPS.items()
    }
    pairs = {title: pair for title, pair in pairs.items() if pair[0].exists() and pair[1]}
    if not pairs:
        raise SystemExit(f"{args.hmri} holds no R1, R2s, MTsat or PD map that we have too.")

    figure = Figure(figsize=(3.4 * len(pairs), 6), layout="constrained")
    panels = figure.subplots(len(TISSUES), len(pairs), squeeze=False)
    print("map\ttissue\tvoxels\thmri\tours\tdifference_percent")
    for column, (title, (our_path, their_path)) in zip(panels.T, pairs.items(), strict=True):
        image = nib.load(our_path)
        ours = image.get_fdata()
        # Both lie on the voxels of PDw, perhaps in another order, so nothing is interpolated.
        theirs = resample_from_to(nib.load(their_path), image, order=0).get_fdata()
        for axes, tissue in zip(column, TISSUES, strict=True):
            both = sure[tissue] & (ours != 0) & (theirs != 0) & np.isfinite(theirs)
            if not both.any():
                raise SystemExit(f"{their_path} does not overlap our map. Was it reoriented?")
            means = theirs[both].mean(), ours[both].mean()
            percent = 100 * (means[1] / means[0] - 1)
            print(
                f"{title}\t{tissue}\t{both.sum()}\t{means[0]:.4g}\t{means[1]:.4g}\t{percent:+.2f}"
            )
            draw(axes, ours[both], theirs[both])
            axes.set(title=f"{title} in {tissue}", xlabel="Mean of both", ylabel="Ours less hMRI's")
    figure.savefig(args.figure, dpi=150)


if __name__ == "__main__":
    main()
