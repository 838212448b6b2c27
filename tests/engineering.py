"""Kinds of model that engineers have, in SI units, each from a size k."""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm

eye, diags = sp.eye_array, sp.diags_array


def steps(k):
    """The incidence of a chain of k nodes: one row for each link."""
    return sp.csr_array(eye(k - 1, k) - eye(k - 1, k, k=1))


def unit(n, *places):
    return eye(n, format="csc")[:, [p % n for p in places]].toarray()


def plate(k, variant, penalty=1e30):
    """Bilinear elements for a copper plate. One edge has the temperature of the second input."""
    line = steps(k).T @ steps(k)
    mass = abs(line) / 6 + diags(line.diagonal() / 6)
    E = sp.kron(mass, mass) * 3.4e6 * (0.1 / k) ** 2
    A = -400 * (sp.kron(line, mass) + sp.kron(mass, line))
    edge, source = 1.0 * (np.arange(k * k) < k), E @ (np.arange(k * k) > k * k / 2)
    if variant == "rows":
        E, A, drive = diags(1 - edge) @ E, diags(1 - edge) @ A + diags(edge), -edge
    else:
        A, drive = A - diags(penalty * edge), penalty * edge
    B = np.array([source / source.sum() * 400, drive]).T
    return sm.System(A, B, unit(k * k, -1, k + 1).T, E=E)


def battery(k):
    """Particles with radial diffusion along an electrode, whose potentials are algebraic."""
    radial = steps(k).T @ diags(np.arange(1, k) ** 2.0) @ steps(k)
    surface, line = sp.kron(eye(k), unit(k, -1)), steps(k).T @ steps(k)
    exchange, solid, liquid = 2.0 / k, 1e2 * k * line, 1.0 * k * line + diags(unit(k, 0)[:, 0] * k)
    slope, faraday = 2e-5, 96485 * 1e-4 / k
    flux = exchange * sp.hstack([-slope * surface.T, eye(k), -eye(k)])
    diffusion = -sp.kron(eye(k), radial) * 1e-14 / 25e-12 * 3 / k
    A = (
        sp.block_diag([diffusion, -solid, -liquid])
        + sp.vstack([surface / faraday, -eye(k), eye(k)]) @ flux
    )
    volumes = np.tile(np.diff(np.linspace(0, 1, k + 1) ** 3), k)
    terminal = unit(k * k + 2 * k, k * k + k - 1)
    return sm.System(A, terminal, terminal.T, E=diags(np.append(volumes, np.zeros(2 * k))))


def heat_exchangers(k):
    """Counterflow with a wall between; a share of the hot outlet is mixed back into its inlet."""
    carry, one = eye(k, k=-1) - eye(k), eye(k) * 3e3 / k
    A = sp.block_array([
        [800 * carry - one, one, None, sp.csr_array(800 * unit(k, 0))],
        [one, -2 * one - k * steps(k).T @ steps(k) * 0.01, one, None],
        [None, one, 1200 * carry.T - one, None],
        [sp.csr_array(0.3 * unit(k, -1).T), None, None, -eye(1)],
    ])  # fmt: skip
    E = diags(np.append(np.repeat([2e4, 5e3, 3e4], k) / k, 0))
    return sm.System(
        A, unit(3 * k + 1, -1, 3 * k - 1) * [0.7, 1200], unit(3 * k + 1, k - 1, 2 * k).T, E=E
    )


def gas_pipeline(k):
    """Pressures and mass flows along 100 km, with the supply pressure as a constraint."""
    h, area, feed = 1e5 / k, 0.5, sp.csr_array(unit(k, 0))
    A = sp.block_array([
        [None, -steps(k).T, feed],
        [steps(k), -0.1 * h / area * eye(k - 1), None],
        [-feed.T, None, None],
    ])  # fmt: skip
    E = diags(np.concatenate([np.full(k, area * h / 1.4e5), np.full(k - 1, h / area), [0]]))
    return sm.System(
        A, unit(2 * k, -1, k - 1) * [1e5, -1], unit(2 * k, -1, k - 1).T * [[1], [1e-5]], E=E
    )


