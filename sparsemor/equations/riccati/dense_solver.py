"""The Riccati equation of a small model, on the Schur form of its finite part."""

import scipy.linalg as la

from sparsemor._util.arrays import semidefinite_factor
from sparsemor.equations.riccati.equation import RiccatiEquation, RiccatiSolution
from sparsemor.equations.riccati.faults import require_movable
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.equations.schur import FiniteSchurForm
from sparsemor.equations.tall import TallMatrix


def solve_dense(equation: RiccatiEquation) -> RiccatiSolution:
    """All poles of the closed loop are computed, and are stable."""
    form = FiniteSchurForm(equation.pencil, equation.domain)
    if (unstable := form.stable_part().pencil.deflation) is not None:
        require_movable(equation, unstable)
    A, B = (la.solve_triangular(form.T, X) for X in (form.S, form.left.T @ equation.B))
    H = form.right.T @ equation.H
    X = SmallRiccati(A, B, H, equation.F, equation.domain).solution()
    Z, XH = TallMatrix.of(form.right @ semidefinite_factor(X)), form.right @ (X @ H)
    return RiccatiSolution(Z, XH, equation.residual_norm(Z, XH), {"stability": "eigenvalues"})
