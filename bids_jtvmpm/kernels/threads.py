"""Run a kernel over the planes of a volume on several threads.

Kernels release the GIL, so plain threads serve, and none of Numba's threading layers (with
their limits on forking, nesting and affinity) is needed.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_SHARES_PER_THREAD = 4  # evens out planes of unequal cost


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keep one pool per process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="kernel")


def spread(kernel: Callable[..., Any], count: int, threads: int, *arguments: Any) -> None:
    """Call ``kernel(start, stop, *arguments)`` on ranges that together cover ``range(count)``."""
    shares = min(count, threads * _SHARES_PER_THREAD)
    if threads == 1 or shares <= 1:
        kernel(0, count, *arguments)
        return
    # Drawing from one iterator costs a wake-up per thread, where a future per range costs many.
    ranges = iter([(count * k // shares, count * (k + 1) // shares) for k in range(shares)])

    def work() -> None:
        for start, stop in ranges:
            kernel(start, stop, *arguments)

    helpers = [_pool(threads - 1, os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            helper.result()
