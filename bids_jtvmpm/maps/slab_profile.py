"""Find the outer slices of a slab, where the excitation fades and R1 comes out too high.

No B1 scan sees the slab's own profile. It shows as a steep rise of R1 from slice to slice, in
all tissues alike, while M0 falls by half as much. A border between two tissues may do that too,
but it changes R2* as well, and R1 levels off behind it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Grid
from ..geometry.outline import bright

_MIN_SLICES = 6  # fewer are taken to be excited one by one
_STEEP, _RISING = 0.015, 0.005  # in log R1 per mm; a transmit field at 7 T gives up to 0.01
_TOO_HIGH = 1.25  # the factor by which R1 must rise
_FILLED = 0.25  # of the fullest slice; with less tissue at the end, the object ends there
_PERSISTS, _PLAIN = 0.7, 1.6  # the tissue keeps this much of its area while R1 rises by this much
_FALL = (0.3, 1.0)  # the range of the fall in log M0 over the rise in log R1
_OTHER_TISSUE = 0.3  # the change in log R2* over that rise; from GM to WM it is 0.5 to 0.7
_LEVEL = 0.1  # of the rise; within this of its peak, R1 is level
_FADED_TISSUE = 0.2  # of the tissue level of M0
_MAX_PIXELS, _MIN_PIXELS = 20_000, 30  # of a slice, from which its median change is taken


@dataclass(frozen=True)
class SlabEdges:
    """The spoilt slices along an array axis, and the highest factor in their R1."""

    axis: int
    slices: tuple[int, ...]
    factor: float


class _End(NamedTuple):
    """How many slices are spoilt and by what factor, and whether the tissue plainly goes on."""

    slices: int = 0
    factor: float = 1.0
    certain: bool = False


def _log_ratios(values: np.ndarray, tissue: np.ndarray, inner: int, outer: int) -> np.ndarray:
    """Return log(outer / inner) of (slices, pixels) values, where both slices hold tissue."""
    both = tissue[inner] & tissue[outer]
    return np.log(values[outer, both] / values[inner, both])


def _steps(values: np.ndarray, tissue: np.ndarray, slices: range) -> np.ndarray:
    """Return the median change in the logarithm from each of these slices to the next."""
    ratios = [_log_ratios(values, tissue, k, k + 1) for k in slices]
    return np.array([np.median(one) if len(one) > _MIN_PIXELS else 0 for one in ratios])


def _rises_everywhere(r1: np.ndarray, tissue: np.ndarray, inner: int, outer: int) -> bool:
    """Tell whether the same pixels rise from one slice to the other, two thirds of them at least.

    Steps from slice to slice also add up where a head ends, as ever new pixels enter its fat.
    """
    ratios = _log_ratios(r1, tissue, inner, outer)
    if not ratios.size:
        return False
    least, typical = np.percentile(ratios, [33, 50])
    return bool(least > 0 and typical > np.log(_TOO_HIGH))


def _levels_off(steps: np.ndarray) -> bool:
    """Tell whether log R1, which rises by these steps, then stays for longer than it has risen."""
    shares = np.cumsum(steps) / np.cumsum(steps).max()
    rising, level = (shares > _LEVEL) & (shares < 1 - _LEVEL), shares >= 1 - _LEVEL
    return bool(level[-1] and level.sum() > max(rising.sum(), _MIN_SLICES / 2))


def _last_end(maps: Mapping[str, np.ndarray], tissue: np.ndarray, spacing: float) -> _End:
    """Judge the last slices of (slices, pixels) maps, which are ``spacing`` mm apart."""
    r1, areas, count = maps["R1"], tissue.sum(1), len(tissue)
    last = int(np.flatnonzero(areas >= _FILLED * areas.max())[-1])
    outer_third = range(max(last - count // 3, 0), last)
    object_ends_early = count - 1 - last > max(count // 8, 1)
    if object_ends_early or not outer_third:
        return _End()
    # Signal from beyond the slab may wrap into its last slices and lower R1 again. So the rise is
    # followed inwards from its peak.
    steps = _steps(r1, tissue, outer_third)
    start = peak = int(np.argmax(np.cumsum(steps))) + 1
    while start and steps[start - 1] > _RISING * spacing:
        start -= 1
    rise = np.cumsum(steps[start:peak])
    if not rise.size or rise[-1] < np.log(_TOO_HIGH) or steps[start:peak].max() < _STEEP * spacing:
        return _End()
    fall = -_steps(maps["M0"], tissue, outer_third[start:peak]).sum()
    if not _FALL[0] < fall / rise[-1] < _FALL[1] or _levels_off(steps[start:]):
        return _End()
    if (rates := maps.get("R2star")) is not None:
        faster = _steps(rates, tissue & (rates > 0), outer_third[start:peak]).sum()
        if faster > _OTHER_TISSUE * rise[-1]:
            return _End()
    inner = outer_third[start]
    risen = inner + 1 + int(np.argmax(rise >= min(rise[-1], np.log(_PLAIN))))
    persists = areas[risen] >= _PERSISTS * areas[inner]
    certain = persists and _rises_everywhere(r1, tissue, inner, risen)
    return _End(count - 1 - inner, float(np.exp(rise[-1])), certain)


def _as_slices(volume: np.ndarray, axis: int) -> np.ndarray:
    """Return a volume as (slices, pixels) along an axis, with large slices thinned."""
    slices = volume.swapaxes(0, axis)
    step = int(np.sqrt(slices[0].size / _MAX_PIXELS)) + 1
    return slices[:, ::step, ::step].reshape(len(slices), -1)


def find_slab_edges(maps: Mapping[str, np.ndarray], grid: Grid) -> list[SlabEdges]:
    """Return the slices that a slab's profile spoils, by axis. That takes maps of R1 and M0."""
    if "R1" not in maps or min(grid.shape) < _MIN_SLICES:
        return []
    edges = []
    for axis, (count, spacing) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        slices = {
            name: _as_slices(maps[name], axis) for name in maps.keys() & {"R1", "M0", "R2star"}
        }
        tissue = bright(slices["M0"], _FADED_TISSUE) & (slices["R1"] > 0)
        if not tissue.any():
            return []
        first = _last_end({name: one[::-1] for name, one in slices.items()}, tissue[::-1], spacing)
        last = _last_end(slices, tissue, spacing)
        # Where a head ends, the fat of its scalp raises R1 too. So one end must be beyond doubt.
        if first.certain or last.certain:
            faded = (*range(first.slices), *range(count - last.slices, count))
            edges.append(SlabEdges(axis, faded, max(first.factor, last.factor)))
    return edges
