"""Bring each series to the solver, with its noise, position, receive field and weight."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..noise.evidence import MAY_BE_FLUID
from ..noise.model import Noise
from ..planning.plan import Acquisition, EchoSeries
from ..solver.data.disagreement import Disagreement, weigh_by_agreement
from ..solver.data.preparing import MeasuredSeries, prepare, with_interpolation_weights
from ..solver.problem import Series
from ..solver.recipe import Recipe
from .calibrating import Calibration
from .excerpts import thinned_box
from .reading import Images


@dataclass(frozen=True)
class Preparation:
    """The recipe that ran, and each series' interpolation weight and disagreement."""

    recipe: Recipe
    weights: list[float]
    disagreements: list[Disagreement | None]


def _check_likelihood(recipe: Recipe, plan: Acquisition, noises: list[Noise]) -> None:
    if recipe.likelihood == "chi" and not all(noise.channels.count for noise in noises):
        remedy = "the value that is reported for a head with the same coil and acceleration"
        if noises[0].channels.source == MAY_BE_FLUID:
            remedy = f"{noises[0].measured_channels:g} if they are air"
        raise InputError(
            f"{plan.series[0].images[0]}: --likelihood chi needs the effective number of channels, "
            f"but {noises[0].channels.source}. Drop the option, or give --channels {remedy}."
        )


def _measured(
    echoes: np.ndarray, planned: EchoSeries, k: int, calibration: Calibration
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
        warp=calibration.warps[k],
    )


def _lie_alike(calibration: Calibration, first: int, second: int) -> bool:
    """Tell whether each voxel holds the same tissue in two series."""
    one, other = (
        calibration.grids[k].placed(calibration.motion[k].matrix) for k in (first, second)
    )
    return one.matches(other) and not (calibration.warps[first] or calibration.warps[second])


def prepare_all(
    plan: Acquisition, images: Images, calibration: Calibration, recipe: Recipe, threads: int
) -> tuple[list[Series], list[Series], Preparation]:
    """Return the series as the solver takes them, and as measured at the ``thinned_box``.

    The echoes of ``images`` are used up, to save their memory.
    """
    _check_likelihood(recipe, plan, calibration.noise)
    labels = [planned.label for planned in plan.series]
    grid = calibration.grids[0]
    thinned_grid = thinned_box(grid).grid
    series, thinned = [], []
    for k, (planned, entry) in enumerate(zip(plan.series, recipe.entries, strict=True)):
        repeats = labels.index(planned.repeats) if planned.repeats else None
        measured = _measured(images.echoes.pop(0), planned, k, calibration)
        nearest = measured.nearest_to(thinned_grid)
        # The nearest voxels of a repeat that has moved hold other tissue, and so another intercept.
        is_same_tissue = repeats is not None and _lie_alike(calibration, k, repeats)
        thinned.append(dataclasses.replace(nearest, repeats=repeats if is_same_tissue else None))
        prepared = prepare(
            measured, grid, entry, pack=not recipe.as_hmri, overwrite=True, threads=threads
        )
        del measured  # frees its echoes before the next series takes memory
        series.append(dataclasses.replace(prepared, repeats=repeats))
    series = with_interpolation_weights(series)
    skip_air = recipe.skip_air and calibration.noise[0].air_in_view
    recipe = dataclasses.replace(recipe.settled_by(series), skip_air=skip_air)
    weighted, disagreements = weigh_by_agreement(series, threads)
    preparation = Preparation(recipe, [one.interpolation_weight for one in series], disagreements)
    return weighted if recipe.weighs_series else series, thinned, preparation
