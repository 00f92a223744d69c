"""Statistics of the maps per tissue and per atlas region, in native space."""

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..dataset.jsonfiles import decode
from ..errors import InputError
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


def read_names(table: Path | None) -> dict[int, str]:
    """Read a BIDS ``dseg.tsv``."""
    if table is None:
        return {}
    rows = list(csv.DictReader(decode(table.read_bytes()).splitlines(), delimiter="\t"))
    try:
        return {int(row["index"]): row["name"].strip() for row in rows if any(row.values())}
    except (KeyError, ValueError, AttributeError, TypeError):
        raise InputError(
            f"{table}: needs the tab-separated columns index (whole numbers) and name. Correct it."
        ) from None


def tissue_cores(tissues: Tissues, spacing: np.ndarray) -> np.ndarray:
    """Return (Z, Y, X) labels without the borders, where voxels and the prior both mix tissues."""
    labels, cores = tissues.labels(), tissues.labels(PURE)
    for axis in np.flatnonzero(spacing < _FINE_MM):
        along, kept = labels.swapaxes(0, axis), cores.swapaxes(0, axis)
        same = along[1:] == along[:-1]
        kept[1:] *= same
        kept[:-1] *= same
    return cores


def summarise(
    kind: str, labels: np.ndarray, names: Mapping[int, str], maps: Mapping[str, np.ndarray]
) -> Iterator[Row]:
    """Yield a row per positive label and map. Zero marks an invalid voxel, and is left out."""
    where = np.flatnonzero(labels > 0)
    found = labels.ravel()[where]
    order = np.argsort(found, kind="stable")
    present, starts = np.unique(found[order], return_index=True)
    for label, voxels in zip(present.tolist(), np.split(where[order], starts[1:]), strict=False):
        for name, volume in maps.items():
            values = volume.ravel()[voxels]
            values = values[values != 0].astype(float)
            median = float(np.median(values)) if values.size else None
            mean = float(values.mean()) if values.size else None
            sd = float(values.std(ddof=1)) if values.size > 1 else None
            yield Row(
                kind, names.get(label, str(label)), label, name, values.size, median, mean, sd
            )
