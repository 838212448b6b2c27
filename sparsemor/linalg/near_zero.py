"""Which poles near zero are taken as zero, and which are deflated. Every algorithm asks here.

If each entry of A is known to the relative precision δ, then a pole with the eigenvectors x and y
is known to δ·|y|ᵀ|A||x| / |yᵀE x|. The *sensitivity* of the pole is that figure without δ. A pole
outside its uncertainty stays where the data put it. One inside it is set to zero, and
`bounds.moved_poles` accounts for that. For a second-order model, K and M stand for A and E.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sparsemor._util.arrays import EPS, Array, Matrix, frobenius

#: Tuned on free bricks and beams: the relative precision of the entries of an assembled matrix.
ASSEMBLED = 16 * EPS
#: Derived from the accuracy of `compensated.SplitProduct`: a pole below this fraction of its
#: sensitivity cannot be told from one that the data put exactly at zero.
EXACTLY_ZERO = 1e-6 * EPS
#: Tuned on the campaign "near-zero": a stable pole below this fraction of its sensitivity is slow.
#: Rounding in the solves then changes the static response by more than 1e-6 of itself.
SLOW = 1e6 * EPS
# Tuned on the same: a cluster is this many times as close to zero as the next pole. It exceeds 39,
# the ratio of the first two eigenvalues of a cantilever.
_GAP = 100.0
# Tuned: an export has from 6 to 14 significant digits, and so many of its entries are examined.
_PRINTED_DIGITS, _EXAMINED = range(6, 15), 2000
#: Tuned: the relative correction at which the refinement of a basis ends.
CONVERGED = 1e-13


def precision(matrix: Matrix) -> float:
    """δ for this matrix: that of its printed digits if it was exported as text.

    Round values such as 1000 and 2000.00001 are exact. So the digits count as printed ones only if
    most of the distinct entries need all of them, or all but one.
    """
    entries = np.abs(matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.data)
    values = np.unique(entries[:: 1 + len(entries) // _EXAMINED]).tolist()

    def fraction_within(digits: int) -> float:
        return sum(float(f"{x:.{digits}g}") == x for x in values) / max(len(values), 1)

    if fraction_within(_PRINTED_DIGITS[-1]) < 1:
        return ASSEMBLED
    digits = next(count for count in _PRINTED_DIGITS if fraction_within(count) == 1)
    return 5 * 10.0**-digits if fraction_within(digits - 2) < 0.5 else ASSEMBLED


def cluster(distances: Array, limits: Array) -> Array:
    """A mask of the poles nearest to zero that are within their limits and far from all others."""
    order = np.argsort(distances)
    sizes = distances[order]
    is_within = np.logical_and.accumulate(sizes <= limits[order])
    ends = np.flatnonzero(is_within[:-1] & (_GAP * sizes[:-1] <= sizes[1:]))
    return np.isin(np.arange(len(sizes)), order[: ends.max(initial=-1) + 1])


def scatter(right: Sequence[Array], left: Sequence[Array], precision: float = ASSEMBLED) -> Array:
    """How far a double pole can move. `right` has |A||x| and |E||x|, and `left` their duals.

    Such a pole has no finite sensitivity, and moves by the square root of a perturbation.
    """
    rates = [np.linalg.norm(A, axis=0) / np.linalg.norm(E, axis=0) for A, E in (right, left)]
    return np.asarray(np.sqrt(precision) * np.fmax(*rates))


def slow_limits(sensitivities: Array, right: Sequence[Array], left: Sequence[Array]) -> Array:
    """Below these limits, poles are slow."""
    return np.asarray(np.fmin(SLOW * sensitivities, scatter(right, left, SLOW)))


def rigid_body_modes(values: Array, sensitivities: Array, printed: float) -> Array:
    """A mask of the eigenvalues of (K, M) that are taken as zero, if K has this precision.

    Printed digits explain a negative eigenvalue, and the cluster that it belongs to. Without one,
    the modes may as well be those of a soft suspension, and they stay.
    """
    is_rigid = np.abs(values) <= ASSEMBLED * sensitivities
    wider = cluster(np.abs(values), printed * sensitivities)
    has_negative = (values[wider & ~is_rigid] < 0).any()
    return np.asarray(is_rigid | wider if has_negative else is_rigid)


def refined_basis(basis: Array, correction: Callable[[Array], Array]) -> Array:
    """Newton's iteration for the invariant subspace of a cluster.

    `correction` solves with the other poles for the residual of a basis, which it must form
    without cancellation. Inverse iteration alone leaves an error of ε‖A‖ over the next pole.
    """
    previous = np.inf
    while True:
        basis = basis - (step := correction(basis))
        if not CONVERGED < (change := frobenius(step) / frobenius(basis)) < previous / 2:
            return basis
        previous = change
