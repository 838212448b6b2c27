"""Real rational approximations of a scalar function, from its values on a curve.

The poles come from the algorithm of Nakatsukasa, Sète and Trefethen, "The AAA algorithm for
rational approximation". SciPy's version gives no real function, so here each support point comes
with its conjugate. The residues are then a least-squares fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array

_INFINITE = 1e13  # tuned: a pole this far beyond the points stands for an infinite one


@dataclass(frozen=True)
class RationalFit:
    """constant + Σ residue·(z − centre)/(pole − z), where each complex term has its conjugate.

    `poles` lists only the upper one of each pair.
    """

    centre: float
    constant: float
    poles: Array
    residues: Array

    @classmethod
    def with_poles(cls, poles: Array, points: Array, values: Array, centre: float) -> "RationalFit":
        is_pair = poles.imag > 0
        own, partners = (_fractions(x, points, centre) for x in (poles, poles.conj()))
        columns = [
            1 + 0 * points,
            *(own + partners * is_pair).T,
            *(1j * (own - partners)).T[is_pair],
        ]
        design = _stacked(np.transpose(columns))
        sizes = la.norm(design, axis=0)
        found = np.linalg.lstsq(design / sizes, _stacked(values), rcond=1e-15)[0] / sizes
        residues = found[1 : 1 + len(poles)] + 0j
        residues[is_pair] += 1j * found[1 + len(poles) :]
        return cls(centre, float(found[0]), poles, residues)

    @property
    def terms(self) -> tuple[Array, Array]:
        """All poles, and their residues."""
        poles, residues = (
            np.append(x, x[self.poles.imag > 0].conj()) for x in (self.poles, self.residues)
        )
        return poles, residues

    def __call__(self, points: Array) -> Array:
        poles, residues = self.terms
        return np.asarray(self.constant + _fractions(poles, points, self.centre) @ residues)

    def realisation(self) -> tuple[Array, Array, Array]:
        """Real F, b and c: the function is constant + τ c(I − τF)⁻¹b, with τ = z/centre − 1."""
        blocks, b, c = [np.zeros((0, 0))], [], []
        for value, residue in zip(
            self.centre / (self.poles - self.centre), self.residues, strict=True
        ):
            weight, count = value * residue, 1 + bool(value.imag)
            root = np.sqrt(abs(weight)) or 1.0
            block = np.array([[value.real, -value.imag], [value.imag, value.real]])
            blocks.append(block[:count, :count])
            b += [root, 0.0][:count]
            c += [count * weight.real / root, -count * weight.imag / root][:count]
        return la.block_diag(*blocks), np.array(b), np.array(c)


def aaa_poles(points: Array, values: Array) -> Iterator[Array]:
    """The poles of ever closer approximations, two more at each step. The points have Im ≥ 0."""
    is_free, errors = np.ones(len(points), dtype=bool), np.abs(values - values.real.mean())
    chosen: list[int] = []
    while 2 * len(chosen) + 2 <= np.count_nonzero(is_free & (points.imag > 0)):
        chosen.append(int(np.argmax(np.where(is_free & (points.imag > 0), errors, -1))))
        is_free[chosen[-1]] = False
        support, known, z = points[chosen], values[chosen], points[is_free, None]
        own, partners = 1 / (z - support), 1 / (z - support.conj())
        below, above = (
            np.hstack([own * f + partners * f.conj(), 1j * (own * f - partners * f.conj())])
            for f in (np.ones(len(known)), known)
        )
        loewner = _stacked(values[is_free, None] * below - above)
        sizes = la.norm(loewner, axis=0)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        weights = la.svd(np.linalg.qr(loewner / sizes, mode="r"))[2][-1] / sizes
        weights /= np.abs(weights).max()
        with np.errstate(all="ignore"):
            errors[is_free] = np.abs(values[is_free] - (above @ weights) / (below @ weights))
        poles = _zeros(support, weights, float(np.abs(points).max()))
        yield poles[~np.isin(poles, points)]  # a weight of zero leaves a pole on its point


def _zeros(support: Array, weights: Array, unit: float) -> Array:
    """Of Σ w/(z − support) plus its conjugate, for the weights (Re w, Im w)."""
    count, (real, imaginary) = len(support), map(np.diag, (support.real, support.imag))
    roots = np.tile(np.sqrt(np.hypot(*np.split(weights, 2))) + 1e-150, 2)
    pencil = np.pad(np.block([[real, imaginary], [-imaginary, real]]) / unit, (0, 1))
    pencil[:count, -1], pencil[-1, :-1] = roots[:count], weights / roots
    top, bottom = la.eigvals(pencil, np.diag(np.append(1 + 0 * roots, 0)), homogeneous_eigvals=True)
    finite = np.argsort(np.arctan2(np.abs(top), np.abs(bottom)))[:-2]
    top, bottom = top[finite], bottom[finite].real
    is_far = np.abs(top) >= _INFINITE * np.abs(bottom)
    zeros = unit * np.where(is_far, -_INFINITE, top / np.where(is_far, 1.0, bottom))
    return np.unique(zeros[zeros.imag >= 0])


def _fractions(poles: Array, points: Array, centre: float) -> Array:
    return np.asarray((points[:, None] - centre) / (poles - points[:, None]))


def _stacked(X: Array) -> Array:
    return np.concatenate([X.real, X.imag])
