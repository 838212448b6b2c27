"""From a small parametric model at one value to an ordinary `Result`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sparsemor._util.arrays import EPS, Array, largest_singular_values
from sparsemor.bounds.budget import Budget, Term, product_rounding
from sparsemor.errors import ToleranceError
from sparsemor.linalg.supremum import supremum
from sparsemor.parametric.member import Member
from sparsemor.parametric.projection import SHARP, Projection
from sparsemor.progress import Monitor
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.driver import reduce_invariant
from sparsemor.reduction.job import Job
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.selection import Selector
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.solvers.manager import managed_solvers
from sparsemor.statespace.model import Basis, Model
from sparsemor.system import SecondOrder, System

_NEGLIGIBLE = 0.02  # tuned: a term below this fraction of the tolerance is not sharpened
_ROUNDINGS = 8 * EPS  # derived: summing the terms, storing the result, and solving with it


def error_budget(projection: Projection, member: Member, tolerance: float, scale: float) -> Budget:
    """The distance from the system to the whole projection, and from that to this member."""
    whole, domain, level = (
        projection.member(member.values),
        projection.domain,
        _NEGLIGIBLE * tolerance,
    )

    def distances(points: Array) -> Array:
        return largest_singular_values(whole.responses(points) - member.responses(points))

    truncation = supremum(distances, np.append(whole.poles, member.poles), domain, level, SHARP)
    sizes = np.array([np.linalg.norm(X, axis=0) for X in member.model.T.matrices])
    rounding = member.rounding(member.points(domain), _ROUNDINGS * sizes)
    own = Budget({Term.TRUNCATION: truncation.bound, Term.MODEL_ROUNDING: rounding})
    return projection.budget(whole, level) + own + product_rounding(scale)


def realisation(member: Member) -> Model:
    """A first-order model with no algebraic state. Its bases lead to the member's own states."""
    if len(member.T) == 3:
        return _of_second_order(member)
    (K, E), B, C, own = member.T, member.B[0], member.Ct[0].T, member.is_dynamic
    right, static = np.eye(len(K))[:, own], np.zeros(B.shape)
    left = right.copy()
    if not own.all():
        block = K[np.ix_(~own, ~own)]
        right[~own] = -np.linalg.solve(block, K[np.ix_(~own, own)])
        left[~own] = -np.linalg.solve(block.T, K[np.ix_(own, ~own)].T)
        static[~own] = np.linalg.solve(block, B[~own])
    return Model(
        E[np.ix_(own, own)], -K[own] @ right, (B - K @ static)[own], C @ right, Basis(left),
        Basis(right), C @ static, static=Basis(static),
    )  # fmt: skip


def _of_second_order(member: Member) -> Model:
    """The states are the displacements times about their frequencies, and then the velocities."""
    (K, D, M), B, size = member.T, member.B[0], len(member.B[0])
    Cp, Cv = member.Ct[0].T, member.Ct[1].T if len(member.Ct) > 1 else 0 * member.Ct[0].T
    squares = np.abs(K.diagonal()) / (np.abs(M.diagonal()) + 1e-300)
    rates = np.exp2(np.round(np.log2(np.maximum(squares, EPS * squares.max()) + 1e-300) / 2))
    zero, identity, scales = np.zeros(K.shape), np.eye(size), np.append(rates, np.ones(size))
    return Model(
        np.block([[identity, zero], [zero, M]]),
        np.block([[zero, np.diag(rates)], [-K / rates, -D]]),
        np.vstack([0 * B, B]), np.hstack([Cp / rates, Cv]),
        Basis(np.diag(scales)), Basis(np.diag(1 / scales)),
        second_order=(SecondOrder(M, D, K, B, Cp, Cv), np.eye(2 * size, size)),
    )  # fmt: skip


@dataclass(frozen=True)
class _Truncation(CheckedModel):
    is_truncation_proved: bool = True

    def is_proved(self, has_proof: bool) -> bool:
        return super().is_proved(has_proof and self.is_truncation_proved)


@dataclass(frozen=True)
class MemberSelector(Selector):
    """Truncates the model of one value as a system of its own, and adds the two bounds."""

    start: Model = field(kw_only=True)
    match_dc: bool = field(default=False, kw_only=True)

    def matching(self, match_dc: bool, method: Callable[[Surrogate], Approximations]) -> "Selector":
        return replace(self, match_dc=match_dc)

    def _for_target(self, target: Target, final: bool) -> CheckedModel:
        start, budget = self.start, self.surrogate.budget
        if (tolerance := target.tolerance(np.array([self.surrogate.largest]))) is not None:
            if tolerance <= budget.total:
                raise ToleranceError(
                    f"The tolerance {tolerance:.2e} is below the bound of the parametric model at "
                    f"this value, {budget.total:.2e}. Reduce again with a smaller tolerance."
                )
            target = Target(tol=tolerance - budget.total)
        system = System(start.A, start.B, start.C, start.D + 0 * start.C @ start.B, start.E)
        options = Options(target, algorithm="dense", band=self.band, match_dc=self.match_dc)
        with managed_solvers() as manager:
            result = reduce_invariant(Job(system, options, manager, Monitor()))
        terms = Budget({Term(name): size for name, size in result.report["bound_terms"].items()})
        small, left, right = result.model, None, None
        if start.right is not None and not self.match_dc and result.right is not None:
            right = start.right.times(result.right)
            left = start.left and start.left.times(np.asarray(result.left))
        report = {name: result.report[name] for name in ("method", "projection")}
        model = Model(
            small.E, small.A, small.B, small.C, left, right, small.D, report, static=start.static
        )
        is_proved = result.bound_kind == "proved"
        return _Truncation(model, budget + terms, budget.total, 0.0, is_truncation_proved=is_proved)
