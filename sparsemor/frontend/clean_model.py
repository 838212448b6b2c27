"""The front end: from the matrices as they were exported to a model with no boundary rows.

It puts each equation beside its unknown, eliminates velocities where that uncovers boundary rows,
and takes those rows out. It then gives parts in very different units a scale each, or scales the
equations of a second-order model so that it is symmetric. A model in which it finds nothing to
change goes on as it was given.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import MIRROR_ROUNDING, Array, Sparse, is_symmetric, random_block
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel, Terms
from sparsemor.errors import counted, warn
from sparsemor.frontend import boundary_rows
from sparsemor.frontend.boundary_rows import BoundaryRows, Pattern
from sparsemor.frontend.state_map import StateMap
from sparsemor.frontend.substitution import NotRepresentable, Substitution
from sparsemor.frontend.symmetry import skew_part, symmetrising_scales
from sparsemor.frontend.units import part_scales
from sparsemor.frontend.velocities import may_hide_boundary_rows, second_order_form
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.pencils.preprocess.pairing import pair_rows
from sparsemor.pencils.preprocess.scaling import Coordinates, selection
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System

# Tuned on textbook examples: in a first-order model up to this size, each state is the user's own.
_TEXTBOOK = 8


@dataclass(frozen=True)
class Needs:
    """What the job asks of the front end."""

    #: Whether rows that an input drives or an output reads may go, and whether penalties may.
    signals: bool = True
    penalties: bool = True
    #: Whether the response may be improper, as is the flux through a wall beside a heated one.
    may_grow: bool = False
    #: Whether the equations must stand beside their unknowns, even if nothing else changes.
    order: bool = False
    #: Whether a symmetric form is worth scales that round the entries.
    symmetry: bool = False
    #: Whether the model is for a feedback, which acts on initial states too.
    feedback: bool = False
    #: The rows that must stay, as those that a superelement keeps.
    protected: Sequence[int] = ()
    #: The highest frequency of interest.
    top: float = np.inf


@dataclass(frozen=True)
class CleanModel:
    """`system` has the response of `given`, but for the effect of the penalties.

    `model` is the same in affine form, with the terms of the parameters if there are any.
    """

    given: System
    system: System
    model: AffineModel
    substitution: Substitution
    found: Sequence[BoundaryRows]
    #: Between `system` and the model before the substitution, and between that and `given`.
    states: StateMap
    outer: Coordinates = field(default_factory=Coordinates)
    #: The scales of the equations and the unknowns that `model` has after the substitution.
    scales: Coordinates = field(default_factory=Coordinates)

    @property
    def coordinates(self) -> Coordinates:
        """The map from the states and the equations of `system` to the user's."""
        inner = _on_states(self.scales, self.system)
        return self.outer.then(self.states.coordinates()).then(inner)

    def following(self, inputs: Array) -> Array:
        """The part of the user's state that follows these inputs with no delay."""
        return self.outer.lift_right(self.states.following(inputs))

    def displacements(self, own: Array | None) -> Array | None:
        """The user's states that are displacements, from those of `system`."""
        if own is None or (parts := self.states.given.mechanical) is None:
            own = None if own is None else self.states.kept[own]
        else:
            own = np.arange(parts.M.shape[0])
        right = self.outer.right
        return own if own is None or right is None else np.sort(sp.csc_array(right)[:, own].indices)

    @property
    def penalty_step(self) -> str:
        count = counted(self.counts.get("penalty", 0), "state")
        return f"{count} with a penalty taken as a boundary condition"

    @cached_property
    def eliminations(self) -> tuple[Elimination, ...]:
        """In the unknowns of `system`, which for a second-order model are its displacements."""
        penalties = self.substitution.penalties
        return () if penalties is None else (penalties.elimination(self.penalty_step),)

    @property
    def counts(self) -> dict[str, int]:
        return dict(sum((Counter({form.form: len(form.rows)}) for form in self.found), Counter()))

    def described(self, report: dict[str, Any]) -> dict[str, Any]:
        """The report on `system`, as one on the given model."""
        index = report["index"]
        if index is not None:
            index = max([index, *(form.index for form in self.found)])
        return report | {"states": self.given.n, "index": index, "boundary_rows": self.counts}

    def warn_of_dropped_rows(self) -> None:
        if count := self.counts.get("empty"):
            warn(
                f"The pencil sE − A is singular: no equation holds {counted(count, 'unknown')}, as "
                "at a node that no element uses. They have no part in the response, and were left "
                "out."
            )
        if len(rows := np.concatenate([np.zeros(0, int), *(f.unstable for f in self.found)])):
            warn(
                f"{counted(len(rows), 'boundary row')} with an unstable pole and no input left the "
                f"model; the first is row {rows[0] + 1}. They stay zero from rest, but an initial "
                "state could excite them. Check the sign of their diagonal."
            )


def clean_model(
    given: System, needs: Needs, manager: SolverManager, terms: Terms = (), values: Any = ()
) -> CleanModel | None:
    """None if the given model is clean. `values` are typical ones of the parameters."""
    if given._operators or given._rows or (given.mechanical is None and given.n <= _TEXTBOOK):
        return None
    form = None
    if not terms and may_hide_boundary_rows(given):
        form = second_order_form(given, reorders=False) or second_order_form(given)
    if form is not None:
        parts, embedding = form
        system = replace(parts, feedthrough=given.D).system(**given.names)
        if (
            clean := _cleaned(system, AffineModel.of(system), (), needs, manager)
        ) is not None and clean.found:
            return replace(clean, given=given, outer=embedding.coordinates().then(clean.outer))
    return _cleaned(given, AffineModel.of(given, terms), values, needs, manager)


