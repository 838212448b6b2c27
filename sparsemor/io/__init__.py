"""Models and results in files."""

from sparsemor.io.loading import load, read_matrix
from sparsemor.io.results import StoredResult, load_result
from sparsemor.io.saving import save

__all__ = ["StoredResult", "load", "load_result", "read_matrix", "save"]
