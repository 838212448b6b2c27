"""Interconnection of descriptor systems, and sampling. Nothing here inverts a sparse matrix."""

from sparsemor.connections.by_name import connect
from sparsemor.connections.operators import feedback, parallel, renamed, selected, series
from sparsemor.connections.sampling import sampled

__all__ = ["connect", "feedback", "parallel", "renamed", "sampled", "selected", "series"]
