"""The map over one period, its multipliers, and its Stein equation."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from sparsemor._util.arrays import (
    ACCUMULATED_ROUNDING,
    EPS,
    Array,
    qr_triangle,
    random_block,
    singular_triples,
    spectral_norm,
    times_columns,
)
from sparsemor._util.domain import Domain
from sparsemor.errors import ConvergenceError, UnstableError
from sparsemor.linalg.hammarling import standard_factor
from sparsemor.periodic.splitting import Splitting

# Tuned: the most columns of the Krylov basis for the Stein equation.
_MAX_BASIS = 1500


@dataclass(frozen=True)
class Cycle:
    """The causal recursion over one period, starting at k = 0; with `dual`, backwards in time."""

    splitting: Splitting
    dual: bool = False

    @property
    def steps(self) -> range:
        return range(self.splitting.period)[:: -1 if self.dual else 1]

    @property
    def size(self) -> int:
        A = self.splitting.system.A
        return int(A[-1].shape[0] if self.dual else A[0].shape[1])

    def step(self, k: int, X: Array, driven: bool = False) -> Array:
        """Carry columns across step k. If `driven`, the step's own terminals join them."""
        system = self.splitting.system
        load = times_columns(system.A[k].T if self.dual else system.A[k], X)
        if driven:
            load = np.vstack([load.T, system.C[k] if self.dual else system.B[k].T]).T
        return self.splitting.forward((k - self.dual) % system.period, load, self.dual)

    def monodromy(self, X: Array) -> Array:
        for k in self.steps:
            X = self.step(k, X)
        return X


def largest_multiplier(splitting: Splitting) -> complex:
    cycle = Cycle(splitting)
    size = cycle.size
    if splitting.small or size < 40:
        values = la.eigvals(cycle.monodromy(np.eye(size))) if size else np.zeros(1)
    elif not (start := cycle.monodromy(random_block(size, 1))[:, 0]).any():
        values = np.zeros(1)
    else:
        values = _dominant_values(cycle, start)
    return complex(values[np.argmax(np.abs(values))])


def _dominant_values(cycle: Cycle, start: Array) -> Array:
    """A multiplier that stands out is found in a few periods, so a short basis is tried first."""
    operator = LinearOperator(
        (cycle.size, cycle.size), lambda x: cycle.monodromy(x.reshape(-1, 1)), dtype=float
    )
    for width, restarts in ((7, 1), (16, 300)):
        with suppress(ArpackError):
            options = {"ncv": width, "maxiter": restarts, "return_eigenvectors": False}
            return np.asarray(eigs(operator, 1, v0=start, tol=1e-9, **options))
    raise ConvergenceError(
        "The largest multiplier was not found: too many have nearly the same magnitude."
    )


def is_inside(multiplier: complex) -> bool:
    return abs(multiplier) < 1 - ACCUMULATED_ROUNDING


def require_stable(splitting: Splitting) -> float:
    """The magnitude of the largest multiplier, which must be below one."""
    multiplier = largest_multiplier(splitting)
    if not is_inside(multiplier):
        shown = multiplier if multiplier.imag else multiplier.real
        raise UnstableError(
            f"The model is not periodically stable: its largest multiplier is {shown:.6g}, of "
            f"magnitude {abs(multiplier):.6g}. All finite multipliers must lie inside the unit "
            "circle."
        )
    return abs(multiplier)


def solve_stein(cycle: Cycle, source: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """X = Φ X Φᵀ + source·sourceᵀ as X = (V L)(V L)ᵀ. Returns V, VᵀΦV and L.

    A Galerkin projection takes the place of Smith's series, which needs a period of solves per
    term however slowly it converges. V grows by the directions in which Φ V L leaves it.
    """
    V = (
        np.eye(cycle.size)
        if cycle.splitting.small
        else dominant_range(source, EPS * spectral_norm(qr_triangle(source)))
    )
    images = cycle.monodromy(V)
    while True:
        H = V.T @ images
        L = _small_stein(H, V.T @ source)
        if V.shape[1] in (0, cycle.size) and L is not None:
            return V, H, L
        # A projection of a stable map can be unstable; it then grows in every direction.
        weights = np.eye(len(H)) if L is None else L
        new = dominant_range(
            (images - V @ H) @ weights, max(tolerance, 10 * EPS) * spectral_norm(weights)
        )
        if not new.shape[1] and L is not None:
            return V, H, L
        if not new.shape[1] or V.shape[1] > _MAX_BASIS:
            raise ConvergenceError(
                f"The periodic Gramians did not converge in {V.shape[1]} directions: too many "
                "multipliers lie near the unit circle.",
            )
        for _ in range(2):
            new = la.qr(new - V @ (V.T @ new), mode="economic")[0][:, : cycle.size - V.shape[1]]
        V, images = np.hstack([V, new]), np.hstack([images, cycle.monodromy(new)])


def _small_stein(H: Array, source: Array) -> Array | None:
    if H.size and not is_inside(np.abs(la.eigvals(H)).max()):
        return None
    return standard_factor(H.T, source.T, Domain(1.0))


def dominant_range(X: Array, threshold: float) -> Array:
    """An orthonormal basis for the singular directions of X above the threshold."""
    U, values, _ = singular_triples(X)
    return np.asarray(U[:, values > threshold])
