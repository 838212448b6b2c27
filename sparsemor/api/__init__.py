"""`reduce` and `verify`."""

from sparsemor.api.reducing import algorithm_names, method_names, reduce
from sparsemor.api.verifying import verify

__all__ = ["algorithm_names", "method_names", "reduce", "verify"]
