"""From the vectors that the search has kept to bases in the user's unknowns."""

from collections.abc import Callable

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor.affine import AffineModel
from sparsemor.frontend.clean_model import CleanModel
from sparsemor.parametric.system import ParametricSystem
from sparsemor.pencils.preprocess.scaling import selection


def lifted(
    family: ParametricSystem,
    clean: CleanModel | None,
    vectors: Array,
    lacks_multipliers: bool,
    following: Array | None,
) -> tuple[Array | None, Array | None]:
    """The basis in the user's unknowns, and the part of those that the inputs prescribe.

    `following` is that part of the clean model's unknowns. Vectors that lack the multipliers cannot
    give a first-order state.
    """
    system, is_parametric = family.system, bool(family.parameters)
    prescribed, rows = following, slice(system.mechanical and system.mechanical.B.shape[0])
    if clean is not None and not (is_parametric or lacks_multipliers or system.mechanical):
        prescribed = clean.following(np.eye(system.m))
        if following is not None:
            prescribed = prescribed + clean.coordinates.lift_right(following)
        return clean.coordinates.lift_right(vectors), prescribed
    if clean is not None:
        X, lacks_multipliers = (
            clean.substitution.X,
            lacks_multipliers or "multiplier" in clean.counts,
        )
        vectors = selection(X.shape[0], clean.substitution.free) @ clean.scales.lift_right(vectors)
        prescribed = dense(X[rows]) if X.nnz else None
    if system.mechanical is None and lacks_multipliers:
        return None, None
    return vectors[rows], prescribed


def with_multipliers(
    model: AffineModel, vectors: Array, balancing: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The vectors with their multipliers, such as pressures, and the multipliers of the inputs.

    `balancing` gives the multipliers that best balance some forces. The forces of a state are those
    that its derivative in the projected model leaves.
    """
    (stiffness, mass), total = (X @ vectors for X in model.T.matrices), model.rows.sum
    forces = np.hstack([-stiffness, dense(model.B.at(np.zeros(0), 0.0))])
    forces -= mass @ np.linalg.solve(total(vectors.T @ mass), total(vectors.T @ forces))
    own, following = np.hsplit(balancing(forces), [vectors.shape[1]])
    return vectors + own, following


def left_basis(
    vectors: Array, gram: Array, is_free: Array, degree: int, clean: CleanModel | None, small: Array
) -> Array:
    """Combinations of the model's equations, in its first-order form. `gram` is VᵀV."""
    *first, last = np.split(small, degree)
    # The equation q′ = v is tested by any left inverse of the vectors.
    first = [vectors @ np.linalg.solve(gram, X) for X in first]
    left = np.vstack([*first, is_free[:, None] * (vectors @ last)])
    return left if clean is None else clean.coordinates.lift_left(left)
