"""The protocol that every pencil follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.solvers.base import Factor


@dataclass(frozen=True)
class Deflation:
    """Bases for some poles of `pencil`, and the distance from those to the nearest other pole."""

    pencil: "Pencil"
    left: Array
    right: Array
    clearance: float


class Pencil(ABC):
    """A regular pencil sE − A, known by its action on blocks of columns.

    To write your own, set `size` and `index` and provide the five abstract methods. Each takes a
    2-D array, must leave it unchanged, and applies the transposed operator if `transposed` is set.
    """

    #: The number of states.
    size: int
    #: The index of nilpotency, or an upper bound; 0 if E is regular.
    index: int
    #: A name for reports.
    structure: str = "user-defined"
    #: The number of finite poles, if it is known.
    finite_size: int | None = None
    #: The relative error of the projectors; 0 for closed forms, in which exact zeros stay exact.
    accuracy: float = 1e-14
    #: The poles that the projectors leave out beside the infinite ones, if any.
    deflation: "Deflation | None" = None
    #: Whether the pencil was split by dense matrices, so that dense Gramians cost no more.
    is_dense: bool = False
    #: Whether this is the `T` of another pencil.
    is_dual: bool = False
    #: Whether E and A share a null space, so that only consistent equations can be solved.
    redundant: bool = False
    #: If the projectors leave out all poles at the origin: the shift that tells them from others.
    origin_shift: float | None = None
    # How the infinite poles were told from the finite ones, if that dropped more than rounding.
    _rank_decision: str | None = None

    @abstractmethod
    def apply_E(self, X: Array, transposed: bool = False) -> Array:
        """E X."""

    @abstractmethod
    def apply_A(self, X: Array, transposed: bool = False) -> Array:
        """A X."""

    @abstractmethod
    def project_left(self, X: Array, transposed: bool = False) -> Array:
        """P_l X, with P_l the projector onto the left deflating subspace of the finite poles."""

    @abstractmethod
    def project_right(self, X: Array, transposed: bool = False) -> Array:
        """P_r X, with P_r the projector onto the right deflating subspace of the finite poles."""

    @abstractmethod
    def factor(self, shift: complex) -> Factor:
        """A factorisation of A + shift·E. A real shift comes as a float."""

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        """A⁻¹ (I − P_l) X: a solve within the infinite part."""
        view = self.T if transposed else self
        solution = self._static_factor.solve(X - view.project_left(X), transposed=transposed)
        return np.asarray(solution - view.project_right(solution))

    @cached_property
    def _static_factor(self) -> Factor:
        return self.factor(0.0)

    def purge(self, X: Array, transposed: bool = False) -> Array:
        """Remove from a solution the excluded directions that shifted solves amplify, if any."""
        return X

    @property
    def singular_shifts(self) -> Array:
        """Shifts in the left half-plane at which A + shift·E is singular."""
        return np.zeros(0)

    @property
    def self_adjoint(self) -> bool:
        """True if E and A are known to be symmetric, so that the poles are probably real."""
        return False

    def sparse_pair(self) -> tuple[Sparse, Sparse] | None:
        """E and A as sparse matrices, unless the pencil is known only by its action."""
        return None

    def _mirror(self) -> Array | None:
        """Row factors ρ that make ρE and ρA symmetric, if any are known.

        Then (A + pE)⁻ᵀW = ρ (A + pE)⁻¹(W/ρ), so one solve can serve both Gramians.
        """
        return None

    def state_weights(self, rate: float) -> Array | None:
        """Weights under which the modes near this rate are closer to orthogonal, if any help."""
        return None

    def keep(self, shift: complex, factor: Factor) -> None:  # noqa: B027
        """Offer a factor for the next call of `factor` with this shift."""

    def factor_cost(self) -> float:
        """The work of one factorisation, in solves."""
        return 20.0

    @property
    def T(self) -> "Pencil":
        """The pencil sEᵀ − Aᵀ. Its factors are this pencil's, solved transposed."""
        return _TransposedPencil(self)

    @property
    def untransposed(self) -> "Pencil":
        return self.T if self.is_dual else self


def dense_matrices(pencil: Pencil) -> tuple[Array, Array]:
    """E and A of a small pencil."""
    identity = np.eye(pencil.size)
    return pencil.apply_E(identity), pencil.apply_A(identity)


class _TransposedPencil(Pencil):
    is_dual = True

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self.size, self.index, self.structure = pencil.size, pencil.index, pencil.structure
        self.finite_size, self.accuracy = pencil.finite_size, pencil.accuracy
        self.redundant = pencil.redundant

    def apply_E(self, X: Array, transposed: bool = False) -> Array:
        return self._pencil.apply_E(X, not transposed)

    def apply_A(self, X: Array, transposed: bool = False) -> Array:
        return self._pencil.apply_A(X, not transposed)

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        return self._pencil.project_right(X, not transposed)

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        return self._pencil.project_left(X, not transposed)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        return self._pencil.solve_infinite(X, not transposed)

    def purge(self, X: Array, transposed: bool = False) -> Array:
        return self._pencil.purge(X, not transposed)

    def factor(self, shift: complex) -> Factor:
        return TransposedFactor(self._pencil.factor(shift))

    def sparse_pair(self) -> tuple[Sparse, Sparse] | None:
        given = self._pencil.sparse_pair()
        return given and (given[0].T.tocsr(), given[1].T.tocsr())

    def state_weights(self, rate: float) -> Array | None:
        weights = self._pencil.state_weights(rate)
        return None if weights is None else 1 / weights

    def factor_cost(self) -> float:
        return self._pencil.factor_cost()

    @property
    def singular_shifts(self) -> Array:
        return self._pencil.singular_shifts

    @property
    def self_adjoint(self) -> bool:
        return self._pencil.self_adjoint

    @property
    def T(self) -> Pencil:
        return self._pencil


class TransposedFactor(Factor):
    def __init__(self, factor: Factor) -> None:
        self._factor, self.direct, self.definite = factor, factor.direct, factor.definite

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        return self._factor.solve(rhs, transposed=not transposed, tolerance=tolerance)
