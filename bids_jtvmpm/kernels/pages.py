"""Give memory back to the system while an array is still in use. This acts on Linux only."""

import ctypes
import mmap
import sys

import numpy as np

_C_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None


def discard(values: np.ndarray) -> None:
    """Free the pages of a contiguous part of an array. Any of its values may be zero afterwards."""
    if _C_LIBRARY is None or not values.flags.c_contiguous:
        return
    address = values.ctypes.data
    first = address + -address % mmap.PAGESIZE
    length = (address + values.nbytes - first) // mmap.PAGESIZE * mmap.PAGESIZE
    if length > 0:
        _C_LIBRARY.madvise(ctypes.c_void_p(first), ctypes.c_size_t(length), mmap.MADV_DONTNEED)


def discard_rows(volume: np.ndarray, unused: np.ndarray) -> None:
    """Discard the rows of a contiguous (Z, Y, X) volume that (Z, Y) flags mark."""
    rows = volume.reshape(unused.size, -1)
    changes = np.flatnonzero(np.diff(unused.ravel(), prepend=False, append=False))
    for start, stop in changes.reshape(-1, 2):
        discard(rows[start:stop])


def trim_heap() -> None:
    """Free what the C library has kept of the smaller arrays that are gone."""
    if trim := getattr(_C_LIBRARY, "malloc_trim", None):
        trim(0)
