"""What the benchmarks share: loading a dataset as the app does, its truth, and timing."""

import argparse
import json
import resource
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from bids_jtvmpm.images.reading import read_volume
from bids_jtvmpm.job import Job
from bids_jtvmpm.maps.calibrating import calibrate
from bids_jtvmpm.maps.preparing import prepare_all
from bids_jtvmpm.maps.reading import read_acquisition
from bids_jtvmpm.planning.discovery import discover
from bids_jtvmpm.planning.fit_recipe import choose_recipe
from bids_jtvmpm.planning.plan import Refusal
from bids_jtvmpm.run.resources import available_cpus
from bids_jtvmpm.settings import Settings


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("dataset", type=Path, help="a BIDS dataset")
    result.add_argument("--participant", default="01")
    result.add_argument("--threads", type=int, default=available_cpus())
    return result


def jobs(args, **options):
    """Return a job for each acquisition of the participant."""
    root, settings = (
        args.dataset.absolute(),
        Settings(participant_label=args.participant, **options),
    )
    plans = discover(root, settings)
    for plan in plans:
        if isinstance(plan, Refusal):
            raise SystemExit("\n".join(plan.problems))
    return [Job(plan, settings, root, Path(), threads=args.threads) for plan in plans]


def load(job):
    """Return the calibrated series of a job, their grid, and the calibration."""
    images = read_acquisition(job.acquisition, job.threads)
    calibration = calibrate(job.acquisition, images, job.settings, job.threads)
    recipe = choose_recipe(job.acquisition, job.settings)
    series, _, preparation = prepare_all(job.acquisition, images, calibration, recipe, job.threads)
    return SimpleNamespace(
        series=series, header=images.headers[0], calibration=calibration, recipe=preparation.recipe
    )


def truth_folder(args):
    folder = args.dataset / "derivatives" / "truth"
    return own if (own := folder / f"sub-{args.participant}").is_dir() else folder


def truth(args, name):
    return read_volume(truth_folder(args) / f"{name}.nii.gz").data


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def timed(function, repeats=1):
    """Return the shortest of several runs in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        result = None  # so that two results are never in memory
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_gb(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss * 1024 / 1e9


def report(**figures):
    print(
        json.dumps(json.loads(json.dumps(figures), parse_float=lambda x: float(f"{float(x):.4g}"))),
        flush=True,
    )
