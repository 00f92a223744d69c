"""How the long steps share the processors and report their progress."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor

Progress = Callable[[str, int, int], None]  # the stage, how much is done, and of how much


@contextlib.contextmanager
def threads(count: int) -> Iterator[Executor]:
    """Yield a pool that, after an error, starts nothing new and waits for what is running."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
