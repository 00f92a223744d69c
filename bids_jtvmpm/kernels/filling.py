"""Continue an image into its holes and beyond its border, where a step to zero would ring."""

import numpy as np
from numpy import float32 as f32

from .compilation import device, kernel
from .threads import spread

_FAR = 255


@device
def _bridge(values: np.ndarray, distances: np.ndarray) -> bool:
    """Fill the gaps of a row from both sides; tell whether other rows may hold nearer values."""
    for x in range(1, len(values)):
        if distances[x - 1] + 1 < distances[x]:
            values[x], distances[x] = values[x - 1], distances[x - 1] + 1
    wide = False
    for x in range(len(values) - 1, 0, -1):
        if distances[x] + 1 < distances[x - 1]:
            values[x - 1], distances[x - 1] = values[x], distances[x] + 1
        wide |= max(distances[x], distances[x - 1]) > 1
    return wide


@device
def _copy_row(row: np.ndarray, distances: np.ndarray, values: np.ndarray, left: int) -> bool:
    """Copy ``values`` into a row from ``left`` on, and return what ``_bridge`` does."""
    inner, flags, gaps = row[left : left + len(values)], distances[left : left + len(values)], 0
    for x in range(len(values)):
        value = f32(values[x])
        inner[x] = value if (value > 0) & (value < f32(np.inf)) else f32(0)
    for x in range(len(values)):
        flags[x] = 0 if inner[x] > 0 else _FAR
        gaps += inner[x] <= 0
    wide = gaps > 0 and _bridge(inner, flags)
    for x in range(left):
        row[x], distances[x] = inner[0], max(flags[0], 1)
    for x in range(left + len(values), len(row)):
        row[x], distances[x] = inner[-1], max(flags[-1], 1)
    return wide


@device
def _inherit(
    values: np.ndarray, distances: np.ndarray, others: np.ndarray, steps: np.ndarray
) -> None:
    """Let each voxel of a row take over the value beside it, if that one's source is nearer."""
    for x in range(len(values)):
        own, other = values[x], others[x]
        values[x] = other if steps[x] + 1 < distances[x] else own
    for x in range(len(values)):
        distances[x] = min(distances[x], np.uint8(min(steps[x], np.uint8(_FAR - 1)) + 1))


@device
def _there_and_back(k: int, size: int) -> tuple[int, int]:
    """Return step ``k`` of 2·size − 2, as an index and the one before it on the way."""
    return (k + 1, k) if k < size - 1 else (2 * size - 3 - k, 2 * size - 2 - k)


@kernel
def _fill_planes(
    start: int,
    stop: int,
    image: np.ndarray,
    at: np.ndarray,
    work: np.ndarray,
    distances: np.ndarray,
    unsure: np.ndarray,
) -> None:
    _, height, width = work.shape
    for z in range(start, stop):
        for y in range(height):
            if 0 <= z - at[0] < len(image) and 0 <= y - at[1] < image.shape[1]:
                unsure[z, y] = _copy_row(
                    work[z, y], distances[z, y], image[z - at[0], y - at[1]], at[2]
                )
            else:
                for x in range(width):
                    work[z, y, x], distances[z, y, x] = 0, _FAR
        for k in range(2 * height - 2):
            y, other = _there_and_back(k, height)
            if unsure[z, y]:
                _inherit(work[z, y], distances[z, y], work[z, other], distances[z, other])


@kernel
def _fill_across_planes(
    start: int, stop: int, work: np.ndarray, distances: np.ndarray, unsure: np.ndarray
) -> None:
    for k in range(2 * len(work) - 2):
        z, other = _there_and_back(k, len(work))
        for y in range(start, stop):
            if unsure[z, y]:
                _inherit(work[z, y], distances[z, y], work[other, y], distances[other, y])


def embed(
    image: np.ndarray, at: np.ndarray, work: np.ndarray, distances: np.ndarray, threads: int
) -> None:
    """Copy an image into ``work`` from index ``at`` on, and give all else about the nearest value.

    ``distances`` becomes 0 where the image has a value, and positive elsewhere.
    """
    unsure = np.ones(work.shape[:2], bool)
    spread(_fill_planes, len(work), threads, image, at, work, distances, unsure)
    spread(_fill_across_planes, work.shape[1], threads, work, distances, unsure)
