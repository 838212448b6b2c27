"""What a rule for new vectors may ask about one frequency and one value of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.affine import AffineModel
from sparsemor.parametric.basis import ParametricBasis
from sparsemor.parametric.projection import Projection
from sparsemor.solvers.base import Factor


@dataclass(frozen=True)
class Point:
    """T(s, p) x = B at one s and p, in the scaled unknowns in which the basis is built."""

    #: A float where a real shift serves, and otherwise complex.
    s: complex
    values: Array
    #: Factors T(s, p). The factor has `solve(block, transposed=False)`.
    factor: Callable[[], Factor]
    #: Where the remainder is largest, for which a real `s` stands in.
    _peak: complex
    _model: AffineModel
    _basis: ParametricBasis
    _projection: Callable[[], Projection]

    @property
    def sides(self) -> tuple[bool, ...]:
        """The values of `dual` that need vectors. A model with G = Gᵀ has only one side."""
        return (False,) if self._model.is_collocated else (False, True)

    def coefficients(self, dual: bool = False) -> list[Sparse]:
        """The matrices of T(·, p) by rising power of s, or their transposes."""
        return [X.T if dual else X for X in self._model.T.coefficients(self.values)]

    def loads(self, dual: bool = False) -> Array:
        """B, or Cᵀ."""
        return np.asarray((self._model.Ct if dual else self._model.B).at(self.values, self.s))

    def residual(self, dual: bool = False, at_peak: bool = False) -> Array:
        """One column: the largest direction of the residual, for the basis as it is now.

        It is real if s is. A solve at a real s leaves only its own error there, so a second one
        needs the residual `at_peak` of the remainder.
        """
        s, projection = self._peak if at_peak else self.s, self._projection()
        member, points = projection.member(self.values), np.array([complex(s)])
        states = member.dual_states(points) if dual else member.states(points)
        side = projection.dual if dual else projection.primal
        small, x = side.at(self.values, states, points)[:, 0], states[:, 0]
        if not s.imag:
            s, small, x = s.real, small.real, x.real
        direction = np.linalg.svd(small, full_matrices=False)[2][:1].conj().T
        if is_real := bool(s.imag and not self.s.imag):  # this phase makes the real part largest
            direction *= np.exp(-0.5j * np.angle(np.sum((small @ direction) ** 2)))
        load = (self._model.Ct if dual else self._model.B).at(self.values, s) @ direction
        return self._basis.residual(self.values, s, x @ direction, load, dual, is_real)
