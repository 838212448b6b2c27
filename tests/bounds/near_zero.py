"""Free and nearly free bodies and networks, whose slowest poles rounding may decide.

Each model goes through every algorithm that takes it, and is judged by solves in long double.
"""

import warnings
from collections import Counter

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from tests import oracles
from tests.bounds.simplified import diagonal, unit


def assembled(blocks, dofs, size):
    count = dofs.shape[1]
    where = np.repeat(dofs, count, axis=1).ravel(), np.tile(dofs, count).ravel()
    matrix = sp.csr_array((np.ravel(blocks), where), shape=(size, size))
    return sp.csr_array((matrix + matrix.T) / 2)


def links(size, first, second, conductances):
    blocks = np.multiply.outer(conductances, [[1.0, -1], [-1, 1]])
    return assembled(blocks, np.column_stack([first, second]), size)


def tree(rng, size, decades):
    """The conductance matrix of a random tree with no path to ground."""
    parents = np.maximum(np.arange(1, size) - rng.geometric(0.3, size - 1), 0)
    return links(size, np.arange(1, size), parents, 10 ** rng.uniform(*decades, size - 1))


def grid(rng, side):
    nodes = np.arange(side**2).reshape(side, side)
    first, second = np.append(nodes[1:], nodes[:, 1:]), np.append(nodes[:-1], nodes[:, :-1])
    return links(side**2, first, second, rng.uniform(0.3, 3, len(first)))


def free_beam(elements, length=2.0, bending=42e3, density=6.3):
    """M and K of a free beam, and the geometric stiffness of a unit tension."""
    h = length / elements
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    g = [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]
    arms, dofs = np.outer([1, h, 1, h], [1, h, 1, h]), 2 * np.arange(elements)[:, None] + range(4)
    blocks = density * h / 420 * arms * m, bending / h**3 * arms * k, arms * g / (30 * h)
    return [assembled([block] * elements, dofs, 2 * elements + 2) for block in blocks]


def free_truss(rng, bays):
    """M and K of a plane truss with three rigid-body modes."""
    places = np.array([(i, j) for i in range(bays + 1) for j in range(2)], float)
    places += rng.uniform(-0.2, 0.2, places.shape)
    bars = np.array([(a, b) for a in range(len(places)) for b in (a + 1, a + 2) if b < len(places)])
    axes = places[bars[:, 1]] - places[bars[:, 0]]
    strains = np.hstack([-axes, axes]) / la.norm(axes, axis=1, keepdims=True) ** 1.5
    dofs = (2 * bars[:, :, None] + np.arange(2)).reshape(-1, 4)
    K = assembled(2e7 * strains[:, :, None] * strains[:, None], dofs, places.size)
    return diagonal(np.repeat(rng.uniform(0.5, 2, len(places)), 2)), K


