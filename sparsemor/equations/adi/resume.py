"""An ADI iteration as the data of a checkpoint, and back.

The state is held in working coordinates. A change to the equilibration or to what is stored here
therefore needs a new checkpoint format version, and a migration.
"""

import logging
from dataclasses import asdict
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.checkpoints.store import Checkpoint
from sparsemor.equations.adi.iterate import Iterate
from sparsemor.equations.adi.iteration import AdiIteration, AdiSettings, Round, projected
from sparsemor.equations.adi.shifts.cyclic import CyclicShifts
from sparsemor.equations.saved_columns import lasting_columns, restored_columns
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.pencils.wrappers.deflated import DeflatedPencil
from sparsemor.pencils.wrappers.without_origin import OriginDeflatedPencil
from sparsemor.solvers.runtime.resources import serial_blas

logger = logging.getLogger(__name__)


class SavedIteration:
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint

    def save(
        self, pencil: Pencil, adi: AdiIteration, cleared: list[complex], notes: dict[str, Any]
    ) -> None:
        kept = pencil.deflation
        sides = [side.state() | lasting_columns(side.Z) for side in adi.sides]
        pairs = zip(sides, adi.static or [], strict=False)
        static = [Lasting(f"{side['name']}:static", X) for side, X in pairs] or None
        self._checkpoint.save({
            "deflation": kept and [kept.left, kept.right, kept.clearance],
            "origin": pencil.origin_shift,
            "cleared": cleared,
            "history": [np.array(adi.shifts, complex), np.array(adi.residuals), adi.rounds],
            "cycle": adi.strategy.cycle,
            "round": adi.round and asdict(adi.round),
            "sides": sides,
            "companions": notes,
            "static": static,
        })  # fmt: skip

    def restore(
        self, problem: Problem, given: list[Array], settings: AdiSettings
    ) -> tuple[Pencil, AdiIteration, list[complex], dict[str, Any]] | None:
        """What `save` was last given, if it was under these settings."""
        pencil = problem.pencil
        options = {
            "shifts": str(settings.shifts),
            "gramians": "smith" if settings.smith else "adi",
            "equations": ["controllability", "observability"][: len(given)],
            "paired columns": settings.paired,
            "unstable poles kept": settings.keep_unstable,
            "structure": pencil.structure,
            "dual": pencil.is_dual,
        }
        if self._checkpoint.version > 1:
            options["scaling"] = problem.coordinates.digest()
        if (state := self._checkpoint.resume(options)) is None:
            return None
        if shift := state.get("origin"):
            pencil = OriginDeflatedPencil(pencil, problem.domain, shift)
        pencil = DeflatedPencil(pencil, *state["deflation"]) if state["deflation"] else pencil
        working, (shifts, residuals, rounds) = continuous(pencil, problem.domain), state["history"]
        adi = AdiIteration(working, settings.paired, projected(working, given), [], None)
        adi.shifts = [p if p.imag else p.real for p in shifts.tolist()]
        adi.residuals, adi.rounds, adi.static = residuals.tolist(), rounds, state.get("static")
        adi.round = state["round"] and Round(**state["round"])
        adi.strategy = CyclicShifts(state["cycle"]) if state["cycle"] else adi.strategy
        for k, saved in enumerate(state["sides"]):
            Z = restored_columns(pencil.size, saved)
            with serial_blas():
                adi.sides.append(Iterate.restored(working, bool(k), Z, saved))
        logger.info("resuming after step %d", len(shifts))
        return pencil, adi, state["cleared"], state["companions"]
