"""Periodic discrete-time descriptor systems: Gramians, projectors and balanced truncation."""

from sparsemor.periodic.factors import PeriodicGramians, gramians, projectors
from sparsemor.periodic.reduction import balanced_realisation
from sparsemor.periodic.result import PeriodicResult
from sparsemor.periodic.system import PeriodicSystem

__all__ = [
    "PeriodicGramians",
    "PeriodicResult",
    "PeriodicSystem",
    "balanced_realisation",
    "gramians",
    "projectors",
]
