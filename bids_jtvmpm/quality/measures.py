"""The metrics that quality control rests on."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..anatomy.segmentation.tissues import TISSUES, WHITE
from ..bids.json_files import JsonObject
from ..geometry.box import Box
from ..geometry.grid import transform_points
from ..geometry.outline import bright
from ..geometry.volume import Volume
from ..noise.floor import without_floor
from ..pipeline.results import Results
from ..solver.problem import Series
from .floor_bias import floor_biases
from .ghosts import ghost_level
from .misfit import measure_misfit
from .prior_shift import prior_shifts
from .samples import Sample

_TISSUE_MAPS = ("R1", "R2star", "MTsat", "PD")
_SURE = 0.95  # the probability of the voxels that stand for a tissue
_DEEP_VOXELS = 2  # from the border of WM
_MIN_VOXELS = 100  # among which a share of clipped ones means anything


def region_of_interest(results: Results, box: Box) -> Volume:
    """Return, within a box, the brain, or without one the bright inside of the object."""
    if results.brain.mask is not None:
        return box.cut(results.brain.mask)
    tissue = bright(box.cut(results.estimates.intercepts[0]).data)
    inside = tissue & (results.calibration.core.resampled(box.grid) > 0.5)
    return Volume(inside if inside.any() else tissue, box.grid)


def _deep(mask: np.ndarray, box: Box) -> np.ndarray:
    """Return which voxels of a thinned box survive the erosion of a mask on the whole grid."""
    deep = box.cut(mask).data.copy()
    indices = np.argwhere(deep) * box.steps + box.first
    reach = ndimage.iterate_structure(ndimage.generate_binary_structure(3, 1), _DEEP_VOXELS)
    last = np.array(mask.shape) - 1
    offsets = np.argwhere(reach) - _DEEP_VOXELS
    deep[deep] = np.all([mask[*(indices + offset).clip(0, last).T] for offset in offsets], 0)
    return deep


def _motion_index(white: Series) -> float | None:
    """Return hMRI's motion degradation index: the SD in WM of the series' own R2*, in 1/s."""
    if len(white.echoes) < 2:
        return None
    logs = np.log(white.echoes[:, 0, 0], dtype=float)
    return float(np.polyfit(white.echo_times, logs, 1)[0].std(ddof=1))


def _decay_curves(sample: Sample, labels: Sequence[str]) -> JsonObject:
    """Return the mean measured and fitted magnitude of each echo."""
    measured = [series.echoes for series in sample.series]
    fitted = sample.expected if sample.degrees_of_freedom > 0 else measured
    return {
        label: {"Measured": own.mean((1, 2, 3)).tolist(), "Fitted": model.mean((1, 2, 3)).tolist()}
        for label, own, model in zip(labels, measured, fitted, strict=True)
    }


def _coverage(results: Results, region: Volume) -> JsonObject:
    """Return the share of the region with no value, and apart from it what moved out of view."""
    maps, box = results.estimates.maps, results.excerpts.thinned
    names = [name for name in maps if name != "MTR" or len(maps) == 1]
    missing = np.any([box.cut(maps[name]).data[region.data] == 0 for name in names], 0)
    points = transform_points(region.grid.affine, np.argwhere(region.data))
    moved_out = np.zeros_like(missing)
    for grid, motion in zip(results.calibration.grids, results.calibration.motion, strict=True):
        if motion.status == "moved":
            moved = transform_points(motion.matrix, points)
            moved_out |= grid.contains(points) & ~grid.contains(moved, margin=1)
    return {
        "invalid_share": np.mean(missing & ~moved_out),
        "unseen_share": np.mean(missing & moved_out),
    }


def _of_maps(results: Results, region: Volume) -> JsonObject:
    """Return the metrics of the maps and the fields as a whole."""
    box, estimates, metrics = results.excerpts.thinned, results.estimates, {}
    for name in ("R2star", "MTsat", "MTR"):
        if name in results.maps and (values := box.cut(results.maps[name]).data[region.data]).any():
            metrics[f"overall_{name}"] = np.median(values[values != 0])
    if results.calibration.transmit and estimates.b1 is not None:
        b1 = 100 * np.percentile(box.cut(estimates.b1).data[region.data], [50, 2, 98])
        metrics |= dict(zip(("b1_median", "b1_low", "b1_high"), b1, strict=True))
        metrics["b1_coverage"] = results.calibration.transmit.coverage
    if anatomy := results.brain.anatomy:
        metrics["template_match"] = anatomy.placement.match
        metrics["brain_ml"] = np.count_nonzero(anatomy.tissues.brain) * box.whole.voxel_ml
    if estimates.objective:
        metrics["iterations"] = len(estimates.objective) - 1
    for row in results.brain.statistics:
        if row.kind == "tissue" and row.map in _TISSUE_MAPS:
            metrics[f"{row.map}_{row.region}"] = row.median
    return metrics


def _within_slab(first_echo: Volume, results: Results) -> Volume:
    """Blank the slices at a slab's edge, whose fading tissue would pass for air."""
    data = first_echo.data.copy()
    to_maps = first_echo.grid.indices_in(results.header.grid)
    for edges in results.slab_edges:
        row = to_maps[edges.axis]
        slices = np.rint(np.tensordot(row[:3], np.indices(data.shape, np.float32), 1) + row[3])
        data[np.isin(slices, edges.slices)] = 0
    return first_echo.with_data(data)


