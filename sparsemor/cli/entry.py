"""Runs a command, and turns its outcome into messages and an exit status."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemor.cli import commands
from sparsemor.cli.arguments import parser
from sparsemor.errors import InputError, NumericalError, SparsemorWarning

BAD_INPUT, NUMERICAL_FAILURE = 2, 3


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # batch jobs often run in an ASCII locale
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    if arguments.verbose:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("sparsemor").setLevel(logging.DEBUG)
    with warnings.catch_warnings():
        warnings.simplefilter("default" if arguments.verbose else "ignore")
        warnings.simplefilter("default", SparsemorWarning)
        warnings.showwarning = _show_warning
        try:
            return int(getattr(commands, arguments.command)(arguments))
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
