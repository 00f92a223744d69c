"""Statistics of the maps per tissue and per atlas region, in native space."""

from collections.abc import Mapping
from concurrent.futures import Executor

import numpy as np

from ..derivatives.region_table import RegionRow
from ..derivatives.stored_maps import MapValues
from .usable import without_wild

Regions = dict[int, np.ndarray]  # the flat indices of each region's voxels, by its label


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


def usable_regions(labels: np.ndarray, maps: Mapping[str, MapValues], pool: Executor) -> Regions:
    """Return the regions of (Z, Y, X) ``labels``, of which 0 is none, without their wild voxels."""
    regions = _voxels_by_label(labels)
    kept = pool.map(lambda region: without_wild(region, maps.values()), regions.values())
    return dict(zip(regions, kept, strict=True))


def labels_of(regions: Regions, like: np.ndarray) -> np.ndarray:
    """Return the regions as a label image of the shape and type of another."""
    labels = np.zeros_like(like, order="C")
    for label, voxels in regions.items():
        labels.put(voxels, label)
    return labels


def summarise(
    kind: str,
    regions: Regions,
    names: Mapping[int, str],
    maps: Mapping[str, MapValues],
    pool: Executor,
    atlas: str | None = None,
) -> list[RegionRow]:
    """Return a row for each map in each region, all of whose columns describe the same voxels."""

    def row(label: int, map_name: str) -> RegionRow:
        measured, own = maps[map_name], regions[label]
        own = own[measured.unbiased.take(own) != 0]  # which is 0 too wherever the map is
        figures = *_statistics(measured, own), *_unbiased_mean(measured, own)
        return RegionRow(kind, names.get(label, str(label)), label, map_name, *figures, atlas)

    pending = [pool.submit(row, label, map_name) for label in regions for map_name in maps]
    return [future.result() for future in pending]
