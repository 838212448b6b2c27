"""Trajectories from the given matrices, with control of the error.

A small model with a regular E takes the matrix exponential. Every other one takes Radau steps,
which are halved until the outputs settle and no ringing mode is damped away.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense, is_diagonal
from sparsemor.analysis.given import GivenPencil
from sparsemor.analysis.transient.laurent import by_mass, has_regular_mass, on_circle
from sparsemor.analysis.transient.radau import Propagator, rounded, sparse_steps
from sparsemor.analysis.transient.ringing import Ringing
from sparsemor.errors import warn
from sparsemor.pencils.preprocess.scaling import typical_rate

# Tuned on the gallery: up to the first size dense matrices are the faster way, and up to the second
# they take under a minute, where sparse steps cannot resolve a ringing mode.
DENSE_STATES, _DENSE_FALLBACK = 1300, 3000
# Tuned: errors relative to the largest output: what sparse and dense steps aim at, and what is
# warned of.
_SPARSE_TOLERANCE, _DENSE_TOLERANCE, _ACCEPTABLE = 1e-5, 1e-10, 1e-5
# Tuned: the most substeps. Squaring makes dense ones cheap, but their rounding errors add up.
_SPARSE_SUBSTEPS, _DENSE_SUBSTEPS = 64, 2**32
# Derived: expm leaves about ε·cond(E)·‖hE⁻¹A‖ in a slow mode, which this keeps near 1e-8.
_WELL_CONDITIONED = 1e8
# Tuned on the gallery and on hidden Weierstrass forms: the growth of the circle between two tries.
_WIDER, _CIRCLES = 8.0, 6
# Derived: once it is below the first number the error falls, so growth by the second is rounding.
_CONVERGING, _ROUNDING_SHOWS = 1e-3, 8.0
_SERIES = 3e-3  # derived: four terms of the series then leave 1e-13, as cancellation does above it
_LOOK_AHEAD = 16  # inputs, which is more than any index that double precision can hold (tuned)


@dataclass(frozen=True)
class Trajectory:
    """One row for each time. `error` is estimated, relative to the largest output."""

    outputs: Array
    states: Array | None
    error: float = 0.0


@dataclass(frozen=True)
class Integration:
    """One simulation, in the scaling of `pencil`. `start` is the initial state, as one column."""

    pencil: GivenPencil
    times: Array
    u: Array
    start: Array
    keep_states: bool

    def in_discrete_time(self) -> Trajectory:
        """The last input is held, for a noncausal part that looks beyond it."""
        pencil, u = self.pencil, np.pad(self.u, [(0, _LOOK_AHEAD), (0, 0)], mode="edge")
        if has_regular_mass(pencil):
            consistent = by_mass(pencil)
        else:
            consistent = on_circle(pencil, max(1.0, min(pencil.fastest_rate(), _WIDER)))

        def states(x: Array) -> Iterator[Array]:
            for k in range(1, len(self.times)):
                load = pencil.apply_A(x) + dense(pencil.B @ u[k - 1, :, None])
                yield (x := consistent(load, u[k : k + _LOOK_AHEAD]))

        first = consistent(pencil.apply_E(self.start), u[:_LOOK_AHEAD])
        return self._collected(first, states(first))

    def in_continuous_time(self) -> Trajectory:
        size = self.pencil.size
        if (exact := self._by_modes()) is not None:
            return exact
        if size <= DENSE_STATES and (exact := self._by_exponential()) is not None:
            return exact
        first, is_dense = self._first_state(), size <= DENSE_STATES
        ringing = Ringing.find(self.pencil, self.times, self.u, self.start)
        trajectory = self._controlled(first, ringing, is_dense)
        if trajectory.error > _ACCEPTABLE and not is_dense and size <= _DENSE_FALLBACK:
            trajectory = self._by_exponential() or self._controlled(first, ringing, True)
        if not trajectory.error <= _ACCEPTABLE:
            advice = "Use closer times."
            if ringing.error(_SPARSE_SUBSTEPS) > _ACCEPTABLE * np.abs(trajectory.outputs).max():
                frequency = abs(ringing.poles[np.argmax(ringing.amplitudes)])
                advice = (
                    f"A mode at {frequency:.3g} rad/s rings faster than the time steps resolve. "
                    "Use closer times, or reduce the model and simulate the result."
                )
            warn(f"The simulation is accurate to about {trajectory.error:.0e} only. {advice}")
        return trajectory

    def _controlled(self, first: Array, ringing: Ringing, is_dense: bool) -> Trajectory:
        """Double the substeps until two runs agree, and the ringing modes are resolved."""
        tolerance = _DENSE_TOLERANCE if is_dense else _SPARSE_TOLERANCE
        most = _DENSE_SUBSTEPS if is_dense else _SPARSE_SUBSTEPS
        substeps = 2 if is_dense else 1
        previous = self._stepped(first, substeps, is_dense)
        best = replace(previous, error=np.inf)
        while substeps < most:
            peak = np.abs(previous.outputs).max() or 1.0
            needed = ringing.substeps_for(max(tolerance, _ACCEPTABLE / 1000) * peak, most)
            if 2 * substeps < needed <= most:
                substeps = needed // 2
                previous = self._stepped(first, substeps, is_dense)
            substeps *= 2
            run = self._stepped(first, substeps, is_dense)
            change, peak = np.abs(run.outputs - previous.outputs).max(), np.abs(run.outputs).max()
            error = np.nan_to_num(max(change, ringing.error(substeps)) / (peak or 1.0), nan=np.inf)
            if error < best.error:
                best = replace(run, error=error)
            # At a high index, shorter steps magnify rounding, so the error can rise again.
            is_rounding = best.error < _CONVERGING and error > _ROUNDING_SHOWS * best.error
            if change <= tolerance * peak or is_rounding:
                break
            previous = run
        return best

    def _stepped(self, first: Array, substeps: int, is_dense: bool) -> Trajectory:
        pencil = self.pencil
        with np.errstate(over="ignore", invalid="ignore"):
            if is_dense:
                propagator = partial(Propagator.by_radau, pencil, substeps=substeps)
                return self._collected(first, self._propagated(propagator))
            states = sparse_steps(pencil, self.times, self.u, self.start, substeps)
            return self._collected(first, states)

    def _by_modes(self) -> Trajectory | None:
        """For diagonal E and A, each state is integrated by itself. None for other models."""
        pencil, mass = self.pencil, self.pencil.E.diagonal()
        if not (is_diagonal(pencil.E) and is_diagonal(pencil.A) and mass.all()):
            return None
        poles = (pencil.A.diagonal() / mass)[:, None]

        def states(x: Array) -> Iterator[Array]:
            for k, length in enumerate(np.diff(self.times)):
                z, loads = (
                    length * poles,
                    length * dense(pencil.B @ self.u[k : k + 2].T) / mass[:, None],
                )
                # The integrals of exp(z(1 − t)) and of t·exp(z(1 − t)), by a series for a small z.
                is_small = np.abs(z) < _SERIES
                large = np.where(is_small, 1.0, z)
                ramp = np.where(
                    is_small,
                    1 / 2 + z / 6 + z**2 / 24 + z**3 / 120,
                    (np.expm1(large) - large) / large**2,
                )
                held = np.where(is_small, 1 + z * ramp, np.expm1(large) / large)
                yield (x := np.exp(z) * x + held * loads[:, :1] + ramp * np.diff(loads))

        with np.errstate(over="ignore", invalid="ignore"):
            return self._collected(self.start, states(self.start))

    def _by_exponential(self) -> Trajectory | None:
        """None where E is singular, or the model so stiff that its slow modes would be lost."""
        E, (size, m) = self.pencil.E.toarray(), self.pencil.B.shape
        if not (condition := np.linalg.cond(E, 1)) < _WELL_CONDITIONED:
            return None
        both = np.linalg.solve(E, np.hstack([self.pencil.A.toarray(), dense(self.pencil.B)]))
        A, B = np.hsplit(both, [size])
        if condition * np.linalg.norm(A, 1) * np.diff(self.times).max() > _WELL_CONDITIONED:
            return None

        def propagator(length: float) -> Propagator:
            generator = np.eye(size + 2 * m, k=m)
            units = np.abs(length * B).max(axis=0, initial=0) + 1e-300  # of the inputs
            generator[:size] = length * np.hstack([A, B / units, np.zeros((size, m))])
            states, inputs, changes = np.hsplit(la.expm(generator)[:size], [size, size + m])
            return Propagator(states, inputs * units, changes * units)

        return self._collected(self.start, self._propagated(propagator))

    def _propagated(self, propagator: Callable[[float], Propagator]) -> Iterator[Array]:
        x, u, cached = self.start, self.u, lru_cache(maxsize=16)(propagator)
        for k, length in enumerate(np.diff(self.times)):
            yield (x := cached(rounded(length))(x, u[k], u[k + 1] - u[k]))

    def _first_state(self) -> Array:
        """The state just after the first time, when any impulse is over."""
        pencil, (u, later) = self.pencil, self.u[:2]
        inputs = np.array([u, (later - u) / (self.times[1] - self.times[0])])
        if not (self.start.any() or inputs.any()) or has_regular_mass(pencil):
            return self.start
        radius = pencil.fastest_rate() or typical_rate(pencil.E, pencil.A)
        load, best = pencil.apply_E(self.start), (np.inf, self.start)
        state = on_circle(pencil, radius)(load, inputs)
        # The circle must hold every pole. That shows in the agreement with a wider circle.
        for _ in range(_CIRCLES):
            radius *= _WIDER
            wider = on_circle(pencil, radius)(load, inputs)
            scale = np.abs(wider).max() + np.abs(dense(pencil.B @ u)).max() / abs(pencil.A).max()
            change = np.abs(wider - state).max() / (scale or 1.0)
            if change > best[0]:
                break
            best, state = (change, state), wider
            if change <= _ACCEPTABLE / 1000:
                break
        return best[1]

    def _collected(self, first: Array, later: Iterable[Array]) -> Trajectory:
        outputs, states = [], []
        for x in chain([first], later):
            outputs.append(self.pencil.C @ x[:, 0])
            if self.keep_states:
                states.append(x[:, 0])
        return Trajectory(np.array(outputs), np.array(states) if self.keep_states else None)
