"""A lock that the kernel releases when its holder ends, however that happens."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sparsemor.errors import InputError, warn


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    try:
        import fcntl
    except ImportError:
        raise InputError("Checkpoints need file locks that this operating system lacks.") from None
    with ExitStack() as stack:
        # NFS locks only files that are open for writing. The empty file is not itself the lock.
        for path, flags in ((folder, os.O_RDONLY), (folder / "lock", os.O_RDWR | os.O_CREAT)):
            descriptor = os.open(path, flags, 0o666)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"The checkpoint {folder} is in use by another job. Wait for it, or use "
                    "another folder."
                ) from None
            except OSError:
                continue
            break
        else:
            warn(f"The file system of {folder} has no locks. Make sure that no other job uses it.")
        yield
