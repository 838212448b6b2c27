"""What the factor of A tells before a Riccati equation is solved: is the model dissipative?"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from sparsemor._util.arrays import Array, frobenius
from sparsemor.bounds.dissipativity.energy import (
    Energy,
    NoProof,
    with_semidefinite_mass,
)
from sparsemor.bounds.dissipativity.kinds import find_energy
from sparsemor.equations.adi.unstable import clear_the_origin
from sparsemor.equations.riccati.equation import RiccatiEquation
from sparsemor.errors import NumericalError, UnstableError, warn
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.solvers.base import Factor

# Tuned on the gallery's eddy currents: a projection that changes B by less only removes rounding.
_UNTOUCHED = 1e-7


@dataclass
class OpenLoop:
    """`rate` is about the smallest |pole| off the origin, and `at_zero` holds the factor of A.

    For a dissipative model, ‖Hᵀ(sE − A)⁻¹W‖ ≤ ‖H‖‖W‖ in the right half-plane, with both norms in
    the inverse of the dissipation matrix. `output_norm` is the first.
    """

    problem: Problem
    equation: RiccatiEquation
    rate: float = 1.0
    at_zero: list[Factor] = field(default_factory=list)
    #: A⁻ᵀH, if A is regular.
    static: Array | None = None
    energy: Energy | None = None
    output_norm: float = np.inf
    _is_tested: bool = False

    @classmethod
    def of(cls, problem: Problem, equation: RiccatiEquation, is_sparse: bool) -> "OpenLoop":
        try:
            weighted = replace(problem, C=equation.H.T)
            pencil, factor, rate = clear_the_origin(equation.pencil, weighted, equation.B)
        except (NumericalError, UnstableError):
            if is_sparse:
                raise
            return cls(problem, equation)
        found = cls(problem, _without_hidden_poles(equation, pencil), rate or 1.0)
        if not is_sparse or pencil is not equation.pencil:
            return found
        solution = factor.solve(equation.H, transposed=True, tolerance=1e-6)
        found.static = solution / np.sqrt(1 + problem.domain.discrete)  # undoes the Cayley factor
        if not problem.domain.discrete:
            found.at_zero.append(factor)
            with suppress(NoProof, NumericalError):
                found.energy = find_energy(problem, pencil, found.at_zero, False, True)
                found.output_norm = found.energy.norm(equation.H, True, -solution)
        return found

    def test_mass(self) -> None:
        """Completes the proof of dissipativity, and frees the factor of A for that."""
        self.at_zero.clear()
        if self.energy is not None and not self._is_tested:
            energy, self.energy, self._is_tested = self.energy, None, True
            with suppress(NoProof, NumericalError):
                self.energy = with_semidefinite_mass(
                    self.problem, self.equation.pencil, energy, False
                )

    def response_bound(self, W: Array) -> float:
        """No less than the H∞ norm of Hᵀ(sE − A)⁻¹W; infinite unless the model is dissipative."""
        self.test_mass()
        if self.energy is None:
            return np.inf
        try:
            static = None
            if self.energy.factor is None:
                static = -self.equation.pencil.factor(0.0).solve(W, tolerance=1e-4)
            return self.output_norm * self.energy.norm(W, False, static)
        except (NoProof, NumericalError):
            return np.inf


def _without_hidden_poles(equation: RiccatiEquation, pencil: Pencil) -> RiccatiEquation:
    """Many poles at the origin that B misses, as those of a gauge, are left out of the design."""
    if pencil.origin_shift is None or pencil.deflation is not None:
        return equation
    B = pencil.project_left(equation.B)
    if frobenius(B - equation.B) > _UNTOUCHED * frobenius(B):
        return equation
    warn_of_hidden_poles()
    return replace(equation, pencil=pencil, B=B, H=pencil.project_right(equation.H, True))


def warn_of_hidden_poles() -> None:
    warn(
        "The model has many poles at zero that carry no signal from the inputs to the outputs. "
        "They stay where they are, and the closed loop is stable but for them."
    )
