"""The response of a system with terms, from solves with its given matrices."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, dense, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.errors import SingularMatrixError
from sparsemor.linalg import compensated
from sparsemor.linalg.resolvent import inverses
from sparsemor.pencils.preprocess.scaling import equilibrate
from sparsemor.solvers.family import Combinations
from sparsemor.solvers.manager import SolverManager
from sparsemor.terms.term import SystemWithTerms, coefficients_at

_SMALL = 200  # unknowns, below which dense solves are faster (tuned)
_ROUNDINGS = 4  # of each entry, as in the bound (tuned)


class TermResponse:
    def __init__(self, system: SystemWithTerms, manager: SolverManager) -> None:
        self._terms, self._domain = system.terms, Domain(system.system.dt)
        model = AffineModel.of(system.system, [term.matrices for term in system.terms])
        T = model.T
        self._model = model.weighted(None)
        self._is_dense = model.size <= _SMALL or 10 * T.matrices[0].nnz > model.size**2
        if self._is_dense:
            self._model = self._model.densified()
            return
        sizes = (
            sp.csr_array(sum(map(abs, T.terms(k).values()), 0 * T.matrices[0].real))
            for k in (T.degree, 0)
        )
        if (change := equilibrate(*sizes)).left is not None:
            self._model = model.changed(change.left, change.right).weighted(None)
        self._family = Combinations(self._model.T.matrices, [np.ones(len(T.keys))])
        self._solver = manager.prepare(self._family, "main")
        self._solver.use_direct("multigrid does not take such terms")

    def examine(self, frequency: float) -> tuple[Array, float]:
        """The value, infinite at a pole; and what the solve and the last digits leave open."""
        model, point = self._model, complex(self._domain.points(np.array(frequency)))
        theta = coefficients_at(self._terms, np.array([1j * frequency]), {})[0]
        assert model.D is not None
        B, Ct, D = (part.at(theta, point) for part in (model.B, model.Ct, model.D))
        terms = list(zip(factors := model.T.factors(theta, point), model.T.matrices, strict=True))
        with np.errstate(all="ignore"):
            try:
                if self._is_dense:
                    inverse = inverses(model.T.at(theta, point)[None])[0]
                    x, y = inverse @ B, inverse.T @ Ct
                    defect = B - sum(w * (X @ x) for w, X in terms)
                else:
                    factor = self._solver.factor(self._family.named(factors))
                    x, y = factor.solve(B), factor.solve(Ct, transposed=True)
                    defect = B - sum(w * compensated.product(X, x) for w, X in terms)
                value = Ct.T @ x + y.T @ defect + dense(D)
            except SingularMatrixError:
                value = np.full(D.shape, np.inf)
        if not np.isfinite(value).all():
            return np.full(D.shape, np.inf, dtype=complex), np.inf
        sizes = np.abs(y).T @ sum(abs(w) * (abs(X) @ np.abs(x)) for w, X in terms)
        return value, _ROUNDINGS * EPS * spectral_norm(sizes)
