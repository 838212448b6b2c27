"""Primal assembly: rows with the same node and DOF become one row."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor.errors import InputError
from sparsemor.system import SecondOrder, System, require_explicit_damping, require_system


def join(*parts: Any) -> System:
    """Superelements and structures, joined at the DOFs that have the same node in their `dofs`.

    Parameters
    ----------
    parts
        Results of method "craig-bampton", also from a file, or second-order systems with `dofs`.
        Scalar points, whose DOF is 0, are never shared.

    Returns
    -------
    System
        With the inputs and the outputs of all parts, in turn. Its first rows are those of the
        nodes, by number. Reduce it again to reduce the coordinates of the interfaces.

    Raises
    ------
    InputError
        If a part has no nodes, or shares none.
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
        if not (counts[own[own < len(shared)]] > 1).any():
            raise InputError(f"Part {k + 1} shares no node with another part.")
    T = sp.eye_array(rows.max() + 1, format="csr")[rows]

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
        feedthrough=la.block_diag(*direct),
        dofs=np.vstack([shared, np.column_stack([points, 0 * points])]), **names,
    )  # fmt: skip


def _structure(part: Any, number: int) -> SecondOrder:
    if isinstance(part, System):
        require_system(part, may_be_complex=True)
        require_explicit_damping(part)
    form = part.mechanical if isinstance(part, System) else getattr(part, "second_order", None)
    if not (isinstance(form, SecondOrder) and part.dofs is not None and part.dofs[:, 1].any()):
        raise InputError(
            f"Part {number + 1} has no nodes. Give a superelement or a second-order system whose "
            "dofs are known, from its files or from System.second_order."
        )
    return form
