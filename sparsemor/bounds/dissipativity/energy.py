"""The test that a pencil is dissipative, and the norm in which it then measures a residual.

If D E is symmetric and semidefinite and K = −(D A + AᵀD)/2 is definite, then x = (iωE − A)⁻¹w has
xᴴK x = Re xᴴD w. So ‖x‖_K ≤ ‖D w‖_{K⁻¹} at every frequency. K may vanish on the rows of
constraints, where w does too.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import (
    EPS,
    Array,
    Matrix,
    Sparse,
    as_index,
    entry_rows,
    is_diagonal,
    row_maxima,
)
from sparsemor.bounds.dissipativity.mass_norm import turning_rate
from sparsemor.bounds.dissipativity.scales import Solve, guesses
from sparsemor.errors import NumericalError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import ManagedSolver

# Tuned: mirrored entries that differ by less than this fraction of their rows are equal but for
# rounding.
MIRRORED = 1e-12
# Tuned: a mass matrix is semidefinite if K + s·E is definite at so many times the fastest rate.
_BEYOND = 1e14


class NoProof(Exception):
    """Its message is the property that is missing."""


class _AsymmetricMass(NoProof):
    pass


@dataclass(frozen=True)
class Energy:
    """`dissipation` is K on the `dissipative` rows.

    Norms are taken of D w, or of w itself for a dual residual.

    Where D A is `symmetric` but for its constraints, A⁻¹w gives the norm, and no `factor` of K is
    needed. `lower_bound` is a positive diagonal below K. `mass_factor` is a factor of D E, in
    discrete time.
    """

    scales: Array
    dissipative: Array | slice
    dissipation: Sparse
    symmetric: bool
    #: The relative asymmetry that was taken for rounding.
    defect: float
    #: D E, and the μ of `turning_rate`.
    mass: Sparse
    turning: float
    factor: Factor | None = None
    lower_bound: Array | None = None
    mass_factor: Factor | None = None
    #: Whether the norm is not that of the model's own K, and the mass has been tested with it.
    has_modified_norm: bool = False
    #: Whether B and Cᵀ were shown to lie in the range of a singular K.
    is_on_range: bool = False
    #: The componentwise backward error of a solve, and the effect of inexact kept eigenvectors.
    backward_error: float = EPS / 2
    splitting_error: float = 0.0

    def load(self, W: Array, dual: bool) -> Array:
        return np.asarray((W if dual else self.scales[:, None] * W)[self.dissipative])

    def norm(self, W: Array, dual: bool, static: Array | None) -> float:
        """‖W‖_{K⁻¹} ≤ ‖y‖_K + ‖W − K y‖_{K⁻¹} for any y. `static` is −A⁻¹W, or −A⁻ᵀW."""
        gram, rest = self.gram(W, dual, static)
        return _largest_root(gram) + rest

    def gram(self, W: Array, dual: bool, static: Array | None) -> tuple[Array, float]:
        """yᵀK y, and the second term, which is zero after a direct solve."""
        load = self.load(W, dual)
        if self.factor is not None:
            y = self.factor.solve(load, tolerance=1e-4)
        else:
            assert static is not None
            y = (static / self.scales[:, None] if dual else static)[self.dissipative]
        image = self.dissipation @ y
        gram = y.T @ image
        if self.mass_factor is not None:
            gram = gram + load.T @ self.mass_factor.solve(load)
        return gram, 0.0 if self.lower_bound is None else self.rough_norm(load - image)

    def rough_norm(self, load: Array) -> float:
        """No less than ‖load‖_{K⁻¹}, by the diagonal lower bound alone."""
        assert self.lower_bound is not None
        return _largest_root(load.T @ (load / self.lower_bound[:, None]))

    def output_norm(self, C: Matrix) -> float:
        """No less than ‖Cᵀ‖_{K⁻¹}, for any number of outputs."""
        assert self.lower_bound is not None
        weights = np.zeros(C.shape[1])
        weights[self.dissipative] = 1 / np.sqrt(self.lower_bound)
        if (abs(C) @ (1.0 * (weights == 0))).any():
            raise NoProof("the outputs read multipliers, which hold no energy")
        return definite.weighted_norm(C, weights)


def _largest_root(gram: Array) -> float:
    return float(np.sqrt(np.abs(np.linalg.eigvalsh((gram + gram.T) / 2)).max(initial=0)))


def with_semidefinite_mass(
    problem: Problem, pencil: Pencil, energy: Energy, one_sided: bool
) -> Energy:
    """Tests that D E is semidefinite. In discrete time the energy then has its factor too."""
    if energy.has_modified_norm:
        return energy
    working, manager, mass = continuous(pencil, problem.domain), problem.manager, energy.mass
    matrices = working.sparse_pair()
    assert matrices is not None
    A = matrices[1]
    if problem.domain.discrete:
        if one_sided or not energy.symmetric or energy.dissipation.shape != A.shape:
            raise NoProof("in discrete time the proof needs symmetry, and few terminals")
        if (
            energy.lower_bound is not None
            or (mass_factor := definite.cholesky(manager, mass)) is None
        ):
            raise NoProof("no direct solver has shown that A + E is definite")
        return replace(energy, mass_factor=mass_factor)
    given = np.abs(energy.scales) * np.sqrt(np.abs(A.diagonal()) + 1e-300)
    if definite.is_dominant(mass, False) or definite.is_dominant(mass, False, 1 / given):
        return energy
    is_definite = not (energy.is_on_range or pencil.deflation)
    if is_definite and energy.symmetric and energy.factor is None and energy.lower_bound is None:
        stored = mass.diagonal() > 0  # the solver's own analysis serves for this factor
        rate = np.abs(energy.scales * A.diagonal())[stored] / mass.diagonal()[stored]
        if energy.dissipation.shape == A.shape and working.factor(-_BEYOND * rate.max()).definite:
            return energy
    if not definite.is_semidefinite(manager, mass):
        raise NoProof("E was not shown to be semidefinite")
    return energy


def definite_energy(
    problem: Problem,
    pencil: Pencil,
    E: Sparse,
    A: Sparse,
    at_zero: list[Factor],
    one_sided: bool,
    has_static: bool,
) -> Energy:
    """The energy of a model whose K is definite."""
    has_factor = bool(at_zero)

    def static() -> Factor:
        at_zero[:] = at_zero or [pencil.factor(0.0)]
        return at_zero[0]

    def solve(X: Array, transposed: bool) -> Array:
        return static().solve(X, transposed=transposed, tolerance=1e-6)

    failures: list[NoProof] = []
    for energy in candidate_energies(problem, E, A, solve, failures):
        try:
            own = static() if energy.symmetric and has_factor else None
            if (
                own is None
                and not one_sided
                and (later := _LaterFactor.of(problem, energy.dissipation))
            ):
                is_free = energy.symmetric and has_static
                return replace(energy, factor=None if is_free else later)
            return _with_solver(problem, energy, own, one_sided)
        except NoProof as failure:
            failures.append(failure)
    # Scales that make E symmetric come closest to a proof, so their failure is the one to report.
    raise next((f for f in failures if not isinstance(f, _AsymmetricMass)), failures[0])


def candidate_energies(
    problem: Problem,
    E: Sparse,
    A: Sparse,
    solve: Solve | None,
    failures: list[NoProof] | None = None,
) -> Iterator[Energy]:
    """One for each guess at D that passes the quick tests. The others add to `failures`."""
    free = _free_states(E, A)
    if not free.all():
        inside = sp.diags_array(1.0 * free)
        E, A = (sp.csr_array(inside @ matrix @ inside) for matrix in (E, A))
    tried: list[Array] = []
    for scales in guesses(E, A, problem.coordinates.congruence(A.shape[0]), solve):
        if not (np.isfinite(scales) & (scales != 0)).all():
            continue
        if any(np.allclose(scales / scales[0], other / other[0], atol=0) for other in tried):
            continue
        tried.append(scales)
        try:
            energy = _split(E, A, scales)
        except NoProof as failure:
            if failures is not None:
                failures.append(failure)
            continue
        yield energy


def may_be_dissipative(E: Sparse, A: Sparse, given: Array) -> bool:
    """Whether some row scales pass the quick tests of the proof. No matrix is factored."""
    inside = sp.diags_array(1.0 * _free_states(E, A))
    E, A = (sp.csr_array(inside @ matrix @ inside) for matrix in (E, A))
    is_dominant = (definite.margins(abs(A)) >= -definite.ASSEMBLY * np.abs(A.diagonal())).all()
    if is_diagonal(E) and A.diagonal().all() and is_dominant:
        return True  # solves with A may give the scales
    for scales in guesses(E, A, given, lambda X, transposed: X):
        with suppress(NoProof):
            if (np.isfinite(scales) & (scales != 0)).all() and _split(E, A, scales):
                return True
    return False


def _free_states(E: Sparse, A: Sparse) -> Array:
    """All but the states that an equation of their own holds at zero, or that feed no other."""
    own = A.diagonal() != 0
    if E.diagonal().all():
        return np.ones(len(own), dtype=bool)
    constrained = (np.diff(E.indptr) == 0) & (np.diff(A.indptr) == 1)
    in_E, in_A = (np.bincount(matrix.indices, minlength=len(own)) for matrix in (E, A))
    return np.asarray(~(own & (constrained | ((in_E == 0) & (in_A == 1)))))


def _split(E: Sparse, A: Sparse, scales: Array) -> Energy:
    """The energy that these scales would give, if no quick test speaks against them."""
    if not (scales == 1).all():
        E, A = (sp.csr_array(sp.diags_array(scales) @ matrix) for matrix in (E, A))
    defect = 0.0
    if not is_diagonal(E):
        if (defect := relative_asymmetry(E)) > MIRRORED:
            raise _AsymmetricMass("E is not symmetric in any scaling that was tried")
        E = symmetric_part(E)
    mirror, dissipative, sizes = sp.csr_array(A.T), A.diagonal() != 0, row_maxima(A)
    skew, dissipation, are_plain = A - mirror, (A + mirror) * -0.5, True
    if not dissipative.all():
        defect = max(
            defect, _largest_fraction(sp.diags_array(1.0 * ~dissipative) @ dissipation, sizes)
        )
        if defect > MIRRORED or np.diff(E.indptr)[~dissipative].any():
            raise NoProof("some states store or pass on energy with no loss of their own")
        are_plain = not skew[~dissipative][:, ~dissipative].nnz  # else the multipliers are coupled
        skew, dissipation, sizes = (
            skew[dissipative][:, dissipative],
            dissipation[dissipative][:, dissipative],
            sizes[dissipative],
        )
    diagonal = dissipation.diagonal()
    if (diagonal <= 0).any() or _largest_fraction(dissipation, diagonal) > 1 + MIRRORED:
        raise NoProof("the symmetric part of A is not definite")
    symmetric = are_plain and _largest_fraction(skew, sizes) <= MIRRORED
    turning = 0.0 if symmetric else turning_rate(skew, E, dissipative) / 2 if are_plain else np.inf
    return Energy(
        scales, as_index(np.flatnonzero(dissipative)), dissipation, symmetric, defect, E, turning
    )


def symmetric_part(matrix: Sparse) -> Sparse:
    return sp.csr_array((matrix + matrix.T) / 2)


def relative_asymmetry(matrix: Sparse) -> float:
    """The largest difference of two mirrored entries, relative to the sizes of their rows."""
    return _largest_fraction(matrix - matrix.T, row_maxima(matrix))


def _largest_fraction(matrix: Sparse, sizes: Array) -> float:
    """The largest entry, over the geometric mean of the sizes of its row and its column."""
    matrix, roots = sp.csr_array(matrix), np.sqrt(sizes) + 1e-150
    fractions = np.abs(matrix.data) / roots[entry_rows(matrix)] / roots[matrix.indices]
    return float(fractions.max(initial=0))


def _with_solver(problem: Problem, energy: Energy, own: Factor | None, one_sided: bool) -> Energy:
    """Show that K is definite. `own` is the factor of A, if A⁻¹W will give the norms."""
    manager, dissipation, whole = (
        problem.manager,
        energy.dissipation,
        energy.dissipation.shape[0] == len(energy.scales),
    )
    plain = own is not None and own.direct and not one_sided
    if (
        own
        and plain
        and ((whole and own.definite) or definite.is_dominant(dissipation, strictly=True))
    ):
        return energy
    factor: Factor | None
    if own is not None and whole and (own.definite or not own.direct):
        factor = _ScaledSolve(own, -1 / energy.scales[:, None])
    else:
        solver = manager.prepare(MatrixFamily([dissipation]), "probe")
        factor = (
            definite.cholesky(manager, dissipation) if solver.backend.direct else solver.factor()
        )
        energy = replace(energy, factor=factor) if own is None or not whole else energy
    if factor is None:
        raise NoProof("the symmetric part of A is not definite")
    if one_sided or not factor.direct or manager.usage.solver == "amg":
        if (lower_bound := definite.diagonal_lower_bound(manager, dissipation, factor)) is None:
            raise NoProof("the symmetric part of A was not shown to be definite")
        return replace(
            energy,
            lower_bound=lower_bound,
            factor=factor if one_sided and not whole else energy.factor,
        )
    return energy if own is None else replace(energy, factor=None)


class _ScaledSolve(Factor):
    def __init__(self, factor: Factor, scales: Array) -> None:
        self._factor, self._scales, self.direct = factor, scales, factor.direct

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        return self._factor.solve(self._scales * rhs, tolerance=tolerance)


class _LaterFactor(Factor):
    """Made when a norm is first needed, so that a job that stops earlier has not paid for it."""

    def __init__(self, solver: ManagedSolver) -> None:
        self._solver = solver

    @classmethod
    def of(cls, problem: Problem, dissipation: Sparse) -> "_LaterFactor | None":
        """If K is definite by its diagonal, and the solvers are direct ones."""
        solver = problem.manager.prepare(MatrixFamily([dissipation]), "probe")
        is_direct = problem.manager.usage.solver != "amg" and solver.backend.direct
        return (
            cls(solver) if is_direct and definite.is_dominant(dissipation, strictly=True) else None
        )

    @cached_property
    def _factor(self) -> Factor:
        return self._solver.factor()

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        try:
            return self._factor.solve(rhs)
        except NumericalError:
            raise NoProof("the symmetric part of A is singular to working precision") from None
