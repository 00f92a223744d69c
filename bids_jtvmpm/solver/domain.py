"""The voxels that are fitted. Kernels walk only the span of each row that holds any of them."""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from ..kernels.compilation import device

_LANES = 16  # voxels that the processor handles at once; spans are whole multiples of it

ONE, TWO = u64(1), u64(2)  # columns are unsigned, so that Numba tests none for being negative


class Domain(NamedTuple):
    """(Z, Y, X) flags, and (Z, Y, 2) first and past-the-last columns of each row's span."""

    inside: np.ndarray
    spans: np.ndarray

    @classmethod
    def of(cls, inside: np.ndarray) -> "Domain":
        """Return the domain of (Z, Y, X) flags. Spans may take in voxels that are not inside."""
        width = inside.shape[2]
        first = inside.argmax(2)
        end = width - inside[:, :, ::-1].argmax(2)
        rounded_up = (end - first + _LANES - 1) // _LANES * _LANES
        length = np.where(inside.any(2), np.minimum(rounded_up, width), 0)
        first = np.minimum(first, width - length)  # a lengthened span must still end within the row
        spans = np.stack([first, first + length], 2).astype(u64)
        return cls(np.ascontiguousarray(inside), spans)


@device
def columns(spans: np.ndarray, z: int, y: int) -> range:
    """Return the span of row (z, y), which may be empty."""
    return range(spans[z, y, 0], spans[z, y, 1])


@device
def is_empty(spans: np.ndarray, z: int, y: int) -> bool:
    """Tell whether row (z, y) has nothing to fit."""
    return spans[z, y, 0] == spans[z, y, 1]


@device
def copy_rows(target: np.ndarray, source: np.ndarray, span: range) -> None:
    """Copy the span of a (K, X) array. Slice assignment would allocate, in case they overlap."""
    for k in range(source.shape[0]):
        for x in span:
            target[k, x] = source[k, x]


@device
def clear_rows(rows: np.ndarray, span: range) -> None:
    """Set the span of a (K, X) array to zero."""
    for k in range(rows.shape[0]):
        for x in span:
            rows[k, x] = 0
