"""The figures that quality control rests on."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..anatomy.tissues import TISSUES
from ..pipeline.results import Record, Results
from ..solver.problem import Series
from ..space.registration import head_mask
from ..space.volume import IDENTITY, Grid, Volume, foreground
from .samples import predictions, sample

_MAPS = ("R1", "R2star", "MTsat", "PD")
_MIN_AIR_VOXELS = 300


def region_of_interest(results: Results) -> np.ndarray:
    """Return the brain, or without one the bright inside of the object."""
    if results.regions.brain is not None:
        return results.regions.brain
    bright = foreground(results.estimates.intercepts[0])
    inside = bright & (results.calibration.core.resampled(results.header.grid) > 0.5)
    return inside if inside.any() else bright


def _ghost(series: Series, grid: Grid) -> float | None:
    """Return the excess signal in air that lies in line with the head, where ghosts fall."""
    world = grid.affine @ (IDENTITY if series.to_grid is None else series.to_grid)
    image = Volume(series.echoes[0], Grid(series.shape, world))
    outline = head_mask(image)
    image = image.thinned(float(outline.grid.spacing.min()) / 2)
    head = outline.labels_on(image.grid)
    near = outline.with_data(ndimage.binary_dilation(outline.data, iterations=3))
    air = (near.extended_to(image.grid) < 0.5) & (image.data > 0)
    power = np.square(image.data / series.sigma, dtype=float)
    shadows = [air & head.any(axis, keepdims=True) for axis in range(3)]
    corners = air & ~np.any(shadows, axis=0)
    # Pure noise has a power of 2, or more where several coils were combined.
    floor = max(power[corners].mean(), 2.0) if corners.sum() >= _MIN_AIR_VOXELS else 2.0
    excesses = [
        power[s].mean() - floor * (1 + 4 / np.sqrt(s.sum()))
        for s in shadows
        if s.sum() >= _MIN_AIR_VOXELS
    ]
    level = np.median(power[head]) if excesses else 0
    return float(100 * np.sqrt(max(*excesses, 0) / level)) if level else None


def _degradation_index(white: Series) -> float | None:
    if len(white.echoes) < 2:
        return None
    return float(
        np.polyfit(white.echo_times, np.log(white.echoes[:, 0, 0], dtype=float), 1)[0].std(ddof=1)
    )


def _residuals(sampled: Sequence[Series]) -> list[np.ndarray] | None:
    """Return (E, N) residuals of each series in units of its σ."""
    if (predicted := predictions(sampled)) is None:
        return None
    return [
        (one.echoes - model)[:, 0, 0] / one.sigma
        for one, model in zip(sampled, predicted, strict=True)
    ]


def _decay_curves(sampled: Sequence[Series], labels: Sequence[str]) -> Record:
    predicted = predictions(sampled) or [one.echoes for one in sampled]
    return {
        label: {
            "Measured": one.echoes.mean((1, 2, 3)).tolist(),
            "Fitted": model.mean((1, 2, 3)).tolist(),
        }
        for label, one, model in zip(labels, sampled, predicted, strict=True)
    }


def _overall(results: Results, region: np.ndarray) -> Record:
    flat = np.flatnonzero(region)[:: int(region.sum()) // 200_000 + 1]
    missing = np.any(
        [
            volume.ravel()[flat] == 0
            for name, volume in results.estimates.maps.items()
            if name != "MTR" or len(results.estimates.maps) == 1
        ],
        axis=0,
    )
    metrics: Record = {"invalid_share": missing.mean()}
    for name in ("R2star", "MTsat", "MTR"):
        if name in results.maps and (values := results.maps[name].ravel()[flat]).any():
            metrics[f"overall_{name}"] = np.median(values[values != 0])
    if results.calibration.transmit and results.estimates.b1 is not None:
        b1 = 100 * np.percentile(results.estimates.b1.ravel()[flat], [50, 2, 98])
        metrics |= dict(zip(("b1_median", "b1_low", "b1_high"), b1, strict=True))
        metrics["b1_coverage"] = results.calibration.transmit.coverage
    if anatomy := results.regions.anatomy:
        metrics["template_match"] = anatomy.placement.match
        metrics["brain_ml"] = region.sum() * results.header.grid.spacing.prod() / 1000
    if results.estimates.objective:
        metrics["iterations"] = len(results.estimates.objective) - 1
    rows = [row for row in results.regions.statistics if row.kind == "tissue" and row.map in _MAPS]
    return metrics | {f"{row.map}_{row.region}": row.median for row in rows}


def measure(results: Results, series: Sequence[Series]) -> Record:
    """Return flat ``Metrics``, and the ``EchoResiduals`` and ``DecayCurves`` behind the plots."""
    labels = [one.label for one in results.acquisition.series]
    region, anatomy = region_of_interest(results), results.regions.anatomy
    everywhere = sample(series, region)
    masks = {name: anatomy.tissues.pure(name) for name in TISSUES} if anatomy else {}
    samples = {name: sample(series, mask) for name, mask in masks.items()} or {"tissue": everywhere}
    metrics: Record = {}
    if brightest := samples.get("WM") or everywhere:
        metrics["snr"] = np.median(brightest[0].echoes[0]) / series[0].sigma
    by_echo = {}
    if everywhere and (residuals := _residuals(everywhere)):
        squares = np.concatenate([np.square(one).mean(1) for one in residuals])
        metrics["chi2"] = squares.sum() / (len(squares) - len(series) - 1)
        for label, one in zip(labels, residuals, strict=True):
            rms = np.sqrt(np.square(one).mean(1))
            by_echo[label] = {"Mean": one.mean(1).tolist(), "RMS": rms.tolist()}
            if len(one) > 3:  # with fewer, the fit spreads one echo's fault over all
                metrics[f"misfit_{label}"] = rms.max() / max(np.median(rms), 0.5)
    metrics |= _overall(results, region)
    deep_white = (
        sample(series, ndimage.binary_erosion(masks["WM"], iterations=2)) if masks else None
    )
    for c, (label, motion) in enumerate(zip(labels, results.calibration.motion, strict=True)):
        metrics[f"sigma_{label}"] = series[c].sigma
        if everywhere:
            first = everywhere[c].echoes[0]
            metrics[f"clipped_{label}"] = ((first == first.max()).sum() - 1) / first.size
        metrics[f"ghost_{label}"] = _ghost(series[c], results.header.grid)
        metrics[f"mdi_{label}"] = deep_white and _degradation_index(deep_white[c])
        if motion.status in ("moved", "still"):
            metrics |= {
                f"motion_mm_{label}": motion.shift_mm,
                f"motion_deg_{label}": motion.rotation_degrees,
            }
    return {
        "Metrics": {
            k: float(f"{v:.5g}") for k, v in metrics.items() if v is not None and np.isfinite(v)
        },
        "EchoResiduals": by_echo,
        "DecayCurves": {name: _decay_curves(own, labels) for name, own in samples.items() if own},
    }
