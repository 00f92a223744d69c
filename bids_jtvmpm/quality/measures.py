"""The figures that quality control rests on."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..anatomy.segmentation.tissues import TISSUES
from ..bids.json_files import JsonObject
from ..geometry.grid import Grid, transform_points
from ..geometry.volume import Volume, foreground
from ..pipeline.results import Results
from ..solver.problem import Series
from .ghosts import ghost_level
from .misfit import measure_misfit
from .noise_checks import floor_biases
from .prior_shift import prior_shifts
from .samples import freedom, sample, true_signals, with_floor

_MAPS = ("R1", "R2star", "MTsat", "PD")


def region_of_interest(results: Results, index: tuple[slice, ...]) -> Volume:
    """Return the brain, or without one the bright inside of the object, at part of the grid."""
    grid = results.header.grid
    first, _, steps = np.array([s.indices(n) for s, n in zip(index, grid.shape, strict=True)]).T
    signal = results.estimates.intercepts[0][index]
    part = grid.regridded(signal.shape, first, steps)
    if results.brain.mask is not None:
        return Volume(results.brain.mask[index], part)
    bright = foreground(signal)
    inside = bright & (results.calibration.core.resampled(part) > 0.5)
    return Volume(inside if inside.any() else bright, part)


def _degradation_index(white: Series) -> float | None:
    if len(white.echoes) < 2:
        return None
    logs = np.log(white.echoes[:, 0, 0], dtype=float)
    return float(np.polyfit(white.echo_times, logs, 1)[0].std(ddof=1))


def _decay_curves(sampled: Sequence[Series], labels: Sequence[str]) -> JsonObject:
    fitted = [one.echoes for one in sampled]
    if freedom(sampled) > 0:
        fitted = list(map(with_floor, true_signals(sampled), sampled))
    return {
        label: {
            "Measured": one.echoes.mean((1, 2, 3)).tolist(),
            "Fitted": model.mean((1, 2, 3)).tolist(),
        }
        for label, one, model in zip(labels, sampled, fitted, strict=True)
    }


def _in_view(points: np.ndarray, grid: Grid, margin: float) -> np.ndarray:
    indices = transform_points(np.linalg.inv(grid.affine), points)
    return np.asarray(
        ((indices > margin - 0.5) & (indices < np.array(grid.shape) - 0.5 - margin)).all(1)
    )


def _coverage(results: Results, region: Volume) -> JsonObject:
    """Return the share of the region with no value, and apart from it what moved out of view."""
    calibration, maps = results.calibration, results.estimates.maps
    names = [name for name in maps if name != "MTR" or len(maps) == 1]
    missing = np.any([maps[name][results.excerpts.kept][region.data] == 0 for name in names], 0)
    points = transform_points(region.grid.affine, np.argwhere(region.data))
    gone = np.zeros_like(missing)
    for grid, motion in zip(calibration.grids, calibration.motion, strict=True):
        if motion.status == "moved":
            gone |= _in_view(points, grid, 0) & ~_in_view(
                transform_points(motion.matrix, points), grid, 1
            )
    return {"invalid_share": np.mean(missing & ~gone), "unseen_share": np.mean(missing & gone)}


def _overall(results: Results, region: Volume) -> JsonObject:
    kept, metrics = results.excerpts.kept, _coverage(results, region)
    for name in ("R2star", "MTsat", "MTR"):
        if name in results.maps and (values := results.maps[name][kept][region.data]).any():
            metrics[f"overall_{name}"] = np.median(values[values != 0])
    if results.calibration.transmit and results.estimates.b1 is not None:
        b1 = 100 * np.percentile(results.estimates.b1[kept][region.data], [50, 2, 98])
        metrics |= dict(zip(("b1_median", "b1_low", "b1_high"), b1, strict=True))
        metrics["b1_coverage"] = results.calibration.transmit.coverage
    if anatomy := results.brain.anatomy:
        metrics["template_match"] = anatomy.placement.match
        voxels = np.count_nonzero(anatomy.tissues.brain)
        metrics["brain_ml"] = voxels * results.header.grid.spacing.prod() / 1000
    if results.estimates.objective:
        metrics["iterations"] = len(results.estimates.objective) - 1
    rows = [row for row in results.brain.statistics if row.kind == "tissue" and row.map in _MAPS]
    return metrics | {f"{row.map}_{row.region}": row.median for row in rows}


def _within_slab(first_echo: Volume, results: Results) -> Volume:
    """Blank the slices at a slab's edge, whose fading tissue would pass for air."""
    data, grid = first_echo.data.copy(), results.header.grid
    for edges in results.slab_edges:
        matrix = first_echo.grid.indices_in(grid)[edges.axis]
        positions = np.rint(
            np.tensordot(matrix[:3], np.indices(data.shape, np.float32), 1) + matrix[3]
        )
        data[np.isin(positions, edges.slices)] = 0
    return first_echo.with_data(data)