def rotor(k):
    """A spinning shaft on damped bearings, in two planes."""
    bend, ends = steps(k - 1) @ steps(k), diags(unit(k, 0, -1).sum(axis=1))
    K, M = 6e4 * k**3 * bend.T @ bend + 1e7 * ends, eye(k) * 15.0 / k
    spin = sp.kron([[0, 1.0], [-1, 0]], 500 * 5e-3 * k * steps(k).T @ steps(k))
    D = sp.kron(eye(2), 2e3 * ends + 2e-6 * K) + spin
    places = unit(2 * k, k // 3, k + k // 2)
    return sm.System.second_order(
        sp.kron(eye(2), M), D, sp.kron(eye(2), K), places[:, :1], places.T
    )


def transmission_line(k):
    """A lossy line on a chip, between a driver and a capacitive load."""
    A = sp.block_array(
        [[-diags(unit(k, 0)[:, 0] / 50), -steps(k).T], [steps(k), -2e3 / k * eye(k - 1)]]
    )
    E = diags(np.append(2e-12 / k + 1e-13 * unit(k, -1), np.full(k - 1, 5e-9 / k)))
    return sm.System(A, unit(2 * k - 1, 0) / 50, unit(2 * k - 1, k - 1).T, E=E)


def _mesh(k):
    return sp.vstack([sp.kron(steps(k), eye(k)), sp.kron(eye(k), steps(k))], format="csr")


def water_network(k):
    """Rigid water columns between junctions that store nothing, and two tanks."""
    pipes, rng = _mesh(k), np.random.default_rng(0)
    inertia, friction = (rng.uniform(1, 10, pipes.shape[0]) * size for size in (1e2, 5))
    A = sp.block_array([[-diags(friction), pipes], [-pipes.T, -diags(0.05 * unit(k * k, 0)[:, 0])]])
    E = diags(np.append(inertia, 50 * unit(k * k, 0, -1).sum(axis=1)))
    n = A.shape[0]
    return sm.System(A, unit(n, -1, -k * k // 2), unit(n, -1, 3).T, E=E)


def swing(k):
    """Generators on a grid of load buses. All angles can drift together, which no output sees."""
    lines, machines = 10 * _mesh(k).T @ _mesh(k), eye(k * k, format="csc")[:, :: 4 * k + 1]
    count = machines.shape[1]
    A = sp.block_array([
        [None, eye(count), None],
        [-5 * eye(count), -0.05 * eye(count), 5 * machines.T],
        [5 * machines, None, -lines - 5 * machines @ machines.T],
    ])  # fmt: skip
    E = diags(np.concatenate([np.ones(count), np.linspace(0.02, 0.05, count), np.zeros(k * k)]))
    return sm.System(A, unit(A.shape[0], -2), unit(A.shape[0], count).T, E=E)


def viscoelastic_bar(k):
    """Maxwell elements in creep: equilibrium is algebraic, and each has a viscous strain."""
    strain = (eye(k) - eye(k, k=-1)) * k
    moduli, times = np.linspace(1e9, 3e9, k), np.geomspace(1, 1e4, k)
    A = sp.block_array(
        [
            [-strain.T @ diags(moduli + 1e8) @ strain / k, strain.T @ diags(moduli) / k],
            [strain, -eye(k)],
        ]
    )
    return sm.System(
        A, unit(2 * k, k - 1), unit(2 * k, k - 1).T, E=diags(np.append(np.zeros(k), times))
    )


def reactor(k):
    """Two species along a tube, in a fast equilibrium that holds as a constraint."""
    transport = 0.1 * k * (eye(k, k=-1) - eye(k)) - 1e-2 * k * k * steps(k).T @ steps(k)
    A = sp.block_array(
        [
            [transport, None, -eye(k)],
            [None, transport - 0.05 * eye(k), eye(k)],
            [3 * eye(k), -eye(k), None],
        ]
    )
    return sm.System(
        A, 0.1 * k * unit(3 * k, 0), unit(3 * k, 2 * k - 1).T, E=diags(np.repeat([1.0, 1, 0], k))
    )


def insulator(k):
    """Electro-quasistatics: the permittivity is a Laplacian too, and only a layer conducts."""
    edges = _mesh(k)
    layer = (abs(edges) @ (np.arange(k * k) // k < k // 3)) == 2
    E = 3e-11 * (edges.T @ edges + diags(1.0 * (np.arange(k * k) >= k * k - k)))
    A = -1e-9 * (edges.T @ diags(1.0 * layer) @ edges + diags(unit(k * k, 0)[:, 0]))
    return sm.System(A, unit(k * k, k - 1), unit(k * k, k - 1, k * k // 2).T, E=E)


#: Each kind, a size for the sparse algorithm, and its range of frequencies.
KINDS = {
    "battery": (battery, 40, (1e-5, 1e3)),
    "heat exchangers": (heat_exchangers, 600, (1e-3, 1e3)),
    "gas pipeline": (gas_pipeline, 900, (1e-6, 1e1)),
    "rotor": (rotor, 200, (1e1, 1e5)),
    "transmission line": (transmission_line, 900, (1e7, 1e13)),
    "water network": (water_network, 28, (1e-5, 1e1)),
    "swing": (swing, 42, (1e-2, 1e3)),
    "viscoelastic bar": (viscoelastic_bar, 900, (1e-7, 1e2)),
    "reactor": (reactor, 800, (1e-3, 1e3)),
    "insulator": (insulator, 42, (1e-3, 1e4)),
}
