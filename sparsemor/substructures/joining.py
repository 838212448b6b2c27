"""Primal assembly: rows with the same node and DOF become one row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError, warn
from sparsemor.system import (
    SecondOrder,
    System,
    require_explicit_damping,
    require_system,
    row_positions,
)

_COINCIDENT = 1e-5  # of the largest coordinate (tuned to exports with six digits)


def join(*parts: Any) -> System:
    """Superelements and structures, joined at the DOFs that have the same node in their `dofs`.

    Parameters
    ----------
    parts
        Results of method "craig-bampton", also from a file, or second-order systems with `dofs`.
        Scalar points, whose DOF is 0, are never shared. If a shared node has different
        coordinates in two parts, or DOFs that only one has, a warning says so.

    Returns
    -------
    System
        With the inputs and the outputs of all parts, in turn. Its first rows are those of the
        nodes, by number. Reduce it again to reduce the coordinates of the interfaces.

    Raises
    ------
    InputError
        If a part has no nodes, or if the parts do not make one body.
    """
    if len(parts) < 2:
        raise InputError("Give two parts or more to join, each as an argument of its own.")
    forms = [_structure(part, k) for k, part in enumerate(parts)]
    sizes = [form.M.shape[0] for form in forms]
    labels = np.vstack([
        np.pad(part.dofs, [(0, size - len(part.dofs)), (0, 0)])
        for part, size in zip(parts, sizes, strict=True)
    ])  # fmt: skip
    is_nodal = labels[:, 1] > 0
    shared, places, counts = np.unique(
        labels[is_nodal], axis=0, return_inverse=True, return_counts=True
    )
    rows = len(shared) + np.cumsum(~is_nodal) - 1
    rows[is_nodal] = places.ravel()
    for k, own in enumerate(np.split(rows, np.cumsum(sizes)[:-1])):
        if len(np.unique(own)) < len(own):
            raise InputError(f"Part {k + 1} has several rows for one DOF of a node.")
    T = sp.eye_array(rows.max() + 1, format="csr")[rows]
    owned = sp.block_diag([np.ones((1, size)) for size in sizes]) @ T
    if (bodies := connected_components(owned @ owned.T)[1]).any():
        other = bodies.argmax() + 1
        raise InputError(
            f"Part {other} shares no node with part 1, and no chain of joined parts leads from "
            f"part 1 to part {other}. Check the node numbers of the interfaces."
        )
    known = [row_positions(part) if isinstance(part, System) else part.positions for part in parts]
    _check_nodes(parts, known, shared, counts)

    def together(name: str) -> Any:
        blocks = [getattr(form, name) for form in forms]
        if all(X is None for X in blocks):
            return None
        heights = [form.Cp.shape[0] * (name != "G") for form in forms]
        shapes = zip(heights, sizes, strict=True)
        pairs = zip(blocks, shapes, strict=True)
        return sp.block_diag([sp.csr_array(shape if X is None else X) for X, shape in pairs])

    models = [getattr(part, "model", part) for part in parts]
    names = {
        key: [name for model in models for name in model.names[key]]
        for key in models[0].names
        if all(model.names[key] for model in models)
    }
    points = shared[:, 0].max() + 1 + np.arange(T.shape[1] - len(shared))
    M, D, K = (T.T @ together(name) @ T for name in "MDK")
    Cp, Cv, Ca, G = (X if X is None else X @ T for X in map(together, ("Cp", "Cv", "Ca", "G")))
    direct = [
        np.zeros(model.D.shape) if form.feedthrough is None else form.feedthrough
        for form, model in zip(forms, models, strict=True)
    ]
    return System.second_order(
        M, D, K, T.T @ together("B"), Cp,
        velocity_output=Cv, acceleration_output=Ca, constraints=G,
        feedthrough=la.block_diag(*direct), coordinates=_coordinates(known, sizes, rows),
        dofs=np.vstack([shared, np.column_stack([points, 0 * points])]), **names,
    )  # fmt: skip


def _coordinates(known: list[Array | None], sizes: list[int], rows: Array) -> Array | None:
    """One position for each joined row, if all parts have them. A scalar point lies at zero."""
    given = [own for own in known if own is not None]
    if len(given) < len(known) or len({own.shape[1] for own in given}) > 1:
        return None
    pairs = zip(given, sizes, strict=True)
    stacked = np.vstack([np.pad(own, [(0, size - len(own)), (0, 0)]) for own, size in pairs])
    return np.asarray(stacked[np.unique(rows, return_index=True)[1]])


def _check_nodes(
    parts: Sequence[Any], known: list[Array | None], shared: Array, counts: Array
) -> None:
    """Each part must mean the same by a node that it shares."""
    joints = shared[counts > 1, 0]
    lone = shared[(counts == 1) & np.isin(shared[:, 0], joints)]
    if (higher := lone[lone[:, 1] > 6]).size:
        raise InputError(f"The interfaces with the node {higher[0, 0]} differ in their degree.")
    if lone.size:
        warn(f"Only one part has DOF {lone[0, 1]} of node {lone[0, 0]}, so it is not joined.")
    seen: dict[int, Array] = {}
    size = max((np.abs(own).max() for own in known if own is not None), default=0.0)
    for part, positions in zip(parts, known, strict=True):
        if positions is None:
            continue
        for row in np.flatnonzero(np.isin(part.dofs[:, 0], joints) & (part.dofs[:, 1] > 0)):
            node, position = part.dofs[row, 0], np.pad(positions[row], (0, 3))[:3]
            if np.abs(seen.setdefault(node, position) - position).max() > _COINCIDENT * size:
                warn(
                    f"Node {node} is at {seen[node].tolist()} in one part and at "
                    f"{position.tolist()} in another, and is joined all the same. Check the "
                    "numbers of the nodes, and the position of each interface."
                )
                return


def _structure(part: Any, number: int) -> SecondOrder:
    if isinstance(part, System):
        require_system(part, may_be_complex=True)
        require_explicit_damping(part)
    form = part.mechanical if isinstance(part, System) else getattr(part, "second_order", None)
    if not (isinstance(form, SecondOrder) and part.dofs is not None and part.dofs[:, 1].any()):
        raise InputError(
            f"Part {number + 1} has no nodes. Give a superelement, which load_result reads from a "
            "file, or a second-order system with dofs."
        )
    return form
