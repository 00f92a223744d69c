"""Compile most of the solver in a second process, while the first one reads and registers.

Numba compiles one function at a time in a process. The solver's kernels are more than half of all,
and are the last to be needed. The helper takes the large ones, so that both processes end at about
the same time.
"""

import contextlib
import sys
from collections.abc import Iterator

import numpy as np

from ..kernels.compilation import helper_process, lacks_kernels_of
from .blocks import blend, solve_blocks
from .data.coverage import observed, tissue_voxels
from .data.data_term import linearise
from .data.likelihoods import GAUSS
from .descent import denoise
from .domain import Domain
from .prior.penalty import Prior
from .problem import Quadratic, Series

# Without freezing, Python would spend half a second at its exit on Numba's garbage.
_HELPER = f"import gc, {__name__} as module; module.compile_large_kernels(); gc.freeze()"
_SHAPE = (4, 4, 4)  # the least that has a coarser grid


def _tiny_problem() -> tuple[list[Series], np.ndarray, Quadratic, Domain]:
    """Return series, parameters, quadratic and domain, with the types of a default fit."""
    echoes = np.full((2, *_SHAPE), 2000, np.uint16)
    series = Series(echoes, np.array([0.002, 0.004]), sigma=1.0, quantum=0.01)
    depth, height, width = _SHAPE
    theta = np.zeros((depth, height, 2, width), np.float32)  # one intercept and R2*
    return [series], theta, Quadratic.zeros(theta.shape), Domain.of(np.ones(_SHAPE, bool))


def compile_large_kernels() -> None:
    """Compile the kernels of the data term and of the prior, by a call whose result is unused."""
    series, theta, quadratic, domain = _tiny_problem()
    linearise(series, theta, quadratic, GAUSS, domain, threads=1)
    prior = Prior.of("jtv", (1, 1), spacing=(1, 1, 1), voxel_volumes=[1], has_decay=True)
    denoise(theta, quadratic, prior, domain, threads=1)


def compile_small_kernels() -> None:
    """Compile the other kernels of a default fit in the same way."""
    series, theta, quadratic, domain = _tiny_problem()
    tissue_voxels(series, _SHAPE, threads=1)
    observed(series, _SHAPE, threads=1)
    solve_blocks(theta, quadratic, domain, threads=1)
    blend(theta, quadratic.rhs, 0, 1, domain, threads=1)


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
        compile_small_kernels()  # while we would otherwise wait
