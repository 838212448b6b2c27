"""The poles that a reduced model keeps: those that are not stable, and the slow ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import (
    ACCUMULATED_ROUNDING,
    EPS,
    Array,
    dense,
    frobenius,
    largest_singular_values,
    spectral_norm,
)
from sparsemor.bounds.budget import Simplification
from sparsemor.bounds.moved_poles import MovedPoles
from sparsemor.errors import counted
from sparsemor.linalg import compensated, near_zero
from sparsemor.linalg.resolvent import inverses
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.spectrum.origin import without_untouched
from sparsemor.spectrum.sensitivity import absolute_product
from sparsemor.statespace.model import Basis, Model, project
from sparsemor.statespace.standard import StandardModel

DROPPED_POLES = Simplification("poles at zero left out, as the inputs or outputs miss them")
FAINT_POLE = Simplification("a pole kept whose residue nearly cancels")
_UNDAMPED_POLES = Simplification("nearly undamped poles put on the imaginary axis")

# Tuned on insulated plates: below this fraction of its terms, the error of a residue can exceed
# what rounding the entries of the model does near the pole.
_FAINT = 1e-5
# Tuned: a pole is near zero within this fraction of its distance from the poles that are reduced.
# Rounding scatters a double pole by less than the second fraction of the norm of its block.
_NEAR, _SCATTERED = 1e-2, 1e-6
# Tuned on the campaign "near-zero": forming the model of the kept poles rounds an entry so often.
_ROUNDINGS = 100

#: Solves with A − origin·E, or with its transpose, on the poles that are not kept.
StaticSolve = Callable[[Array, bool], Array]


@dataclass(frozen=True)
class KeptPoles:
    """The part of the system that is not reduced, with E = I.

    `found` has the poles where the data put them. `model` goes into the result; in it, those
    within the rounding of the data lie on the stability boundary. `steps` lists such changes.
    """

    found: Model
    model: Model
    steps: tuple[Simplification, ...] = ()
    moved: MovedPoles | None = None

    @classmethod
    def of(cls, pencil: Pencil, problem: Problem, solve: StaticSolve | None) -> "KeptPoles":
        """The deflated poles, less those at the origin that no input drives or no output sees."""
        B, C, kept = problem.B, problem.C, pencil.deflation
        left = right = np.zeros((pencil.size, 0))
        if kept is not None and problem.is_mechanical:
            left, right = kept.left, kept.right
        elif kept is not None:
            left, right = without_untouched(kept, problem.domain, B, C)
        deflated = 0 if kept is None else kept.right.shape[1]
        is_dropped = pencil.origin_shift is not None or deflated > right.shape[1]
        steps = [DROPPED_POLES] if is_dropped else []
        if kept is None or not right.size:
            nothing = project(pencil, B, C, left, right)
            return cls(nothing, nothing, tuple(steps))
        whole = _Subspace.of(kept.pencil, problem, left, right, kept.clearance)
        radius = max(_NEAR * kept.clearance, _SCATTERED * spectral_norm(whole.dynamics))
        near, far = whole.separated(radius)
        near, placed = (near.refined(solve) if solve else near).at_zero()
        change, moved = _moved(near, placed)
        is_exact, beside = (True, far.dynamics) if problem.domain.discrete else far.on_the_axis()
        steps += [] if is_exact else [_UNDAMPED_POLES]
        both = replace(
            whole, left=np.hstack([near.left, far.left]), right=np.hstack([near.right, far.right])
        )
        found = both.model(la.block_diag(placed + change, far.dynamics))
        model = both.model(la.block_diag(placed, beside))
        steps += [FAINT_POLE] if both.is_faint else []
        return cls(found, model, tuple(steps), moved)


@dataclass(frozen=True)
class _Subspace:
    """A pair of deflating subspaces with leftᵀE right = I.

    `dynamics` is leftᵀ(A − origin·E) right, from products in which nothing cancels.
    """

    pencil: Pencil
    problem: Problem
    left: Array
    right: Array
    dynamics: Array
    #: The distance from these poles to the nearest other one.
    clearance: float

    @classmethod
    def of(
        cls, pencil: Pencil, problem: Problem, left: Array, right: Array, clearance: float
    ) -> "_Subspace":
        left = np.linalg.solve(left.T @ pencil.apply_E(right), left.T).T
        image = _shifted_product(pencil, float(problem.domain.discrete), right)
        return cls(pencil, problem, left, right, left.T @ image, clearance)

    @property
    def origin(self) -> float:
        return float(self.problem.domain.discrete)

    def model(self, dynamics: Array) -> Model:
        identity, B, C = np.eye(len(dynamics)), self.problem.B, self.problem.C
        terminals = dense(B.T @ self.left).T, dense(C @ self.right)
        A = dynamics + self.origin * identity
        return Model(identity, A, *terminals, Basis(self.left), Basis(self.right))

    def _on(self, W: Array, V: Array, dynamics: Array) -> "_Subspace":
        return replace(self, left=self.left @ W, right=self.right @ V, dynamics=dynamics)

    def separated(self, radius: float) -> tuple["_Subspace", "_Subspace"]:
        """The poles within this distance of the origin, and the others in real Schur form."""
        S, Q, count = la.schur(self.dynamics, sort=lambda re, im: np.hypot(re, im) <= radius)
        first, rest = slice(count), slice(count, None)
        X = np.zeros((count, len(S) - count))
        if X.size:
            X = la.solve_sylvester(S[first, first], -S[rest, rest], -S[first, rest])
        return (
            self._on(Q[:, first] - Q[:, rest] @ X.T, Q[:, first], S[first, first]),
            self._on(Q[:, rest], Q[:, rest] + Q[:, first] @ X, S[rest, rest]),
        )

    def refined(self, solve: StaticSolve) -> "_Subspace":
        """For poles near the origin, with both bases accurate to about ε."""
        if not self.right.size:
            return self

        def basis(view: Pencil, own: Array, dual: Array, transposed: bool) -> Array:
            def correction(X: Array) -> Array:
                image, stored = _shifted_product(view, self.origin, X), view.apply_E(X)
                residual = image - stored @ np.linalg.solve(dual.T @ stored, dual.T @ image)
                return solve(residual, transposed)

            return near_zero.refined_basis(own, correction)

        left = basis(self.pencil.T, self.left, self.right, True)
        return self.with_bases(left, basis(self.pencil, self.right, left, False))

    def with_bases(self, left: Array, right: Array) -> "_Subspace":
        return self.of(self.pencil, self.problem, left, right, self.clearance)

    @property
    def resolution(self) -> float:
        """Errors of the bases change the dynamics by their square, and so by less than this."""
        return near_zero.CONVERGED**2 * self.clearance

    def sensitivities(self) -> tuple[Array, Array]:
        """|left|ᵀ(|A| + origin·|E|)|right|, and |left|ᵀ|E||right|."""
        size_A, size_E = absolute_product(self.pencil, self.right)
        sizes = np.abs(self.left).T
        return sizes @ (size_A + self.origin * size_E), sizes @ size_E

    def terminal_sizes(self) -> tuple[Array, Array]:
        """|left|ᵀ|B| and |C||right|."""
        B, C = abs(self.problem.B), abs(self.problem.C)
        return dense(B.T @ np.abs(self.left)).T, dense(C @ np.abs(self.right))

    @property
    def is_faint(self) -> bool:
        """Whether the poles meet the inputs or the outputs only in a sum that nearly cancels.

        Their residue then has few correct digits.
        """
        model = self.model(self.dynamics)
        pairs = zip((model.B, model.C), self.terminal_sizes(), strict=True)
        return any(frobenius(own) < _FAINT * frobenius(size) for own, size in pairs)

    def at_zero(self) -> tuple["_Subspace", Array]:
        """These subspaces in other coordinates, and their dynamics with poles set to zero.

        Null vectors go first, one level of a Jordan chain at a time, and their columns become
        exactly zero. So a multiple pole that rounding has scattered is treated as one.
        """
        N, Q, count = self.dynamics.copy(), np.eye(size := len(self.dynamics)), 0
        floor = 10 * size * EPS * spectral_norm(N) + self.resolution
        is_unstable = size and (la.eigvals(N).real > 0).any()
        precision = max(near_zero.ASSEMBLED, self.problem.precision if is_unstable else 0.0)
        while count < size:
            U, values, Vt = la.svd(N[count:, count:])
            sensitivities = self._on(Q[:, count:] @ U, Q[:, count:] @ Vt.T, N).sensitivities()[0]
            if not (is_null := values <= precision * sensitivities.diagonal() + floor).any():
                break
            turn = la.block_diag(np.eye(count), Vt.T[:, np.argsort(~is_null, kind="stable")])
            N, Q = turn.T @ N @ turn, Q @ turn
            N[count:, count : count + is_null.sum()] = 0
            count += int(is_null.sum())
        return self._on(Q, Q, Q.T @ self.dynamics @ Q), N

    def on_the_axis(self) -> tuple[bool, Array]:
        """Whether the data have the undamped pairs exactly so, and the Schur form with them so."""
        T, is_exact = self.dynamics.copy(), True
        for k in np.flatnonzero(T.diagonal(-1)):
            pair = slice(k, k + 2)
            rounding = ACCUMULATED_ROUNDING * spectral_norm(self.dynamics)
            uncertainty = near_zero.ASSEMBLED * self.sensitivities()[0][pair, pair].trace()
            if abs(T[k, k]) <= uncertainty + rounding:
                is_exact &= abs(T[k, k]) <= rounding
                T[k, k] = T[k + 1, k + 1] = 0
        return is_exact, T


def _shifted_product(pencil: Pencil, origin: float, X: Array) -> Array:
    """(A − origin·E) X, rounded only once if the entries are known."""
    if (pair := pencil.sparse_pair()) is None:
        return pencil.apply_A(X) - origin * pencil.apply_E(X)
    if not origin:
        return compensated.product(pair[1], X)
    return compensated.product(sp.hstack(pair, format="csr"), np.vstack([-X, X]))


def _moved(near: _Subspace, placed: Array) -> tuple[Array, MovedPoles | None]:
    """What the data add to these dynamics, and its effect; None if they have only exact zeros.

    A slow pole that stays has so large a response that the last digit of each entry can show.
    """
    if not placed.size:
        return placed, None
    change = near.with_bases(near.left, near.right).dynamics - placed
    (sensitivities, overlaps), poles = near.sensitivities(), la.eigvals(placed)
    rounding = 4 * EPS * (np.abs(placed) @ overlaps + overlaps @ np.abs(placed))
    least = near_zero.EXACTLY_ZERO * sensitivities + 4 * rounding + near.resolution
    if not ((np.abs(change) > least).any() or poles.any()):
        return 0 * change, None
    model, uncertainty = near.model(placed), rounding + EPS * sensitivities * poles.any()
    size_B, size_C = near.terminal_sizes()

    def effect(points: Array) -> Array:
        matrices = (points - near.origin)[:, None, None] * model.E - placed
        with np.errstate(all="ignore"):
            y, x = model.C @ inverses(matrices), inverses(matrices - change) @ model.B
            terms = y @ change @ x, np.abs(y) @ uncertainty @ np.abs(x)
            own = np.abs(y) @ (size_B + np.abs(model.A) @ np.abs(x)) + size_C @ np.abs(x)
        return np.asarray(sum(map(largest_singular_values, (*terms, _ROUNDINGS * EPS * own))))

    name = f"{counted(int(np.count_nonzero(poles == 0)), 'pole')} within rounding set to zero"
    if poles.all():
        name = f"{counted(len(poles), 'slow pole')} known to the last digits of the data"
    both = np.append(poles, la.eigvals(placed + change))
    values = _hankel_values(replace(model, A=placed), poles)
    return change, MovedPoles(name, effect, near.origin + both, np.abs(both).max(), values)


def _hankel_values(model: Model, poles: Array) -> Array:
    """One for each stable pole. So near the origin, the sampling time makes no difference."""
    rates = -poles.real[-poles.real > ACCUMULATED_ROUNDING * np.abs(poles)]
    if not rates.size:
        return rates
    values = StandardModel.of(model).split(-rates.min() / 2)[0].balanced()[1]
    return np.pad(values, (0, len(rates) - len(values)))
