"""Some poles of a large descriptor model, by shift-and-invert Arnoldi iterations.

Each shift gives all the poles in a disc around it. For the rightmost poles, the shifts are the Ritz
values of short iterations at real shifts of every size, and then the poles at the rim of a disc.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense, random_block
from sparsemor._util.domain import Domain
from sparsemor.analysis.given import GivenPencil
from sparsemor.errors import InputError, NumericalError, SingularMatrixError
from sparsemor.linalg.arnoldi import arnoldi
from sparsemor.pencils.wrappers.user_coordinates import detect
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System

_DENSE = 400  # tuned to a second: up to so many states, the QZ algorithm gives every pole
# Tuned: a pole this many times as far from the shift as the nearest one cannot be told from an
# infinite one. The shift is moved if the nearest is closer than the second fraction of the disc.
_FAR, _TOO_CLOSE = 1e7, 1e-5
_OUTSIDE = 100.0  # tuned: a point of the z-plane that is far outside every pole
_SAME = 1e-7  # tuned: the relative distance within which two poles are one
# Tuned on flows and chains: the steps at each real shift, the relative residual of a Ritz value
# that is followed, the part of a disc that is not its rim, and the most discs.
_STEPS, _PROMISING, _INNER, _MOST_DISCS = 40, 0.03, 0.7, 12
_FEW_RESTARTS, _MANY_RESTARTS = 5, 300  # tuned on the same: of ARPACK, to explore and to converge


@dataclass(frozen=True)
class Eigentriples:
    """Poles, the right vectors X, and if they were asked for the left ones Y with YᵀE X = I."""

    values: Array
    right: Array
    left: Array

    def __getitem__(self, chosen: Any) -> "Eigentriples":
        return Eigentriples(self.values[chosen], self.right[:, chosen], self.left[:, chosen])

    def plus(self, other: "Eigentriples") -> "Eigentriples":
        return Eigentriples(
            *map(np.hstack, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def conjugate(self) -> "Eigentriples":
        return Eigentriples(*map(np.conj, vars(self).values()))


class PoleSearch:
    """`found` grows with each search. Of a real system it holds no pole below the real axis."""

    def __init__(self, system: System, manager: SolverManager, with_left: bool) -> None:
        self._system, self._with_left, self._is_real = system, with_left, not system.is_complex
        self.domain, self.is_complete = Domain(system.dt), system.n <= _DENSE
        self._discs: list[tuple[complex, float]] = []
        self.found = Eigentriples(np.zeros(0), np.zeros((system.n, 0)), np.zeros((system.n, 0)))
        if not system.n:
            return
        self._pencil = pencil = GivenPencil(system, manager)
        if pencil.redundant:
            raise InputError("The pencil sE − A is singular, so its poles are not defined.")
        if self.is_complete:
            with np.errstate(all="ignore"):
                values, Y, X = la.eig(pencil.A.toarray(), pencil.E.toarray(), left=True)
            count = detect(system).finite_size if self._is_real else None
            finite = np.argsort(np.abs(values))[: np.isfinite(values).sum()][:count]
            self.found = self._triples(values[finite], X[:, finite], Y[:, finite].conj())

    def _triples(self, values: Array, X: Array, Y: Array, scale: float = 0.0) -> Eigentriples:
        """In the user's coordinates. A real pole of a real system gets real vectors."""
        pencil = self._pencil
        X = X / X[np.abs(X).argmax(axis=0), np.arange(len(values))]
        Y = Y @ la.pinv(Y.T @ (pencil.E @ X), rtol=1e-15).T if self._with_left and X.size else X
        found = Eigentriples(
            values + 0j, pencil.coordinates.lift_right(X), pencil.coordinates.lift_left(Y)
        )
        if not self._is_real:
            return found
        found.values.imag[np.abs(values.imag) <= _SAME * np.abs(values).clip(scale)] = 0
        return found[found.values.imag >= 0]

    def whole(self) -> Eigentriples:
        """With the conjugate of each complex pole after it."""
        paired = np.flatnonzero(self.found.values.imag * self._is_real)
        order = np.argsort(np.append(np.arange(len(self.found.values)), paired), kind="stable")
        return self.found.plus(self.found[paired].conjugate())[order]

    def dominance(self, found: Eigentriples) -> Array:
        """The peak ‖R‖/|Re λ| of each pole's term. The copies of a multiple pole share their R."""
        left, right = dense(self._system.C @ found.right), dense(self._system.B.T @ found.left)
        left, right = (la.qr(X, mode="economic")[1] if X.size else X for X in (left, right))
        copies = np.abs(found.values - found.values[:, None]) <= _SAME * np.abs(found.values)
        residues = np.array([la.norm(left[:, own] @ right[:, own].T, 2) for own in copies])
        return np.asarray(residues / (np.abs(self.domain.margin(found.values)) + 1e-150))

    def covers(self, point: complex, fraction: float = 1.0) -> bool:
        point = complex(point.real, abs(point.imag)) if self._is_real else point
        inside = (abs(point - centre) <= fraction * radius for centre, radius in self._discs)
        return self.is_complete or any(inside)

    def near(self, point: complex, count: int, restarts: int = _MANY_RESTARTS) -> None:
        """Finds at least so many of the poles that are nearest to the point.

        With few restarts, it is content with those that have converged.
        """
        if self.is_complete:
            return
        point = complex(point.real, abs(point.imag)) if self._is_real else complex(point)
        centre, step = point, _SAME * (abs(point) or self._pencil.fastest_rate() or 1.0)
        search = partial(self._dominant_space, is_complex=bool(point.imag), restarts=restarts)
        for is_last in False, False, True:
            try:
                factor = self._pencil.factor(-centre if centre.imag else -centre.real)
            except SingularMatrixError:
                if is_last:
                    raise
                centre += step
                continue
            inverses, X = search(self._operator(factor, False), count + 2)
            if not (sizes := np.abs(inverses)).size:
                return
            if sizes.min() > _TOO_CLOSE * sizes.max() or centre != point:
                break
            centre += np.sqrt(_TOO_CLOSE) / np.median(sizes)
        Y = search(self._operator(factor, True), len(inverses) + 2)[1] if self._with_left else X
        is_finite = np.abs(inverses) * _FAR > np.abs(inverses).max()
        distances = 1 / inverses[is_finite]
        radius = (1 + _SAME) * float(np.abs(distances).max())
        new = self._triples(centre + distances, X[:, is_finite], Y, abs(centre))
        self.found = self.found[np.abs(self.found.values - centre) > radius].plus(new)
        self._discs.append((centre, radius if is_finite.all() else _FAR * radius))

    def _operator(self, factor: Any, transposed: bool) -> Callable[[Array], Array]:
        E = self._pencil.E.T if transposed else self._pencil.E
        return lambda X: np.asarray(factor.solve(E @ X, transposed=transposed))

    def _start(self, operator: Callable[[Array], Array], is_complex: bool, seed: int) -> Array:
        """Three steps leave no part in the space of the infinite poles, up to index 3."""
        x = random_block(self._system.n, 1, seed)
        x = x + 0j if is_complex or not self._is_real else x
        for _ in range(3):
            x = operator(x)
            x = x / (la.norm(x) or 1.0)
        return x

    def _dominant_space(
        self, operator: Callable[[Array], Array], count: int, is_complex: bool, restarts: int
    ) -> tuple[Array, Array]:
        """The largest eigenvalues. Further runs beside their space find the copies of each."""
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        n, least = self._system.n, 0.0
        Q, count = np.zeros((n, 0)), min(count, n - 3)
        for seed in range(count):
            if not (start := self._start(operator, is_complex, seed)).any():
                raise InputError("The system has no finite pole.")
            start += 1e-8 * random_block(n, 1, seed)

            def beside(x: Array, Q: Array = Q) -> Array:
                image = operator(x.reshape(n, 1))
                return np.asarray(image - Q @ (Q.conj().T @ image))

            if seed:
                H = arnoldi(beside, start - Q @ (Q.conj().T @ start), _STEPS // 2, 1e-10)[1]
                if not (count := int((np.abs(la.eigvals(H[:-1])) > least).sum())):
                    break
            options = {"v0": start[:, 0], "ncv": min(2 * count + 20, n), "tol": 1e-13}
            try:
                deflated = LinearOperator((n, n), beside, dtype=start.dtype)
                values, X = eigs(deflated, count, maxiter=restarts, **options)
            except ArpackNoConvergence as error:
                if restarts == _MANY_RESTARTS and not seed:
                    raise NumericalError(
                        "The poles near that point are too close together to be found. Give a "
                        "point nearer to them."
                    ) from None
                values, X = error.eigenvalues, error.eigenvectors
            if not (X := X[:, np.abs(values) > least]).size:
                break
            least = least or (1 + _SAME) * max(np.abs(values).min(), np.abs(values).max() / _FAR)
            X = X if start.dtype.kind == "c" else np.hstack([X.real, X.imag])
            Q = np.hstack([Q, la.orth(X - Q @ (Q.conj().T @ X), 1e-12)])
        if not Q.size:
            return np.zeros(0), Q
        values, vectors = la.eig(Q.conj().T @ operator(Q))
        return values, Q @ vectors

    def rightmost(self, count: int) -> None:
        origin = self.domain.from_half_plane(0.0)
        self.near(origin, count)
        if self.is_complete:
            return
        ritz, tried = self._ritz_values(self._discs[0][1]), []
        for _ in range(_MOST_DISCS):
            margins = np.sort(self.domain.margin(self.whole().values))
            limit = margins[:count].max() * (1 - _SAME * np.sign(margins[:count].max()))
            open_ = [x for x in ritz if not self.covers(x)]
            open_ += [x for x in self.found.values if not self.covers(x, _INNER)]
            open_ = [x for x in open_ if x not in tried]
            own = self.domain.margin(np.array(open_))
            if not open_ or own.min() >= limit:
                return
            best = open_[own.argmin()]
            self.near(best + np.sqrt(_TOO_CLOSE) * self._discs[-1][1], count, _FEW_RESTARTS)
            tried.append(best)

    def _ritz_values(self, slowest: float) -> Array:
        """Those that are promising, from real shifts in the unstable region."""
        fastest = 1e3 if self.domain.discrete else self._pencil.fastest_rate()
        found, slowest = [np.zeros(0)], min(slowest, fastest or slowest)
        decades = int(np.log10(max(fastest / slowest, 1.0)))
        for rate in 1.1 * slowest * 10.0 ** np.arange(decades + 1):
            point = self.domain.from_half_plane(rate)
            with suppress(SingularMatrixError):
                operator = self._operator(self._pencil.factor(-point), False)
                H = arnoldi(operator, self._start(operator, False, 0), _STEPS, 1e-10)[1]
                values, vectors = la.eig(H[:-1])
                is_promising = np.abs(H[-1] @ vectors) < _PROMISING * np.abs(values)
                is_promising &= np.abs(values) > np.abs(values).max() / np.sqrt(_FAR)
                found.append(point + 1 / values[is_promising])
        values = np.concatenate([*found, self._largest()] if self.domain.discrete else found)
        return values[values.imag >= 0] if self._is_real else values

    def _largest(self) -> Array:
        """Poles of large modulus. With a far shift σ, the operator's values are λ/(λ − σ)²."""
        inverse = self._operator(self._pencil.factor(-_OUTSIDE), False)

        def operator(X: Array) -> Array:
            return inverse(X + _OUTSIDE * inverse(X))

        X = self._dominant_space(operator, _STEPS // 4, False, _MANY_RESTARTS // 10)[1]
        if not X.size:
            return np.zeros(0)
        images = inverse(X.real) + 1j * inverse(X.imag) if self._is_real else inverse(X)
        return np.asarray(_OUTSIDE + 1 / np.einsum("ij,ij->j", X.conj(), images))

    def dominant(self, model: System, count: int) -> None:
        """Searches near zero, and near the dominant poles of a reduced model."""
        self.near(self.domain.from_half_plane(0.0), 2 * count)
        with np.errstate(all="ignore"):
            values, Y, X = la.eig(dense(model.A), dense(model.E), left=True)
            sizes = la.norm(model.C @ X, axis=0) * la.norm(model.B.T @ Y, axis=0)
            sizes /= np.abs(
                np.einsum("ij,ij->j", Y.conj(), model.E @ X) * self.domain.margin(values)
            )
        for value in values[np.argsort(-sizes)][: 2 * count].tolist():
            if np.isfinite(value) and not self.covers(value, _INNER):
                self.near(value + np.sqrt(_TOO_CLOSE) * abs(value.real), 2, _FEW_RESTARTS)
