"""Random small models in awkward units, and their response in high precision."""

from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.linalg as la

import sparsemor as sm

KINDS = ("lags", "chain", "ladder", "companion", "triangular", "pairs")


@dataclass
class Drawn:
    """`rates` are roughly the poles, as continuous-time rates."""

    system: sm.System
    rates: np.ndarray
    label: str


def _ordinary(kind, rng, rates, m, p):
    """A stable (A, B, C) whose poles are about minus these rates, and those poles."""
    n, root = len(rates), np.sqrt(rates)
    B, C = root[:, None] * rng.normal(size=(n, m)), root * rng.normal(size=(p, n))
    A, poles = -np.diag(rates), -rates + 0j
    if kind == "chain":
        A += np.diag(rates[:-1], -1)
        B, C = np.eye(n, m), rates * rng.uniform(0.5, 2, (p, n))
    elif kind == "ladder":
        conductances = 10 ** rng.uniform(-1, 1, n)
        links = np.eye(n) - np.eye(n, k=-1)
        A = -rates[:, None] * (links.T * conductances @ links)
        B, C = rates[:, None] * np.eye(n, m), np.eye(n)[::-1][np.arange(p) % n]
        poles = np.append(poles, poles / n**2)
    elif kind == "companion":
        A = np.eye(n, k=-1)
        A[0] = -np.poly(-rates)[1:]
        zeros = [-rng.permutation(rates)[: rng.integers(n)] * rng.uniform(1.1, 3) for _ in range(p)]
        C = np.array([np.pad(np.atleast_1d(np.poly(z)), (n - 1 - len(z), 0)) for z in zeros])
        B, C = np.eye(n, 1), C * -A[0, -1] / C[:, -1:]
    elif kind == "triangular":
        A += np.triu(rng.normal(size=(n, n)), 1) * np.outer(root, root) * 10 ** rng.uniform(-1, 1)
    elif kind == "pairs":
        for k in range(0, n - 1, 2):
            damping = 10 ** rng.uniform(-4, -1)
            A[k : k + 2, k : k + 2] = rates[k] * np.array([[0, 1], [-1, -2 * damping]])
            B[k + 1], C[:, k + 1] = B[k], C[:, k]
            poles[k : k + 2] = rates[k] * (-damping + 1j * np.sqrt(1 - damping**2))
    return A, B, C, poles


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, index = KINDS[seed % len(KINDS)], rng.choice(3, p=[0.6, 0.2, 0.2])
    n, discrete = max(1, rng.integers(1, 31) - index), rng.random() < 0.3
    decades = rng.uniform(0, 12)
    if kind == "companion":  # keeps the coefficients within the range of double precision
        decades = min(decades, 150 / n)
    rates = 10 ** (decades * rng.uniform(-0.5, 0.5, n))
    A, B, C, poles = _ordinary(kind, rng, rates, *rng.integers(1, 3, 2))
    E, m, p = np.eye(n), B.shape[1], len(C)
    if discrete:  # the trapezoidal rule, with a step in the middle of the time constants
        E, A, poles = E - A / 2, E + A / 2, np.log((2 + poles) / (2 - poles))
    else:
        unit = 10 ** rng.uniform(-9, 9)
        E, poles = E / unit, poles * unit
    if index == 1:  # the first output passes through an algebraic unknown
        A = np.block([[A, np.zeros((n, 1))], [C[:1], -np.ones((1, 1))]])
        B, C = np.vstack([B, rng.normal(size=(1, m))]), np.hstack([C, np.eye(p, 1)])
        E, C[0, :n] = la.block_diag(E, 0), 0
    elif index == 2:  # a further state, which a constraint holds at zero
        force = np.where(rng.random(n) < 0.5, A[-1], 0)
        A = np.block([[A, A[:, :1], np.zeros((n, 1))], [force, -1, 1], [np.zeros(n), 1, 0]])
        B, C = np.pad(B, [(0, 2), (0, 0)]), np.pad(C, [(0, 0), (0, 2)])
        E = la.block_diag(E, E[-1, -1], 0)
    rows, columns = 10 ** (rng.uniform(0, 15) * rng.uniform(-1, 1, (2, len(A))))
    rows = 1 / columns if rng.random() < 0.5 else rows
    gain = 10 ** rng.uniform(-9, 9, 2)
    E, A = (rows[:, None] * M * columns for M in (E, A))
    system = sm.System(
        A, gain[0] * rows[:, None] * B, gain[1] * C * columns, E=E, dt=1.0 if discrete else None
    )
    time = "discrete" if discrete else "continuous"
    return Drawn(system, poles, f"{kind}, {n} states, index {index}, {time}, {decades:.0f} decades")


