"""The transfer function, from solves with the system's own matrices."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, dense, without_underflow
from sparsemor._util.domain import Domain
from sparsemor._util.validation import real_matrix
from sparsemor.algebra import takes_results
from sparsemor.analysis.damping_ratio import ModalDamping
from sparsemor.analysis.given import GivenPencil
from sparsemor.analysis.superposition import Superposition
from sparsemor.analysis.with_terms import TermResponse
from sparsemor.equations.refined_response import refined_response
from sparsemor.errors import InputError, SingularMatrixError, warn
from sparsemor.linalg.resolvent import is_tiny, responses, row_scales
from sparsemor.pencils.base import TransposedFactor, dense_matrices
from sparsemor.pencils.operators import OperatorPencil
from sparsemor.pencils.preprocess.scaling import typical_rate
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.runtime.parallel import in_chunks
from sparsemor.spectrum.resonances import Resonances, mixture, nearby_resonances
from sparsemor.spectrum.sensitivity import response_rounding
from sparsemor.system import System, require_system
from sparsemor.terms.term import SystemWithTerms

_ROUNDINGS = 4  # of each entry, as in the bound (tuned)
_DOUBTFUL = 0.02  # tuned: a superposition that is uncertain by this fraction gets a warning
_SMALL = 200  # states, below which dense solves are faster (tuned)


@dataclass(frozen=True)
class Examination:
    value: Array
    uncertainty: float
    resonances: Resonances | None = None


def transfer_function(system: System, manager: SolverManager) -> "TransferFunction":
    """G of any system, also of one whose damping ratio has no matrix."""
    if system.mechanical is not None and system.mechanical.is_implicit:
        is_uniform = isinstance(system.mechanical.damping_ratio, float)
        return (_ModallyDamped if is_uniform else _ByModes)(system, manager)
    return (TransferFunction if system._operators is None else _OfOperators)(system, manager)


class TransferFunction:
    """G(s), or G(z), from the given matrices. So it can judge every step of a reduction."""

    def __init__(self, system: System, manager: SolverManager) -> None:
        self._D, self._size = system.D, system.n
        if not self._size:
            return
        self._factors: dict[complex, Factor] = {}
        self._pencil = pencil = GivenPencil(system, manager)
        self._B, self._C = pencil.B, pencil.C
        small = not pencil.redundant and (system.n <= _SMALL or 10 * pencil.A.nnz > system.n**2)
        self._dense = (pencil.E.toarray(), pencil.A.toarray()) if small else None

    def _factor(self, point: complex) -> Factor:
        """The factor of A − point·E. The last one is kept, as `rounding` often needs it next."""
        if point not in self._factors:
            self._factors.clear()
            self._factors[point] = self._pencil.factor(-point)
        return self._factors[point]

    def __call__(self, point: complex) -> Array:
        """The value at this point; infinite at a pole."""
        if not self._size or (self._dense is not None and is_tiny(self._size, *self._D.shape)):
            return self.examine(point, None, 0).value
        try:
            if self._B.shape[1] <= self._C.shape[0]:
                return np.asarray(self._D - self._C @ self._solve(point, dense(self._B), False))
            return np.asarray(self._D - (self._B.T @ self._solve(point, dense(self._C).T, True)).T)
        except (SingularMatrixError, np.linalg.LinAlgError):
            return np.full(self._D.shape, np.inf, dtype=complex)

    def _solve(self, point: complex, rhs: Array, transposed: bool) -> Array:
        """One step of refinement makes the small entries of the solution accurate too (Skeel)."""
        pencil = self._pencil
        if self._dense is None:
            solve = partial(self._factor(point).solve, transposed=transposed)
        else:
            matrix = self._dense[1] - point * self._dense[0]
            solve = partial(_solve_scaled, matrix.T if transposed else matrix)
        X = solve(without_underflow(rhs))
        residual = rhs - pencil.apply_A(X, transposed) + point * pencil.apply_E(X, transposed)
        return np.asarray(X + solve(residual))

    def examine(self, point: complex, near: Array | None, steps: int) -> Examination:
        """The value, refined until its distance from `near` is known to three digits.

        With `steps`, the poles nearby too.
        """
        if not self._size:
            return Examination(self._D.astype(complex), 0.0)
        if self._dense is not None and is_tiny(self._size, *self._D.shape):
            found = responses(*self._dense, dense(self._B), dense(self._C), np.array([point]), True)
            value = self._D + np.where(np.isfinite(found.values[0]).all(), found.values[0], np.inf)
            return Examination(value, float(found.uncertainty[0]))
        dual = self._B.shape[1] > self._C.shape[0]
        pencil, B, C = (
            (self._pencil.T, self._C.T, self._B.T) if dual else (self._pencil, self._B, self._C)
        )
        target = None if near is None else (near - self._D).T if dual else near - self._D
        try:
            factor = TransposedFactor(self._factor(point)) if dual else self._factor(point)
            value, error = refined_response(pencil, factor, point, dense(B), C, target)
            poles = (
                nearby_resonances(pencil, factor, point, mixture(B), C, steps) if steps else None
            )
        except SingularMatrixError:
            return Examination(np.full(self._D.shape, np.inf, dtype=complex), np.inf)
        return Examination(self._D + (value.T if dual else value), error, poles)

    def rounding(self, point: complex) -> float:
        """What the last digits of E, A, B and C are worth at this point."""
        if not self._size:
            return 0.0
        try:
            factor = self._factor(point)
            return response_rounding(self._pencil, self._B, self._C, point, factor, _ROUNDINGS)
        except SingularMatrixError:
            return np.inf

    def fastest_rate(self) -> float:
        """About the largest |pole|, unless E is close to singular."""
        return self._pencil.fastest_rate() if self._size else 0.0

    def poles(self) -> Array:
        """The finite ones, by the QZ algorithm on the scaled matrices."""
        if not self._size:
            return np.zeros(0, dtype=complex)
        with np.errstate(divide="ignore", invalid="ignore"):
            poles = la.eigvals(self._pencil.A.toarray(), self._pencil.E.toarray())
        return np.asarray(poles[np.isfinite(poles)])

    def typical_rate(self) -> float:
        """A frequency at which sE and A are about equally large."""
        return typical_rate(self._pencil.E, self._pencil.A) if self._size else 1.0

    def may_hide_fast_poles(self) -> bool:
        """Whether cancellation in E, or in the algebraic block of A, can give faster poles."""
        return bool(self._size) and not self._pencil.has_evident_rates()


def _solve_scaled(matrix: Array, rhs: Array) -> Array:
    rows = row_scales(matrix)
    return np.linalg.solve(rows * matrix, rows * rhs)


class _OfOperators(TransferFunction):
    """By the user's own solver."""

    def __init__(self, system: System, manager: SolverManager) -> None:
        self._B, self._C, self._D, self._size = system.B, system.C, system.D, system.n
        self._pencil = OperatorPencil(system, manager)  # type: ignore[assignment]
        self._factors, self._dense = {}, None

    def poles(self) -> Array:
        return np.asarray(la.eigvals(*dense_matrices(self._pencil)[::-1]))

    def typical_rate(self) -> float:
        return self.fastest_rate() / 2


