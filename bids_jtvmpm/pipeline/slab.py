"""Find the outer slices of a slab, where the excitation fades and R1 comes out too high.

No B1 scan sees the slab's own profile. It shows as a steep rise of R1 from slice to slice, in
all tissues alike, while the amplitude falls by half as much. Neither anatomy nor the
transmit field does that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..space.volume import Volume, foreground

_MIN_SLICES = 6
_STEEP, _RISING = 0.015, 0.005  # in log R1 per mm; a transmit field at 7 T gives up to 0.01
_TOO_HIGH = 1.25  # the factor by which R1 must rise
_FILLED = 0.25  # of the fullest slice; with less tissue at the end, the object ends there
_PERSISTS = 0.6  # of the tissue's area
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


def _one_end(
    r1: np.ndarray, m0: np.ndarray, tissue: np.ndarray, spacing: float
) -> tuple[int, float]:
    """Return how many of the last of (slices, pixels) are spoilt, and by what factor at most."""
    areas = tissue.sum(1)
    end = int(np.flatnonzero(areas >= _FILLED * areas.max())[-1])
    if len(r1) - 1 - end > max(len(r1) // 8, 1):
        return 0, 1.0
    first, steps, falls = end - len(r1) // 3, list[float](), list[float]()
    for k in range(max(first, 0), end):
        both = tissue[k] & tissue[k + 1]
        for changes, values in ((steps, r1), (falls, m0)):
            changes.append(
                np.median(np.log(values[k + 1, both] / values[k, both])) if both.sum() > 30 else 0
            )
    # Signal from beyond the slab may wrap into its last slices, and lower R1 again.
    peak = int(np.argmax(np.cumsum(steps))) + 1 if steps else 0
    start = peak
    while start and steps[start - 1] > _RISING * spacing:
        start -= 1
    factor = float(np.exp(sum(steps[start:peak])))
    if factor < _TOO_HIGH or max(steps[start:peak]) < _STEEP * spacing:
        return 0, 1.0
    inner = end - len(steps) + start
    risen = inner + 1 + int(np.argmax(np.cumsum(steps[start:peak]) >= np.log(_TOO_HIGH) - 1e-6))
    fall = -sum(falls[start:peak]) / np.log(factor)
    # Else the head ends here, in the fat of its scalp.
    if areas[risen] < _PERSISTS * areas[inner] or not _FALL[0] < fall < _FALL[1]:
        return 0, 1.0
    return len(r1) - 1 - inner, factor


def find_slab_edges(r1: Volume, m0: np.ndarray) -> list[SlabEdges]:
    """Return the slices that a slab's profile spoils, by axis; ``m0`` is the amplitude."""
    if min(r1.grid.shape) < _MIN_SLICES:  # a few slices, each excited on its own
        return []
    found = []
    for axis in range(3):
        count, spacing = r1.grid.shape[axis], float(r1.grid.spacing[axis])
        step = int(np.sqrt(r1.grid.size / count / _PIXELS)) + 1
        values, levels = (
            volume.swapaxes(0, axis)[:, ::step, ::step].reshape(count, -1)
            for volume in (r1.data, m0)
        )
        if not (tissue := foreground(levels, 0.2) & (values > 0)).any():
            return []
        (before, low), (after, high) = (
            _one_end(values[::way], levels[::way], tissue[::way], spacing) for way in (-1, 1)
        )
        if before or after:
            found.append(
                SlabEdges(axis, (*range(before), *range(count - after, count)), max(low, high))
            )
    return found
