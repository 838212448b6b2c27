"""Matrices whose rows are named by node and degree of freedom, and one numbering for them all."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import InputError
from sparsemor.io import limits
from sparsemor.io.contents import Contents

_BASE = 2**16  # above every DOF
#: Among the contents of a model, the name of its `NodalDofs`. No variable can have that name.
NODAL_DOFS = "degrees of freedom"
SUPPORTED = "it is a support"


@dataclass(frozen=True)
class Labelled:
    """Entries with a (node, DOF) for each row; and for each column, unless it is a load case."""

    rows: Array
    columns: Array
    values: Array
    #: The number of load cases, if the last ones may have no entries.
    width: int = 0

    @property
    def is_square(self) -> bool:
        return self.columns.ndim == 2

    def on(self, dofs: Array, name: str) -> Sparse:
        """The sparse matrix with a row for each of these pairs of node and degree of freedom."""
        rows = positions(dofs, self.rows, name)
        columns = positions(dofs, self.columns, name) if self.is_square else self.columns
        width = len(dofs) if self.is_square else max(self.width, int(columns.max(initial=0)) + 1)
        limits.check_shape((len(dofs), width), sparse=True)
        return sp.coo_array((self.values, (rows, columns)), shape=(len(dofs), width))


@dataclass(frozen=True)
class NodalDofs:
    """The pairs of node and DOF that a user can name, each as a combination of the rows.

    Row k of `loads` is a unit load on pair k, and row k of `readings` reads its displacement.
    """

    dofs: Array
    loads: Sparse
    readings: Sparse
    #: Why each of some further pairs cannot be loaded or read.
    obstacles: Mapping[tuple[int, int], str] = field(default_factory=dict)

    def mixed_rows(self) -> Array:
        """The rows that are not by themselves the degree of freedom that they are named after."""
        return np.unique(self.readings.indices[self.readings.data != 1])

    @classmethod
    def of(cls, contents: Contents, dofs: Array) -> "NodalDofs":
        """Those that the reader gives, or else one pair for each row."""
        given = contents[NODAL_DOFS].load() if NODAL_DOFS in contents else None
        identity = sp.eye_array(len(dofs), format="csr")
        return given if isinstance(given, cls) else cls(dofs, identity, identity)

    def require_usable(self, node: int, dof: int) -> None:
        if cause := self.obstacles.get((node, dof)):
            raise InputError(f"DOF {dof} of node {node} cannot be loaded or read: {cause}.")


def all_dofs(matrices: list[Labelled]) -> Array:
    """Every pair that occurs, by rising node and then DOF."""
    keys = np.unique(np.concatenate([_keys(p) for M in matrices for p in (M.rows, M.columns)]))
    return np.column_stack(np.divmod(keys, _BASE))


def positions(dofs: Array, pairs: Array, name: str) -> Array:
    known, wanted = _keys(dofs), _keys(pairs)
    order = np.argsort(known)
    found = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
    if (missing := pairs[known[found] != wanted]).size:
        raise InputError(
            f"{name} names DOF {missing[0, 1]} of node {missing[0, 0]}, which the model does "
            "not have. It may be a support."
        )
    return np.asarray(found)


def _keys(pairs: Array) -> Array:
    if ((pairs[:, 1] < 0) | (pairs[:, 1] >= _BASE) | (np.abs(pairs[:, 0]) > 2**40)).any():
        raise InputError("A node or a degree of freedom has a number that is out of range.")
    return np.asarray(pairs[:, 0].astype(np.int64) * _BASE + pairs[:, 1])