def _cleaned(
    given: System, model: AffineModel, values: Any, needs: Needs, manager: SolverManager
) -> CleanModel | None:
    if (order := _row_order(model)) is not None:
        model = model.changed(order)
    pattern = Pattern(model, np.array(values), np.array(needs.protected, dtype=int))
    found, substitution = _without_boundary_rows(pattern, given, needs, manager)
    scales = _scales(substitution, given, pattern.values, needs, order is not None, manager)
    if not found and scales is None and (order is None or not needs.order):
        return None
    system = unscaled = (clean := substitution.model).system(given, len(values))[0]
    if scales is not None:
        system = (clean := clean.changed(scales.left, scales.right)).system(given, len(values))[0]
    paired = given if order is None else model.system(given, len(values))[0]
    empty = np.concatenate([np.zeros(0, int), *(f.rows for f in found if f.form == "empty")])
    states, outer = StateMap.of(paired, unscaled, substitution, empty), Coordinates(order)
    return CleanModel(
        given,
        system,
        clean,
        substitution,
        found,
        states,
        _on_states(outer, given),
        scales or Coordinates(),
    )


def _scales(
    substitution: Substitution,
    given: System,
    values: Array,
    needs: Needs,
    is_permuted: bool,
    manager: SolverManager,
) -> Coordinates | None:
    """Those of the parts, or else those that show the symmetry of a second-order model."""
    model = substitution.model
    if substitution.penalties or model.constraints or given.is_complex or given.dt is not None:
        return None
    may_differ = needs.signals and not needs.symmetry
    if may_differ and (sizes := part_scales(model, values, needs.top, manager)) is not None:
        return Coordinates(*(sp.diags_array(d, format="csr") for d in (1 / sizes, sizes)))
    rows = _row_scales(model, needs.symmetry, is_permuted) if given.mechanical else None
    return None if rows is None else Coordinates(rows)


def _row_order(model: AffineModel) -> Sparse | None:
    """A permutation that puts the equations beside their unknowns, if they are not there."""
    mass = sp.csr_array(sum(abs(X) for X in model.T.terms(model.T.degree).values()))
    if model.constraints or mass.diagonal()[np.diff(mass.indptr) > 0].all():
        return None
    order = pair_rows(mass, sp.csr_array(sum(map(abs, model.T.terms(0).values()))), False)[0]
    return selection(model.size, order)


def _without_boundary_rows(
    pattern: Pattern, given: System, needs: Needs, manager: SolverManager
) -> tuple[list[BoundaryRows], Substitution]:
    """Rows with a signal stay in the model if no system can hold it without them."""
    model = pattern.model
    has_signals = needs.signals and not (given.mechanical and given.mechanical.damping_ratio)
    forms = [
        boundary_rows.empty_rows(pattern),
        boundary_rows.algebraic_rows(pattern, driven=False),
        boundary_rows.multipliers(pattern, with_signals=False),
        boundary_rows.dynamic_rows(pattern, Domain(given.dt), needs.feedback),
    ]
    choices = [forms]
    if has_signals:
        driven = boundary_rows.algebraic_rows(pattern, driven=True)
        choices.append([*forms, driven, boundary_rows.multipliers(pattern, with_signals=True)])
    if has_signals and needs.penalties and given.dt is None and not model.constraints:
        choices.append([*choices[-1], boundary_rows.penalty_rows(pattern)])
    tried = 0
    for choice in reversed(choices):
        found = [form for form in choice if form.rows.size]
        rows = np.concatenate([np.zeros(0, int), *(form.rows for form in found)])
        if len(found) != tried and 0 < len(rows) == len(np.unique(rows)) < model.size:
            with suppress(NotRepresentable):
                return found, Substitution.of(model, found, manager, needs.may_grow)
        tried = len(found)
    return [], Substitution(model, np.arange(model.size), sp.csr_array(pattern.B.shape), None)


def _row_scales(model: AffineModel, may_round: bool, is_permuted: bool) -> Sparse | None:
    """Scales that make every term symmetric with positive masses; None if none are needed or found.

    Unless `may_round`, they must be powers of two.
    """
    K, M = (sp.csr_array(sum(model.T.terms(power).values())) for power in (0, 2))
    x = random_block(model.size, 1)
    is_given_so = (np.abs(K @ x - K.T @ x) <= 100 * MIRROR_ROUNDING * (abs(K) @ np.abs(x))).all()
    if is_given_so and not is_permuted and (M.diagonal() >= 0).all():
        return None
    scales = symmetrising_scales(K, M)
    if not may_round:
        scales = np.sign(scales) * np.exp2(np.round(np.log2(np.abs(scales))))
    rows = sp.diags_array(scales, format="csr")
    if (scales == 1).all() and not is_permuted:
        return None
    terms = (sp.csr_array(rows @ X) for X in model.T.matrices)
    is_found = all(skew_part(X) is not None if may_round else is_symmetric(X) for X in terms)
    return rows if is_found else None


def _on_states(change: Coordinates, system: System) -> Coordinates:
    """A change of T, as one of the first-order form. Its rows q′ = v keep their unit entries."""
    if change.left is None or system.mechanical is None:
        return change
    size = change.left.shape[0]
    identity, rest = sp.eye_array(size), sp.eye_array(system.n - 2 * size)
    if change.right is None:
        return Coordinates(sp.block_diag([identity, change.left, rest], format="csr"))
    left, right = [change.right.power(-1.0), change.left, rest], [change.right, change.right, rest]
    return Coordinates(sp.block_diag(left, format="csr"), sp.block_diag(right, format="csr"))
