"""The scaling of a small model, chosen by what it does to the conditioning of the response.

Orthogonal transformations perturb E and A by eps times their norms. With x = (sE − A)⁻¹B and
yᵀ = C(sE − A)⁻¹, that changes the response by up to eps·‖y‖(|s|‖E‖ + ‖A‖)‖x‖. The largest such
product over the model's range of frequencies is the measure by which scalings are compared.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse, dense, frobenius
from sparsemor.linalg import near_zero
from sparsemor.pencils.preprocess.scaling import Coordinates, equilibrate, power_scaling
from sparsemor.pencils.preprocess.symmetrisation import judged_coordinates

SMALL = 300  # states, up to which the dense solves here take a fraction of a second (tuned)
# Tuned: a scaling that comes earlier in the list is kept unless a later one is this many times
# better.
_PREFERENCE = 8.0
# Tuned: the frequencies, and the most inputs or outputs, at which scalings are compared.
_POINTS, _TERMINALS = 12, 32


def unit_free(E: Sparse, A: Sparse, B: Matrix, C: Matrix, discrete: bool) -> Coordinates:
    """An equilibration that ends at the same matrices, whatever units they came in."""
    free = _without_units(E, A, _few(B), _few(C.T), discrete)
    free = free.then(equilibrate(free.matrix(E), free.matrix(A)))
    return free.then(_balanced(free.matrix(E), free.matrix(A)))


def working_scaling(
    E: Sparse, A: Sparse, B: Matrix, C: Matrix, discrete: bool, at_every_pole: bool = True
) -> Coordinates:
    """A row order, and scales that are powers of two. These change no digit of the model.

    For a small model it is plain equilibration, unless a scaling that knows no units, or none, is
    clearly better. A cluster of poles at zero has no say in that, unless `at_every_pole`.
    """
    if A.shape[0] > SMALL:
        return judged_coordinates(E, A, B, C)
    plain, free = equilibrate(E, A), unit_free(E, A, B, C, discrete)
    with np.errstate(all="ignore"):
        try:
            points, X, Y = _solutions(free, E, A, _few(B), _few(C.T), discrete, at_every_pole)
        except np.linalg.LinAlgError:  # a singular pencil has no response to judge by
            return plain
        even = _evened(free.matrix(E), free.matrix(A), points - discrete, X, Y)
        X, Y = free.lift_right(X), free.lift_left(Y)
        candidates = [plain, free, free.then(even), Coordinates()]
        scores = np.array([_condition(c, E, A, points, X, Y) for c in candidates])
    scores[~np.isfinite(scores)] = np.inf
    best = candidates[int(np.argmax(scores <= _PREFERENCE * scores.min()))]
    return best if best is plain else _shared(best, B, C)


def _shared(coordinates: Coordinates, B: Matrix, C: Matrix) -> Coordinates:
    """Trade one factor between all rows and all columns, to keep ‖B‖/‖C‖ in range."""
    inputs, outputs = abs(coordinates.inputs(B)).max(), abs(coordinates.outputs(C)).max()
    trade = np.full(B.shape[0], np.sqrt(outputs) / np.sqrt(inputs) if inputs * outputs else 1.0)
    return coordinates.then(power_scaling(trade, 1 / trade))


def _few(terminals: Matrix) -> Array:
    """Many terminals count as one that touches all their states."""
    if terminals.shape[1] > _TERMINALS:
        return np.asarray(abs(terminals).sum(axis=1)).reshape(-1, 1)
    return dense(terminals)


def _without_units(E: Sparse, A: Sparse, B: Array, Ct: Array, discrete: bool) -> Coordinates:
    """The scaling that brings the logarithms of all entries closest to zero.

    Time and each terminal have a free scale too, so the result is the same in any units.
    """
    n, m, p = A.shape[0], B.shape[1], Ct.shape[1]
    unknowns, equations, logarithms = 2 * n + m + p + 1, [], []
    for matrix, first_row, first_column in (
        (E, 0, n),
        (A, 0, n),
        (B, 0, 2 * n),
        (Ct, n, 2 * n + m),
    ):
        entries = sp.coo_array(matrix)
        places = [first_row + entries.row, first_column + entries.col]
        if matrix is E and not discrete:
            places.append(np.full(entries.nnz, unknowns - 1))
        equations.append(sum(sp.eye_array(unknowns, format="csr")[place] for place in places))
        logarithms.append(np.log2(np.abs(entries.data)))
    incidence = sp.vstack(equations, format="csr")
    normal = (incidence.T @ incidence).toarray() + 1e-9 * np.eye(unknowns)
    exponents = -la.cho_solve(la.cho_factor(normal), incidence.T @ np.concatenate(logarithms))
    return power_scaling(np.exp2(exponents[:n] + exponents[-1]), np.exp2(exponents[n : 2 * n]))


def _balanced(E: Sparse, A: Sparse) -> Coordinates:
    """LAPACK's balancing, which goes on until it gains nothing."""
    sizes = np.abs(A.toarray()) + np.abs(E.toarray()) * (abs(A).max() / (abs(E).max() or 1.0))
    np.fill_diagonal(sizes, np.abs(A.diagonal()))
    scales = la.lapack.dgebal(sizes, scale=1, permute=0)[3]
    return power_scaling(1 / scales, scales)