def printed(matrix, digits):
    """The matrix as it comes back from a text file with so many significant digits."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data = np.char.mod(f"%.{digits - 1}e", matrix.data).astype(float)
    return matrix


def _digits(rng):
    return int(rng.integers(8, 17)) if rng.random() < 0.5 else 17


def network(rng):
    """Heat or an RC net with a leak of either sign, and perhaps an integral of one temperature."""
    side = int(rng.choice([6, 11, 13]))
    n, is_tree = side**2, rng.random() < 0.5
    K = tree(rng, n, (-2, rng.uniform(0, 3))) if is_tree else grid(rng, side)
    leak = rng.choice([0, 1, 1, 1, -1]) * 10 ** rng.uniform(-14, -4) * abs(K.data).max()
    K = printed(K + diagonal(leak * unit(n, rng.integers(n))[:, 0]), _digits(rng))
    capacities, ports = 10 ** rng.uniform(-15, -13, n), rng.choice(n, 2, replace=False)
    capacities[ports[: rng.choice([0, 0, 1, 2])]] = 0
    E, A, B = diagonal(capacities * (1 if is_tree else 1e14)), -K, unit(n, *ports)
    system = sm.System(A, B, B.T, E=E)
    moving = capacities > 0
    rate = la.eigvalsh(K.toarray(), np.diag(np.maximum(E.diagonal(), 1e-3 * E.data.min() + 1e-30)))
    rate = np.median(K.diagonal()[moving] / E.diagonal()[moving]) / n if rate[1] <= 0 else rate[1]
    if rng.random() < 0.15:
        A = sp.block_array([[A, sp.csr_array((n, 1))], [rate * unit(n, 0).T, None]])
        C = la.block_diag(B.T[:1], 1)
        system = sm.System(A, np.pad(B, [(0, 1), (0, 0)]), C, E=sp.block_diag([E, [[1.0]]]))
    runs = [{"gramians": name} for name in ("dense", "adi", "smith", "krylov", "tangential")]
    runs += [{"method": "many-terminal"}, {"gramians": "interpolation", "band": (0, 100 * rate)}]
    return system, rate, runs


def body(rng):
    """A beam, a truss or a chain: free, on a soft spring, or under a preload of either sign."""
    kind = rng.integers(3)
    if kind == 0:
        M, K, geometric = free_beam(int(rng.choice([12, 30])))
        rigid, keep = 2, [0, 1]
    elif kind == 1:
        M, K = free_truss(rng, int(rng.choice([6, 14])))
        rigid, keep = 3, [0, 1, 2, 3]
    else:
        K = 1e5 * tree(rng, int(rng.choice([25, 60])), (0, 1))
        M, rigid, keep = diagonal(rng.uniform(0.5, 2, K.shape[0])), 1, [0]
    n = M.shape[0]
    rate = np.sqrt(la.eigvalsh(K.toarray(), M.toarray())[rigid])
    size = rng.choice([0, 1, -1]) * 10 ** rng.uniform(-14, -4)
    if kind == 0 and rng.random() < 0.5:
        K = K + np.sign(size) * 10 ** rng.uniform(-5, 2) * geometric
    else:
        K = K + size * rate**2 * 100 * diagonal(M.diagonal() * (np.arange(n) < 2 * rigid))
    ports = [n - 2, int(rng.integers(n // 2))]
    if kind and rng.random() < 0.3:
        M = diagonal(M.diagonal() * (np.arange(n) != ports[0]))
    K = printed(K, _digits(rng))
    alpha, beta = rng.choice([0, 1e-2, 1e-2]) * rate, 4e-2 / rate
    B, band = unit(n, *ports), (rng.choice([0, 0, 1e-2]) * rate, 10 * rate)
    system = sm.System.second_order(M, alpha * M + beta * K, K, B, B.T)
    runs = [{"gramians": "lanczos"}, {"gramians": "dense"}, {"gramians": "adi"}]
    runs += [{"gramians": name, "band": band} for name in ("auto", "interpolation")]
    runs += [{"method": "modal", "band": band}]
    return system, rate, [*runs, {"method": "craig-bampton", "keep": keep, "band": band}]


def frequencies_of(result, rate):
    """From the start of the band to beyond the first resonances."""
    low, high = result.band or (0.0, np.inf)
    poles = la.eigvals(result.model.A, result.model.E)
    poles = poles[np.isfinite(poles)]
    grid = np.r_[low, 1.3 * low, np.geomspace(low or 1e-6 * rate, 100 * rate, 9)]
    grid = np.append(grid, np.sort(poles.imag[poles.imag > 0])[:5])
    # A pole that the data have exactly at zero is kept to working precision, and no further.
    return np.unique(grid[(grid >= low) & (grid <= high) & ((grid > 0) | poles.all())])


def long_double_response(system, point):
    """G at this point, or None if the refinement does not converge; and its uncertainty."""
    E, A, B, C = (oracles.full(X) for X in (system.E, system.A, system.B, system.C))
    sizes = abs(point) * abs(E) + abs(A)
    rows = 1 / sizes.max(axis=1, keepdims=True)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        lu, x = la.lu_factor(rows * (point * E - A)), np.zeros(B.shape, np.clongdouble)
        exact = [sp.csr_array(X).astype(np.longdouble) for X in (E, A)]
        for _ in range(8):
            residual = rows * (B - np.clongdouble(point) * (exact[0] @ x) + exact[1] @ x)
            x += (step := la.lu_solve(lu, residual.astype(complex), check_finite=False))
        y = abs(rows * la.lu_solve(lu, C.T + 0j, trans=1, check_finite=False))
    if not la.norm(step, check_finite=False) < 1e-4 * np.abs(x).max():
        return None, np.inf
    rounding = np.finfo(np.longdouble).eps * la.norm(y.T @ sizes @ abs(x).astype(float), 2)
    return (C @ x).astype(complex) + system.D, rounding + la.norm(C @ step, 2)


def largest_error(system, result, frequencies):
    """Beyond what is left of rounding in long double, and 1e-12 of the response."""
    errors = []
    for point in oracles.boundary(system, frequencies):
        value, uncertainty = long_double_response(system, point)
        if value is not None:
            own = oracles.response(result.model, point)
            errors.append(la.norm(value - own, 2) - uncertainty - 1e-12 * la.norm(value, 2))
    return max(errors)


def outcomes(seed):
    """For each algorithm: its options, the verdict, and what was seen."""
    rng = np.random.default_rng([seed, 36])
    system, rate, runs = (body if seed % 2 else network)(rng)
    for options in runs:
        try:
            result = sm.reduce(system, rtol=1e-3, **options)
        except sm.SparsemorError as error:
            yield options, "refused", str(error)
            continue
        error = largest_error(system, result, frequencies_of(result, rate))
        verdict = "broken" if error > result.error_bound else "right"
        seen = f"{result.report['gramians']}: error {error:.1e}, bound {result.error_bound:.1e}"
        yield options, f"{verdict}, {result.bound_kind}", seen


def judge(seed):
    found = list(outcomes(seed))
    faults = [f"{run} {verdict}: {seen}" for run, verdict, seen in found if verdict[:5] != "right"]
    return Counter(verdict for _, verdict, _ in found), "\n    ".join(faults)
