"""Bring each series to the solver, with its noise, position, receive field and weight."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry.grid import SAME_SIZE, Grid
from ..geometry.outline import tissue_level
from ..images.reading import Header
from ..planning.plan import Acquisition, EchoSeries
from ..settings import Settings
from ..solver.data.disagreement import Disagreement, weigh_by_agreement
from ..solver.data.preparing import MeasuredSeries, prepare
from ..solver.problem import Series
from .calibrating import Calibration
from .excerpts import thinned_box
from .reading import Images

# Trilinear interpolation errs alike in all echoes, so it limits their joint SNR to about this. A
# fit that trusts series inside the model more rings at edges.
_INTERPOLATION_SNR = 55.0
_MAX_TURN = 20.0  # degrees between the grids, beyond which shears alias


@dataclass(frozen=True)
class Preparation:
    """What was done to the series before the fit.

    ``resampling`` is ``sinc``, ``model`` or ``trilinear``. ``weights`` multiply the data terms.
    ``point_spreads`` are those that the fit models, as in ``Series``.
    """

    resampling: str
    weights: list[float]
    disagreements: list[Disagreement | None]
    point_spreads: list[tuple[str, ...] | None]


def _is_oblique(grid: Grid, reference: Grid) -> bool:
    """Tell whether the axes of two grids differ by more than a small turn."""
    turn = grid.indices_in(reference)[:3, :3] * reference.spacing[:, None] / grid.spacing
    if np.linalg.det(turn) < 0:
        return True
    return bool(np.rad2deg(Rotation.from_matrix(turn).magnitude()) > _MAX_TURN)


def choose_resampling(plan: Acquisition, grids: list[Grid], settings: Settings) -> str:
    """Return how moved series are treated. It depends on the protocol alone, not on the motion."""
    turned = [k for k, grid in enumerate(grids) if _is_oblique(grid, grids[0])]
    if settings.resampling == "sinc":
        if turned:
            raise InputError(
                f"{plan.series[turned[0]].images[0]}: its voxels differ from those of "
                f"{plan.series[0].label} in direction, so --resampling sinc cannot apply. "
                "Drop the option."
            )
        return "sinc"
    band_limited = not turned and grids[0].slice_axis is None
    if settings.resampling == "auto" and band_limited and settings.method != "loglin":
        return "sinc"
    return "model" if settings.regularised else "trilinear"


def _point_spread(planned: EchoSeries, header: Header, reference: Grid) -> tuple[str, ...] | None:
    """Return the profile along each axis of voxels that differ in size from the reference's."""
    same_size = np.allclose(header.grid.spacing, reference.spacing, rtol=SAME_SIZE)
    if same_size or _is_oblique(header.grid, reference):
        return None
    across_slices = header.array_axis("k")[0] if planned.in_slices else None
    return tuple("box" if axis == across_slices else "sinc" for axis in range(3))


def _measured(
    echoes: np.ndarray, planned: EchoSeries, header: Header, k: int, calibration: Calibration
) -> MeasuredSeries:
    """Return series ``k`` where it lies in the head. Its fields move with it."""
    motion, noise = calibration.motion[k].matrix, calibration.noise[k]
    log_gain = None
    if calibration.receive:
        gain = calibration.receive[k].gain
        log_gain = gain.with_data(np.log(gain.data))
    return MeasuredSeries(
        echoes=echoes,
        echo_times=planned.times,
        grid=calibration.grids[k].placed(motion),
        sigma=noise.sigma,
        sigma_map=noise.field.placed(motion),
        log_gain=log_gain,
        channels=noise.channels.count,
        point_spread=_point_spread(planned, header, calibration.grids[0]),
        warp=calibration.warps[k],
    )


def _data_weight(series: Series, snr: float) -> float:
    """Return the weight that keeps a series inside the model from outdoing its interpolation."""
    if not series.interpolated:
        return 1.0
    return 1 / max(float(series.counts.sum()) * (snr / _INTERPOLATION_SNR) ** 2, 1)


def _lie_alike(calibration: Calibration, first: int, second: int) -> bool:
    """Tell whether each voxel holds the same tissue in two series."""
    one, other = (
        calibration.grids[k].placed(calibration.motion[k].matrix) for k in (first, second)
    )
    return one.matches(other) and not (calibration.warps[first] or calibration.warps[second])


def prepare_all(
    plan: Acquisition,
    images: Images,
    calibration: Calibration,
    settings: Settings,
    threads: int,
) -> tuple[list[Series], list[Series], Preparation]:
    """Return the series as the solver takes them, and as measured at the ``thinned_box``.

    The echoes of ``images`` are used up, to save their memory.
    """
    resampling = choose_resampling(plan, calibration.grids, settings)
    snr = tissue_level(calibration.first_echoes[0].data) / calibration.noise[0].sigma
    labels = [planned.label for planned in plan.series]
    as_hmri = settings.method == "loglin"  # which takes the data as they are, for comparison
    grid = calibration.grids[0]
    thinned_grid = thinned_box(grid).grid
    series, thinned = [], []
    for k, planned in enumerate(plan.series):
        repeats = labels.index(planned.repeats) if planned.repeats else None
        measured = _measured(images.echoes.pop(0), planned, images.headers[k], k, calibration)
        nearest = measured.nearest_to(thinned_grid)
        # The nearest voxels of a repeat that has moved hold other tissue, and so another intercept.
        is_same_tissue = repeats is not None and _lie_alike(calibration, k, repeats)
        thinned.append(dataclasses.replace(nearest, repeats=repeats if is_same_tissue else None))
        prepared = prepare(
            measured, grid, resampling, pack=not as_hmri, overwrite=True, threads=threads
        )
        del measured  # frees its echoes before the next series takes memory
        weight = _data_weight(prepared, snr)
        series.append(dataclasses.replace(prepared, interpolation_weight=weight, repeats=repeats))
    weighted, disagreements = weigh_by_agreement(series, threads)
    weights = [one.interpolation_weight for one in series]
    point_spreads = [one.point_spread if settings.regularised else None for one in series]
    preparation = Preparation(resampling, weights, disagreements, point_spreads)
    return weighted if settings.weighs_series else series, thinned, preparation
