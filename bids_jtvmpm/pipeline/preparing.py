"""Bring each series to the solver, with its noise, position and receive field."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry.grid import Grid
from ..geometry.volume import Volume, foreground
from ..planning.plan import Acquisition
from ..settings import Settings
from ..solver.data.agreement import Disagreement, weigh_by_agreement
from ..solver.data.preparing import reslice_echoes
from ..solver.data.whitening import scale_echoes
from ..solver.problem import Series
from .calibrating import Calibration

# Trilinear interpolation errs alike in all echoes, so it limits their joint SNR. A fit that
# trusts series inside the model more than this rings at edges.
_INTERPOLATION_SNR = 55.0
_THICK = 2.0  # slices this much thicker than the pixels are taken to be excited one by one
_MAX_TURN = 20.0  # degrees between the grids, beyond which shears alias


@dataclass(frozen=True)
class Preparation:
    """What was done to the series before the fit.

    ``resampling`` is ``sinc``, ``model`` or ``trilinear``. ``weights`` multiply the data terms.
    """

    resampling: str
    weights: list[float]
    disagreements: list[Disagreement | None]


def _turn(grid: Grid, reference: Grid) -> float | None:
    """Return the angle in degrees between two grids, or None if their voxels differ."""
    matrix = grid.indices_in(reference)[:3, :3] * reference.spacing[:, None] / grid.spacing
    same = np.allclose(grid.spacing, reference.spacing, rtol=1e-3) and np.linalg.det(matrix) > 0
    return float(np.rad2deg(Rotation.from_matrix(matrix).magnitude())) if same else None


def choose_resampling(plan: Acquisition, grids: list[Grid], settings: Settings) -> str:
    """Return how moved series are treated. It depends on the protocol alone, not on the motion."""
    turns, spacing = [_turn(grid, grids[0]) for grid in grids], grids[0].spacing
    unlike = [k for k, turn in enumerate(turns) if turn is None or turn > _MAX_TURN]
    if settings.resampling == "sinc" and unlike:
        raise InputError(
            f"{plan.series[unlike[0]].images[0]}: its voxels differ from those of "
            f"{plan.series[0].label} in size or direction, so --resampling sinc cannot apply. "
            "Drop the option."
        )
    band_limited = not unlike and spacing.max() <= _THICK * spacing.min()
    if settings.resampling == "sinc" or (
        settings.resampling == "auto" and band_limited and settings.method != "loglin"
    ):
        return "sinc"
    return "model" if settings.regularised else "trilinear"


def _resliced(echoes: np.ndarray, own: Grid, grid: Grid, sinc: bool, threads: int) -> np.ndarray:
    """Return echoes on ``grid``, in their own memory if it has that shape."""
    out = echoes if own.shape == grid.shape else np.empty((len(echoes), *grid.shape), echoes.dtype)
    to_grid = own.indices_in(grid)
    if sinc:  # rounding in headers leaves the volume of a voxel a little off
        to_grid[:3, :3] /= np.cbrt(np.linalg.det(to_grid))
    reslice_echoes(echoes, to_grid, out, sinc, threads)
    return out


def _attach(
    echoes: np.ndarray,
    times: np.ndarray,
    k: int,
    calibration: Calibration,
    resampling: str,
    pack: bool,
    threads: int,
) -> Series:
    """Return series ``k`` with even noise. Its σ map moves with it, as part of its gain."""
    grid, motion, noise = calibration.grids[0], calibration.motion[k].matrix, calibration.noise[k]
    in_head = Volume(echoes[0], calibration.grids[k]).placed(motion).grid
    evening = noise.field.with_data(noise.sigma / noise.field.data).placed(motion)
    factor = evening.extended_to(in_head, threads=threads)
    echoes, quantum = scale_echoes(echoes, factor, noise.sigma, pack, threads)
    to_grid = None if in_head.matches(grid) else in_head.indices_in(grid)
    if to_grid is not None and resampling != "model":
        echoes = _resliced(echoes, in_head, grid, resampling == "sinc", threads)
        in_head, to_grid, factor = (
            grid,
            None,
            evening.extended_to(grid, threads=threads, out=factor),
        )
    log_gain = np.log(factor, out=factor)
    if calibration.receive:
        gain = calibration.receive[k].gain
        log_gain += gain.with_data(np.log(gain.data)).extended_to(in_head, threads=threads)
    count = noise.channels.count
    return Series(echoes, times, noise.sigma, to_grid, log_gain, channels=count, quantum=quantum)


def prepare_all(
    plan: Acquisition,
    echoes: list[np.ndarray],
    calibration: Calibration,
    settings: Settings,
    threads: int,
) -> tuple[list[Series], Preparation]:
    """Return the series as the solver takes them. ``echoes`` is used up, to save its memory."""
    resampling = choose_resampling(plan, calibration.grids, settings)
    first = calibration.first_echoes[0].data
    snr = np.median(first[foreground(first)]) / calibration.noise[0].sigma if first.max() > 0 else 0
    labels, series = [one.label for one in plan.series], []
    for k, planned in enumerate(plan.series):
        one = _attach(
            echoes.pop(0),
            planned.times,
            k,
            calibration,
            resampling,
            settings.method != "loglin",
            threads,
        )
        excess = len(planned.images) * float(snr / _INTERPOLATION_SNR) ** 2
        weight = 1.0 if one.to_grid is None else 1 / max(excess, 1)
        repeats = labels.index(planned.repeats) if planned.repeats else None
        series.append(dataclasses.replace(one, weight=weight, repeats=repeats))
    weighted, disagreements = weigh_by_agreement(series, threads)
    preparation = Preparation(resampling, [one.weight for one in series], disagreements)
    return series if settings.method == "loglin" else weighted, preparation
