"""Bring each series to the solver, with its noise, position, receive field and weight."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry.grid import Grid
from ..geometry.outline import tissue_level
from ..planning.plan import Acquisition
from ..settings import Settings
from ..solver.data.disagreement import Disagreement, weigh_by_agreement
from ..solver.data.preparing import MeasuredSeries, prepare
from ..solver.problem import Series
from .calibrating import Calibration

# Trilinear interpolation errs alike in all echoes, so it limits their joint SNR to about this. A
# fit that trusts series inside the model more rings at edges.
_INTERPOLATION_SNR = 55.0
_THICK = 2.0  # slices this much thicker than the pixels are taken to be excited one by one
_MAX_TURN = 20.0  # degrees between the grids, beyond which shears alias
_SAME_SIZE = 1e-3  # the relative difference of voxel sizes that rounding in headers explains


@dataclass(frozen=True)
class Preparation:
    """What was done to the series before the fit.

    ``resampling`` is ``sinc``, ``model`` or ``trilinear``. ``weights`` multiply the data terms.
    """

    resampling: str
    weights: list[float]
    disagreements: list[Disagreement | None]


def _can_be_sheared(grid: Grid, reference: Grid) -> bool:
    """Tell whether two grids have the same voxels, and differ by a small turn and a shift alone."""
    turn = grid.indices_in(reference)[:3, :3] * reference.spacing[:, None] / grid.spacing
    if not np.allclose(grid.spacing, reference.spacing, rtol=_SAME_SIZE) or np.linalg.det(turn) < 0:
        return False
    return bool(np.rad2deg(Rotation.from_matrix(turn).magnitude()) <= _MAX_TURN)


def choose_resampling(plan: Acquisition, grids: list[Grid], settings: Settings) -> str:
    """Return how moved series are treated. It depends on the protocol alone, not on the motion."""
    unlike = [k for k, grid in enumerate(grids) if not _can_be_sheared(grid, grids[0])]
    if settings.resampling == "sinc":
        if unlike:
            raise InputError(
                f"{plan.series[unlike[0]].images[0]}: its voxels differ from those of "
                f"{plan.series[0].label} in size or direction, so --resampling sinc cannot apply. "
                "Drop the option."
            )
        return "sinc"
    spacing = grids[0].spacing
    band_limited = not unlike and spacing.max() <= _THICK * spacing.min()
    if settings.resampling == "auto" and band_limited and settings.method != "loglin":
        return "sinc"
    return "model" if settings.regularised else "trilinear"


def _measured(
    echoes: np.ndarray, times: np.ndarray, k: int, calibration: Calibration
) -> MeasuredSeries:
    """Return series ``k`` where it lies in the head. Its map of σ moves with it."""
    motion, noise = calibration.motion[k].matrix, calibration.noise[k]
    log_gain = None
    if calibration.receive:
        gain = calibration.receive[k].gain
        log_gain = gain.with_data(np.log(gain.data))
    return MeasuredSeries(
        echoes=echoes,
        echo_times=times,
        grid=calibration.grids[k].placed(motion),
        sigma=noise.sigma,
        sigma_map=noise.field.placed(motion),
        log_gain=log_gain,
        channels=noise.channels.count,
    )


def _data_weight(series: Series, snr: float) -> float:
    """Return the weight that keeps a series inside the model from outdoing its interpolation."""
    if series.to_grid is None:
        return 1.0
    return 1 / max(len(series.echoes) * (snr / _INTERPOLATION_SNR) ** 2, 1)


def prepare_all(
    plan: Acquisition,
    echoes: list[np.ndarray],
    calibration: Calibration,
    settings: Settings,
    threads: int,
) -> tuple[list[Series], Preparation]:
    """Return the series as the solver takes them. ``echoes`` is used up, to save its memory."""
    resampling = choose_resampling(plan, calibration.grids, settings)
    snr = tissue_level(calibration.first_echoes[0].data) / calibration.noise[0].sigma
    labels = [planned.label for planned in plan.series]
    as_hmri = settings.method == "loglin"  # which takes the data as they are, for comparison
    series = []
    for k, planned in enumerate(plan.series):
        prepared = prepare(
            _measured(echoes.pop(0), planned.times, k, calibration),
            calibration.grids[0],
            resampling,
            pack=not as_hmri,
            overwrite=True,
            threads=threads,
        )
        repeats = labels.index(planned.repeats) if planned.repeats else None
        weight = _data_weight(prepared, snr)
        series.append(dataclasses.replace(prepared, interpolation_weight=weight, repeats=repeats))
    weighted, disagreements = weigh_by_agreement(series, threads)
    weights = [one.interpolation_weight for one in series]
    return series if as_hmri else weighted, Preparation(resampling, weights, disagreements)
