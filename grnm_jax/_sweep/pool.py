"""A thread per core, which all the sweeps of a process share."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

_PATIENCE = 0.25  # Seconds.

_pools: dict[int, ThreadPoolExecutor] = {}


class Tasks:
    """One sweep's work for the pool. On leaving its context, what has not begun is dropped."""

    def __init__(self, threads: int, on_result: Callable[[Any], Any]):
        self._pool = _pools.setdefault(threads, ThreadPoolExecutor(threads, "grnm_jax"))
        self._on_result = on_result
        self._unfinished: dict[Future[Any], Callable[[], Any]] = {}

    def __enter__(self) -> "Tasks":
        return self

    def __exit__(self, *_: Any) -> None:
        wait([future for future in self._unfinished if not future.cancel()])

    def add(self, task: Callable[[], Any]) -> None:
        self._unfinished[self._pool.submit(task)] = task

    def wait_until(self, left: int) -> None:
        """Until at most so many are unfinished. Raises what a task has raised."""
        while len(self._unfinished) > left:
            done, waiting = wait(self._unfinished, _PATIENCE, FIRST_COMPLETED)
            for future in done:
                del self._unfinished[future]
                self._on_result(future.result())
            if not done and not any(future.running() for future in waiting):
                self._do_one()

    def _do_one(self) -> None:
        """The threads may all be waiting for this very sweep, if an objective has called it."""
        future = next(iter(self._unfinished))
        if future.cancel():
            self._on_result(self._unfinished.pop(future)())
