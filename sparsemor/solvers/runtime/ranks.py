"""Jobs under an MPI launcher: rank 0 runs the program, and the other ranks serve its solver."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sparsemor._util import stopping
from sparsemor.errors import InputError

# What the launchers of Open MPI, MPICH, MVAPICH and Slurm tell each process.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_ORDER, _STOP = 1, 2  # message tags
# Tuned, in seconds: an idle rank sleeps, so that it can notice signals and leave its core free.
_POLL = 2e-4
NEEDS = (
    "MUMPS and MPI (libmumps-dev, libopenmpi-dev, openmpi-bin) and sparsemor's extra 'mpi'. That "
    "installs PyMUMPS, for which python-mumps is no substitute"
)

_team: list[Any] = []  # the communicator, while other ranks are serving this one


def launch() -> tuple[int, int]:
    """The number of ranks and this one's, from the environment, without starting MPI."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def installed() -> bool:
    """The package python-mumps is also imported as mumps. Importing PyMUMPS would start MPI."""
    folders = getattr(find_spec("mumps"), "submodule_search_locations", None) or ()
    return bool(find_spec("mpi4py")) and any(any(Path(x).glob("_dmumps*")) for x in folders)


def size() -> int:
    """How many ranks share this one's factorisations."""
    return int(_team[0].size) if _team else 1


def communicator() -> Any:
    from mpi4py import MPI

    return _team[0] if _team else MPI.COMM_SELF


def world(must_be_whole: bool = True) -> Any:
    """The communicator of all ranks that the launcher has started."""
    from mpi4py import MPI

    count, seen = launch()[0], MPI.COMM_WORLD.size
    if count not in (1, seen) and must_be_whole and "SLURM_PTY_PORT" not in os.environ:
        raise InputError(
            f"The launcher started {count} ranks, but mpi4py sees {seen}. Use the launcher of the "
            "MPI that mpi4py was built with."
        )
    return MPI.COMM_WORLD


def order(action: Callable[..., Any] | None, *arguments: Any) -> None:
    """Have the other ranks call a module-level function; None sends them home."""
    for team in _team:
        if action is not None and team.iprobe(tag=_STOP):
            stopping.request(team.recv(tag=_STOP))
        for rank in range(1, team.size):
            team.send((action, arguments), rank, _ORDER)


def is_alone(arguments: list[str]) -> bool:
    """Whether the environment shows that no other rank was started on this same command.

    MPI is then never started, so a rank may run any number of commands, or none.
    """
    given = os.environ
    if "OMPI_COMM_WORLD_SIZE" in given:  # Open MPI says what it launched
        launched = f" {given.get('OMPI_ARGV', ' '.join(arguments))} "
        several = given.get("OMPI_NUM_APP_CTX", "1") != "1"
        return several or " ".join(arguments) not in launched
    # An interactive step runs its first task alone, and plain srun tasks share no MPI.
    return "SLURM_PTY_PORT" in given or not any(key.startswith(("PMI", "MV2")) for key in given)


@contextmanager
def teamwork(wanted: bool = True, job: Hashable = None, required: bool = True) -> Iterator[bool]:
    """True on the rank that is to do the work. The others get False once it has finished.

    Only ranks with the same `job` work together. Unless `required`, a rank that MPI does not see
    beside others works alone.
    """
    count = launch()[0]
    if not wanted or count == 1 or _team:
        yield True
        return
    if not installed():
        raise InputError(
            f"Running on {count} ranks needs {NEEDS}. Install them, or start one process. For "
            "independent jobs, start each from a shell script."
        )
    everyone = world(required)
    _team.append(everyone.Split(everyone.allgather(job).index(job), everyone.rank))
    try:
        if _team[0].rank:
            _serve(_team[0])
            yield False
        else:
            try:
                yield True
            finally:
                with stopping.deferred():
                    order(None)
    finally:
        _team.clear()


def _serve(team: Any) -> None:
    """A signal here is passed on to rank 0, which saves its work and then dismisses everyone."""
    told = False
    try:
        with suppress(stopping.Interrupted), stopping.deferred():
            while True:
                while not team.iprobe(0, _ORDER):
                    if stopping.requested() and not told:
                        team.isend(int(signal.SIGTERM), 0, _STOP)
                        told = True
                    time.sleep(_POLL)
                action, arguments = team.recv(source=0, tag=_ORDER)
                if action is None:
                    return
                action(*arguments)
    except BaseException as error:  # the others may be waiting inside a collective call
        print(
            f"sparsemor: error on rank {team.rank}: {traceback.format_exception_only(error)[-1]}",
            file=sys.stderr,
            flush=True,
        )
        team.Abort(3)
