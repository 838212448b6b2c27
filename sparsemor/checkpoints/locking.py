"""Keeps a second job out of a checkpoint folder, on this node or on another.

The kernel's locks end with their holder, however that ends. NFS and Lustre carry only those on
files between nodes, and Lustre not under every mount option. So the lock file also names its node,
and is touched while the job runs.
"""

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sparsemor.errors import InputError, warn

# Tuned: seconds between two renewals of a lock, and after which it counts as abandoned.
_BEAT, _STALE = 5.0, 60.0


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    path = folder / "lock"
    with ExitStack() as stack:
        held = [_lock(stack, folder, os.open(folder, os.O_RDONLY))]
        file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        held.append(_lock(stack, folder, file))
        node, own = os.read(file, 256).decode(errors="replace").strip(), socket.gethostname()
        if not (path.exists() and os.path.samestat(os.fstat(file), path.stat())):
            raise _in_use(folder, "another job")  # which has only just let go
        if node not in ("", own) and time.time() - os.fstat(file).st_mtime < _STALE:
            raise _in_use(folder, f"a job on {node}, or was less than {_STALE:.0f} s ago")
        if not any(held):
            warn(f"The file system of {folder} has no locks. Make sure that no other job uses it.")
        stack.callback(path.unlink, missing_ok=True)
        os.ftruncate(file, 0)
        os.pwrite(file, own.encode(), 0)
        os.fsync(file)
        done = threading.Event()
        beating = threading.Thread(target=_touch_until, args=(file, done), daemon=True)
        beating.start()
        stack.callback(beating.join)
        stack.callback(done.set)
        yield


def _lock(stack: ExitStack, folder: Path, descriptor: int) -> bool:
    stack.callback(os.close, descriptor)
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        raise InputError("Checkpoints need file locks that this operating system lacks.") from None
    except BlockingIOError:
        raise _in_use(folder, "another job") from None
    except OSError:
        return False
    return True


def _touch_until(file: int, done: threading.Event) -> None:
    while not done.wait(_BEAT):
        with suppress(OSError):
            os.utime(file)


def _in_use(folder: Path, holder: str) -> InputError:
    return InputError(
        f"The checkpoint {folder} is in use by {holder}. Wait for it, or use another folder."
    )
