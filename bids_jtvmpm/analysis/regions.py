"""Statistics of the maps per tissue and per atlas region, in native space."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from .pure_tissue import FINE_MM, MARGIN_MM, PURE
from .usable import MapValues, without_wild

COLUMNS = {
    "kind": f"mask, atlas, lesion, or tissue: voxels with a probability of at least {PURE} that "
    f"touch no other tissue along an axis finer than {FINE_MM} mm, and about {MARGIN_MM} mm or "
    "more inside the brain mask",
    "region": "Name of the region",
    "label": "Its value in the label image",
    "map": "R1 or R2star in 1/s; MTsat, PD or MTR in percent; M0 in arbitrary units",
    "n_voxels": "Number of voxels of the region in which the map has a usable value",
    "median": "Median over those voxels, in native space",
    "mean": "Mean over those voxels",
    "sd": "Sample standard deviation over those voxels",
    "unbiased_mean": "Mean without the bias that the prior causes: the one to compare",
    "unbiased_stderr": "Its standard error from thermal noise that is independent between voxels",
    "atlas": "The atlas that the region belongs to, as in the name of its seg- image",
}


class RegionRow(NamedTuple):
    """One map in one region; see COLUMNS."""

    kind: str
    region: str
    label: int
    map: str
    n_voxels: int
    median: float | None
    mean: float | None
    sd: float | None
    unbiased_mean: float | None
    unbiased_stderr: float | None
    atlas: str | None = None


def _median(values: np.ndarray) -> float:
    """Return the median, reordering ``values``. NumPy's partitions thrice, and is far slower."""
    half = len(values) // 2
    values.partition(half)
    if len(values) % 2:
        return float(values[half])
    return float((values[:half].max() + values[half]) / 2)


def _mean_and_sd(values: np.ndarray) -> tuple[float, float | None]:
    """Return the mean and the sample SD. Pairwise sums keep single precision accurate."""
    mean = values.mean()
    if len(values) <= 1:
        return float(mean), None
    squares = np.square(values - mean).sum()
    return float(mean), float(np.sqrt(squares / (len(values) - 1)))


def _statistics(
    measured: MapValues, voxels: np.ndarray
) -> tuple[int, float | None, float | None, float | None]:
    """Return the count, median, mean and SD of the map at these flat indices."""
    values = measured.values.take(voxels)
    if not len(values):
        return 0, None, None, None
    median = _median(values)
    mean, sd = _mean_and_sd(values)
    return len(values), median, mean, sd


def _unbiased_mean(measured: MapValues, voxels: np.ndarray) -> tuple[float | None, float | None]:
    """Return the unbiased mean, and its standard error from the voxels' errors or scatter."""
    unbiased = measured.unbiased.take(voxels)
    if not len(voxels):
        return None, None
    voxel_sd: float | None
    if measured.errors is not None and (errors := measured.errors.take(voxels)).any():
        voxel_sd = float(np.sqrt(np.square(errors).sum() / np.count_nonzero(errors)))
    elif measured.regularised:  # what the prior took away stands for the noise
        _, voxel_sd = _mean_and_sd(unbiased - measured.values.take(voxels))
    else:  # without a prior nothing tells noise from anatomy, and the whole scatter bounds it
        _, voxel_sd = _mean_and_sd(unbiased)
    standard_error = None if voxel_sd is None else voxel_sd / len(voxels) ** 0.5
    return float(unbiased.mean()), standard_error


def _voxels_by_label(labels: np.ndarray) -> dict[int, np.ndarray]:
    """Return the flat indices of each label but 0. One sort saves a pass per label."""
    labelled = np.flatnonzero(labels.astype(bool, copy=False))
    if labels.dtype == bool:
        return {1: labelled} if len(labelled) else {}
    voxel_labels = labels.take(labelled)
    order = np.argsort(voxel_labels, kind="stable")
    voxel_labels = voxel_labels[order]
    region_starts = np.flatnonzero(voxel_labels[1:] != voxel_labels[:-1]) + 1
    regions = np.split(labelled[order], region_starts)
    return {int(labels.take(voxels[0])): voxels for voxels in regions if len(voxels)}


def summarise(
    kind: str,
    labels: np.ndarray,
    names: Mapping[int, str],
    maps: Mapping[str, MapValues],
    pool: Executor,
    atlas: str | None = None,
) -> list[RegionRow]:
    """Return a row for each map in each region of the (Z, Y, X) ``labels``; 0 is no region.

    Voxels with no value or a wild one are left out, and all columns of a row describe the others.
    """
    regions = _voxels_by_label(labels)
    kept = pool.map(lambda region: without_wild(region, maps.values()), regions.values())
    voxels = dict(zip(regions, kept, strict=True))

    def row(label: int, map_name: str) -> RegionRow:
        measured, own = maps[map_name], voxels[label]
        own = own[(measured.values.take(own) != 0) & (measured.unbiased.take(own) != 0)]
        figures = *_statistics(measured, own), *_unbiased_mean(measured, own)
        return RegionRow(kind, names.get(label, str(label)), label, map_name, *figures, atlas)

    pending = [pool.submit(row, label, map_name) for label in voxels for map_name in maps]
    return [future.result() for future in pending]
