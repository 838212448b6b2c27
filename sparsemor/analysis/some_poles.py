"""`poles`: the rightmost poles, the dominant ones, or those near a point."""

import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.scalars import one_of, whole_number
from sparsemor.algebra import takes_results
from sparsemor.analysis.pole_search import PoleSearch
from sparsemor.errors import InputError, SparsemorWarning
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System, require_explicit_damping, require_system


@dataclass(frozen=True)
class Poles:
    """Some poles of a system. As an array, it is its `values`.

    Attributes
    ----------
    values
        In the order that was asked for. A multiple pole is repeated, and so is a conjugate one.
    residuals
        For each, the norm of A x − λE x relative to the size of its terms. The pole is exact for
        matrices that are so close. Under strong convection, it can still be far from a true one.
    vectors
        One right eigenvector x of unit length for each.
    dominance
        For the dominant poles, the norm of the residue over the distance from the stability
        boundary. Otherwise None.
    is_certain
        False if the search may have missed a pole that belongs among these.
    """

    values: Array
    residuals: Array
    vectors: Array
    dominance: Array | None
    is_certain: bool

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __str__(self) -> str:
        pairs = zip(self.values, self.residuals, strict=True)
        rows = (
            f"{pole.real:15.8g} {pole.imag:+15.8g}i {residual:9.1e}" for pole, residual in pairs
        )
        note = [] if self.is_certain else ["The search may have missed a pole."]
        return "\n".join([f"{'real':>15} {'imaginary':>16} {'residual':>9}", *rows, *note])


@takes_results
def poles(
    system: System,
    count: int = 10,
    near: complex | None = None,
    *,
    which: str = "rightmost",
    solver: str = "auto",
) -> Poles:
    """Some finite poles of a model of any size, with their residuals.

    Parameters
    ----------
    system
        The model.
    count
        How many. A model with fewer gives all that it has.
    near
        A point of the s-plane, or of the z-plane. The poles are then those nearest to it.
    which
        Otherwise "rightmost", which in discrete time is the largest; or "dominant", for the poles
        whose terms in the transfer function have the highest peaks.
    solver
        As in `reduce`.

    Returns
    -------
    Poles
        Above 400 states, the rightmost and the dominant poles come from a search that can miss one.

    Raises
    ------
    InputError
        If the pencil is singular, or an option cannot be used.

    Examples
    --------
    >>> poles(System([[-1, 0], [0, -2]], [1, 1], [1, 1]), 1, near=-3).values.real.tolist()
    [-2.0]
    """
    require_system(system, may_be_complex=True)
    require_explicit_damping(system)
    count = whole_number("count", count, least=1)
    is_dominant = one_of("which", which, ("rightmost", "dominant")) == "dominant"
    is_number = isinstance(near, numbers.Complex) and np.isfinite(complex(near))
    if near is not None and (is_dominant or not is_number):
        raise InputError("near must be one finite number, and does not go with which='dominant'.")
    with managed_solvers(solver) as manager:
        search = PoleSearch(system, manager, with_left=is_dominant)
        if near is not None:
            search.near(complex(near), count)
        elif not is_dominant:
            search.rightmost(count)
        elif not search.is_complete:
            search.dominant(_reduced(system, solver), count)
    found = search.whole()
    keys = search.domain.margin(found.values) if near is None else np.abs(found.values - near)
    keys = -search.dominance(found) if is_dominant else keys
    found, keys = found[order := np.argsort(keys, kind="stable")[:count]], keys[order]
    X, values = found.right / la.norm(found.right, axis=0), found.values
    sizes = abs(system.A) @ np.abs(X) + abs(system.E) @ np.abs(X * values)
    residuals = la.norm(system.A @ X - system.E @ X * values, axis=0)
    residuals /= la.norm(sizes, axis=0) + 1e-300
    is_certain = search.is_complete or near is not None
    return Poles(values, residuals, X, -keys if is_dominant else None, is_certain)


def _reduced(system: System, solver: str) -> System:
    from sparsemor.api import reduce  # the one use of a higher layer in this package

    with warnings.catch_warnings(action="ignore", category=SparsemorWarning):
        return reduce(system, solver=solver).model
