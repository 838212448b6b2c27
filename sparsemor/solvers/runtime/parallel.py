"""Independent solves on any `concurrent.futures.Executor`."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

from sparsemor.errors import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")
# Tuned: each task ships the model and analyses its pattern, so it should be worth a few
# factorisations.
_CHUNK = 4


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), but "
            f"it is {executor!r}."
        )


def in_chunks(
    executor: Executor | None, task: Callable[..., list[Value]], items: list[Item], *shared: Any
) -> list[Value]:
    """`task(items, *shared)`, split over the executor if there is one. The order is kept."""
    check_executor(executor)
    if executor is None:
        return task(items, *shared)
    futures = [
        executor.submit(task, items[start : start + _CHUNK], *shared)
        for start in range(0, len(items), _CHUNK)
    ]
    try:
        return [value for future in futures for value in future.result()]
    finally:
        for future in futures:
            future.cancel()
