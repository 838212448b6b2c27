"""Sparse bases of both null spaces of a sparse matrix, such as one vector for each floating group.

Inverse iteration gives a few random null vectors. Where they are not zero, the matrix falls into
small connected parts, and within each part they span its null space. In a large part, vectors
with no entry in common still show: the rows of the random ones are parallel on each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import EPS, Array, Sparse, random_block, row_maxima
from sparsemor.errors import NumericalError
from sparsemor.pencils.preprocess.pairing import filled, positive
from sparsemor.pencils.preprocess.scaling import (
    CANCELLED,
    ROUNDED_FORM,
    Coordinates,
    Mixing,
    selection,
)
from sparsemor.solvers import definite
from sparsemor.solvers.backends.superlu import SuperLU
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager

_LIFT, _NOISE, _HEAVY = 1e-12, 1e-9, 1e-4  # beside entries of size one (tuned)
_WIDTHS = (3, 12, 48)  # tuned: a part with more null vectors than the last is not sparse
# Tuned: the most operations of a factorisation that only looks for null vectors.
_AFFORDABLE = 3e10

#: One step of inverse iteration, on left null vectors above right ones.
Step = Callable[[Array], Array]


@dataclass(frozen=True)
class Exposure:
    """In these `coordinates`, the null spaces are the `rows` and `columns` that are marked."""

    coordinates: Coordinates
    rows: Array
    columns: Array

    def without(self, matrix: Sparse) -> Sparse:
        rows, columns = (sp.diags_array(1.0 * ~mask) for mask in (self.rows, self.columns))
        return sp.csr_array(rows @ matrix @ columns).sorted_indices()


class _Basis(NamedTuple):
    """Each vector is 1 at its pivot, and 0 at the others."""

    vectors: Sparse
    pivots: Array
    mixing: Mixing


def expose(matrix: Sparse, manager: SolverManager) -> Exposure | None:
    """For the null vectors beyond zero rows and columns; None if there are none that are sparse."""
    rows, columns = map(np.flatnonzero, filled(matrix))
    if not matrix.nnz:
        return None
    core, scales = _equilibrated(matrix[rows][:, columns])
    try:
        step = _semidefinite_step(core, manager) or _general_step(core, manager)
        found = None if step is None else _bases(step, core)
    except NumericalError:
        return None
    if found is None or not any(len(basis.pivots) for basis in found):
        return None
    size, changes, masks = matrix.shape[0], [], []
    for (basis, pivots, _), scale, places in zip(found, scales, (rows, columns), strict=True):
        masks.append(np.isin(np.arange(size), places[pivots]))
        null = sp.diags_array(scale) @ basis @ sp.diags_array(1 / scale[pivots])
        spread = selection(size, places) @ null @ selection(size, places[pivots]).T
        changes.append(sp.csr_array(sp.diags_array(1.0 * ~masks[-1]) + spread))
    mixing = max(basis.mixing for basis in found)
    left, right = (basis.vectors for basis in found)
    form, terms = left.T @ core @ right, abs(left).T @ abs(core) @ abs(right)
    is_exact = not ((abs(form) - ROUNDED_FORM * terms).data > 0).any()
    decisions = () if is_exact else ("a nearly singular block of E or A taken as singular",)
    return Exposure(Coordinates(changes[0], changes[1], mixing, decisions), *masks)


def _general_step(core: Sparse, manager: SolverManager) -> Step | None:
    # Its eigenvalues are ± the singular values, so no condition number is squared.
    joined = sp.block_array([[None, core], [core.T, None]], format="csr")
    lift = sp.diags_array(np.repeat([_LIFT, -_LIFT], core.shape))
    family = MatrixFamily([joined + lift])
    if family.predicted_fill()[1] > _AFFORDABLE:
        return None
    solver = manager.prepare(family, "probe")
    solver.use(SuperLU, "its pivots are never perturbed")
    factor = solver.factor()
    return lambda Z: Z - factor.solve(joined @ Z)


def _semidefinite_step(core: Sparse, manager: SolverManager) -> Step | None:
    """A capacitance or a conductance matrix has a Cholesky factor, which is far cheaper."""
    if core.shape[0] != core.shape[1] or (core != core.T).nnz:
        return None
    signed = core * np.sign(core.diagonal()[0])
    if (signed.diagonal() <= 0).any():
        return None
    factor = definite.cholesky(manager, signed + _LIFT * sp.eye_array(core.shape[0]))
    if factor is None:
        return None
    return lambda Z: Z - np.vstack([factor.solve(signed @ half) for half in np.vsplit(Z, 2)])


def _equilibrated(matrix: Sparse) -> tuple[Sparse, list[Array]]:
    scales = [np.ones(length) for length in matrix.shape]
    for _ in range(12):
        sizes = row_maxima(matrix), row_maxima(sp.csr_array(matrix.T))
        steps = [np.ldexp(1.0, -(np.frexp(size)[1] // 2)) for size in sizes]
        matrix = sp.csr_array(sp.diags_array(steps[0]) @ matrix @ sp.diags_array(steps[1]))
        scales = [scale * step for scale, step in zip(scales, steps, strict=True)]
        if all((step == 1).all() for step in steps):
            break
    return matrix, scales


def _bases(step: Step, core: Sparse) -> list[_Basis] | None:
    for width in _WIDTHS:
        Z = random_block(sum(core.shape), width)
        for _ in range(4):
            Z = step(Z)
        sides = zip((sp.csr_array(core.T), core), np.vsplit(Z, [core.shape[0]]), strict=True)
        tries = (
            _sparse_basis(*side) or (width > _WIDTHS[0] and _disjoint(*side)) for side in sides
        )
        found = [basis for basis in tries if basis]
        if len(found) == 2:
            return found
    return None


def _sparse_basis(matrix: Sparse, Z: Array) -> _Basis | None:
    """Gauss–Jordan elimination on random null vectors, in all parts at once."""
    support = np.flatnonzero(np.abs(Z).max(axis=1) > _NOISE)
    Z, links, size = Z[support], matrix[:, support], len(Z)
    if not support.size:
        return _Basis(sp.csr_array((size, 0)), support, Mixing.EXACT)
    graph = sp.block_array([[None, links.T], [links, None]])
    parts = np.unique(connected_components(graph)[1][: len(support)], return_inverse=True)[1]
    by_part = np.argsort(parts, kind="stable")
    starts, chosen = np.flatnonzero(np.diff(parts[by_part], prepend=-1)), []
    for j in range(Z.shape[1]):
        sizes = np.abs(Z[:, j])
        largest = np.maximum.reduceat(sizes[by_part], starts)
        if not (alive := largest > _NOISE).any():
            break
        # The first entry that is large enough, so that both sides of a symmetric matrix agree.
        fit = np.where(sizes >= 1e-3 * largest[parts], np.arange(len(Z)), len(Z))
        pivots = np.minimum.reduceat(fit[by_part], starts)
        column = Z[:, j] / positive(np.abs(Z[pivots, j]))[parts] * np.sign(Z[pivots, j])[parts]
        Z -= (column * alive[parts])[:, None] * Z[pivots][parts]
        Z[:, j] = column * alive[parts]
        chosen.append(pivots[alive])
    else:
        return None
    blocks = []
    for j, pivots in enumerate(chosen):
        members = np.flatnonzero(np.abs(Z[:, j]) > _NOISE)
        places = support[members], np.searchsorted(parts[pivots], parts[members])
        blocks.append(sp.csr_array((Z[members, j], places), shape=(size, len(pivots))))
    basis = _exact(matrix, sp.hstack(blocks, format="csr"))
    return None if basis is None else _Basis(basis, support[np.concatenate(chosen)], Mixing.EXACT)


def _disjoint(matrix: Sparse, Z: Array) -> _Basis | None:
    norms = np.linalg.norm(Z, axis=1)
    units, heavy = Z / positive(norms)[:, None], np.flatnonzero(norms > _HEAVY)
    heavy = heavy[np.argsort(np.abs(units[heavy, 0]))]
    cosines = np.abs(np.vecdot(units[heavy[1:]], units[heavy[:-1]]))
    groups = np.append(0, np.cumsum(cosines < 1 - 1e-12))
    ranked = np.lexsort((-norms[heavy], groups))
    pivots = heavy[ranked[np.flatnonzero(np.diff(groups[ranked], prepend=-1))]]
    # The tail of a decaying vector is mostly rounding, and goes to the nearest direction.
    light = np.flatnonzero((norms > EPS) & (norms <= _HEAVY))
    directions = np.vstack([units[pivots], -units[pivots]])
    from scipy.spatial import KDTree  # few models get here, and it is slow to load

    distances, nearest = KDTree(directions).query(units[light], distance_upper_bound=0.2)
    rows = np.append(heavy, light[np.isfinite(distances)])
    groups = np.append(groups, nearest[np.isfinite(distances)] % len(pivots))
    values = np.vecdot(Z[rows], units[pivots][groups]) / norms[pivots][groups]
    basis = sp.csr_array((values, (rows, groups)), shape=(len(Z), len(pivots)))
    return _Basis(basis, pivots, Mixing.CUT) if abs(matrix @ basis).max() <= CANCELLED else None


def _exact(matrix: Sparse, basis: Sparse) -> Sparse | None:
    """A circuit's null vectors hold ±1, and powers of two once it is scaled."""
    powers = np.sign(basis.data) * np.exp2(np.round(np.log2(np.abs(basis.data))))
    snapped = basis.copy()
    snapped.data = np.where(np.abs(basis.data / powers - 1) < _NOISE, powers, basis.data)
    for candidate in (snapped, basis):
        if (abs(matrix @ candidate) - CANCELLED * (abs(matrix) @ abs(candidate))).max() <= 0:
            return candidate
    return None