def _clipped_share(values: np.ndarray) -> float | None:
    """Return the share of the values that equal the highest, apart from that one itself."""
    if values.size <= _MIN_VOXELS:
        return None
    return float((values == values.max()).sum() - 1) / values.size


def _of_series(results: Results, k: int, region: Volume, deep_white: Sample | None) -> JsonObject:
    """Return the metrics of series ``k``, by the first part of their names."""
    calibration = results.calibration
    noise, first_echo, motion = (
        calibration.noise[k],
        calibration.first_echoes[k],
        calibration.motion[k],
    )
    disagreement = results.preparation.disagreements[k]
    in_region = region.labels_on(first_echo.grid.placed(motion.matrix))
    metrics = {
        "sigma": noise.sigma,
        "channels": noise.channels.count,
        "clipped": _clipped_share(first_echo.data[in_region]),
        "ghost": ghost_level(_within_slab(first_echo, results), noise),
        "mdi": _motion_index(deep_white.series[k]) if deep_white else None,
        "shake": disagreement.share if disagreement else None,
    }
    if motion.status in ("moved", "still"):
        metrics |= {"motion_mm": motion.shift_mm, "motion_deg": motion.rotation_degrees}
    return metrics


def _snr(reference: Series) -> float:
    first_echo = np.median(reference.echoes[0])
    return float(without_floor(first_echo, reference.sigma, reference.channels))


def measure(results: Results) -> JsonObject:
    """Return flat ``Metrics``, and the ``EchoResiduals`` and ``DecayCurves`` behind the plots."""
    labels = [series.label for series in results.acquisition.series]
    excerpts, box = results.excerpts, results.excerpts.thinned
    region = region_of_interest(results, box)
    everywhere = Sample.of(excerpts, region.data)
    samples, deep_white = {"tissue": everywhere}, None
    if results.brain.anatomy:
        tissues = results.brain.anatomy.tissues.labels(_SURE)
        thinned = box.cut(tissues).data
        samples = {name: Sample.of(excerpts, thinned == k) for k, name in enumerate(TISSUES, 1)}
        deep_white = Sample.of(excerpts, _deep(tissues == WHITE, box))

    metrics: JsonObject = {}
    residuals: JsonObject = {}
    if typical := samples.get("WM") or everywhere:
        metrics["snr"] = _snr(typical.series[0])
        metrics |= floor_biases(results, typical)
    if everywhere:
        misfit, residuals = measure_misfit(everywhere, labels, results.brain.mask is not None)
        metrics |= misfit
    metrics |= (
        _coverage(results, region) | _of_maps(results, region) | prior_shifts(results, region)
    )
    for k, label in enumerate(labels):
        own = _of_series(results, k, region, deep_white)
        metrics |= {f"{name}_{label}": value for name, value in own.items()}
    known = {name: value for name, value in metrics.items() if value is not None}
    return {
        "Metrics": {name: float(f"{v:.5g}") for name, v in known.items() if np.isfinite(v)},
        "EchoResiduals": residuals,
        "DecayCurves": {name: _decay_curves(own, labels) for name, own in samples.items() if own},
    }
