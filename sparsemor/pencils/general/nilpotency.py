"""The index of a pencil whose projectors are known only numerically."""

from sparsemor._util.arrays import frobenius, random_block
from sparsemor.errors import StructureError
from sparsemor.pencils.preprocess.scaling import typical_rate
from sparsemor.pencils.sparse_pencil import MatrixPencil

# Tuned: the highest index that is looked for.
_MAX_INDEX = 12
# Tuned: a power of the nilpotent part is zero if it is below this times the projectors' error.
_NOISE_MARGIN = 1e3


def nilpotency_index(pencil: MatrixPencil) -> int:
    """The number of applications of A⁻¹E that take the infinite part to rounding level."""
    x = random_block(pencil.size, 1)
    infinite = x - pencil.project_right(x)
    noise = _NOISE_MARGIN * pencil.accuracy
    if frobenius(infinite) <= noise * frobenius(x):
        return 0
    # The size of the operator on a general vector is what its rounding errors scale with.
    general = frobenius(pencil.solve_infinite(random_block(pencil.size, 1, seed=1)))
    scale = frobenius(pencil.apply_E(x)) / frobenius(x) * general / frobenius(x)
    scale = max(scale, 1 / typical_rate(pencil.E, pencil.A))
    for index in range(1, _MAX_INDEX + 1):
        infinite = pencil.solve_infinite(pencil.apply_E(infinite / frobenius(infinite)))
        if frobenius(infinite) <= noise * scale:
            return index
        scale = max(scale, frobenius(infinite))
    raise StructureError(
        f"What the projectors leave out is not an infinite part of index {_MAX_INDEX} or less: "
        "they miss finite poles, or are too inaccurate."
    )