def _solutions(
    coordinates: Coordinates,
    E: Sparse,
    A: Sparse,
    B: Array,
    Ct: Array,
    discrete: bool,
    at_every_pole: bool,
) -> tuple[Array, Array, Array]:
    """Points that span the poles, and at each the size of every entry of x and of y."""
    E, A = (coordinates.matrix(matrix).toarray() for matrix in (E, A))
    fastest = frobenius(A) / (np.abs(E).max() or 1.0) or 1.0
    rates = np.abs(la.eigvals(A, E) - discrete)
    if not at_every_pole and np.count_nonzero(rates < np.sqrt(near_zero.SLOW) * fastest) > 1:
        rates = _rates_beyond_cluster(E, A, discrete)
    rates = np.clip(rates[np.isfinite(rates) & (rates > 0)], 1e-16 * fastest, fastest)
    low, high = (rates.min(), rates.max()) if rates.size else (fastest, fastest)
    # On a ray in the unstable region no point is near a stable pole.
    points = discrete + np.geomspace(low, high, _POINTS) * np.exp(1.1j)
    matrices = points[:, None, None] * E - A
    X = np.linalg.solve(matrices, coordinates.inputs(B)[None])
    Y = np.linalg.solve(matrices.swapaxes(1, 2), coordinates.outputs(Ct.T).T[None])
    return points, np.abs(X).max(axis=2).T, np.abs(Y).max(axis=2).T


def _rates_beyond_cluster(E: Array, A: Array, discrete: bool) -> Array:
    """The distances of the poles from the origin, less those of a multiple pole there.

    A scaling that suits so low a frequency would shrink the links of its Jordan chain to rounding.
    """
    poles, Y, X = la.eig(A, E, left=True)
    rates, overlaps = np.abs(poles - discrete), np.abs((Y.conj() * (E @ X)).sum(axis=0))
    right, left = ([abs(M) @ abs(V) for M in pair] for V, pair in ((X, (A, E)), (Y, (A.T, E.T))))
    limits = near_zero.slow_limits((np.abs(Y) * right[0]).sum(axis=0) / overlaps, right, left)
    is_near = near_zero.cluster(np.nan_to_num(rates, nan=np.inf), limits)
    return np.asarray(rates[~is_near] if is_near.sum() > 1 else rates)


def _evened(E: Sparse, A: Sparse, rates: Array, X: Array, Y: Array) -> Coordinates:
    """Make each dynamic state about as easy to reach as to observe, and refit the others."""
    reached, seen = ((sizes * np.sqrt(np.abs(rates))).max(axis=1) for sizes in (X, Y))
    dynamic, ratios = E.diagonal() != 0, np.sqrt(reached) / np.sqrt(seen)
    known = dynamic & (ratios > 0) & np.isfinite(ratios)
    if not known.any():
        return Coordinates()
    columns = np.where(known, ratios / np.median(ratios[known]), 1.0)
    rows, sizes = 1 / columns, np.abs(A.toarray())
    for _ in range(0 if dynamic.all() else _POINTS):
        for own, other, matrix in ((rows, columns, sizes), (columns, rows, sizes.T)):
            change = ((matrix * other).max(axis=1) * own / matrix.max(axis=1)) ** -0.5
            own *= np.where(~dynamic & np.isfinite(change), change, 1.0)
    return power_scaling(rows, columns)


def _condition(
    coordinates: Coordinates, E: Sparse, A: Sparse, points: Array, X: Array, Y: Array
) -> float:
    size_E, size_A = (frobenius(coordinates.matrix(matrix).data) for matrix in (E, A))
    for sizes, scaling in ((X, coordinates.right), (Y, coordinates.left)):
        scales = np.ones(len(sizes)) if scaling is None else abs(scaling).sum(axis=1)
        norms = (sizes / scales[:, None]).max(axis=0)
        size_E, size_A = size_E * norms, size_A * norms
    return float((np.abs(points) * size_E + size_A).max())
