"""Stopping on a signal, at a point where the work can be saved."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGUSR1") if hasattr(signal, name)
]


class Interrupted(KeyboardInterrupt):
    """A signal stopped the job. If it had a checkpoint, the same call resumes it.

    Parameters
    ----------
    number
        The signal's.
    """

    def __init__(self, number: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}.")
        self.number = number


@dataclass
class _State:
    requested: int | None = None
    deferrals: int = 0


_state = _State()  # signals belong to the process, so this is one of a kind


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Within this block SIGTERM, SIGUSR1 and Ctrl-C save the checkpoint and raise `Interrupted`.

    It must be entered in the main thread. The earlier handlers are put back at its end.

    Raises
    ------
    Interrupted
        When one of those signals arrives.
    """
    earlier = {
        number: signal.signal(number, lambda number, _: request(number)) for number in SIGNALS
    }
    try:
        yield
    finally:
        _state.requested = None
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def request(number: int) -> None:
    """Stop now, or as soon as the work in hand can be saved. A second request changes nothing."""
    if _state.requested is None:
        _state.requested = number
        if not _state.deferrals:
            raise Interrupted(number)


def requested() -> int:
    """The number of the signal that has arrived, or zero."""
    return _state.requested or 0


@contextmanager
def deferred(active: bool = True) -> Iterator[None]:
    """Hold a stop back until the end of the block, which may look at `requested` to end early."""
    before = _state.requested
    _state.deferrals += active
    try:
        yield
    finally:
        _state.deferrals -= active
    if active and before is None and _state.requested is not None and not _state.deferrals:
        raise Interrupted(_state.requested)
