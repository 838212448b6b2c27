"""Wide inputs or outputs that have few independent directions."""

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, Matrix, frobenius, random_block
from sparsemor.matrices import WIDE

_NEGLIGIBLE = 1e-13


def input_directions(B: Matrix) -> Array | None:
    """Orthonormal V with B = B V Vᵀ, if `WIDE` columns or fewer do it."""
    # Random combinations of the rows span the row space with a few to spare, if it is that small.
    sketch = np.hstack([B.T @ random_block(B.shape[0], 8, seed) for seed in range(WIDE // 8 + 1)])
    U, values, _ = la.svd(sketch, full_matrices=False)
    rank = max(1, int(np.count_nonzero(values > _NEGLIGIBLE * frobenius(values))))
    return np.asarray(U[:, :rank]) if rank <= WIDE else None
