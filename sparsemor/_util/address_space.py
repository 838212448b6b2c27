"""What `ulimit -v` and `ulimit -d` leave of the address space."""

import math
import sys

import psutil


def address_space_left() -> float:
    """In bytes. Libraries reserve much of it that they never use, and abort if they cannot."""
    if sys.platform != "linux":
        return math.inf
    import resource

    used = psutil.Process().memory_info()
    sizes = ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data))
    pairs = ((resource.getrlimit(kind)[0], size) for kind, size in sizes)
    left = (limit - size for limit, size in pairs if limit != resource.RLIM_INFINITY)
    return min(left, default=math.inf)
