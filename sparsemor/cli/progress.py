"""Progress on standard error: a live bar on a terminal, plain lines in a log."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sparsemor.progress import Progress

Callback = Callable[[Progress], None]
_STAGES = {
    "structure": "finding the structure",
    "gramians": "solving for the Gramians",
    "quadrature": "integrating",
    "projection": "projecting and checking",
    "riccati": "solving the Riccati equation",
    "stability": "testing the closed loop",
}
_LOG_INTERVAL = 2.0  # seconds between the lines of one stage
_LONGEST_SILENCE = 6.0


def _describe(progress: Progress) -> str:
    text = _STAGES[progress.stage]
    if progress.steps:
        text += f": step {progress.steps}, {progress.factorisations} factorisations"
    if progress.target:
        text += f", error {progress.error:.0e} of {progress.target:.0e}"
    return text


@contextmanager
def progress_display(quiet: bool) -> Iterator[Callback | None]:
    if quiet:
        yield None
    elif sys.stderr.isatty():
        with _bar() as callback:
            yield callback
    else:
        with _lines() as callback:
            yield callback


@contextmanager
def _lines() -> Iterator[Callback]:
    """A thread repeats the last line while a long factorisation gives no news."""
    start, done = time.perf_counter(), threading.Event()
    text, printed = "reading", start
    phase: tuple[str, bool] | None = None

    def write() -> None:
        nonlocal printed
        printed = time.perf_counter()
        print(f"[{printed - start:7.1f} s] {text}", file=sys.stderr, flush=True)

    def show(progress: Progress) -> None:
        nonlocal text, phase
        text, before, phase = _describe(progress), phase, (progress.stage, progress.steps > 0)
        if phase != before or time.perf_counter() >= printed + _LOG_INTERVAL:
            write()

    def repeat() -> None:
        while not done.wait(_LONGEST_SILENCE / 10):
            if time.perf_counter() >= printed + _LONGEST_SILENCE:
                write()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield show
    finally:
        done.set()
        thread.join()


@contextmanager
def _bar() -> Iterator[Callback]:
    from rich import console, progress

    columns = (
        progress.BarColumn(bar_width=16),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("reading", total=None)

        def show(state: Progress) -> None:
            bar.update(task, description=_describe(state))
            if 0 < state.target < 1:
                done = math.log(max(state.error, state.target)) / math.log(state.target)
                bar.update(task, total=1.01, completed=max(done, 0))

        yield show
