"""From the rows of CalculiX's matrices to the degrees of freedom of its deck.

CalculiX expands each node of a beam or a shell into several nodes of a solid, and names all their
rows after it. The rows of the deck's own nodes come first. Rows are along the global axes, also at
a node with a *TRANSFORM, and a constraint eliminates one of the rows that it involves.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor.io.formats.calculix_deck import TEMPERATURE, Deck
from sparsemor.io.numbering import SUPPORTED, NodalDofs

# For each number of solid nodes: how CalculiX shares a load among them, and how it averages their
# displacements. The end of a quadratic beam counts only the corners of its section.
_SHARES = {
    2: [[1 / 2] * 2] * 2,
    3: [[-1 / 2, 2, -1 / 2], [1 / 6, 2 / 3, 1 / 6]],
    4: [[1 / 4] * 4] * 2,
    8: [[1 / 4] * 4 + [0] * 4] * 2,
}
_TIED_OTHERWISE = (
    "CalculiX ties this corner of a quadratic shell in one way to a spring, a solid or a "
    "turned support, and in another to a load. Take the middle of a side"
)
_ELIMINATED = (
    "a constraint has eliminated one of the rows that it is made of. Take a neighbouring node"
)


@dataclass(frozen=True)
class _Combination:
    """A degree of freedom, with the weights of some rows in its load and in its displacement."""

    rows: list[int]
    weights: Array

    @classmethod
    def of(cls, rows: list[int], weights: list[list[float]] | None = None) -> "_Combination":
        return cls(rows, np.ones((2, 1)) if weights is None else np.array(weights))


#: For each DOF of a node, its combination of rows, or why it has none.
_Node = dict[int, _Combination | str]


def nodal_dofs(mapping: Array, deck: Deck) -> NodalDofs | None:
    """None if each row is the degree of freedom that the mapping says."""
    special = {*deck.expanded, *deck.axes, *deck.plane_nodes}
    if not (is_special := np.isin(mapping[:, 0], list(special))).any():
        return None
    rows: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row in np.flatnonzero(is_special).tolist():
        rows[int(mapping[row, 0])][int(mapping[row, 1])].append(row)
    expanded = np.flatnonzero(np.isin(mapping[:, 0], list(deck.expanded)))
    falls = np.flatnonzero(np.diff(mapping[expanded, 0]) < 0)
    first_solid = int(expanded[falls[0] + 1]) if falls.size else 0
    found: dict[tuple[int, int], _Combination | str] = {}
    for node, own in rows.items():
        dofs: _Node = {dof: _Combination.of(places[:1]) for dof, places in own.items()}
        if node in deck.expanded:
            # With no fall in the mapping, the first node may or may not have rows of its own.
            is_unclear = deck.has_connections and not falls.size and node == mapping[expanded[0], 0]
            dofs = _of_expanded(node, own, deck, None if is_unclear else first_solid)
        if node in deck.plane_nodes and 3 in dofs:
            dofs[3] = "a plane element has no displacement out of its plane"
        if node in deck.axes and TEMPERATURE not in own:
            dofs = _along_axes(dofs, node, deck)
        found |= {(node, dof): combination for dof, combination in dofs.items()}
    return _collected(mapping, np.flatnonzero(~is_special), found)


def _of_expanded(
    node: int, rows: dict[int, list[int]], deck: Deck, first_solid: int | None
) -> _Node:
    count, held = deck.expanded[node], deck.supports[node]
    is_local, is_clamped = node in deck.axes, not held.isdisjoint((4, 5, 6))
    counts = {len(own) for dof, own in rows.items() if is_local or dof not in held}
    # At a fold or a junction the solid nodes move as a rigid body, and the node keeps its rows.
    is_knot = counts == {1} and not is_clamped and not (is_local and held)
    dofs: _Node = {}
    for dof, own in rows.items():
        if dof in held and not is_local:
            dofs[dof] = SUPPORTED
        elif is_knot:
            dofs[dof] = _Combination.of(own)
        elif first_solid is None:
            dofs[dof] = "the files do not show which of its rows is its own. Take another node"
        elif own[0] < first_solid and len(own) == count == 3:  # its own, the middle and an outer
            tied = _Combination.of(own[:2], [[1, 0], [-1 / 3, 4 / 3]])
            is_unclear = deck.has_other_elements or (is_local and held)
            dofs[dof] = _TIED_OTHERWISE if is_unclear else tied
        elif own[0] < first_solid:
            dofs[dof] = _Combination.of(own[:1])
        elif len(own) == count or (count == 8 and is_clamped and len(own) == 4):
            dofs[dof] = _Combination.of(own, _SHARES[len(own)])
        else:
            dofs[dof] = _ELIMINATED
    return dofs


def _along_axes(dofs: _Node, node: int, deck: Deck) -> _Node:
    """A support along a local axis gives a global displacement that has no row."""
    size = 2 if node in deck.plane_nodes else 3
    axes = deck.axes[node][:size, :size]
    held = [dof - 1 for dof in deck.supports[node] if dof <= size]
    known = {dof - 1: own for dof, own in dofs.items() if dof <= size and not isinstance(own, str)}
    equations = np.vstack([np.eye(size)[list(known)], axes[held]])
    obstacle = None
    if not np.isfinite(axes).all():
        obstacle = "the node lies on the axis of its *TRANSFORM"
    elif len(equations) != size or np.linalg.matrix_rank(equations) < size:
        obstacle = _ELIMINATED
    if obstacle is not None:
        return dict.fromkeys(range(1, size + 1), obstacle)
    mixture = axes @ np.linalg.inv(equations)[:, : len(known)]
    rows = [row for own in known.values() for row in own.rows]
    local: _Node = {}
    for k, factors in enumerate(mixture):
        parts = [x * own.weights for x, own in zip(factors, known.values(), strict=True)]
        local[k + 1] = SUPPORTED if k in held else _Combination(rows, np.hstack(parts))
    return local


def _collected(
    mapping: Array, plain: Array, found: dict[tuple[int, int], _Combination | str]
) -> NodalDofs:
    usable = {pair: own for pair, own in found.items() if not isinstance(own, str)}
    dofs = np.vstack([mapping[plain], np.reshape(list(usable), (-1, 2))]).astype(np.int64)
    lengths = [1] * len(plain) + [len(own.rows) for own in usable.values()]
    columns = np.concatenate([plain, *(own.rows for own in usable.values())])
    weights = np.hstack([np.ones((2, len(plain))), *(own.weights for own in usable.values())])
    order, pointers = np.lexsort(dofs.T[::-1]), np.append(0, np.cumsum(lengths))

    def matrix(values: Array) -> Sparse:
        return sp.csr_array((values, columns, pointers), (len(dofs), len(mapping)))[order]

    obstacles = {pair: cause for pair, cause in found.items() if isinstance(cause, str)}
    return NodalDofs(dofs[order], matrix(weights[0]), matrix(weights[1]), obstacles)
