"""Statistics of the maps per tissue and per atlas region, in native space."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from .segmentation.pure_tissue import FINE_MM, MARGIN_MM, PURE

COLUMNS = {
    "kind": f"mask, atlas, or tissue: voxels with a probability of at least {PURE} that touch no "
    f"other tissue along an axis finer than {FINE_MM} mm, and about {MARGIN_MM} mm or more "
    "inside the brain mask",
    "region": "Name of the region",
    "label": "Its value in the label image",
    "map": "R1 or R2star in 1/s; MTsat, PD or MTR in percent; M0 in arbitrary units",
    "n_voxels": "Number of voxels of the region in which the map has a value",
    "median": "Median over those voxels, in native space",
    "mean": "Mean over those voxels",
    "sd": "Sample standard deviation over those voxels",
    "unbiased_mean": "Mean without the bias of the prior and of noise: the one to compare. For a "
    "tissue, its voxels are chosen without the prior too",
    "unbiased_stderr": "Its standard error from thermal noise that is independent between voxels",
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


class MapValues(NamedTuple):
    """A (Z, Y, X) map, its unbiased values, and their standard errors if those are known."""

    values: np.ndarray
    unbiased: np.ndarray
    errors: np.ndarray | None
    regularised: bool


def _median(values: np.ndarray) -> float:
    """Return the median, reordering ``values``. NumPy's partitions thrice, and is far slower."""
    half = len(values) // 2
    values.partition(half)
    return float(values[half] if len(values) % 2 else (values[:half].max() + values[half]) / 2)


def _moments(values: np.ndarray) -> tuple[float, float | None]:
    """Return the mean and the sample SD. Pairwise sums keep single precision accurate."""
    mean = values.mean()
    squares = np.square(values - mean).sum()
    return float(mean), float(np.sqrt(squares / (len(values) - 1))) if len(values) > 1 else None


def _valued(measured: MapValues, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the flat indices at which the map has a value, and the values."""
    values = measured.values.take(voxels)
    return (voxels, values) if (valid := values != 0).all() else (voxels[valid], values[valid])


def _plain(measured: MapValues, voxels: np.ndarray) -> tuple[Any, ...]:
    """Return the count, median, mean and SD."""
    values = _valued(measured, voxels)[1]
    return (len(values), _median(values), *_moments(values)) if len(values) else (0, *[None] * 3)


def _unbiased(measured: MapValues, voxels: np.ndarray) -> tuple[float | None, float | None]:
    """Return the unbiased mean, and its standard error from the voxels' errors or scatter."""
    voxels, values = _valued(measured, voxels)
    if not len(voxels):
        return None, None
    unbiased = measured.unbiased.take(voxels)
    noise: float | None
    if measured.errors is not None and (errors := measured.errors.take(voxels)).any():
        noise = float(np.sqrt(np.square(errors).sum() / np.count_nonzero(errors)))
    else:  # without a prior nothing tells noise from anatomy, and the whole scatter bounds it
        noise = _moments(unbiased - values if measured.regularised else unbiased)[1]
    return float(unbiased.mean()), None if noise is None else noise / len(voxels) ** 0.5


def _voxels_by_label(labels: np.ndarray) -> dict[int, np.ndarray]:
    where = np.flatnonzero(labels.astype(bool, copy=False))
    found = labels.take(where)
    order = np.argsort(found, kind="stable")
    found = found[order]
    parts = np.split(where[order], np.flatnonzero(found[1:] != found[:-1]) + 1)
    return {int(labels.take(voxels[0])): voxels for voxels in parts if len(voxels)}


def summarise(
    kind: str,
    labels: np.ndarray,
    names: Mapping[int, str],
    maps: Mapping[str, MapValues],
    pool: Executor,
    unbiased_labels: np.ndarray | None = None,
) -> list[RegionRow]:
    """Return a row per label but 0, and map. Zero marks an invalid voxel, and is left out.

    The unbiased means are taken over ``unbiased_labels``, another outline of the same regions.
    """
    plain = _voxels_by_label(labels)
    unbiased_voxels = plain if unbiased_labels is None else _voxels_by_label(unbiased_labels)

    def row(label: int, name: str) -> RegionRow:
        figures = _plain(maps[name], plain[label])
        figures += _unbiased(maps[name], unbiased_voxels.get(label, np.empty(0, int)))
        return RegionRow(kind, names.get(label, str(label)), label, name, *figures)

    pending = [pool.submit(row, label, name) for label in plain for name in maps]
    return [one.result() for one in pending]
