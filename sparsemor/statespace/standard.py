"""Small dense models with E = I: changes of time domain, and exact balancing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius
from sparsemor._util.domain import Domain
from sparsemor.errors import NumericalError
from sparsemor.linalg.balancing import Balancing
from sparsemor.linalg.hammarling import standard_factor
from sparsemor.statespace.model import Model


@dataclass(frozen=True)
class StandardModel:
    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, model: Model) -> "StandardModel":
        D = np.zeros((len(model.C), model.B.shape[1])) + model.D
        return cls(np.linalg.solve(model.E, model.A), np.linalg.solve(model.E, model.B), model.C, D)

    def in_continuous_time(self, discrete: bool) -> "StandardModel":
        """The bilinear transform s = (z − 1)/(z + 1), which keeps the Gramians."""
        return self._bilinear(1) if discrete else self

    def back_in_its_time(self, discrete: bool) -> "StandardModel":
        return self._bilinear(-1) if discrete else self

    def _bilinear(self, sign: int) -> "StandardModel":
        identity = np.eye(len(self.A))
        inverse = np.linalg.inv(identity + sign * self.A)
        return StandardModel(
            inverse @ (self.A - sign * identity),
            np.sqrt(2) * inverse @ self.B,
            np.sqrt(2) * self.C @ inverse,
            self.D - sign * self.C @ inverse @ self.B,
        )

    def gramian_factors(self) -> tuple[Array, Array]:
        """Square factors of both Gramians of a stable continuous model."""
        return standard_factor(self.A.T, self.B.T, Domain()), standard_factor(
            self.A, self.C, Domain()
        )

    def balanced(self) -> tuple["StandardModel", Array]:
        """The minimal balanced realisation of a stable continuous model, and its Hankel values."""
        R, L = self.gramian_factors()
        balancing = Balancing.of(L.T @ R)
        W, T = balancing.bases(L, R)
        model = StandardModel(W.T @ self.A @ T, W.T @ self.B, self.C @ T, self.D)
        return model, balancing.values[: T.shape[1]]

    def stable_part(self) -> "StandardModel":
        """Without the poles in the right half-plane; D stays."""
        return self.split(0.0)[0]

    def split(self, boundary: float) -> tuple["StandardModel", "StandardModel"]:
        """The poles whose real part is below the boundary, with D; and the others."""
        import ctrlsys

        if not self.A.size:
            return self, replace(self, D=0 * self.D)
        matrices = (np.array(M, order="F") for M in (self.A, self.B, self.C))
        A, B, C, count, *_, status = ctrlsys.tb01kd("C", "S", "G", boundary, *matrices)
        if status:
            raise NumericalError(
                f"Stable and unstable poles cannot be set apart (SLICOT status {status})."
            )
        first, rest = slice(count), slice(count, None)
        return (
            StandardModel(A[first, first], B[first], C[:, first], self.D),
            StandardModel(A[rest, rest], B[rest], C[:, rest], 0 * self.D),
        )

    def scaled(self) -> "StandardModel":
        """With powers of two as units of the states, so that rows and columns are alike."""
        rows, columns = la.norm(self.B, axis=1), la.norm(self.C, axis=0)
        bordered = np.block([[self.A - np.diag(self.A.diagonal()), rows[:, None]], [columns, 0]])
        if not np.isfinite(bordered).all():
            return self
        scales = la.matrix_balance(bordered, permute=False, separate=True)[1][0]
        units = (scales[:-1] / scales[-1])[:, None]
        return StandardModel(self.A * units.T / units, self.B / units, self.C * units.T, self.D)

    def channels(self, outputs: Any, inputs: Any) -> "StandardModel":
        return StandardModel(self.A, self.B[:, inputs], self.C[outputs], self.D[outputs][:, inputs])

    def minus(self, other: "StandardModel") -> "StandardModel":
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, -other.C])
        return StandardModel(la.block_diag(self.A, other.A), B, C, self.D - other.D)

    def h2_norm(self, discrete: bool) -> float:
        """The H2 norm of a stable model. In continuous time D does not count."""
        R = standard_factor(self.A.T, self.B.T, Domain(1.0 if discrete else None))
        return float(np.hypot(frobenius(self.C @ R), discrete * frobenius(self.D)))
