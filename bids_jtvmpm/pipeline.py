"""One acquisition, from its images to its maps, tissues and regional figures."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from .anatomy.registration import SKIPPED, Target, register
from .calibration.noise import estimate_noise
from .calibration.receive import estimate_receive
from .calibration.transmit import estimate_transmit
from .dataset.images import Header, read_headers, read_stack, read_volume
from .errors import InputError
from .mapping import compute_maps
from .regional import find_regions
from .results import Calibration, Estimates, Job, Results
from .solver.estatics import fit_estatics
from .solver.problem import Series
from .solver.tuning import choose_lambdas
from .volume import Grid, Volume, foreground

# Trilinear interpolation errs alike in all echoes, so it limits their joint SNR. A fit that
# trusts moved series more than this rings at edges: at SNR 60 it doubled the error of R1.
_INTERPOLATION_SNR = 55.0
_AIR = 2.0  # times σ; the magnitude of pure noise averages 1.25


@dataclass(frozen=True, eq=False)
class Prepared:
    """The series as the solver takes them, with the reference's header and the user's mask."""

    series: list[Series]
    header: Header
    calibration: Calibration
    mask: np.ndarray | None


def prepare(job: Job, stage: Callable[[str], None]) -> Prepared:
    """Read and calibrate an acquisition; ``stage`` announces each step."""
    stage("reading")
    headers = [read_headers(series.images) for series in job.acquisition.series]
    grids = [own[0].grid for own in headers]
    echoes = [read_stack(own, job.threads) for own in headers]
    mask = _read_mask(job, grids[0])
    stage("calibrating")
    with ThreadPoolExecutor(job.threads) as pool:
        calibration = _calibrate(job, echoes, grids, mask, pool)
    return Prepared(_model(job, echoes, grids, calibration), headers[0][0], calibration, mask)


def process(job: Job, stage: Callable[[str], None]) -> tuple[Results, list[Series]]:
    """Return the results, and the series as they were fitted."""
    data = prepare(job, stage)
    stage("fitting")
    estimates = _estimate(job, data.series, data.header.grid, data.calibration, stage)
    stage("segmenting")
    with ThreadPoolExecutor(job.threads) as pool:
        regions = find_regions(job, estimates, data.header.grid, data.mask, pool)
    return Results(job, data.header, data.calibration, estimates, regions), data.series


def _read_mask(job: Job, grid: Grid) -> np.ndarray | None:
    if (path := job.acquisition.mask) is None:
        return None
    image = read_volume(path)
    mask = image.with_data(image.data >= min(image.data.max(), 1) / 2).labels_on(grid)
    if not mask.any():
        raise InputError(
            f"{path}: does not overlap the reference series. Give a mask in its space."
        )
    return mask


def _calibrate(
    job: Job, echoes: list[np.ndarray], grids: list[Grid], mask: np.ndarray | None, pool: Executor
) -> Calibration:
    """Estimate noise, motion and the two B1 fields from the first echoes and calibration scans."""
    plan, settings = job.acquisition, job.settings
    for series, stack in zip(plan.series, echoes, strict=True):
        for path, echo in zip(series.images, stack, strict=True):
            if not any(plane.max() > 0 for plane in echo):
                raise InputError(f"{path}: has no positive voxel. Give magnitude images.")
    given = np.broadcast_to(np.array(settings.sigma or None), len(echoes)).tolist()
    noise = pool.map(estimate_noise, echoes, (series.times for series in plan.series), given)
    first, *others = (Volume(stack[0], grid) for stack, grid in zip(echoes, grids, strict=True))
    target = Target.prepare(first, None if mask is None else first.with_data(mask))
    align = settings.register
    motion = [SKIPPED, *pool.map(lambda one: register(target, one) if align else SKIPPED, others)]
    transmit = None
    if plan.transmit:
        transmit = estimate_transmit(plan.transmit, target, settings.b1_units, align)
    receive = estimate_receive(plan.receive, motion, target, align, pool) if plan.receive else []
    return Calibration(list(noise), motion, receive, transmit, target.head, target.core)


def _model(
    job: Job, echoes: list[np.ndarray], grids: list[Grid], calibration: Calibration
) -> list[Series]:
    """Attach to each series its noise, position and receive field. No echo is changed."""
    first = echoes[0][0, :, ::2, ::2]
    snr = np.median(first[foreground(first)]) / calibration.noise[0].sigma if first.max() > 0 else 0
    series = []
    for c, (planned, grid) in enumerate(zip(job.acquisition.series, grids, strict=True)):
        in_head = Volume(echoes[c][0], grid).placed(calibration.motion[c].matrix).grid
        to_grid = None if in_head.matches(grids[0]) else in_head.indices_in(grids[0])
        log_gain = None
        if calibration.receive:
            gain = calibration.receive[c].gain
            log_gain = gain.with_data(np.log(gain.data)).extended_to(in_head, threads=job.threads)
        excess = len(planned.images) * float(snr / _INTERPOLATION_SNR) ** 2
        weight = 1.0 if to_grid is None else 1 / max(excess, 1)
        sigma = calibration.noise[c].sigma
        series.append(Series(echoes[c], planned.times, sigma, to_grid, log_gain, weight))
    return series


def _estimate(
    job: Job,
    series: list[Series],
    grid: Grid,
    calibration: Calibration,
    stage: Callable[[str], None],
) -> Estimates:
    """Fit the intercepts and R2*, and convert them to maps."""
    settings, spacing = job.settings, grid.spacing.tolist()
    lambdas = settings.lambdas
    if isinstance(lambdas, str):
        lambdas = choose_lambdas(series, spacing, settings.method, settings.likelihood, job.threads)
    fit = fit_estatics(
        series,
        spacing,
        method=settings.method,
        lambdas=lambdas,
        likelihood=settings.likelihood,
        refit=settings.refit,
        threads=job.threads,
    )
    for planned, observed in zip(job.acquisition.series, fit.observed, strict=True):
        if not observed.any():
            raise InputError(
                f"{planned.images[0]}: has no usable voxel within the reference series. Check its "
                "header, or leave it out with --bids-filter-file."
            )
    stage("mapping")
    if fit.lambdas:  # the prior would smooth the noise in air into what looks like tissue
        gain = 1 if series[0].log_gain is None else np.exp(series[0].log_gain)
        audible = [
            s0 * gain > _AIR * one.sigma for s0, one in zip(fit.intercepts, series, strict=True)
        ]
        np.logical_and(fit.observed, np.any(audible, axis=0), out=fit.observed)
    transmit = calibration.transmit
    b1 = transmit.factor.extended_to(grid, threads=job.threads) if transmit else None
    maps, errors = compute_maps(fit, job.acquisition, settings, b1, job.threads)
    intercepts = np.multiply(fit.intercepts, fit.observed, out=fit.intercepts)
    weights = [one.weight for one in series]
    return Estimates(
        maps, errors, intercepts, b1, weights, fit.lambdas, fit.objective, fit.converged
    )
