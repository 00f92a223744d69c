"""The values behind the group page's plot of chosen regions across people."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..bids.json_files import JsonObject
from ..derivatives.names import MAPS

_PLOTTED = ("R1", "R2star", "MTsat", "PD", "MTR")  # M0 has no unit that people share
_DIGITS = 4


def plotted_values(rows: Iterable[tuple[int, Mapping[str, Any]]], count: int) -> JsonObject:
    """Return, by region and map, one value for each of ``count`` acquisitions, or None.

    ``rows`` are those of the regional tables, each after the number of its acquisition.
    """
    regions: dict[str, dict[str, list[float | None]]] = {}
    for index, row in rows:
        if row["map"] in _PLOTTED and isinstance(value := row["unbiased_mean"], float):
            name = row["region"] if row["atlas"] == "n/a" else f"{row['atlas']}: {row['region']}"
            by_map = regions.setdefault(name, {})
            if row["map"] not in by_map:
                by_map[row["map"]] = [None] * count
            by_map[row["map"]][index] = float(f"{value:.{_DIGITS}g}")
    maps = {name for by_map in regions.values() for name in by_map}
    units = [(name, MAPS[name][1]) for name in _PLOTTED if name in maps]
    return {"regions": list(regions.items()), "units": units}
