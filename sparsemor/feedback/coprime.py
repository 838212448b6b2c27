"""LQG balanced truncation of a small model, and the LQG controller of each truncation.

Jonckheere and Silverman, "A new set of invariants for linear systems", balance the solutions X and
Y of the two Riccati equations with unit weights. The characteristic values μ are the square roots
of the eigenvalues of X Y. The same coordinates balance the normalised coprime factors [N; M] of
G = N M⁻¹, whose Hankel singular values are μ/√(1 + μ²). So twice the sum of the discarded ones
bounds ‖[N; M] − [N_r; M_r]‖∞. See Meyer, "Fractional balanced reduction".
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.analysis.norms import hinf_norm
from sparsemor.equations.adi.step import inverse_root
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.linalg.balancing import Balancing
from sparsemor.linalg.hammarling import standard_factor
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System


def optimal_gain(model: StandardModel, domain: Domain) -> tuple[Array, Array]:
    """K for unit weights, and the scaling of the inputs that normalises the coprime factors."""
    root = inverse_root(np.eye(model.B.shape[1]) + model.D.T @ model.D)
    equation = SmallRiccati(model.A.T, model.C.T, model.B @ root, model.D @ root, domain)
    X = equation.solution()
    return root @ equation.gain(X).T, root @ inverse_root(equation.innovation(X))


def _dual(model: StandardModel) -> StandardModel:
    return StandardModel(model.A.T, model.C.T, model.B.T, model.D.T)


def _factors(model: StandardModel, K: Array, scaling: Array) -> StandardModel:
    """[N; M]: the outputs and the inputs under the feedback u = −K x + scaling·v."""
    C, D = np.vstack([model.C - model.D @ K, -K]), np.vstack([model.D @ scaling, scaling])
    return StandardModel(model.A - model.B @ K, model.B @ scaling, C, D)


def _norm(model: StandardModel, domain: Domain) -> float:
    return hinf_norm(System(model.A, model.B, model.C, model.D, dt=domain.dt))


@dataclass(frozen=True)
class LqgBalancing:
    """`left` and `right` lead from `model` to its balanced form, in which X = Y = diag(values)."""

    model: StandardModel
    domain: Domain
    K: Array
    scaling: Array
    values: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, model: StandardModel, domain: Domain) -> "LqgBalancing":
        """X is the observability Gramian of the coprime factors, whose Cholesky factor keeps the
        small values. Y is that of the dual."""
        gains = [optimal_gain(side, domain) for side in (model, _dual(model))]
        pairs = (
            _factors(side, *gain) for side, gain in zip((model, _dual(model)), gains, strict=True)
        )
        L, R = (standard_factor(pair.A, pair.C, domain) for pair in pairs)
        balancing = Balancing.of(L.T @ R)
        return cls(model, domain, *gains[0], balancing.values, *balancing.bases(L, R))

    @property
    def hankel_values(self) -> Array:
        """Those of the normalised coprime factors."""
        return np.asarray(self.values / np.hypot(1, self.values))

    def truncated(self, order: int) -> StandardModel:
        W, T, model = self.left[:, :order], self.right[:, :order], self.model
        return StandardModel(W.T @ model.A @ T, W.T @ model.B, model.C @ T, model.D)

    def coprime_error(self, order: int) -> float:
        """‖[N; M] − [N_r; M_r]‖∞, computed; infinite if the truncated factors are not stable."""
        whole = _factors(self.model, self.K, self.scaling)
        part = _factors(self.truncated(order), self.K @ self.right[:, :order], self.scaling)
        return _norm(whole.minus(part), self.domain)

    def controller(self, order: int) -> StandardModel:
        """The Kalman filter of the truncation, under its optimal feedback. Its output is −u."""
        model = self.truncated(order)
        K, L = optimal_gain(model, self.domain)[0], optimal_gain(_dual(model), self.domain)[0].T
        A = model.A - model.B @ K - L @ (model.C - model.D @ K)
        return StandardModel(A, L, K, np.zeros(model.D.T.shape))

    def sensitivity(self, controller: StandardModel) -> float:
        """‖C (I + G C)⁻¹‖∞ for `model` under this controller C; infinite if the loop is unstable.

        By the small-gain theorem, the loop stays stable under any stable change of G whose norm is
        below the inverse of this.
        """
        G, C = self.model, controller
        A = np.block([[G.A, -G.B @ C.C], [C.B @ G.C, C.A - C.B @ G.D @ C.C]])
        if A.size and not (self.domain.margin(la.eigvals(A)) > 0).all():
            return np.inf
        inputs = np.vstack([np.zeros(G.C.T.shape), C.B])
        outputs = np.hstack([np.zeros(G.B.T.shape), C.C])
        return _norm(StandardModel(A, inputs, outputs, C.D), self.domain)
