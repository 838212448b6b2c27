"""Models whose signal lies inside a part that a reduction may take for negligible.

Each kind returns a system, the frequencies at which that part shows, and options for `reduce`.
"""

from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from tests import oracles


def diagonal(values):
    return sp.diags_array(np.asarray(values, float), format="csr")


def unit(n, *rows):
    return np.eye(n)[:, list(rows)]


def line(n, first=2.0, last=2.0):
    middle, side = np.r_[first, np.full(n - 2, 2.0), last], -np.ones(n - 1)
    return sp.diags_array([side, middle, side], offsets=[-1, 0, 1], format="csr")


def plate(k, end=1.0):
    """The conductance matrix of a square grid; with `end` 1 it is insulated."""
    return sp.csr_array(sp.kronsum(line(k, end, end), line(k, end, end)))


def capacity(k, consistent):
    mass = abs(line(k)) / 6 + sp.eye_array(k) / 3 if consistent else sp.eye_array(k)
    return sp.csr_array(sp.kron(mass, mass)) / k**2


def rod(n, consistent=False):
    mass = abs(line(n)) / 6 + sp.eye_array(n) / 3 if consistent else sp.eye_array(n)
    return sp.csr_array(mass / n), n * line(n, last=1.0)


def beam(elements):
    """M and K of a cantilever of unit length, mass and bending stiffness."""
    h = 1 / elements
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    arms, own = np.outer([1, h, 1, h], [1, h, 1, h]), 2 * np.arange(elements)[:, None] + range(4)
    where = np.repeat(own, 4, axis=1).ravel(), np.tile(own, 4).ravel()
    return [
        sp.csr_array((np.tile(X.ravel(), elements), where))[2:, 2:]
        for X in (arms * m * h / 420, arms * k / h**3)
    ]


def resonances(M, K):
    return 1 / np.sqrt(la.eigvalsh(oracles.full(M), oracles.full(K))[:-9:-1])


def _penalised_plate(rng):
    k, penalty = int(rng.integers(5, 12)), 10 ** rng.uniform(14, 36)
    edge, E = penalty * (np.arange(k * k) < k), capacity(k, rng.random() < 0.5)
    frequencies = [0, 1, 10, 100, 1e3, 1e5, *(penalty * k * k * np.array([1e-6, 1e-2, 1, 1e2]))]
    options = {"gramians": rng.choice(["auto", "adi"])}
    return k, E, -(plate(k) + diagonal(edge)), edge, frequencies, options


def output_reads_a_penalty(rng):
    k, E, A, edge, *rest = _penalised_plate(rng)
    flux = edge * 10 ** rng.uniform(-4, 0) * (rng.random(k * k) < 0.9)
    C = np.vstack([np.full(k * k, 1 / k**2), flux])[rng.integers(2) :]
    return sm.System(A, unit(k * k, rng.integers(k, k * k)), C, E=E), *rest


def state_reads_a_penalty(rng):
    k, E, A, edge, *rest = _penalised_plate(rng)
    A = sp.block_array([[A, None], [edge[None], [[-(10 ** rng.uniform(-1, 2))]]]])
    B, C = unit(k * k + 1, rng.integers(k, k * k)), unit(k * k + 1, -1, k * k - 1).T
    return sm.System(A, B, C, E=sp.block_diag([E, [[1.0]]])), *rest


def input_drives_a_penalty(rng):
    k, E, A, edge, *rest = _penalised_plate(rng)
    C = np.full(k * k, 1 / k**2) if rng.random() < 0.5 else unit(k * k, rng.integers(k * k)).T
    return sm.System(A, edge, C, E=E), *rest


