"""A surrogate from the spaces that ADI's solves span, with few shifts and many steps at each.

The iteration is ADI's own, so it saves and resumes as that does. Only the choice of shifts and the
use of the columns differ. Where that does not pay, or ceases to, ADI goes on from the same state.
"""

import logging
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, numerical_rank, singular_triples
from sparsemor.equations.adi.iteration import Round
from sparsemor.equations.dissipation.energy import NoProof
from sparsemor.errors import NumericalError
from sparsemor.reduction.bounds.projected import ProjectedProof
from sparsemor.reduction.model import Model
from sparsemor.reduction.options import Demand
from sparsemor.reduction.standard import StandardModel
from sparsemor.reduction.surrogates.adi import AdiSource
from sparsemor.reduction.surrogates.base import GramianFactors, Surrogate

logger = logging.getLogger(__name__)

#: Up to so many terminals, and from so many states for each, the solves outweigh the rest.
MOST_TERMINALS, LEAST_STATES = 8, 10_000
_MOST_STEPS, _MOST_SHIFTS, _LEAST_RTOL = 60, 6, 1e-10
_STEPS, _STRIDE = 8, 3  # at each shift at first; and at the most, between two looks
_RATE = 5.0
_SPAN = 300.0  # of the poles, that one shift serves


class KrylovSource(AdiSource):
    _projected: ProjectedProof | None = None
    _has_ended = False

    @cached_property
    def _plan(self) -> list[float]:
        return list(self._run.solver.notes.get("plan", []))

    def surrogate(self, demand: Demand) -> Surrogate:
        while self._applies(demand):
            run, adi = self._run, self._run.adi
            if adi.round is None:
                found = None
                with suppress(NumericalError, NoProof, la.LinAlgError):  # as with dependent ports
                    found = self._planned() or self._examined(demand)
                if isinstance(found, Surrogate):
                    return found
                adi.round, self._has_ended = found, found is None
            if adi.round is not None:
                run.advance(adi.round.target, self._notes())
        self._has_ended = True
        return super().surrogate(demand)

    def _applies(self, demand: Demand) -> bool:
        run, shifts = self._run, self._run.adi.shifts
        if (
            self._has_ended
            or run.proof is None
            or run.proof.energy.floor is not None
            or run.inexact
        ):
            return False
        # The identity needs every column to have taken every step.
        is_whole = all(
            side.Z.columns
            == len(shifts) * side.W.shape[1]
            == len(side.events or ()) * side.W.shape[1]
            for side in run.adi.sides
        )
        is_short = len(shifts) <= _MOST_STEPS and len(set(shifts)) <= _MOST_SHIFTS
        is_easy = demand.strictness == 1 and (demand.target.rtol or 1) >= _LEAST_RTOL
        return bool(
            is_whole
            and is_short
            and is_easy
            and run.adi.error
            and not self._problem.domain.discrete
        )

    def _round(self, shift: float, steps: int) -> Round:
        # On a grid, so that rounding errors do not change the run.
        return Round(
            -float(np.exp2(np.round(2 * np.log2(shift)) / 2)), steps, 1e-8, self._run.adi.error
        )

    def _planned(self) -> Round | None:
        """First, shifts that divide the range of the poles evenly. The slowest comes last."""
        adi = self._run.adi
        if not adi.shifts:
            slowest = min(np.abs(side.modes.values).min(initial=np.inf) for side in adi.sides)
            mass, loss = (np.abs(M.diagonal()) for M in adi.pencil.sparse_pair() or ())
            span = max(2 * (loss[mass > 0] / mass[mass > 0]).max() / slowest, 1.0)
            count = int(np.clip(np.ceil(np.log(span) / np.log(_SPAN)), 2, _MOST_SHIFTS - 1))
            self._plan = (slowest * span ** ((np.arange(count) + 0.5) / count))[::-1].tolist()
        steps = len(adi.shifts)
        return (
            self._round(self._plan[steps // _STEPS], _STEPS)
            if steps < _STEPS * len(self._plan)
            else None
        )

    def _notes(self) -> dict[str, Any]:
        return super()._notes() | {"plan": self._plan}

    def _examined(self, demand: Demand) -> Surrogate | Round | None:
        """The surrogate, or the next round; None if ADI is to go on."""
        run, adi = self._run, self._run.adi
        assert run.proof is not None
        self._projected = projected = ProjectedProof.of(run.proof, self._projected)
        if not projected.is_stable:
            return None
        self._hankel_values()
        R, L = (side.gramian_factor() for side in projected.sides)
        hsv = la.svdvals(L.T @ self._hankel @ R)
        need, sizes = demand.proved_error(hsv), np.abs(projected.poles)
        frequencies = np.geomspace(sizes.min() / 10, 1e3 * sizes.max(), 80)
        excess = projected.remainders(1j * frequencies) / (need or 1e-300)
        logger.debug(
            "%d columns: %.1e times too far, at %.1e",
            adi.columns,
            excess.max(),
            frequencies[np.argmax(excess)],
        )
        if excess.max() < 1 and (error := projected.remainder(need / 2)) <= 1.2 * need:
            return self._finished(projected, (R, L), error, demand)
        if (np.abs(projected.poles.imag) > -3 * projected.poles.real).any():
            return None  # resonances need complex shifts
        return self._next_round(frequencies, excess)

    def _next_round(self, frequencies: Array, excess: Array) -> Round:
        """Stay with the shift, unless a new one where the remainder is largest pays for itself."""
        adi, poles = (
            self._run.adi,
            np.abs(self._projected.poles) if self._projected else frequencies,
        )
        current, worst = (
            -adi.shifts[-1].real,
            float(np.clip(frequencies[np.argmax(excess)], poles.min(), poles.max())),
        )
        # The logarithm of the remainder falls by about this much in a step.
        rate = _RATE / max(worst / current, current / worst, 4.0) ** 0.5
        staying, moving = (np.log(2 * excess.max()) / gain for gain in (rate, _RATE / 2))
        if staying < moving + adi.pencil.factor_cost() / sum(side.active for side in adi.sides):
            return self._round(current, int(np.clip(np.ceil(staying), 1, _STRIDE)))
        return self._round(worst, int(np.clip(np.ceil(moving), 1, _STRIDE)))

    def _finished(
        self, projected: ProjectedProof, mixtures: tuple[Array, Array], error: float, demand: Demand
    ) -> Surrogate | None:
        run, (R, L) = self._run, mixtures
        adi, hankel = run.adi, L.T @ self._hankel @ R
        values = la.svdvals(hankel)
        error += projected.rounding(values[0])
        if error > demand.room(values):
            return None
        reference, (report, _) = projected.reference(), run.finish(self._notes())
        Z, Y = (side.Z for side in adi.sides)
        factors = GramianFactors(
            run.solver.pencil, adi.rhs[0], adi.rhs[1].T, Y, Z, hankel, mixtures=(L, R)
        )
        model, hsv = _rebalanced(*factors.balanced(demand))
        return Surrogate(
            model, hsv, error, True, self._problem.domain, run.unstable, list(run.samples),
            report | {"gramians": "krylov"}, improvable=True, reference=reference, gain=run.gain,
            noise=run.noise,
        )  # fmt: skip


def _rebalanced(model: Model, hsv: Array) -> tuple[Model, Array]:
    """The two-sided projection is right to second order, and so then are its own Hankel values."""
    order = model.order
    while not (model.leading(order).poles().real < 0).all():
        order -= 1
    model = model.leading(order)
    R, L = StandardModel.of(model).gramian_factors()
    U, values, Vt = singular_triples(L.T @ R)
    weights = 1 / np.sqrt(values[: numerical_rank(values)])
    left = np.linalg.solve(model.E.T, L @ U[:, : len(weights)] * weights)
    model = model.projected(left, R @ Vt[: len(weights)].T * weights)
    return model, np.sort(np.append(values, hsv[order:]))[::-1]
