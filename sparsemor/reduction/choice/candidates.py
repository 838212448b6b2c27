"""The algorithms that could take a job, and the questions that the plan's table asks of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.errors import InputError
from sparsemor.reduction.attempts.interpolation import InterpolationAttempt
from sparsemor.reduction.attempts.many_ports import ManyPortsAttempt
from sparsemor.reduction.attempts.second_order import LanczosAttempt
from sparsemor.reduction.attempts.superelement import SuperelementAttempt, is_symmetric_structure
from sparsemor.reduction.choice import band, lanczos, ports
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.surrogates.interpolation import CHECKPOINT_NAME
from sparsemor.spectrum.poles import MAX_KEPT

# Tuned on edge elements, whose K has a large null space: Lanczos keeps every rigid-body mode, so
# from so many on it yields to rational interpolation if the band starts above zero.
_MOST_RIGID_BELOW_A_BAND = 30


@dataclass(frozen=True)
class Candidates:
    """Each is prepared once, when a question first needs it.

    A question raises an `InputError` if the options name an algorithm that cannot take the model.
    """

    job: Job

    def run(self, algorithm: str) -> Callable[[], Outcome]:
        if algorithm == "craig-bampton":
            return SuperelementAttempt(self.job).run
        run: Callable[[], Outcome] = getattr(self, f"_{algorithm}").run
        return run

    @cached_property
    def _tangential(self) -> ManyPortsAttempt | None:
        return ports.many_ports_attempt(self.job)

    @cached_property
    def _interpolation(self) -> InterpolationAttempt:
        return InterpolationAttempt(self.job)

    @cached_property
    def _lanczos(self) -> LanczosAttempt | None:
        found = lanczos.lanczos_for_many_outputs(self.job) or lanczos.lanczos_attempt(self.job)
        if found is None or not (self.may_interpolate and self._starts_above_zero):
            return found
        mechanical = replace(found.mechanical, most_rigid_modes=_MOST_RIGID_BELOW_A_BAND)
        return replace(found, mechanical=mechanical)

    @property
    def _starts_above_zero(self) -> bool:
        return self._interpolation.domain.limits[0] > 0

    @cached_property
    def may_interpolate(self) -> bool:
        is_open = self.job.options.algorithm == "auto" and not self.job.treatment_of_penalties
        return is_open and band.obstacle(self.job) is None

    def is_superelement(self) -> bool:
        is_asked = self.job.options.method == "craig-bampton"
        if is_asked and not is_symmetric_structure(self.job.system):
            raise InputError(
                "Method 'craig-bampton' needs real symmetric M, D and K, with no constraints."
            )
        return is_asked

    def is_structure_with_many_ports(self) -> bool:
        return ports.is_structure_with_many_ports(self.job)

    def names_tangential(self) -> bool:
        return self._tangential is not None and not self.job.options.leaves_algorithm_open

    def is_dissipative_with_many_ports(self) -> bool:
        return self._tangential is not None

    def needs_interpolation(self) -> bool:
        """Whether it is named, or is the only algorithm that takes the model on its band."""
        if self.job.options.algorithm == "interpolation":
            if (obstacle := band.obstacle(self.job)) is not None:
                raise InputError(f"Rational interpolation needs {obstacle}.")
            return True
        if not self.may_interpolate or self.job.system.is_complex:
            return self.may_interpolate
        try:
            self.is_not_for_lanczos()
        except InputError:  # there is no damping, or the method needs a symmetry that is lacking
            return True
        return False

    def is_not_for_lanczos(self) -> bool:
        return self._lanczos is None

    def needs_lanczos(self) -> bool:
        return lanczos.needs_lanczos(self.job)

    def suits_lanczos(self) -> bool:
        found = self._lanczos
        return found is not None and lanczos.suits_lanczos(
            self.job, found.mechanical, found.damping
        )

    def has_many_rigid_body_modes(self) -> bool:
        """Whether a large model has more double poles at zero than ADI could keep."""
        is_large = self.job.system.n > 2 * DENSE_CHOICE and self.job.options.band is None
        return is_large and bool(self._lanczos and self._lanczos.has_double_poles_at_zero(MAX_KEPT))

    def suits_interpolation(self) -> bool:
        """Whether it comes before the other algorithms, which more often prove their bounds."""
        checkpoint, found = self.job.monitor.checkpoint, self._lanczos
        if checkpoint is not None and checkpoint.has_iteration:
            return checkpoint.algorithm == CHECKPOINT_NAME
        if found is None or not (self.needs_lanczos() or self.suits_lanczos()):
            return band.beats_first_order(self._interpolation)
        has_proof = found.damping.alpha or found.damping.beta or found.mechanical.ratio
        return not has_proof and self._starts_above_zero
