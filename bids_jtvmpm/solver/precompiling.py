"""Compile the solver in a second process, while the first one reads and registers.

Numba compiles one function at a time in a process. The solver's kernels are more than half of all,
and are the last to be needed.
"""

import contextlib
import sys
from collections.abc import Iterator

import numpy as np

from ..kernels.compilation import helper_process, lacks_kernels_of
from .data.packing import packed
from .estatics import fit_estatics
from .problem import Series

_HELPER = f"from {__name__} import fit_tiny_block; fit_tiny_block()"


def fit_tiny_block() -> None:
    """Call the kernels of a default fit, with the types that it has."""
    times = np.array([0.002, 0.004])
    echoes = np.random.default_rng(0).uniform(20, 30, (len(times), 4, 4, 4))
    fit_estatics([packed(Series(echoes, times, sigma=1.0))], (1, 1, 1), skip_air=True)


@contextlib.contextmanager
def solver_compiled_meanwhile(threads: int) -> Iterator[None]:
    """On a first run with a CPU to spare, compile the solver during the block, and wait for it.

    If the helper fails, the kernels are simply compiled when they are called.
    """
    if threads < 2 or not lacks_kernels_of("sweeps"):
        yield
        return
    with helper_process([sys.executable, "-P", "-c", _HELPER]):
        yield
