"""Run our solver and nitorch's on the same data, λ, σ and threads, each in its own process.

nitorch is no dependency: give the Python that can import it. Receive fields are left out,
since nitorch has none. NI_COMPILED_BACKEND in the environment picks its backend.
"""

import dataclasses
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import jobs, load, parser, report, timed
from scipy import ndimage

from bids_jtvmpm import Series, fit_estatics


def objective(series, spacing, lambdas, intercepts, r2star):
    """Return the paper's objective in double precision, with no code of either solver."""
    theta = np.concatenate([np.log(intercepts, dtype=float), r2star[None]])
    total, squared = 0.0, np.zeros(r2star.shape)
    for level, one in zip(theta, series, strict=False):
        decay, inside = theta[-1], True
        if one.to_grid is not None:
            at = np.tensordot(one.to_grid[:3, :3], np.indices(one.shape), 1)
            at += one.to_grid[:3, 3, None, None, None]
            # Only where no border rule is needed, because the two solvers' rules differ.
            inside = np.all(
                [(a >= 0) & (a <= n - 1) for a, n in zip(at, r2star.shape, strict=True)], 0
            )
            level, decay = (ndimage.map_coordinates(v, at, order=1) for v in (level, decay))
        for time, echo in zip(one.echo_times, one.echoes, strict=True):
            residual = (echo - np.exp(level - time * decay))[inside & (echo > 0)]
            total += np.square(residual).sum() / (2 * one.sigma**2)
    for weight, volume in zip([lambdas[0]] * len(series) + [lambdas[1]], theta, strict=True):
        for axis, step in enumerate(spacing):
            edges = np.moveaxis(weight / 2 * (np.diff(volume, axis=axis) / step) ** 2, axis, 0)
            np.moveaxis(squared, axis, 0)[1:] += edges
            np.moveaxis(squared, axis, 0)[:-1] += edges
    return float(total + np.sqrt(squared).sum())


def ours(series, spacing, lambdas, threads, goal):
    """Return our figures. The cache is empty in this process, so the first fit compiles."""
    small = [
        Series(one.echoes[:, :4, :4], one.echo_times, one.sigma, one.to_grid) for one in series
    ]
    figures = {"compile_s": timed(lambda: fit_estatics(small, spacing))[0]}

    def run(**options):
        seconds, fit = timed(
            lambda: fit_estatics(series, spacing, lambdas=lambdas, threads=threads, **options), 3
        )
        value = objective(series, spacing, lambdas, fit.intercepts, fit.r2star)
        return {"seconds": seconds, "iterations": len(fit.objective) - 1, "objective": value}

    figures["default"] = run()
    for iterations in range(1, 31):
        if (attempt := run(max_iterations=iterations, tolerance=0))["objective"] <= goal:
            return figures | {"matched": attempt}
    return figures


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
    data = load(jobs(args)[0])
    series = [dataclasses.replace(one, log_gain=None, weight=1.0) for one in data.series]
    spacing, lambdas = data.header.grid.spacing, tuple(args.lambdas)
    with tempfile.TemporaryDirectory() as folder:
        if (peer := theirs(args, series, spacing, Path(folder))) is None:
            report(nitorch_unfinished_after_s=args.stop_after)
            return
        goal, seconds = (
            objective(series, spacing, lambdas, peer["intercepts"], peer["r2star"]),
            float(peer["seconds"]),
        )
        report(
            nitorch={"backend": str(peer["backend"]), "seconds": seconds, "objective": goal},
            moved_series=sum(one.to_grid is not None for one in series),
        )
        os.environ["XDG_CACHE_HOME"] = folder
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(ours, series, spacing, lambdas, args.threads, goal).result()
    report(ours=figures)
    report(
        times_faster={
            key: seconds / figures[key]["seconds"]
            for key in ("matched", "default")
            if key in figures
        }
    )


if __name__ == "__main__":
    main()
