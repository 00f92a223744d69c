"""Run our solver and nitorch's on the same data, λ, σ and threads, each in its own process.

nitorch is no dependency: give the Python that can import it. Receive fields are left out,
since nitorch has none, and so is the σ map. Ours runs as the command does: to its default stop,
with its likelihood and resampling, and without the air. NI_COMPILED_BACKEND in the environment
picks nitorch's backend.
"""

import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import jobs, parser, report, timed
from scipy import ndimage

from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.geometry.volume import Volume
from bids_jtvmpm.pipeline.calibrating import calibrate
from bids_jtvmpm.pipeline.reading import read_acquisition


def objective(series, spacing, lambdas, intercepts, r2star, region):
    """Return the paper's objective over a region, with no code of either solver."""
    theta = np.concatenate([np.log(np.maximum(intercepts, 1e-9), dtype=float), r2star[None]])
    total, squared = 0.0, np.zeros(r2star.shape)
    for level, one in zip(theta, series, strict=False):
        decay, inside = theta[-1], region
        if one.to_grid is not None:
            at = np.tensordot(one.to_grid[:3, :3], np.indices(one.shape), 1)
            at += one.to_grid[:3, 3, None, None, None]
            # Only where no border rule is needed, because the two solvers' rules differ.
            inside = np.all(
                [(a >= 0) & (a <= n - 1) for a, n in zip(at, r2star.shape, strict=True)], 0
            )
            inside &= ndimage.map_coordinates(region, at, order=0)
            level, decay = (ndimage.map_coordinates(v, at, order=1) for v in (level, decay))
        for time, echo in zip(one.echo_times, one.echoes, strict=True):
            residual = (echo - np.exp(level - time * decay))[inside & (echo > 0)]
            total += np.square(residual).sum() / (2 * one.sigma**2)
    for weight, volume in zip([lambdas[0]] * len(series) + [lambdas[1]], theta, strict=True):
        for axis, step in enumerate(spacing):
            edges = np.moveaxis(weight / 2 * (np.diff(volume, axis=axis) / step) ** 2, axis, 0)
            np.moveaxis(squared, axis, 0)[1:] += edges
            np.moveaxis(squared, axis, 0)[:-1] += edges
    return float(total + np.sqrt(squared[region]).sum())


def ours(series, spacing, lambdas, threads):
    """Return our times and fits. The cache is empty in this process, so the first fit compiles."""
    options = {"lambdas": lambdas, "threads": threads, "resampling": "sinc", "skip_air": True}
    first, _ = timed(lambda: fit_estatics(series, spacing, **options))
    return first, {
        likelihood: timed(
            lambda k=likelihood: fit_estatics(series, spacing, likelihood=k, **options), 5
        )
        for likelihood in ("auto", "gauss")
    }


def as_measured(job):
    """Return the series as they were read, each with its motion, one σ and its channels."""
    images = read_acquisition(job.acquisition, job.threads)
    found = calibrate(job.acquisition, images, job.settings, job.threads)
    series = []
    for k, (planned, noise) in enumerate(zip(job.acquisition.series, found.noise, strict=True)):
        own = Volume(images.echoes[k][0], found.grids[k]).placed(found.motion[k].matrix).grid
        to_grid = None if own.matches(found.grids[0]) else own.indices_in(found.grids[0])
        series.append(
            Series(
                images.echoes[k], planned.times, noise.sigma, to_grid, channels=noise.channels.count
            )
        )
    return series, found.grids[0].spacing


def theirs(args, series, spacing, folder):
    """Return nitorch's result, or None if it was stopped."""
    to_world = np.diag([*spacing, 1.0])
    arrays = {f"echoes{c}": one.echoes for c, one in enumerate(series)}
    arrays |= {f"times{c}": one.echo_times for c, one in enumerate(series)}
    affines = [to_world if one.to_grid is None else to_world @ one.to_grid for one in series]
    np.savez(
        folder / "problem.npz",
        **arrays,
        affines=affines,
        lambdas=args.lambdas,
        sigmas=[one.sigma for one in series],
        threads=args.threads,
    )
    command = [
        args.python,
        Path(__file__).with_name("peer_nitorch.py"),
        folder / "problem.npz",
        folder / "result.npz",
    ]
    try:
        subprocess.run(command, check=True, timeout=args.stop_after, stdout=subprocess.DEVNULL)
    except subprocess.TimeoutExpired:
        return None
    return dict(np.load(folder / "result.npz"))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--python", default=sys.executable, help="one that can import nitorch")
    arguments.add_argument(
        "--lambdas", type=float, nargs=2, default=(50.0, 0.05), help="default: nitorch's"
    )
    arguments.add_argument(
        "--stop-after", type=float, help="seconds after which nitorch is stopped"
    )
    args = arguments.parse_args()
    if subprocess.run([args.python, "-c", "import nitorch"], capture_output=True).returncode:
        raise SystemExit(
            f"{args.python} cannot import nitorch. Install it, and name its Python with --python."
        )
    (series, spacing), lambdas = as_measured(jobs(args)[0]), tuple(args.lambdas)
    with tempfile.TemporaryDirectory() as folder:
        if (peer := theirs(args, series, spacing, Path(folder))) is None:
            report(nitorch_unfinished_after_s=args.stop_after)
            return
        os.environ["XDG_CACHE_HOME"] = folder
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            first, runs = pool.submit(ours, series, spacing, lambdas, args.threads).result()
    region = ndimage.binary_erosion(runs["auto"][1].observed.all(0), iterations=2)
    score = functools.partial(objective, series, spacing, lambdas, region=region)
    seconds = float(peer["seconds"])
    report(
        nitorch={
            "backend": str(peer["backend"]),
            "seconds": seconds,
            "objective": score(peer["intercepts"], peer["r2star"]),
        },
        moved_series=sum(one.to_grid is not None for one in series),
        our_first_run_s=first,
    )
    for likelihood, (own, fit) in runs.items():
        figures = {
            "seconds": own,
            "times_faster": seconds / own,
            "iterations": len(fit.objective) - 1,
        }
        report(**{likelihood: figures | {"objective": score(fit.intercepts, fit.r2star)}})


if __name__ == "__main__":
    main()
