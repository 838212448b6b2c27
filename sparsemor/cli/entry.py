"""Runs a command, and turns its outcome into messages and an exit status."""

import io
import logging
import os
import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext, redirect_stderr, redirect_stdout
from typing import Any

import numpy as np

from sparsemor._util.distributed import petsc
from sparsemor._util.stopping import Interrupted, stop_on_signals
from sparsemor.cli import commands
from sparsemor.cli.arguments import parser
from sparsemor.errors import (
    BAD_INPUT,
    NUMERICAL_FAILURE,
    STOPPED,
    InputError,
    NumericalError,
    SparsemorWarning,
)
from sparsemor.solvers.runtime import ranks
from sparsemor.solvers.runtime.together import together


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # batch jobs often run in an ASCII locale
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    # With a space before it, a port such as -1:3 or -i(v1) is not taken for an option.
    spaced = [f" {word}" if re.match(r"-(?:\d+:|[vi]\()", word, re.I) else word for word in words]
    for k in range(1, len(words)):  # nor is an expression
        if words[k - 1] == "--term" and re.match("-[^-]", words[k]):
            spaced[k] = f" {words[k]}"
    arguments = parser().parse_args(spaced)
    solver, arguments.comm = getattr(arguments, "solver", None), None
    asked = solver == "mumps"
    if arguments.verbose:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("sparsemor").setLevel(logging.DEBUG)
    with warnings.catch_warnings(), ExitStack() as silence:
        warnings.simplefilter("default" if arguments.verbose else "ignore")
        warnings.simplefilter("default", SparsemorWarning)
        warnings.showwarning = _show_warning
        try:
            if solver == "petsc":  # every rank runs the command, and the first one speaks
                petsc()
                arguments.comm = ranks.world()
                for redirect in (redirect_stdout, redirect_stderr) if arguments.comm.rank else ():
                    silence.enter_context(redirect(io.StringIO()))
                with stop_on_signals():
                    return _run(arguments)
            with (
                stop_on_signals(),
                ranks.teamwork(
                    asked or not ranks.is_alone(words), (os.getcwd(), *words), asked
                ) as leader,
            ):
                return _run(arguments) if leader else 0
        except InputError as error:  # the ranks could not be joined; one of them says why
            if ranks.launch()[1] == 0:
                return _fail(str(error), BAD_INPUT)
            time.sleep(2)  # the launcher ends all ranks as soon as one has failed
            return BAD_INPUT
        except Interrupted as stop:
            if not getattr(arguments, "checkpoint", None):
                return _fail(f"{stop} There was no --checkpoint to save to.", 128 + stop.number)
            print(f"sparsemor: {stop} Run the same command again to resume.", file=sys.stderr)
            return STOPPED


def _run(arguments: Namespace) -> int:
    try:
        comm, checkpoint = arguments.comm, getattr(arguments, "checkpoint", None)
        with nullcontext() if comm is None else together(comm, bool(checkpoint)):
            return int(getattr(commands, arguments.command.replace("-", "_"))(arguments))
    except (InputError, OSError) as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError as error:
        return _fail(f"The job ran out of memory. {error}", BAD_INPUT)
    except (NumericalError, np.linalg.LinAlgError) as error:
        return _fail(str(error), NUMERICAL_FAILURE)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"sparsemor: warning: {message}", file=sys.stderr, flush=True)


def _fail(message: str, status: int) -> int:
    print(f"sparsemor: error: {message}", file=sys.stderr, flush=True)
    return status
