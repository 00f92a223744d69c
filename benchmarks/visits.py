"""Report the change between a person's first and last visit, beside that of each visit alone.

Give the output folder of a run with --longitudinal and an --atlas. Where the tissue has not
changed, all that is found is false. With --changed, regions that touch that mask are left out.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import report, rms

from bids_jtvmpm.images.reading import read_volume

MAPS = ("R1", "R2star", "MTsat", "PD")


def changes(first, last):
    """Return the change in percent of each row's unbiased mean."""
    keys = ["kind", "label", "region", "map"]
    before, after = (table.set_index(keys).unbiased_mean for table in (first, last))
    return (100 * (after / before - 1)).dropna().rename("change").reset_index()


def summary(change, regions):
    in_atlas = change[(change.kind == "atlas") & change.label.isin(regions)]
    figures = {f"rms_{name}": rms(in_atlas[in_atlas["map"] == name].change) for name in MAPS}
    for row in change.query("kind == 'tissue' and region != 'CSF' and map in @MAPS").itertuples():
        figures[f"{row.region}_{row.map}"] = row.change
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("sessions", nargs=2, help="the labels of the two visits")
    parser.add_argument("--changed", type=Path, nargs="*", default=[], help="masks at the first")
    args = parser.parse_args()
    person = pd.read_csv(args.out / "sub-01/anat/sub-01_desc-longitudinal_stats.tsv", sep="\t")
    visits = [person[person.session == f"ses-{label}"] for label in args.sessions]
    folders = [args.out / f"sub-01/ses-{label}/anat" for label in args.sessions]
    alone = [pd.read_csv(next(folder.glob("*_stats.tsv")), sep="\t") for folder in folders]
    large = visits[0].query("kind == 'atlas' and volume_ml >= 1")
    regions = set(large[~large.region.str.contains("Vent(?:ricle)?$|CSF")].label)
    for path in args.changed:
        labels = read_volume(next(folders[0].glob("*_seg-*_dseg.nii.gz"))).data
        regions -= set(np.unique(labels[read_volume(path).data > 0]).tolist())
    report(regions=len(regions), together=summary(changes(*visits), regions))
    report(alone=summary(changes(*alone), regions))


if __name__ == "__main__":
    main()
