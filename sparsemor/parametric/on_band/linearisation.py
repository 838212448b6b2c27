"""A small model whose coefficients are rational, as a linear one with further states.

With τ = s/σ − 1, each coefficient times its power of s is d + τ c(I − τF)⁻¹b. It multiplies a
matrix of the model, and so needs the states η = τ(I − τF)⁻¹b ⊗ (x, u). Those are too many for a
Schur form, so the linear model is projected on its own states at some points.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.interpolation.shift_invert import ShiftInvertModel
from sparsemor.linalg.rational_fit import RationalFit
from sparsemor.linalg.supremum import band_points, local_maxima

logger = logging.getLogger(__name__)

# Tuned on the sandwich, on lines and on delays: the least vectors of a round and their fraction of
# the basis, the most vectors, and the part of a state that must be new.
_LEAST, _GROWTH, _MOST, _NEW = 12, 0.4, 1200, 1e-13


@dataclass(frozen=True)
class _Group:
    """The states of one coefficient. They add c·η times each matrix to the bordered equations."""

    F: Array
    b: Array
    #: For each matrix, its c and the matrix itself.
    loads: list[tuple[Array, Array]]

    def values(self, tau: Array) -> Array:
        """τ(I − τF)⁻¹b, with one row for each point."""
        matrices = np.eye(len(self.F)) - tau[:, None, None] * self.F
        return np.asarray(tau[:, None] * np.linalg.solve(matrices, self.b[None, :, None])[..., 0])


class Linearisation:
    """The coefficients are these `fits`, and otherwise the constants in `theta`.

    The states are u, and then the η of each coefficient.
    """

    def __init__(
        self, model: AffineModel, theta: Array, fits: Mapping[int, RationalFit], centre: float
    ) -> None:
        (self._n, self._m), self._centre = model.B.matrices[0].shape, centre
        constant = RationalFit(centre, 1.0, np.zeros(0), np.zeros(0))
        self._direct, self._groups = np.zeros(1), []
        for index, by_power in _bordered(model, theta, fits).items():
            F, b, parts = _times_powers(fits.get(index, constant), max(by_power))
            self._direct = self._direct + sum(parts[k][0] * X for k, X in by_power.items())
            self._groups.append(_Group(F, b, [(parts[k][1], X) for k, X in by_power.items()]))

    def _states(self, points: Array, x: Array, u: Array) -> list[Array]:
        """The η of each coefficient, with one column for each point and its x and u."""
        tau, unknowns = points / self._centre - 1, np.hstack([x, u]).T
        return [group.values(tau).T[:, None] * unknowns for group in self._groups]

    def _step(self, u: Array, blocks: list[Array]) -> tuple[Array, Array, list[Array]]:
        """For these states: x, the output, and F times them."""
        n, direct = self._n, self._direct
        forces = direct[:, n:] @ u
        for group, eta in zip(self._groups, blocks, strict=True):
            forces = forces + sum(X @ np.tensordot(c, eta, 1) for c, X in group.loads)
        x = -np.linalg.solve(direct[:n, :n], forces[:n])
        images = [
            np.tensordot(group.F, eta, 1) + group.b[:, None, None] * np.vstack([x, u])
            for group, eta in zip(self._groups, blocks, strict=True)
        ]
        return x, forces[n:] + direct[n:, :n] @ x, images

    def projected(
        self,
        solved: Callable[[Array], tuple[Array, Array]],
        first: Array,
        domain: Domain,
        allowed: float,
    ) -> ShiftInvertModel:
        """A model within the allowed error at the `first` points and around its own poles.

        `solved` gives x and the response at any points.
        """
        m, width, (x, known) = self._m, self._n + self._m, solved(first)
        mixed = np.full((len(first), m), m**-0.5)
        sizes = [
            la.norm(eta, axis=1).max(axis=1) + 1e-300
            for eta in self._states(first, x.sum(axis=2), mixed)
        ]
        scales = np.append(np.ones(m), np.repeat(np.concatenate(sizes), width))[:, None]
        ends = m + width * np.cumsum([0, *map(len, sizes)])[:-1]

        def flat(u: Array, blocks: list[Array]) -> Array:
            return np.vstack([u, *(eta.reshape(-1, u.shape[1]) for eta in blocks)]) / scales

        W, at_first, points, errors = np.eye(len(scales), m), (x, known), first, known
        model: ShiftInvertModel | None = None
        while True:
            heights = np.nan_to_num(largest_singular_values(errors), nan=np.inf)
            logger.debug("%d states: %.1e times too far", W.shape[1], heights.max() / allowed)
            if model is None:  # the first states are spread over the band
                chosen = np.unique(np.linspace(0, len(first) - 1, _LEAST // 2).astype(int))
            else:
                chosen = local_maxima(heights, int(max(_LEAST, _GROWTH * W.shape[1])) // 2)
                chosen = chosen[heights[chosen] > allowed]
            _, values, Vt = np.linalg.svd(np.nan_to_num(errors[chosen]))
            places, ranks = np.nonzero(values >= np.minimum(allowed, values[:, :1]))
            u, chosen = Vt[places, ranks].conj(), chosen[places]
            blocks = self._states(points[chosen], np.einsum("kij,kj->ki", x[chosen], u), u)
            new = (
                _new_directions(W, flat(u.T, blocks), domain.is_complex)
                if chosen.size
                else W[:, :0]
            )
            if model is not None and not 0 < new.shape[1] <= _MOST - W.shape[1]:
                return model
            W = np.hstack([W, new])
            u, *blocks = np.vsplit(scales * W, ends)
            right, C, images = self._step(u, [eta.reshape(-1, width, W.shape[1]) for eta in blocks])
            F, order = W.conj().T @ flat(0 * u, images) / self._centre, W.shape[1]
            # The later directions are small parts of the states, and large parts of F.
            F, (units, _) = la.matrix_balance(F, permute=False, separate=True)
            B, no_dual = np.eye(order, m) / units[:, None], np.zeros((0, order))
            model = ShiftInvertModel(F, B, C * units, self._centre, no_dual, right * units)
            peaks = band_points(model.poles, domain)
            rank = np.argsort(domain.rates(points := np.append(first, peaks)).imag)
            x, known = (
                np.concatenate(pair)[rank] for pair in zip(at_first, solved(peaks), strict=True)
            )
            errors = known - model.responses(points := points[rank])


def _new_directions(W: Array, states: Array, is_complex: bool) -> Array:
    """An orthonormal basis of what these states add to the orthonormal W."""
    block = states / la.norm(states, axis=0)
    block = block if is_complex else np.hstack([block.real, block.imag])
    for least in (_NEW, 0.5):
        U, values, _ = la.svd(block - W @ (W.conj().T @ block), full_matrices=False)
        if not (block := U[:, values > least]).size:
            break
    return np.asarray(block)


def _bordered(
    model: AffineModel, theta: Array, fits: Mapping[int, RationalFit]
) -> dict[int, dict[int, Array]]:
    """[[T, −B], [C, D]] by the index of its fit, or 0 for a constant, and by the power of s."""
    (n, m), p = model.B.matrices[0].shape, model.Ct.matrices[0].shape[1]

    def placed() -> Iterator[tuple[tuple[int, int], Array]]:
        parts = model.T, model.B.mapped(np.negative), model.Ct.mapped(np.transpose), model.D
        for place, part in enumerate(parts):
            margins = [(n, 0) if place > 1 else (0, p), (n, 0) if place % 2 else (0, m)]
            yield from (
                (key, np.pad(X, margins)) for key, X in (part.items() if part else {}).items()
            )

    groups: dict[int, dict[int, Array]] = {}
    for (power, index), X in placed():
        own, X = (index, X) if index in fits else (0, theta[index] * X)
        group = groups.setdefault(own, {})
        group[power] = group.get(power, 0) + X
    return groups


def _times_powers(fit: RationalFit, degree: int) -> tuple[Array, Array, list[tuple[float, Array]]]:
    """F and b that serve the fit times each power of s up to this degree, and d and c for each."""
    F, b, c = fit.realisation()
    parts = [(fit.constant, c)]
    for _ in range(degree):  # the new vector (τφ, 1) gives the old one as φ = [F b]·(τφ, 1)
        back, highest = np.column_stack([F, b]), np.append(parts[-1][1], parts[-1][0])
        parts = [(d, c @ back) for d, c in parts]
        parts.append((fit.centre * parts[-1][0], fit.centre * (parts[-1][1] + highest)))
        F, b = np.pad(back, [(0, 1), (0, 0)]), np.eye(len(b) + 1)[-1]
    return F, b, parts