def _of_series(results: Results, k: int, region: Volume, white: Series | None) -> JsonObject:
    """Return the figures of one series, by the first part of their names."""
    calibration, disagreement = results.calibration, results.preparation.disagreements[k]
    noise, first_echo, motion = (
        calibration.noise[k],
        calibration.first_echoes[k],
        calibration.motion[k],
    )
    values = first_echo.data[region.labels_on(first_echo.placed(motion.matrix).grid)]
    figures = {
        "sigma": noise.sigma,
        "channels": noise.channels.count,
        "clipped": ((values == values.max()).sum() - 1) / values.size
        if values.size > 100
        else None,
        "ghost": ghost_level(_within_slab(first_echo, results), noise),
        "mdi": white and _degradation_index(white),
        "shake": disagreement and disagreement.share,
    }
    if motion.status in ("moved", "still"):
        figures |= {"motion_mm": motion.shift_mm, "motion_deg": motion.rotation_degrees}
    return figures


def measure(results: Results) -> JsonObject:
    """Return flat ``Metrics``, and the ``EchoResiduals`` and ``DecayCurves`` behind the plots."""
    labels, excerpts = [one.label for one in results.acquisition.series], results.excerpts
    region, anatomy = region_of_interest(results, excerpts.kept), results.brain.anatomy
    everywhere = sample(excerpts, region.data)
    tissues = anatomy.tissues.labels(0.95) if anatomy else None
    samples, deep_white = {"tissue": everywhere}, None
    if tissues is not None:
        samples = {
            name: sample(excerpts, tissues[excerpts.kept] == k) for k, name in enumerate(TISSUES, 1)
        }
        deep_white = sample(excerpts, _deep(tissues == 2, excerpts.kept))
    metrics: JsonObject = {}
    by_echo: JsonObject = {}
    if brightest := samples.get("WM") or everywhere:
        first, floor = brightest[0], 2 * (brightest[0].channels or 0.5) - 1
        metrics["snr"] = np.sqrt(max((np.median(first.echoes[0]) / first.sigma) ** 2 - floor, 0))
        metrics |= floor_biases(results, brightest)
    if everywhere:
        misfit, by_echo = measure_misfit(everywhere, labels, results.brain.mask is not None)
        metrics |= misfit
    metrics |= _overall(results, region) | prior_shifts(results, region)
    for k, label in enumerate(labels):
        figures = _of_series(results, k, region, deep_white[k] if deep_white else None)
        metrics |= {f"{name}_{label}": value for name, value in figures.items()}
    return {
        "Metrics": {
            k: float(f"{v:.5g}") for k, v in metrics.items() if v is not None and np.isfinite(v)
        },
        "EchoResiduals": by_echo,
        "DecayCurves": {name: _decay_curves(own, labels) for name, own in samples.items() if own},
    }


def _deep(white: np.ndarray, kept: tuple[slice, ...]) -> np.ndarray:
    """Return which of the ``kept`` voxels survive two erosions of a mask."""
    deep = white[kept].copy()
    indices = np.argwhere(deep) * [s.step for s in kept] + [s.start for s in kept]
    cross = ndimage.iterate_structure(ndimage.generate_binary_structure(3, 1), 2)
    last = np.array(white.shape) - 1
    deep[deep] = np.all(
        [white[*(indices + step).clip(0, last).T] for step in np.argwhere(cross) - 2], 0
    )
    return deep
