"""Jobs in which every rank runs the same program, so that none may leave it alone."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sparsemor._util.stopping import Interrupted
from sparsemor.errors import BAD_INPUT, NUMERICAL_FAILURE, STOPPED, InputError

# Tuned, in seconds: how long a rank that has failed waits for the others to fail too.
_PATIENCE, _POLL = 10.0, 1e-3


@contextmanager
def together(comm: Any, has_checkpoint: bool) -> Iterator[None]:
    """An error that all ranks meet is raised. One that only some meet ends every process.

    The other ranks are then waiting inside a collective call, from which nothing else frees them.
    """
    own = comm.Dup()
    try:
        yield
    except BaseException as error:
        arrival, deadline = own.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrival.Test():
            if time.monotonic() > deadline:
                cause = str(error) or type(error).__name__
                print(f"sparsemor: error on rank {comm.rank}: {cause}", file=sys.__stderr__)
                comm.Abort(_status(error, has_checkpoint))
            time.sleep(_POLL)
        raise
    finally:
        own.Free()


def _status(error: BaseException, has_checkpoint: bool) -> int:
    if isinstance(error, Interrupted):
        return STOPPED if has_checkpoint else 128 + error.number
    return BAD_INPUT if isinstance(error, InputError | OSError | MemoryError) else NUMERICAL_FAILURE
