"""Run our solver and nitorch's on the same data, λ, σ and threads, each in its own process.

nitorch is no dependency: give the Python that can import it. Ours is timed along the command's own
path, from the echoes in memory to the fit: whitening, reslicing, weighing and solving.
Neither time holds reading, registration or the estimate of the noise. Receive fields are left out,
since nitorch has none. NI_COMPILED_BACKEND in the environment picks nitorch's backend.
"""

import dataclasses
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import jobs, parser, report, timed
from scipy import ndimage
from threadpoolctl import threadpool_limits

from bids_jtvmpm import Series
from bids_jtvmpm.maps.calibrating import calibrate
from bids_jtvmpm.maps.fitting import fit_series
from bids_jtvmpm.maps.preparing import prepare_all
from bids_jtvmpm.maps.reading import read_acquisition
from bids_jtvmpm.planning.fit_recipe import choose_recipe

REPEATS = 5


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


def ours(job, images, calibration, **options):
    """Return the shortest time of the command's own steps, and their fit."""
    plan, settings = job.acquisition, dataclasses.replace(job.settings, **options)
    grid, recipe = calibration.grids[0], choose_recipe(plan, settings)
    copies = [  # the steps use up the echoes
        dataclasses.replace(images, echoes=[echoes.copy() for echoes in images.echoes])
        for _ in range(REPEATS)
    ]

    def fit():
        series, _, preparation = prepare_all(plan, copies.pop(), calibration, recipe, job.threads)
        return fit_series(plan, series, grid, preparation.recipe, job.threads).fit

    with threadpool_limits(1):  # as in the command, whose own threads use the CPUs
        return timed(fit, REPEATS)


def as_measured(job, images, calibration):
    """Return the series as they were read, each with its motion and one σ."""
    reference, series = calibration.grids[0], []
    for k, planned in enumerate(job.acquisition.series):
        own = calibration.grids[k].placed(calibration.motion[k].matrix)
        to_grid = None if own.matches(reference) else own.indices_in(reference)
        series.append(Series(images.echoes[k], planned.times, calibration.noise[k].sigma, to_grid))
    return series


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
    lambdas = tuple(args.lambdas)
    job = jobs(args, lambdas=lambdas)[0]
    images = read_acquisition(job.acquisition, job.threads)
    calibration = calibrate(job.acquisition, images, job.settings, job.threads)
    calibration = dataclasses.replace(calibration, receive=[])
    series, spacing = as_measured(job, images, calibration), calibration.grids[0].spacing
    with tempfile.TemporaryDirectory() as folder:
        if (peer := theirs(args, series, spacing, Path(folder))) is None:
            report(nitorch_unfinished_after_s=args.stop_after)
            return
    runs = {name: ours(job, images, calibration, likelihood=name) for name in ("auto", "gauss")}
    in_both = np.all([fit.observed.all(0) for _, fit in runs.values()], 0)
    region = ndimage.binary_erosion(in_both, iterations=2)
    score = functools.partial(objective, series, spacing, lambdas, region=region)
    seconds = float(peer["seconds"])
    report(
        nitorch={
            "backend": str(peer["backend"]),
            "seconds": seconds,
            "noise_seconds_left_out": float(peer["noise_seconds"]),
            "objective": score(peer["intercepts"], peer["r2star"]),
        },
        moved_series=sum(one.to_grid is not None for one in series),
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