def response(system, frequency):
    """G by Gaussian elimination with 70 digits, as a list of rows."""
    with mpmath.workdps(70):
        s = mpmath.mpc(0, frequency) if system.dt is None else mpmath.expj(frequency * system.dt)
        n = system.n
        rows = [
            {j: s * e - a for j, (e, a) in enumerate(zip(E, A, strict=True)) if e or a}
            | {n + j: mpmath.mpf(b) for j, b in enumerate(B)}
            for E, A, B in zip(system.E.tolist(), system.A.tolist(), system.B.tolist(), strict=True)
        ]
        rows += [
            {j: -mpmath.mpf(c) for j, c in enumerate(C) if c}
            | {n + j: mpmath.mpf(d) for j, d in enumerate(D)}
            for C, D in zip(system.C.tolist(), system.D.tolist(), strict=True)
        ]
        for k in range(n):
            best = max(range(k, n), key=lambda i: abs(complex(rows[i].get(k, 0))))
            rows[k], rows[best] = rows[best], rows[k]
            pivot = rows[k].pop(k)
            for row in rows[k + 1 :]:
                if factor := row.pop(k, 0) / pivot:
                    for j, value in rows[k].items():
                        row[j] = row.get(j, 0) - factor * value
        return np.array([[row[n + j] for j in range(system.m)] for row in rows[n:]])


def error_and_size(system, model, frequencies):
    """The largest error and the largest response at these frequencies."""
    pairs = [(response(system, w), response(model, w)) for w in frequencies]
    with mpmath.workdps(70):
        norms = [[np.linalg.norm(M.astype(complex), 2) for M in (G - H, G)] for G, H in pairs]
    return np.max(norms, axis=0)


def frequencies(drawn, count):
    """Zero, the ends of the spectrum, and some of the poles' own frequencies."""
    sizes, rng = np.abs(drawn.rates), np.random.default_rng(0)
    own = np.where(np.abs(drawn.rates.imag) > 0, np.abs(drawn.rates.imag), sizes)
    top = np.pi if drawn.system.dt else 10 * sizes.max()
    return np.unique(np.minimum([0, sizes.min(), top, *rng.permutation(own)[:count]], top))


def judge(seed, count=3):
    """'right', 'refused', 'above its bound' or 'lost a state', with what was seen."""
    drawn = draw(seed)
    try:
        result = sm.reduce(drawn.system)
    except sm.SparsemorError as error:
        return "refused", f"{drawn.label}: {error}"
    error, size = error_and_size(drawn.system, result.model, frequencies(drawn, count))
    seen = f"{drawn.label}: order {result.order}, error {error:.1e}, bound {result.error_bound:.1e}"
    if len(result.unstable_poles):
        return "invented a pole", seen
    if not error <= result.error_bound:
        return "above its bound", seen
    if error > 1e-2 * size:  # the points may have missed the highest peak
        error, size = error_and_size(drawn.system, result.model, frequencies(drawn, 30))
    # The tolerance is 1e-4·σ1, and σ1 is at most the largest response, which the points may miss.
    sound = result.error_bound <= 1e-4 * result.hsv.max(initial=0) and error <= 1e-2 * size
    return "right" if sound and error <= result.error_bound else "lost a state", seen
