"""Run the command on one participant: time per stage, peak memory, and errors if truth is known.

Options after the dataset's go to the command.
"""

import csv
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from common import jobs, parser, peak_gb, report, rms, timed, truth, truth_folder

from bids_jtvmpm.cli.arguments import build_parser
from bids_jtvmpm.derivatives.names import MAPS, Names
from bids_jtvmpm.geometry.grid import transform_points
from bids_jtvmpm.images.reading import read_volume
from bids_jtvmpm.run.memory import peak_memory


def map_errors(args, path):
    """Report RMSE over GM and WM, biases in percent, and the coverage of the standard errors."""
    masks = {name: truth(args, f"mask-{name}") > 0 for name in ("GM", "WM", "lesion", "vein")}
    table = []
    if path("stats.tsv").exists():
        table = list(csv.DictReader(path("stats.tsv").read_text().splitlines(), delimiter="\t"))
    for name in ("R1", "R2star", "MTsat", "PD"):
        if not path(f"{MAPS[name][0]}.nii.gz").exists():
            continue
        true = truth(args, name)
        error = read_volume(path(f"{MAPS[name][0]}.nii.gz")).data - true
        figures = {"rmse": rms(error[masks["GM"] | masks["WM"]])}
        figures |= {
            k: float(100 * error[m].mean() / true[m].mean()) for k, m in masks.items() if m.any()
        }
        if (spread := path(f"desc-stderr_{MAPS[name][0]}.nii.gz")).exists():
            covered = np.abs(error) < 1.96 * read_volume(spread).data
            figures |= {f"covered_{k}": covered[masks[k]].mean() for k in ("WM", "vein")}
        for row in table:
            if row["map"] == name and row["region"] in masks:
                expected = float(np.median(true[masks[row["region"]]]))
                figures[f"unbiased_{row['region']}"] = 100 * float(
                    float(row["unbiased_mean"]) / true[masks[row["region"]]].mean() - 1
                )
                figures[f"median_{row['region']}"] = 100 * (float(row["median"]) / expected - 1)
        report(**{name: figures})


def geometry_errors(args, path):
    """Report the mean displacement of each transform over the brain, and the mask's Dice score."""
    brain, figures = read_volume(truth_folder(args) / "mask-brain.nii.gz"), {}
    points, lps = brain.points(3000), np.array([-1, -1, 1])
    for name, matrix in json.loads((truth_folder(args) / "truth.json").read_text())[
        "scanner_to_head"
    ].items():
        if (file := path(f"from-{name}_to-PDw_mode-image_xfm.txt")).exists():
            transform = sitk.ReadTransform(file)
            moved = np.array([transform.TransformPoint(point * lps) for point in points]) * lps
            figures[f"{name}_mm"] = np.linalg.norm(
                transform_points(np.array(matrix), moved) - points, axis=1
            ).mean()
    if path("desc-brain_mask.nii.gz").exists():
        found = read_volume(path("desc-brain_mask.nii.gz")).data
        figures["dice"] = float(2 * (found * brain.data).sum() / (found.sum() + brain.data.sum()))
    report(**figures)


def main():
    args, options = parser(__doc__).parse_known_args()
    given = vars(build_parser().parse_args(["in", "out", "participant", *options]))
    job = jobs(
        args, **{key: given[key] for key in ("method", "refit", "combine_runs") if key in given}
    )[0]
    plan = job.acquisition
    names = Names(plan.entities)
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "bids_jtvmpm",
            args.dataset,
            out,
            "participant",
            "-q",
            *options,
        ]
        command += ["--participant-label", args.participant, "--nprocs", str(args.threads)]
        seconds, _ = timed(lambda: subprocess.run(command, check=True))
        stages = json.loads((out / names.bookkeeping("record.json")).read_text())["Seconds"]
        qc = json.loads((out / names.data("qc.json")).read_text())
        report(
            seconds=seconds,
            stages=stages,
            peak_gb=peak_gb(resource.RUSAGE_CHILDREN),
            estimate_gb=peak_memory(plan, job.settings) / 1e9,
            written_mb=sum(path.stat().st_size for path in Path(out).rglob("*")) / 1e6,
            verdict=qc["Verdict"],
            lambdas=qc["Fit"].get("Lambda"),
        )
        if (truth_folder(args) / "truth.json").exists():
            for errors in (map_errors, geometry_errors):
                errors(args, lambda ending: Path(out) / names.data(ending))


if __name__ == "__main__":
    main()