class _ModallyDamped(TransferFunction):
    """The outputs of the undamped model are Cp q, Cv q and perhaps Ca q, one above the other."""

    def __init__(self, system: System, manager: SolverManager) -> None:
        parts = system.mechanical
        assert parts is not None and isinstance(parts.damping_ratio, float)
        outputs, self._powers = sp.vstack(parts.outputs), len(parts.outputs)
        undamped = System.second_order(
            parts.M, None, parts.K, parts.B, outputs, constraints=parts.G
        )
        super().__init__(undamped, manager)
        self._feedthrough, self._ratio = system.D, parts.damping_ratio
        self._damping = ModalDamping(super().__call__, self._ratio)

    def __call__(self, point: complex) -> Array:
        return self.examine(point, None, 0).value

    def _undamped_point(self, point: complex) -> complex:
        return 1j * self._damping.roots(point.imag)[0]

    def examine(self, point: complex, near: Array | None, steps: int) -> Examination:
        undamped = super().examine(self._undamped_point(point), None, steps)
        if not np.isfinite(undamped.value).all():
            return Examination(np.full(self._feedthrough.shape, np.inf, dtype=complex), np.inf)
        value, error = self._damping.response(point.imag, undamped.value)
        blocks = list(enumerate(np.vsplit(value, self._powers)))
        if (found := undamped.resonances) is not None:
            turn = complex(-self._ratio, np.sqrt(1 - self._ratio**2))
            found = replace(found, poles=np.abs(found.poles) * turn)
        error = (error + undamped.uncertainty) * sum(abs(point) ** k for k, X in blocks if X.any())
        return Examination(sum((point**k * X for k, X in blocks), self._feedthrough), error, found)

    def rounding(self, point: complex) -> float:
        return super().rounding(self._undamped_point(point))


