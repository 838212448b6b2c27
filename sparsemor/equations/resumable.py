"""An ADI iteration that saves itself before each factorisation, and resumes where it stopped.

The state is held in working coordinates. A change to the equilibration or to what is stored here
therefore needs a new checkpoint format version, and a migration.
"""

import itertools
import logging
import secrets
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from sparsemor import stopping
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.checkpoints.store import Checkpoint
from sparsemor.equations.adi import AdiHistory, AdiIteration, AdiSettings, Round
from sparsemor.equations.iterate import Iterate
from sparsemor.equations.shifts.adaptive import AdaptiveShifts
from sparsemor.equations.shifts.cyclic import CyclicShifts
from sparsemor.equations.tall import TallFactor
from sparsemor.pencils.deflated import DeflatedPencil
from sparsemor.pencils.problem import Problem
from sparsemor.solvers.resources import serial_blas

logger = logging.getLogger(__name__)


class ResumableIteration(AdiIteration):
    """Without a checkpoint it is the plain iteration.

    Callers add their own state through `companions`, and find it again in `restored`.
    """

    def __init__(
        self,
        problem: Problem,
        rhs: list[tuple[Any, bool]],
        settings: AdiSettings,
        checkpoint: Checkpoint | None,
    ) -> None:
        super().__init__(problem.pencil, problem.domain, rhs, problem.manager, settings)
        self._checkpoint, self._coordinates = checkpoint, problem.coordinates
        self.companions: dict[str, Callable[[], Any]] = {}
        self.restored: dict[str, Any] = {}
        self.resumed_steps = 0
        # For each side: the factor that was saved, its name in the checkpoint, and the cuts.
        self._saved: dict[int, tuple[TallFactor, str, list[int]]] = {}

    def begin(self) -> None:
        """Start, or take up the saved state. Call `finish_round` next."""
        settings = self.settings
        options = {
            "shifts": str(settings.shifts),
            "gramians": "smith" if settings.smith else "adi",
            "equations": [["controllability", "observability"][t] for _, t in self.rhs],
            "paired columns": settings.paired,
            "unstable poles kept": settings.keep_unstable,
            "structure": self.pencil.structure,
            "dual": self.pencil.untransposed is not self.pencil,
        }
        if self._checkpoint is not None and self._checkpoint.version > 1:
            options["scaling"] = self._coordinates.digest()
        state = None if self._checkpoint is None else self._checkpoint.resume(options)
        if state is None:
            self.start()
        else:
            self._restore(state)

    def advance(self, target: float) -> None:
        with stopping.deferred(self._checkpoint is not None):
            super().advance(target)
            if stopping.requested():
                self.save()

    def finish_round(self) -> None:
        """Take the steps that were planned when the state was saved."""
        if self.round is not None:
            self.advance(self.round.target)

    def before_factorisation(self) -> None:
        self.save()

    def should_pause(self) -> bool:
        return self._checkpoint is not None and stopping.requested()

    def save(self) -> None:
        if self._checkpoint is None:
            return
        pencil, history = self.pencil, self.history
        deflation = None
        if isinstance(pencil, DeflatedPencil):
            deflation = [pencil.left, pencil.right, pencil.clearance]
        steps = [np.array(history.shifts, complex), np.array(history.residuals), history.rounds]
        state = {
            "deflation": deflation,
            "cleared": self.cleared,
            "history": steps,
            "cycle": self.strategy.shifts if isinstance(self.strategy, CyclicShifts) else None,
            "round": None if self.round is None else asdict(self.round),
            "sides": [side.state() | self._columns(k, side.Z) for k, side in enumerate(self.sides)],
            "companions": self.restored | {name: get() for name, get in self.companions.items()},
        }
        self._checkpoint.save(state)

    def _columns(self, side: int, Z: TallFactor) -> dict[str, Any]:
        """Columns never change, so each save adds only the new ones; compression makes a new Z."""
        if side not in self._saved or self._saved[side][0] is not Z:
            self._saved[side] = (Z, secrets.token_hex(6), [0])
        _, name, cuts = self._saved[side]
        cuts += [where.stop for where, _ in Z.blocks(cuts[-1])]
        blocks = [
            Lasting(f"{name}:{a}", next(Z.blocks(a, b - a))[1]) for a, b in itertools.pairwise(cuts)
        ]
        return {"name": name, "Z": blocks}

    def _restore(self, state: dict[str, Any]) -> None:
        if state["deflation"] is not None:
            self.pencil = DeflatedPencil(self.pencil, *state["deflation"])
        shifts, residuals, rounds = state["history"]
        self.history = AdiHistory(
            [p if p.imag else p.real for p in shifts.tolist()], residuals.tolist(), rounds
        )
        self.cleared, self.restored = state["cleared"], state["companions"]
        self.strategy = AdaptiveShifts() if state["cycle"] is None else CyclicShifts(state["cycle"])
        self.round = None if state["round"] is None else Round(**state["round"])
        with serial_blas():
            for k, (saved, (_, transposed)) in enumerate(
                zip(state["sides"], self.rhs, strict=True)
            ):
                Z, cuts = TallFactor(self.pencil.size), [0]
                while saved["Z"]:  # each block is freed as soon as it is copied
                    Z.append(saved["Z"].pop(0))
                    cuts.append(Z.columns)
                self._saved[k] = (Z, saved["name"], cuts)
                self.sides.append(Iterate.restored(self.working, transposed, Z, saved))
        self.resumed_steps = len(shifts)
        logger.info("resuming after step %d", self.resumed_steps)
