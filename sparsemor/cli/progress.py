"""Progress on standard error: a live bar on a terminal, plain lines in a log."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sparsemor.reduction.progress import Progress

Callback = Callable[[Progress], None]
_STAGES = {
    "structure": "finding the structure",
    "gramians": "solving for the Gramians",
    "quadrature": "integrating",
    "projection": "projecting and checking",
}
_LOG_INTERVAL = 2.0  # seconds between the lines of one stage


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
        yield _lines()


def _lines() -> Callback:
    last: tuple[object, float] = (None, 0.0)

    def show(progress: Progress) -> None:
        nonlocal last
        phase = (progress.stage, progress.steps > 0)
        if phase != last[0] or progress.seconds >= last[1] + _LOG_INTERVAL:
            print(f"[{progress.seconds:7.1f} s] {_describe(progress)}", file=sys.stderr, flush=True)
            last = (phase, progress.seconds)

    return show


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
