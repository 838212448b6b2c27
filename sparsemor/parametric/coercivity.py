"""A lower bound on T(iω, p) for all values, in terms of one definite matrix P.

It has the form |xᴴT x| ≥ xᴴP x / w, which `galerkin.remainder` turns into a bound on the error.

Let K(p) be the symmetric part of T(0, p). Each parameter is put at the end of its range at which K
is weakest, and P is K there. Moving pᵢ inwards by t adds t·Kᵢ ⪰ −t·ηᵢP, where ηᵢ is zero for a
semidefinite term. So K(p) ⪰ μP with μ = 1 − Σ ηᵢtᵢ.

- For sE − A with a symmetric E, Re xᴴT x = xᴴK x, and so w = 1/μ.
- For symmetric M, D and K with D − αM ⪰ βP at all values, Re (α − iω)xᴴT x ≥ (αμ + βω²) xᴴP x, and
  so w = |α + iω|/(αμ + βω²).

A symmetric K may be singular if the band starts at ω₀ > 0. P then holds ω₀E or ω₀²M too. In the
first case Re (1 − i)xᴴT x = xᴴ(K + ωE)x, which gives w a factor √2. In the second, D − 2αM ⪰ βP
gives the same w as before.

With constraints, all this holds on their null space. Without these properties, P is just a norm of
the right kind, and true solves calibrate w.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor._util.domain import Domain
from sparsemor._util.rows import Rows, rows_of
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.galerkin.remainder import PowerWeight, RayleighWeight, Weight
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.pencils.preprocess.penalties import penalised
from sparsemor.second_order.damping_fit import fit_damping
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.solvers.conjugate_gradients import Action
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager

# Tuned: a term that is not semidefinite may take the first fraction of the matrix at the weakest
# corner. Failing that, all such terms share the second.
SLIGHT, MOST_TAKEN = 1e-3, 0.9
_DAMPING_FRACTIONS = (0.8, 0.05)  # tuned: of the fitted α and β, which are tried in turn
_NEARLY_FREE = 1e-6  # tuned: K counts as singular with an eigenvalue this far below the band
_SHIFTS = (1e-4, 1e-2, 1.0)  # tuned: fractions of the fastest rate, where there is no band


@dataclass(frozen=True)
class Coercivity:
    """The function w. If the proof lacks a property, w is an estimate."""

    weakest: Array
    slack: Array
    #: α and β; a first-order model has neither.
    damping: Array
    #: A real point at which T is regular, and a factor on w.
    shift: float = 0.0
    calibration: float = 1.0
    missing_property: str | None = None

    def weight(self, values: Array) -> Weight:
        mu = float(1 - self.slack @ np.abs(values - self.weakest))
        if not self.damping.size:
            return PowerWeight(self.calibration / mu)
        return RayleighWeight(self.damping[0], self.damping[1], mu, self.calibration)


@dataclass(frozen=True)
class Norm:
    """P, and a factor that solves with it on the null space of the constraints."""

    matrix: Sparse
    factor: Factor
    is_multiplier: Array

    def solve(self, loads: Array) -> Array:
        solution = self.factor.solve(loads)
        solution[self.is_multiplier] = 0
        return solution

    def lowest_eigenvalue(self, mass: Sparse) -> float:
        def solve(load: Array) -> Array:
            return self.solve(load[:, None])[:, 0]

        return lowest_eigenvalue(self.matrix.dot, solve, mass.dot, rows_of(mass))


def find_coercivity(
    scaled: ScaledModel, ranges: Ranges, domain: Domain, manager: SolverManager
) -> tuple[Coercivity, Norm]:
    tests = _Tests(scaled, ranges, manager)
    try:
        return tests.proved(domain)
    except NoProof as failure:
        return tests.estimated(domain, str(failure))


@dataclass(frozen=True)
class _Tests:
    scaled: ScaledModel
    ranges: Ranges
    manager: SolverManager

    def proved(self, domain: Domain) -> tuple[Coercivity, Norm]:
        model = self.scaled.model
        is_first_order = model.T.degree == 1
        if not is_first_order and not model.is_symmetric:
            raise NoProof("M, D and K are not all symmetric")
        if is_first_order and any((X != X.T).nnz for X in model.T.terms(1).values()):
            raise NoProof("E is not symmetric")
        weakest, P = self._corner(0)
        lightest, low = self._corner(model.T.degree)[1], domain.limits[0]
        norm, raised = self._norm(P), low**model.T.degree if model.is_symmetric else 0.0
        if raised and (norm is None or norm.lowest_eigenvalue(lightest) < _NEARLY_FREE * raised):
            raised *= 1 - self._taken(self._slack(model.T.degree, lightest))
            norm = self._norm(P := sp.csr_array(P + raised * lightest))
        else:
            raised = low = 0.0
        if norm is None:
            name = "−(A + Aᵀ)" if is_first_order else "K"
            raise NoProof(f"{name} was not shown to be definite over the whole range")
        slack = self._slack(0, P)
        if not definite.is_semidefinite(self.manager, lightest):
            raise NoProof("E or M was not shown to be semidefinite over the whole range")
        mass_slack = self._slack(model.T.degree, lightest)
        if is_first_order:
            return Coercivity(weakest, slack, np.zeros(0), low, np.sqrt(1 + bool(low))), norm
        damping = self._damping(lightest, self._taken(mass_slack), norm, raised)
        if not (damping[1] or np.isfinite(domain.limits[1])):
            raise NoProof("the damping has no stiffness part, and the frequencies have no limit")
        return Coercivity(weakest, slack, damping, low), norm

    def estimated(self, domain: Domain, missing: str) -> tuple[Coercivity, Norm]:
        """P is the symmetric part of T at a real shift, or a diagonal if that is not definite."""
        T, middle, top = self.scaled.model.T, self.ranges.middle, domain.limits[1]
        parts = T.coefficients(middle)
        is_free = ~penalised(parts[-1], parts[0])
        fastest = float(abs(parts[0][is_free]).sum() / abs(parts[-1]).sum()) ** (1 / T.degree)
        shifts = [top] if np.isfinite(top) else [fraction * fastest for fraction in _SHIFTS]
        for shift in shifts:
            if (norm := self._norm(T.at(middle, shift))) is not None:
                break
        else:
            shift = shifts[0]
            norm = self._norm(sp.diags_array(abs(T.at(middle, shift)).sum(axis=1) + 1e-300).tocsr())
        assert norm is not None
        damping = np.array([shift, 1 / shift] if T.degree > 1 else [])
        return Coercivity(middle, 0 * middle, damping, shift, missing_property=missing), norm

    def _symmetric(self, matrix: Sparse) -> Sparse:
        return _symmetric_part(self.scaled, matrix)

    def _terms(self, power: int) -> dict[int, tuple[float, Sparse]]:
        """For each parameter: the direction in which it strengthens the matrix, and its term."""
        parts = {
            j - 1: self._symmetric(X) for j, X in self.scaled.model.T.terms(power).items() if j
        }
        return {j: (-1.0 if X.trace() < 0 else 1.0, X) for j, X in parts.items() if X.nnz}

    def _corner(self, power: int, strongest: bool = False) -> tuple[Array, Sparse]:
        values = self.ranges.low.copy()
        for j, (sign, _) in self._terms(power).items():
            if (sign < 0) != strongest:
                values[j] = self.ranges.high[j]
        return values, self._symmetric(self.scaled.model.T.coefficients(values)[power])

    def _slack(self, power: int, weakest: Sparse) -> Array:
        """η for each parameter."""
        widths, terms = self.ranges.high - self.ranges.low, self._terms(power)
        pending = [j for j, (sign, X) in terms.items() if not self._is_semidefinite(sign * X)]
        slack = np.zeros(len(widths))
        for j in pending:
            for fraction in (SLIGHT, MOST_TAKEN / len(pending)):
                slack[j] = fraction / widths[j]
                if self._is_semidefinite(terms[j][0] * terms[j][1] + slack[j] * weakest):
                    break
            else:
                raise NoProof(f"the term of parameter {j + 1} is too far from semidefinite")
        return slack

    def _taken(self, slack: Array) -> float:
        """The most that the slack takes from the matrix at its weakest corner, as a fraction."""
        return float(slack @ (self.ranges.high - self.ranges.low))

    def _is_semidefinite(self, matrix: Sparse) -> bool:
        return definite.is_semidefinite(self.manager, sp.csr_array(matrix))

    def _norm(self, P: Sparse) -> Norm | None:
        return definite_norm(self.scaled, P, self.manager)

    def _damping(self, lightest: Sparse, mass_taken: float, norm: Norm, raised: float) -> Array:
        """α and β. Half of a stiffness part of D is traded for a mass part, as K ⪰ λ₁M."""
        heaviest = sp.csr_array(self._corner(2, strongest=True)[1] + mass_taken * lightest)
        D = self._corner(1)[1]
        D = (1 - self._taken(self._slack(1, D))) * D
        fit, lowest = (
            fit_damping(lightest, D, norm.matrix),
            norm.lowest_eigenvalue(heaviest),
        )
        if raised:  # the fit is that of K, and P takes a part of the mass damping
            fit = fit_damping(lightest, D, sp.csr_array(norm.matrix - raised * lightest))
        for fraction in _DAMPING_FRACTIONS if fit.alpha or fit.beta else ():
            alpha, beta = fraction * (fit.alpha + fit.beta * lowest / 2), fraction * fit.beta / 2
            if raised:
                beta = min(beta, fraction * fit.alpha / raised / 2)
                alpha = fraction * fit.alpha - beta * raised
            if alpha and self._is_semidefinite(D - alpha * heaviest - beta * norm.matrix):
                return np.array([alpha / (1 + bool(raised)), beta])
        raise NoProof("the damping was not shown to be at least αM + βK over the whole range")


def _symmetric_part(scaled: ScaledModel, matrix: Sparse) -> Sparse:
    """The symmetric part, without the border of the constraints."""
    free = sp.diags_array(1.0 - scaled.is_multiplier)
    part = sp.csr_array(free @ (matrix + matrix.T) @ free / 2)
    part.eliminate_zeros()
    return part


def definite_norm(scaled: ScaledModel, matrix: Sparse, manager: SolverManager) -> Norm | None:
    """The norm given by the symmetric part of this matrix; None if that is not definite."""
    is_multiplier, P = scaled.is_multiplier, _symmetric_part(scaled, matrix)
    filled = sp.csr_array(P + sp.diags_array(1.0 * is_multiplier))
    if (factor := definite.cholesky(manager, filled, "helper")) is None:
        return None
    if is_multiplier.any():
        border = sp.diags_array(1.0 * is_multiplier) @ scaled.model.T.terms(0)[0]
        factor = manager.prepare(MatrixFamily([P + border + border.T])).factor()
    return Norm(P, factor, is_multiplier)


def lowest_eigenvalue(P: Action, solve: Action, mass: Action, rows: Rows) -> float:
    """About the least eigenvalue of P beside this mass matrix, by inverse iteration."""
    x = rows.random(1)[:, 0]
    for _ in range(6):
        x = solve(mass(x / (rows.norm(x) or 1.0)))
    return rows.dot(x, P(x)) / (rows.dot(x, mass(x)) or 1e-300)
