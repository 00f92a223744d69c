"""Find the outer slices of a slab, where the excitation fades and R1 comes out too high.

No B1 scan sees the slab's own profile. It shows as a steep rise of R1 from slice to slice, in
all tissues alike, while the amplitude falls by half as much. Neither anatomy nor the
transmit field does that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.volume import Volume, foreground

_MIN_SLICES = 6
_STEEP, _RISING = 0.015, 0.005  # in log R1 per mm; a transmit field at 7 T gives up to 0.01
_TOO_HIGH = 1.25  # the factor by which R1 must rise
_FILLED = 0.25  # of the fullest slice; with less tissue at the end, the object ends there
_PERSISTS, _PLAIN = 0.7, 1.6  # the tissue keeps this much of its area while R1 rises by this much
_FALL = (0.3, 1.0)  # in log M0 over the rise in log R1
_PIXELS = 20_000


@dataclass(frozen=True)
class SlabEdges:
    """The spoilt slices along an array axis, and the highest factor in their R1."""

    axis: int
    slices: tuple[int, ...]
    factor: float


def spoilt_voxels(edges: Sequence[SlabEdges], shape: tuple[int, ...]) -> np.ndarray:
    """Return the (Z, Y, X) flags of all those slices."""
    flags = np.zeros(shape, bool)
    for one in edges:
        flags.swapaxes(0, one.axis)[list(one.slices)] = True
    return flags


class _End(NamedTuple):
    """How many slices are spoilt and by what factor, and whether the tissue plainly goes on."""

    slices: int = 0
    factor: float = 1.0
    certain: bool = False


def _steps(values: np.ndarray, tissue: np.ndarray, slices: range) -> np.ndarray:
    """Return the median change in the log of (slices, pixels) from each slice to the next."""
    pairs = ((k, tissue[k] & tissue[k + 1]) for k in slices)
    return np.array(
        [
            np.median(np.log(values[k + 1, at] / values[k, at])) if at.sum() > 30 else 0
            for k, at in pairs
        ]
    )


def _rises_everywhere(r1: np.ndarray, tissue: np.ndarray, inner: int, outer: int) -> bool:
    """Tell whether the same pixels rise from one slice to the other, two thirds of them at least.

    Steps from slice to slice also add up where a head ends, as ever new pixels enter its fat.
    """
    both = tissue[inner] & tissue[outer]
    if not both.any():
        return False
    least, typical = np.percentile(np.log(r1[outer, both] / r1[inner, both]), [33, 50])
    return bool(least > 0 and typical > np.log(_TOO_HIGH))


def _last_end(r1: np.ndarray, m0: np.ndarray, tissue: np.ndarray, spacing: float) -> _End:
    areas = tissue.sum(1)
    end = int(np.flatnonzero(areas >= _FILLED * areas.max())[-1])
    outer = range(max(end - len(r1) // 3, 0), end)
    if len(r1) - 1 - end > max(len(r1) // 8, 1) or not outer:
        return _End()
    steps = _steps(r1, tissue, outer)
    # Signal from beyond the slab may wrap into its last slices, and lower R1 again.
    start = peak = int(np.argmax(np.cumsum(steps))) + 1
    while start and steps[start - 1] > _RISING * spacing:
        start -= 1
    rise = np.cumsum(steps[start:peak])
    if not rise.size or rise[-1] < np.log(_TOO_HIGH) or steps[start:peak].max() < _STEEP * spacing:
        return _End()
    if not _FALL[0] < -_steps(m0, tissue, outer[start:peak]).sum() / rise[-1] < _FALL[1]:
        return _End()
    inner, risen = outer[start], outer[start] + 1 + np.argmax(rise >= min(rise[-1], np.log(_PLAIN)))
    persists = areas[risen] >= _PERSISTS * areas[inner]
    certain = persists and _rises_everywhere(r1, tissue, inner, int(risen))
    return _End(len(r1) - 1 - inner, float(np.exp(rise[-1])), certain)


def find_slab_edges(r1: Volume, m0: np.ndarray) -> list[SlabEdges]:
    """Return the slices that a slab's profile spoils, by axis; ``m0`` is the amplitude."""
    if min(r1.grid.shape) < _MIN_SLICES:  # a few slices, each excited on its own
        return []
    found = []
    for axis, (count, spacing) in enumerate(zip(r1.grid.shape, r1.grid.spacing, strict=True)):
        step = int(np.sqrt(r1.grid.size / count / _PIXELS)) + 1
        rates, levels = (
            v.swapaxes(0, axis)[:, ::step, ::step].reshape(count, -1) for v in (r1.data, m0)
        )
        if not (tissue := foreground(levels, 0.2) & (rates > 0)).any():
            return []
        first, last = (
            _last_end(rates[::way], levels[::way], tissue[::way], spacing) for way in (-1, 1)
        )
        # Where a head ends, the fat of its scalp raises R1 too. So one end must be beyond doubt.
        if first.certain or last.certain:
            slices = (*range(first.slices), *range(count - last.slices, count))
            found.append(SlabEdges(axis, slices, max(first.factor, last.factor)))
    return found