def signal_crosses_a_penalty(rng):
    k, E, _, edge, *rest = _penalised_plate(rng)
    A = -(plate(k) + diagonal(np.roll(edge, k * (k // 2))))
    C = np.vstack([unit(k * k, -1).T * edge[0], unit(k * k, 1).T])[: rng.integers(1, 3)]
    return sm.System(A, unit(k * k, 0), C, E=E), *rest


def terminal_on_a_support(rng):
    n, penalty = int(rng.integers(55, 70)), 10 ** rng.uniform(16, 36)
    M, K = rod(n, rng.random() < 0.5)
    held = K + diagonal(penalty * unit(n, 0)[:, 0])
    D = 0.1 * M + 1e-2 * (held if rng.random() < 0.5 else K)
    B, near = unit(n, rng.integers(0, 4)), unit(n, rng.integers(0, 4)).T
    outputs = [(penalty * unit(n, 0).T, None), (None, near), (near + unit(n, -1).T, None)]
    Cp, Cv = outputs[rng.integers(3)]
    own = np.sqrt(penalty / np.linalg.inv(np.linalg.inv(M.toarray())[:1, :1])[0, 0])
    system = sm.System.second_order(M, D, held, B + unit(n, n // 2), Cp, velocity_output=Cv)
    return system, [0, *resonances(M, held), 1e3, 1e6, own], {}


def fast_mode(rng):
    """Modal coordinates, so that the fast mode looks like a support unless it is coupled."""
    n, fast = 55, 10 ** rng.uniform(3, 10)
    w = np.r_[np.linspace(2, 3, n - 1), fast]
    K, M = diagonal(w**2).tolil(), diagonal(np.ones(n))
    K[0, -1] = K[-1, 0] = 2e-6 * fast * rng.integers(2)
    D = 2 * M + rng.choice([0, 10 ** rng.uniform(-22, -14)]) * K
    b = np.r_[np.full(n - 1, 0.1), 10 ** rng.uniform(-2, 0)]
    system = sm.System.second_order(M, D, sp.csr_array(K), b, velocity_output=b)
    return system, [0, 1, 2.5, 10, fast], {}


def locking_dashpot(rng):
    n = int(rng.integers(55, 70))
    M, K = rod(n)
    D = 0.2 * M + 1e-2 * K + diagonal(10 ** rng.uniform(3, 9) * unit(n, -1)[:, 0])
    system = sm.System.second_order(M, D, K, unit(n, n // 3), unit(n, n // 2).T)
    return system, [0, *np.geomspace(1e-9, 1e-1, 5), *np.linspace(0.3, 10, 30), np.pi], {}


def weakly_coupled_planes(rng):
    """A cantilever that is driven in one plane and read in the other."""
    M, K = beam(int(rng.integers(13, 17)))
    n, size = M.shape[0], 10 ** rng.uniform(-17, -12)
    matrices = [sp.block_diag([X, scale * X]) for X, scale in ((M, 1), (1e-2 * K, 1.1), (K, 1.1))]
    which, sign = rng.integers(3), rng.choice([-1, 0, 1])
    link = size * M * (matrices[which].diagonal()[:n] / M.diagonal()).min()
    matrices[which] = matrices[which] + sp.block_array([[None, sign * link], [link, None]])
    system = sm.System.second_order(*matrices, unit(2 * n, n - 2), unit(2 * n, 2 * n - 2).T)
    return system, [0, *resonances(M, K), *resonances(M, 1.1 * K)], {}


def weakly_coupled_plates(rng):
    """From 1,000 rows on, the sparse solvers read one triangle of a symmetric matrix."""
    k = 23
    n, link = k * k, 10 ** rng.uniform(-17, -12) * sp.eye_array(k * k)
    A = -sp.block_array([[plate(k, 2.0), rng.choice([-1, 0]) * link], [link, 2 * plate(k, 2.0)]])
    B, C = np.r_[rng.random(n), np.zeros(n)], np.r_[np.zeros(n), rng.random(n)]
    return sm.System(A, B, C), [0, 0.01, 0.1, 1], {"gramians": rng.choice(["adi", "krylov"])}


def nearly_cancelling_integrator(rng):
    k = int(rng.integers(5, 14))
    B = unit(k * k, 3) - (1 - 10 ** rng.uniform(-12, -7)) * unit(k * k, -k)
    system = sm.System(-plate(k), B, unit(k * k, k + 1).T)
    return system, np.geomspace(1e-13, 1, 14), {"gramians": rng.choice(["dense", "adi"])}


def stray_capacitance(rng):
    """A floating capacitor, which only a tiny one ties to ground; the input drives its node."""
    n, stray = int(rng.choice([8, 120, 320])), 10 ** rng.uniform(-13.7, -8)
    E = sp.block_diag([[[1 + stray, -1], [-1, 1]], sp.eye_array(n - 2)], format="csr")
    system = sm.System(-line(n) - sp.eye_array(n), unit(n, 0), unit(n, 0).T, E=E)
    frequencies = [0, 0.1, 1, 10, *(np.array([1e-2, 1, 1e2]) / stray)]
    return system, frequencies, {"gramians": "adi" if n > 300 else "auto"}


def nearly_free_potential(rng):
    """Massless nodes whose common potential only a tiny leak fixes, beside a heated rod."""
    n, leak = int(rng.choice([20, 110])), 10 ** rng.uniform(-14, -10)
    A = -sp.block_diag([line(n), line(4, 1 + leak, 1.0)])
    touch = np.array([1, 0, 0, np.sqrt(leak) * 10 ** rng.uniform(-3, 0) - 1])
    B = np.r_[unit(n, n // 2)[:, 0], touch]
    return sm.System(A, B, B, E=diagonal(np.arange(n + 4) < n)), [0, 1e-3, 0.1, 10], {}


KINDS = (
    output_reads_a_penalty,
    state_reads_a_penalty,
    input_drives_a_penalty,
    signal_crosses_a_penalty,
    terminal_on_a_support,
    fast_mode,
    locking_dashpot,
    weakly_coupled_planes,
    weakly_coupled_plates,
    nearly_cancelling_integrator,
    stray_capacitance,
    nearly_free_potential,
)


def in_random_units(system, rng):
    """The system with other units for its states and for time, and the unit of frequency."""
    rate = 10 ** rng.uniform(-3, 3)
    if (parts := system.mechanical) is None:
        timed = sm.System(system.A, system.B, system.C, E=system.E / rate)
        return oracles.disguised(timed, rng), rate
    T = diagonal(10 ** rng.uniform(-3, 3, parts.M.shape[0]))
    M, D, K = (T @ X @ T for X in (parts.M / rate**2, parts.D / rate, parts.K))
    return sm.System.second_order(
        M, D, K, T @ parts.B, parts.Cp @ T, velocity_output=parts.Cv @ T / rate
    ), rate


def draw(seed):
    rng = np.random.default_rng(seed)
    system, frequencies, options = KINDS[seed % len(KINDS)](rng)
    rate = 1.0
    if rng.random() < 0.75:
        system, rate = in_random_units(system, rng)
    return system, rate * np.array(frequencies), {key: str(value) for key, value in options.items()}


def judge(seed):
    """A wrong model is also put to `verify`. So is, for some seeds, one that is 10% off."""
    system, frequencies, options = draw(seed)
    kind = KINDS[seed % len(KINDS)].__name__
    try:
        result = sm.reduce(system, **options)
    except sm.SparsemorError as error:
        return "refused", f"{kind}: {error}"
    frequencies = frequencies[frequencies <= (result.band or (0, np.inf))[1]]
    excess = oracles.excess_error(system, result.model, frequencies)
    verdict = f"{'right' if excess <= result.error_bound else 'broken'}, {result.bound_kind}"
    claim, is_wrong = result, not excess <= result.error_bound
    if not is_wrong and seed // len(KINDS) % 4 == 0:
        model = result.model
        spoiled = sm.System(model.A, model.B, 1.1 * model.C, model.D, model.E)
        claim = SimpleNamespace(model=spoiled, error_bound=result.error_bound, band=result.band)
        is_wrong = oracles.excess_error(system, spoiled, frequencies) > 2 * result.error_bound
    try:
        if is_wrong and sm.verify(system, claim).outcome == "holds":
            verdict = f"verify is wrong; {verdict}"
    except sm.SingularPencilError:
        verdict += ", verify refuses"
    seen = f"{kind}: error {excess:.1e}, bound {result.error_bound:.1e}"
    return verdict + (", on a band" if result.band else ""), seen