class _ByModes(TransferFunction):
    """The undamped model tells the scales, and the rounding beside a resonance."""

    def __init__(self, system: System, manager: SolverManager) -> None:
        parts = system.mechanical
        assert parts is not None
        super().__init__(replace(parts, damping_ratio=None).system(), manager)
        self._superposition = Superposition(parts, manager)
        self._has_warned = False

    def __call__(self, point: complex) -> Array:
        found = self.examine(point, None, 0)
        if not self._has_warned and found.uncertainty > _DOUBTFUL * np.linalg.norm(found.value):
            self._has_warned = True
            warn(
                f"At ω = {abs(point):.4g} the response is uncertain by up to "
                f"{found.uncertainty:.1e}, as the damping of the far higher modes is not known."
            )
        return found.value

    def examine(self, point: complex, near: Array | None, steps: int) -> Examination:
        value, error = self._superposition.response(point)
        return Examination(self._D + value, error)

    def rounding(self, point: complex) -> float:
        return super().rounding(point + self._superposition.least_ratio * abs(point))


@takes_results
def frequency_response(
    system: System | SystemWithTerms,
    frequencies: Any,
    *,
    solver: str = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
) -> Array:
    """G(iω) = C (iωE − A)⁻¹ B + D, or G(exp(iω·dt)) in discrete time.

    Parameters
    ----------
    system
        The model.
    frequencies
        ω, in rad per unit time.
    solver, threads
        As in `reduce`.
    executor
        Shares the frequencies among its workers.

    Returns
    -------
    ndarray
        Of shape (frequencies, outputs, inputs); infinite at a pole.

    Raises
    ------
    SingularPencilError
        If the model has no transfer function.

    Examples
    --------
    >>> complex(frequency_response(System([[-1]], [1], [2]), [1.0])[0, 0, 0])
    (1-1j)
    """
    if not isinstance(system, SystemWithTerms):
        require_system(system, may_be_complex=True, may_be_operators=True)
    grid = checked_frequencies(frequencies)
    values = in_chunks(executor, _respond, list(grid), system, solver, threads)
    return np.array(values, dtype=complex).reshape(len(grid), system.p, system.m)


def _respond(
    frequencies: list[float], system: System | SystemWithTerms, solver: str, threads: int | None
) -> list[Array]:
    with managed_solvers(solver, threads) as manager:
        if isinstance(system, SystemWithTerms):
            return [value for value, _ in map(TermResponse(system, manager).examine, frequencies)]
        points = Domain(system.dt).points(np.array(frequencies))
        return list(map(transfer_function(system, manager), points))


def checked_frequencies(frequencies: Any) -> Array:
    if np.iscomplexobj(frequencies):
        raise InputError("frequencies must be real: give ω, not iω.")
    values = dense(real_matrix("frequencies", frequencies)).ravel()
    if not values.size:
        raise InputError("frequencies is empty.")
    return values
