"""The projected Riccati equation, its gain, and the true residual of a solution."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, frobenius, random_block, semidefinite_factor
from sparsemor._util.domain import Domain
from sparsemor.equations.tall import TallMatrix
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.runtime.products import product

# Tuned: the steps of the power iteration for the norm of the residual.
_POWER_STEPS = 5


@dataclass(frozen=True)
class RiccatiEquation:
    """For X = P_r X P_rᵀ, with B = P_l B, H = P_rᵀH and ‖F‖ ≤ 1:

        A X Eᵀ + E X Aᵀ − L Lᵀ + B Bᵀ = 0,       L = E X H + B F.

    In discrete time, with R = I + HᵀX H:

        A X Aᵀ − E X Eᵀ − L R Lᵀ + B Bᵀ = 0,     L = (A X H + B F) R⁻¹.

    The stabilising solution makes sE − (A − L Hᵀ) stable. A residual is measured in the rows as
    they are, and also with the rows times `user_scales`, which undo the equilibration.
    """

    pencil: Pencil
    domain: Domain
    B: Array
    H: Array
    F: Array
    user_scales: Array | None = None

    def start(self) -> tuple[Array, Array]:
        """The residual factor and the gain for X = 0."""
        root = semidefinite_factor(np.eye(len(self.F)) - self.F @ self.F.T)
        return product(self.B, root), product(self.B, self.F)

    def innovation(self, XH: Array) -> Array:
        """R, which is the identity in continuous time."""
        identity = np.eye(self.H.shape[1])
        return identity + product(self.H.T, XH) if self.domain.discrete else identity

    def gain(self, XH: Array) -> Array:
        image = self.pencil.apply_A(XH) if self.domain.discrete else self.pencil.apply_E(XH)
        return product(image + product(self.B, self.F), np.linalg.inv(self.innovation(XH)))

    @property
    def scalings(self) -> list[Array | None]:
        """The last is the one in which the residual is reported."""
        return [None] if self.user_scales is None else [None, self.user_scales[:, None]]

    @cached_property
    def sizes(self) -> list[float]:
        """‖B Bᵀ‖₂ in each scaling."""
        return [squared_norm(self.B, scales) for scales in self.scalings]

    def relative(self, W: Array) -> float:
        """‖W Wᵀ‖₂ over ‖B Bᵀ‖₂, in the scaling in which that is larger."""
        pairs = zip(self.scalings, self.sizes, strict=True)
        return max(squared_norm(W, scales) / (size or 1.0) for scales, size in pairs)

    def test_vectors(self, probes: Array) -> Array:
        """[Eᵀprobes, Aᵀprobes], on which X must be known for `residual_times`."""
        return np.hstack([self.pencil.apply_E(probes, True), self.pencil.apply_A(probes, True)])

    def residual_times(self, probes: Array, images: Array, XH: Array) -> Array:
        """The residual matrix times the probes, from `images` = X·test_vectors(probes)."""
        with_E, with_A = np.hsplit(images, 2)
        if self.domain.discrete:
            linear = self.pencil.apply_A(with_A) - self.pencil.apply_E(with_E)
        else:
            linear = self.pencil.apply_A(with_E) + self.pencil.apply_E(with_A)
        L = self.gain(XH)
        quadratic = product(L, self.innovation(XH) @ product(L.T, probes))
        return linear - quadratic + product(self.B, product(self.B.T, probes))

    def residual_norm(self, Z: TallMatrix, XH: Array) -> float:
        """The 2-norm of the residual of X = Z Zᵀ by the power method, in the reported scaling."""
        scales = 1.0 if self.user_scales is None else self.user_scales[:, None]
        x = random_block(self.pencil.size, 1)
        for _ in range(_POWER_STEPS):
            probe = scales * x / (frobenius(x) or 1.0)
            images = Z.times(Z.inner(self.test_vectors(probe)))
            x = scales * self.residual_times(probe, images, XH)
        return frobenius(x)


@dataclass(frozen=True)
class RiccatiSolution:
    """X ≈ Z Zᵀ, and X H. `residual` is the 2-norm of the true residual, not yet a relative one."""

    Z: TallMatrix | None
    XH: Array
    residual: float
    report: dict[str, Any] = field(default_factory=dict)


def squared_norm(W: Array, scales: Array | None = None) -> float:
    """‖scales·W‖₂²."""
    W = W if scales is None else np.multiply(W, scales, order="F")
    gram = product(W.T, W)
    return float(np.linalg.eigvalsh(gram).max(initial=0)) if np.isfinite(gram).all() else np.inf
