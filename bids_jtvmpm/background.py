"""Import, hash or compress in the background, beside steps that leave a CPU idle."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

Meanwhile = Callable[..., Future[Any]]  # takes a function and its arguments


@contextlib.contextmanager
def background(threads: int) -> Iterator[Meanwhile]:
    """Yield a function that starts a task. The block waits for all, and raises any error."""
    started: list[Future[Any]] = []
    with ThreadPoolExecutor(1) as pool:

        def meanwhile(task: Callable[..., Any], *arguments: Any) -> Future[Any]:
            started.append(pool.submit(task, *arguments))
            if threads == 1:  # no second CPU is ours, so wait
                started[-1].result()
            return started[-1]

        yield meanwhile
    for task in started:
        task.result()
