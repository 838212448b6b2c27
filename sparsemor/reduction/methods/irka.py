"""Locally H2-optimal models (Gugercin, Antoulas and Beattie, "H2 model reduction for large-scale
linear dynamical systems").

Each step projects on the solutions of two Sylvester equations, which span the rational Krylov
spaces at the mirrored poles of the model before. The surrogate stands for the system throughout.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor.errors import NumericalError
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel

# Tuned: the most steps, the most without progress, and the relative change that ends them.
_STEPS, _PATIENCE, _SETTLED = 150, 12, 1e-7
# Tuned: states, up to which other starts than truncation are tried for a tolerance.
_MANY_STARTS = 40


def h2_optimal(surrogate: Surrogate, options: Options) -> Approximations:
    search = _Search(surrogate, options.target.order is not None)
    return Approximations(np.zeros(surrogate.valid_order + 1), search, guaranteed=False)


class _Search:
    def __init__(self, surrogate: Surrogate, thorough: bool) -> None:
        self._model, self._thorough = surrogate.model.leading(surrogate.valid_order), thorough
        self._discrete, self._full = surrogate.domain.discrete, StandardModel.of(self._model)
        self._continuous = self._full.in_continuous_time(self._discrete)
        A = self._continuous.A
        self._schur = la.schur(A) if A.size else (A, A)
        self._found: dict[int, Model] = {}

    def __call__(self, order: int) -> list[Model]:
        if order not in self._found:
            self._found[order] = self._best(order)
        return [self._found[order]]

    def _best(self, order: int) -> Model:
        """Truncation is among the candidates, so the result is never worse than it."""
        best = self._model.leading(order, projection="sr")
        if not 0 < order < self._model.order:
            return best
        least = self._error(best)
        for start in self._starts(order):
            with (
                suppress(np.linalg.LinAlgError, NumericalError, ValueError),
                np.errstate(all="ignore"),
            ):
                if (model := self._iterated(start)) and (error := self._error(model)) < least:
                    best, least = model, error
        return best

    def _error(self, model: Model) -> float:
        small = StandardModel.of(model)
        if not _is_stable(small.in_continuous_time(self._discrete).A):
            return np.inf
        return self._full.minus(small).h2_norm(self._discrete)

    def _starts(self, order: int) -> Iterator[StandardModel]:
        """In continuous time: the truncation; then the strongest poles, and real ones."""
        full = self._continuous
        yield StandardModel.of(self._model.leading(order)).in_continuous_time(self._discrete)
        if order > _MANY_STARTS and not self._thorough:
            return
        poles, V = la.eig(full.A)
        with np.errstate(all="ignore"):
            B, C = np.linalg.pinv(V) @ full.B, full.C @ V
        energies = (la.norm(B, axis=1) * la.norm(C, axis=0)) ** 2 / -poles.real
        ranked = [k for k in np.argsort(-energies) if poles[k].imag >= 0]
        parts = [
            part(V[:, k]) for k in ranked for part in (np.real, np.imag)[: 1 + bool(poles[k].imag)]
        ]
        Q = la.qr(np.array(parts[:order]).T, mode="economic")[0]
        yield StandardModel(Q.T @ full.A @ Q, Q.T @ full.B, full.C @ Q, full.D)
        sizes, rng = np.abs(poles[ranked[:order]]), np.random.default_rng(0)
        for low, high in ((sizes.min() / 2, sizes.max()), (sizes.min() / 100, sizes.min())):
            B, C = rng.normal(size=(order, full.B.shape[1])), rng.normal(size=(len(full.C), order))
            yield StandardModel(-np.diag(np.geomspace(low, high, order)), B, C, full.D)

    def _iterated(self, small: StandardModel) -> Model | None:
        """The stable iterate with the least error."""
        best, least, since, previous = None, np.inf, 0, np.zeros(len(small.A))
        model: Model | None = None
        for step in range(_STEPS):
            X, Y = self._sylvester(small)
            if model and _is_stable(small.A) and (excess := self._excess(model, small, X)) < least:
                best, least, since = model, excess, step
            poles = np.sort(np.abs(la.eigvals(small.A)))
            if np.allclose(poles, previous, rtol=_SETTLED, atol=0):
                return model if _is_stable(small.A) and step - since < _PATIENCE else best
            if best is not None and step > since + _PATIENCE:
                break
            V, W, previous = la.qr(X, mode="economic")[0], la.qr(Y, mode="economic")[0], poles
            W = np.linalg.solve(W.T @ self._model.E @ V, np.linalg.solve(self._model.E.T, W).T).T
            model = self._model.projected(W, V, projection="oblique")
            small = StandardModel.of(model).in_continuous_time(self._discrete)
        return best

    def _sylvester(self, small: StandardModel) -> tuple[Array, Array]:
        """A X + X Ãᵀ + B B̃ᵀ = 0, and its dual. An unstable pole is mirrored first."""
        (T, U), (S, Q), full = self._schur, la.schur(small.A), self._continuous
        np.fill_diagonal(S, -np.abs(S.diagonal()))
        X = la.lapack.dtrsyl(T, S, (U.T @ full.B) @ (small.B.T @ Q), tranb="T")[0]
        Y = la.lapack.dtrsyl(T, S, (full.C @ U).T @ (small.C @ Q), trana="T")[0]
        return -U @ X @ Q.T, U @ Y @ Q.T

    def _excess(self, model: Model, small: StandardModel, X: Array) -> float:
        """The squared H2 error, less the squared norm of the system."""
        P = la.solve_continuous_lyapunov(small.A, -small.B @ small.B.T)
        return float(np.sum((model.C @ P - 2 * self._model.C @ X) * model.C))


def _is_stable(A: Array) -> bool:
    return bool(np.isfinite(A).all() and (la.eigvals(A).real < 0).all())
