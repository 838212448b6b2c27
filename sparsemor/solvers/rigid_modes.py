"""The rigid-body modes of a solid, which the coarse grids of multigrid must hold."""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array, Matrix
from sparsemor._util.distributed import DistributedMatrix
from sparsemor._util.rows import Rows, rows_of

_STRAIN_FREE = 1e-5  # derived: a translation leaves this much of a diagonal entry at seven digits


@dataclass(frozen=True)
class RigidModes:
    """One column for each mode. Each `width` adjacent rows belong to one node."""

    vectors: Array
    width: int

    @classmethod
    def of(
        cls, stiffness: Matrix, coordinates: Array | None, axes: Array | None = None
    ) -> "RigidModes | None":
        """From coordinates, or a PETSc matrix's near null space, or else translations alone.

        A scalar field has none. Coordinates for each row need the `axes` of the rows too.
        """
        rows = rows_of(stiffness)
        if coordinates is not None and axes is not None and coordinates.shape == (rows.size, 3):
            return cls(_motions(rows, np.eye(3)[axes % 3], coordinates), 1)
        if coordinates is not None:
            width = rows.size // len(coordinates) if rows.comm is None else coordinates.shape[1]
            nodes = np.arange(rows.own.start, rows.own.stop) // width - rows.own.start // width
            modes = _motions(rows, _translations(rows, width), coordinates[nodes])
            return cls(modes, width) if width > 1 else None
        if isinstance(stiffness, DistributedMatrix) and (space := stiffness.mat.getNearNullSpace()):
            columns = [vector.array_r for vector in space.getVecs()]
            if len(columns) > 1:
                return cls(np.column_stack(columns), stiffness.mat.getBlockSize())
        for width in (width for width in (3, 2) if rows.size % width == 0):
            translations = _translations(rows, width)
            forces = np.abs([stiffness @ column for column in translations.T]).max(axis=0)
            is_strain_free = forces <= _STRAIN_FREE * np.abs(stiffness.diagonal())
            if 2 * rows.sum(np.count_nonzero(is_strain_free)) > rows.size:
                return cls(translations, width)
        return None

    def restricted(self, is_kept: Array, rows: Rows) -> "RigidModes":
        """On these rows. If that or the division among the ranks splits a node, the width is 1."""
        is_whole = not any(count % self.width for count in rows.counts) and rows.all(
            is_kept.reshape(-1, self.width) == is_kept[:: self.width, None]
        )
        return RigidModes(self.vectors[is_kept], self.width if is_whole else 1)


def _translations(rows: Rows, width: int) -> Array:
    return np.asarray(np.eye(width)[np.arange(rows.own.start, rows.own.stop) % width])


def _motions(rows: Rows, translations: Array, positions: Array) -> Array:
    """The translations, and the rotations if the position of each row has an axis for each."""
    if positions.shape != translations.shape:
        return translations
    arms = positions - rows.sum(positions.sum(axis=0)) / rows.size
    if not (longest := max(rows.gathered(np.abs(arms).max(initial=0)))):
        return translations
    arms /= longest
    a, b = np.triu_indices(arms.shape[1], 1)
    rotations = arms[:, a] * translations[:, b] - arms[:, b] * translations[:, a]
    return np.hstack([translations, rotations])
