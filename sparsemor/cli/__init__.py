"""The command line: arguments, progress and exit status."""

from sparsemor.cli.entry import main

__all__ = ["main"]
