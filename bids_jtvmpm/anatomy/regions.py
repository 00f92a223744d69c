"""Statistics of the maps per tissue and per atlas region, in native space."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from .label_names import read_names as read_names
from .tissues import Tissues

PURE = 0.9
_FINE_MM = 1.4  # with larger voxels, the cortex is all border
COLUMNS = {
    "kind": f"mask, atlas, or tissue: voxels with a probability of at least {PURE} that touch no "
    f"other tissue along an axis finer than {_FINE_MM} mm",
    "region": "Name of the region",
    "label": "Its value in the label image",
    "map": "R1 or R2star in 1/s; MTsat, PD or MTR in percent; M0 in arbitrary units",
    "n_voxels": "Number of voxels of the region in which the map has a value",
    "median": "Median over those voxels, in native space",
    "mean": "Mean over those voxels",
    "sd": "Sample standard deviation over those voxels",
    "unbiased_mean": "Mean without the bias of the prior and of noise: the one to compare",
    "unbiased_stderr": "Its standard error from thermal noise that is independent between voxels",
}


class Row(NamedTuple):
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


class Measured(NamedTuple):
    """A (Z, Y, X) map, its unbiased values, and their standard errors if those are known."""

    values: np.ndarray
    unbiased: np.ndarray
    errors: np.ndarray | None
    regularised: bool


def tissue_cores(tissues: Tissues, spacing: np.ndarray) -> np.ndarray:
    """Return (Z, Y, X) labels without the borders, where voxels and the prior both mix tissues."""
    labels, cores = tissues.labels(), tissues.labels(PURE)
    for axis in np.flatnonzero(spacing < _FINE_MM):
        along, kept = labels.swapaxes(0, axis), cores.swapaxes(0, axis)
        same = along[1:] == along[:-1]
        kept[1:] *= same
        kept[:-1] *= same
    return cores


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


def _voxel_noise(
    measured: Measured, voxels: np.ndarray, values: np.ndarray, unbiased: np.ndarray
) -> float | None:
    """Return the RMS noise of the unbiased values, or else an estimate from their scatter."""
    if measured.errors is not None:
        errors = measured.errors.take(voxels)
        if known := np.count_nonzero(errors):
            return float(np.sqrt(np.square(errors).sum() / known))
    # Without a prior nothing tells noise from anatomy, and the whole scatter bounds the noise.
    return _moments(unbiased - values if measured.regularised else unbiased)[1]


def _figures(measured: Measured, voxels: np.ndarray) -> tuple[Any, ...]:
    """Return the columns from ``n_voxels`` on."""
    values = measured.values.take(voxels)
    if not (valid := values != 0).all():
        voxels, values = voxels[valid], values[valid]
    if not (count := len(voxels)):
        return 0, None, None, None, None, None
    unbiased = measured.unbiased.take(voxels)
    noise = _voxel_noise(measured, voxels, values, unbiased)
    stderr = None if noise is None else noise / count**0.5
    return count, _median(values), *_moments(values), float(unbiased.mean()), stderr


def summarise(
    kind: str,
    labels: np.ndarray,
    names: Mapping[int, str],
    maps: Mapping[str, Measured],
    pool: Executor,
) -> list[Row]:
    """Return a row per label but 0, and map. Zero marks an invalid voxel, and is left out."""
    where = np.flatnonzero(labels.astype(bool, copy=False))
    found = labels.take(where)
    order = np.argsort(found, kind="stable")
    found = found[order]
    parts = np.split(where[order], np.flatnonzero(found[1:] != found[:-1]) + 1)

    def row(voxels: np.ndarray, name: str) -> Row:
        label = int(labels.take(voxels[0]))
        return Row(kind, names.get(label, str(label)), label, name, *_figures(maps[name], voxels))

    pending = [pool.submit(row, voxels, name) for voxels in parts if len(voxels) for name in maps]
    return [one.result() for one in pending]
