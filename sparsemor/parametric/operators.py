"""The search's solves for a system of operators that is declared symmetric and dissipative."""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.affine import AffineModel
from sparsemor.errors import InputError
from sparsemor.galerkin.products import Term
from sparsemor.parametric.basis import ParametricBasis
from sparsemor.parametric.coercivity import Coercivity, Norm
from sparsemor.parametric.residual_norms import ResidualSpace
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.pencils.operators import OperatorPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System


@dataclass(frozen=True)
class _Negated(Factor):
    """Solves with sE − A by a factor of A − sE."""

    factor: Factor

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        return -self.factor.solve(rhs, transposed=transposed, tolerance=tolerance)


class OperatorSolves:
    """`Solves` with P = −A and the weight 1. The poles are real, and so is every shift."""

    is_calibrated = has_cheap_shifts = False

    def __init__(self, system: System, model: AffineModel, manager: SolverManager) -> None:
        if system._operators is None or len(system._operators.properties) < 2:
            raise InputError(
                "The search takes operators only if they are symmetric and dissipative."
            )
        self._pencil, none = OperatorPencil(system, manager), np.zeros(system.n, dtype=bool)
        self.scaled = ScaledModel(model, np.ones(system.n), np.zeros(2), none)
        self.coercivity = Coercivity(np.zeros(0), np.zeros(0), np.zeros(0))
        self._static = _Negated(self._pencil.factor(0.0))
        norms = ResidualSpace(model, Norm(model.T.matrices[0], self._static, none), manager)
        terms = [Term(X, symmetric=True) for X in model.T.matrices]
        self.basis = ParametricBasis(self.scaled, terms, norms, [~none])

    def shift(self, point: complex) -> complex:
        return complex(abs(point))

    def check_point(self, point: complex) -> complex:
        return 0j

    def factor(self, values: Array, point: complex, is_check: bool = False) -> Factor:
        return _Negated(self._pencil.factor(-abs(point))) if point else self._static
