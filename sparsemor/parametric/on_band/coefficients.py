"""θ(s, p) of a family, and complex matrices as real ones with the further coefficients iθ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.affine import Affine, AffineModel
from sparsemor.parametric.system import ParametricSystem, named_values, terms_of
from sparsemor.terms.coefficients import Coefficient
from sparsemor.terms.term import coefficients_at


@dataclass(frozen=True)
class Coefficients:
    """At one value of the parameters: 1, then the parameters, then the terms' coefficients."""

    family: ParametricSystem
    values: Array
    domain: Domain

    @cached_property
    def named(self) -> dict[str, float]:
        return named_values(self.family, self.values)

    @cached_property
    def varying(self) -> dict[int, Coefficient]:
        """Those that depend on s, by their index."""
        listed = enumerate(self.family.terms, 1 + len(self.values))
        return {j: term.coefficient for j, term in listed if "s" in term.coefficient.names}

    def at(self, points: Array) -> Array:
        """One row for each point of the band."""
        assert self.domain.band is not None
        s = 1j * self.domain.rates(points).imag.clip(*self.domain.band)
        leading = np.tile(np.append(1.0, self.values), (len(s), 1))
        return np.hstack([leading, coefficients_at(self.family.terms, s, self.named)])


def extended(theta: Array) -> Array:
    """The coefficients of the real parts of the matrices, and then those of the imaginary parts."""
    return np.concatenate([theta, 1j * theta], axis=-1)


def in_real_parts(model: AffineModel, family: ParametricSystem) -> AffineModel:
    count = 1 + len(terms_of(family))

    def split(part: Affine) -> Affine:
        terms = {key: X.real for key, X in part.items().items()}
        others = {
            (k, j + count): X.imag for (k, j), X in part.items().items() if np.iscomplexobj(X)
        }
        return Affine.of(terms | others)

    return replace(model, T=split(model.T), B=split(model.B), Ct=split(model.Ct))


def joined(model: AffineModel, family: ParametricSystem) -> AffineModel:
    """The inverse of `in_real_parts`."""
    count = 1 + len(terms_of(family))

    def join(part: Affine) -> Affine:
        terms = part.items().items()
        real = Affine.of({key: X for key, X in terms if key[1] < count})
        return real + Affine.of({(k, j - count): 1j * X for (k, j), X in terms if j >= count})

    return replace(model, T=join(model.T), B=join(model.B), Ct=join(model.Ct))
