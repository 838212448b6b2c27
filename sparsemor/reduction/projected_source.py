"""The fast many-terminal route: the small system that the ADI factor itself realises.

The steps leave A Z = E Z Ã + W Lᵀ and B = W − E Z L, where Ã and L depend on the shifts alone.
So (Ã, −L, C Z) is a stable system, and G differs from it by C (sE − A)⁻¹ W times an all-pass.
Once W is negligible, the sparse-dense Sylvester equation for YᵀE Z collapses to the small
Lyapunov equation of that system, and needs no sparse solve of its own.
"""

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, dense, spectral_norm
from sparsemor.equations.hammarling import standard_factor
from sparsemor.equations.iterate import realisation
from sparsemor.equations.tall import TallFactor
from sparsemor.reduction.factors import Factors, Wanted
from sparsemor.reduction.one_sided import OneSidedSource

_SAFETY = 4.0
_FIRST_GOAL, _LEAST_ERROR = 1e-14, 1e-28


class ProjectedSource(OneSidedSource):
    def factors(self, wanted: Wanted) -> Factors:
        adi, goal = self.run.adi, _FIRST_GOAL
        while True:
            self.converge(goal)
            # The first estimate of σ1 is free; the small system is built only when it may do.
            rough = max(spectral_norm(sample.value) for sample in self.run.samples) / 2
            need = wanted(rough * 10.0 ** -np.arange(8), 0)
            if self._neglected() <= need or adi.error <= _LEAST_ERROR or goal < _FIRST_GOAL:
                products = self._products()
                values = la.svdvals(products[1]) if products[1].size else np.zeros(0)
                need = wanted(values, self.run.unstable.order)
                if self._neglected() <= need or adi.error <= _LEAST_ERROR:
                    break
            goal = max(0.3 * adi.error * (need / self._neglected()) ** 2, _LEAST_ERROR)
        self._sample_the_axis()
        largest, improvable = float(values.max(initial=0)), adi.error > _LEAST_ERROR
        return self.bundle(adi.sides[0].Z, products, largest, self._neglected(), improvable)

    def _peaks(self) -> tuple[Array, Array]:
        """The modes left in W, and the height of each one's resonance relative to ‖Z‖."""
        modes = self.run.adi.sides[0].modes
        poles = modes.stable_values
        heights = np.sqrt(2 * modes.weights / -poles.real)
        return poles, heights * np.hypot(
            1, np.abs(poles)
        ) if self.problem.domain.discrete else heights

    def _neglected(self) -> float:
        """An estimate of the H∞ norm of C (sE − A)⁻¹ W."""
        size = np.sqrt(self.run.adi.sides[0].dual_energy)
        return float(_SAFETY * self.output_gain * size * self._peaks()[1].sum())

    def _sample_the_axis(self) -> None:
        """The small system is exact at the shifts, so it is also checked where it is worst."""
        poles, heights = self._peaks()
        if len(poles):
            pole = poles[np.argmax(heights)]
            frequency = abs(pole.imag) if abs(pole.imag) > -pole.real else abs(pole)
            self.run.sample_at(self.problem.domain.from_half_plane(1j * frequency))

    def _products(self) -> tuple[Array, Array, Array, Array]:
        adi, m = self.run.adi, self.problem.B.shape[1]
        outputs = TallFactor(self.problem.C.shape[0])
        for _, block in adi.sides[0].Z.blocks(width=1 if adi.pencil.size > 100_000 else 64):
            outputs.append(dense(self.problem.C @ block))
        C = outputs.triangle()
        del outputs
        A, B = realisation(adi.history.shifts, m, self.problem.domain.discrete)
        L = standard_factor(A, C, self.problem.domain)
        return np.eye(len(A)), L.T, L.T @ A, L.T @ B  # its controllability Gramian is I
