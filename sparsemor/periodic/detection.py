"""Finds the structure of a periodic pencil."""

from sparsemor.errors import InputError, StructureError
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.periodic_staircase import DenseSplitting
from sparsemor.periodic.semi_explicit import SemiExplicitSplitting
from sparsemor.periodic.splitting import Splitting
from sparsemor.solvers.manager import SolverManager

# Tuned: states per step up to which the dense algorithm is chosen, and up to which it is possible.
_DENSE_CHOICE, _DENSE_LIMIT = 200, 3000


def split(system: PeriodicData, manager: SolverManager, gramians: str = "auto") -> Splitting:
    """`gramians` is "dense", "smith" (the sparse algorithm) or "auto"."""
    if gramians not in ("auto", "dense", "smith"):
        raise InputError(
            f"For a periodic system gramians must be auto, dense or smith, not {gramians!r}."
        )
    size = max(system.n)
    wants_sparse = gramians == "smith" or (gramians == "auto" and size > _DENSE_CHOICE)
    if wants_sparse and (sparse := SemiExplicitSplitting.recognise(system, manager)):
        return sparse
    if gramians == "smith" or size > _DENSE_LIMIT:
        raise StructureError(
            "The sparse periodic algorithm takes regular and semi-explicit index-1 models, and the "
            f"dense one (gramians='dense') any model of up to {_DENSE_LIMIT:,} states per step. "
            f"This one has {size:,}"
            + (", and is neither regular nor semi-explicit." if wants_sparse else ".")
        )
    manager.require(100 * system.period * size**2, "the dense periodic algorithm")
    return DenseSplitting(system)
