"""The metrics that quality control rests on."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from ...anatomy.segmentation.tissues import TISSUES, WHITE
from ...bids.json_files import JsonObject
from ...geometry.box import Box
from ...geometry.grid import transform_points
from ...geometry.outline import bright
from ...geometry.volume import Volume
from ...noise.floor import without_floor
from ...optional_steps import Skipped, optional_step
from ...report.summary import report_of
from ...solver.problem import Series
from ..results import Results
from .floor_bias import floor_biases
from .ghosts import ghost_level
from .misfit import measure_misfit
from .prior_shift import prior_shifts
from .samples import Sample

_SURE = 0.95  # the probability of the voxels that stand for a tissue
_DEEP_VOXELS = 2  # from the border of WM
_MIN_VOXELS = 100  # among which a share of clipped ones means anything


def region_of_interest(results: Results, box: Box) -> Volume:
    """Return, within a box, the brain, or without one the bright inside of the object."""
    if results.brain is not None:
        return box.cut(results.brain)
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


class _Voxels:
    """The voxels that the measures look at. Each set is found when it is first needed."""

    def __init__(self, results: Results) -> None:
        self._results, self._box = results, results.excerpts.thinned

    @functools.cached_property
    def region(self) -> Volume:
        """The region of interest, on the thinned grid."""
        return region_of_interest(self._results, self._box)

    @functools.cached_property
    def everywhere(self) -> Sample | None:
        """The echoes in all of that region."""
        return Sample.of(self._results.excerpts, self.region.data)

    @functools.cached_property
    def _sure_tissues(self) -> np.ndarray | None:
        anatomy = self._results.anatomy
        return anatomy.tissues.labels(_SURE) if anatomy else None

    @property
    def white(self) -> np.ndarray | None:
        """The flags of WM on the thinned grid, if there is a segmentation."""
        sure = self._sure_tissues
        return None if sure is None else self._box.cut(sure).data == WHITE

    @functools.cached_property
    def by_tissue(self) -> dict[str, Sample | None]:
        """The echoes in each tissue, or without a segmentation in the whole region."""
        if self._sure_tissues is None:
            return {"tissue": self.everywhere}
        labels, excerpts = self._box.cut(self._sure_tissues).data, self._results.excerpts
        return {name: Sample.of(excerpts, labels == k) for k, name in enumerate(TISSUES, 1)}

    @property
    def typical(self) -> Sample | None:
        """The echoes in WM, or else in the whole region."""
        return self.by_tissue.get("WM") or self.everywhere

    @functools.cached_property
    def deep_white(self) -> Sample | None:
        """The echoes in WM, away from its border."""
        if self._sure_tissues is None:
            return None
        return Sample.of(self._results.excerpts, _deep(self._sure_tissues == WHITE, self._box))


def _coverage(results: Results, voxels: _Voxels) -> JsonObject:
    """Return the share of the region with no value, and apart from it what moved out of view."""
    maps, box, region = results.estimates.maps, results.excerpts.thinned, voxels.region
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


def _of_maps(results: Results, voxels: _Voxels) -> JsonObject:
    """Return the metrics of the maps and the fields as a whole."""
    box, estimates, region = results.excerpts.thinned, results.estimates, voxels.region
    metrics = {}
    for name in ("R2star", "MTsat", "MTR"):
        if (
            name in estimates.maps
            and (values := box.cut(estimates.maps[name]).data[region.data]).any()
        ):
            metrics[f"overall_{name}"] = np.median(values[values != 0])
    if transmit := results.calibration.transmit:
        b1 = 100 * np.percentile(transmit.factor.extended_to(box.grid)[region.data], [50, 2, 98])
        metrics |= dict(zip(("b1_median", "b1_low", "b1_high"), b1, strict=True))
        metrics["b1_coverage"] = transmit.coverage
    if estimates.objective:
        metrics["iterations"] = len(estimates.objective) - 1
    for name in ("R1", "R2star") if voxels.white is not None else ():
        if name in estimates.maps:  # the tissue table replaces these, once they have been judged
            usable = voxels.white & (box.cut(estimates.unbiased[name]).data != 0)
            if (values := box.cut(estimates.maps[name]).data[usable]).size:
                metrics[f"{name}_WM"] = np.median(values)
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


def _by_series(results: Results, name: str, values: Iterable[float | None]) -> JsonObject:
    series = results.acquisition.series
    return {f"{name}_{one.label}": value for one, value in zip(series, values, strict=True)}


def _noise(results: Results, voxels: _Voxels) -> JsonObject:
    noises = results.calibration.noise
    metrics = _by_series(results, "sigma", (noise.sigma for noise in noises))
    metrics |= _by_series(results, "channels", (noise.channels.count for noise in noises))
    if voxels.typical:
        first = voxels.typical.series[0]
        metrics["snr"] = without_floor(np.median(first.echoes[0]), first.sigma, first.channels)
    return metrics


def _floor(results: Results, voxels: _Voxels) -> JsonObject:
    return floor_biases(results, voxels.typical) if voxels.typical else {}


def _prior(results: Results, voxels: _Voxels) -> JsonObject:
    return prior_shifts(results.estimates, results.header.grid, voxels.region)


def _clipping(results: Results, voxels: _Voxels) -> JsonObject:
    calibration = results.calibration
    shares = [
        _clipped_share(echo.data[voxels.region.labels_on(echo.grid.placed(motion.matrix))])
        for echo, motion in zip(calibration.first_echoes, calibration.motion, strict=True)
    ]
    return _by_series(results, "clipped", shares)


def _ghosts(results: Results, voxels: _Voxels) -> JsonObject:
    pairs = zip(results.calibration.first_echoes, results.calibration.noise, strict=True)
    levels = [ghost_level(_within_slab(echo, results), noise) for echo, noise in pairs]
    return _by_series(results, "ghost", levels)


def _motion(results: Results, voxels: _Voxels) -> JsonObject:
    shares = [one.harmful_share if one else None for one in results.preparation.disagreements]
    metrics = _by_series(results, "shake", shares)
    if voxels.deep_white:
        metrics |= _by_series(results, "mdi", map(_motion_index, voxels.deep_white.series))
    for series, motion in zip(results.acquisition.series, results.calibration.motion, strict=True):
        if motion.registered:
            metrics[f"motion_mm_{series.label}"] = motion.shift_mm
            metrics[f"motion_deg_{series.label}"] = motion.rotation_degrees
    bends = (bend.mean_mm if bend else None for bend in results.calibration.bends)
    return metrics | _by_series(results, "bend", bends)


_MEASURES = {
    "the noise": _noise,
    "the noise floor": _floor,
    "the coverage": _coverage,
    "the maps": _of_maps,
    "the prior's effect": _prior,
    "clipping": _clipping,
    "ghosts": _ghosts,
    "motion": _motion,
}


def measure(results: Results, skipped: Skipped) -> JsonObject:
    """Return flat ``Metrics``, and the ``EchoResiduals`` and ``DecayCurves`` behind the plots.

    A measure that fails is added to ``skipped``, and costs only its own metrics.
    """
    labels = [series.label for series in results.acquisition.series]
    voxels = _Voxels(results)
    metrics: JsonObject = {}
    residuals: JsonObject = {}
    curves: JsonObject = {}
    for name, measure_one in _MEASURES.items():
        with optional_step(skipped, f"Measuring {name}"):
            metrics |= measure_one(results, voxels)
    with optional_step(skipped, "Measuring the misfit"):
        if sample := voxels.everywhere:
            misfit, residuals = measure_misfit(sample, labels, results.brain is not None)
            metrics |= misfit
    with optional_step(skipped, "Measuring the decay curves"):
        curves = {name: _decay_curves(own, labels) for name, own in voxels.by_tissue.items() if own}
    known = report_of((), metrics)["Metrics"]
    return {"Metrics": known, "EchoResiduals": residuals, "DecayCurves": curves}
