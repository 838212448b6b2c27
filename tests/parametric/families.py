"""Small parametric models, and their responses by dense solves."""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm


def line(nodes):
    """The mass, stiffness and convection matrices of linear elements on these nodes."""
    h, n = np.diff(nodes), len(nodes)
    slope = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).toarray()
    both = np.abs(slope)
    return (both.T * h @ both + np.diag(both.T @ h)) / 6, slope.T / h @ slope, both.T @ slope / 2


def at_node(size, node):
    return np.diag(np.eye(size)[node])


def rod(nodes=None, low=0.1):
    """A rod with a film at each end, and with point inputs and outputs."""
    M, K, _ = line(np.linspace(0, 1, 60) if nodes is None else nodes)
    B, n = np.eye(len(M))[:, [0, 20]], len(M)
    films = {x: sm.Parameter(low, 1e3, A=-at_node(n, k)) for x, k in (("left", 0), ("right", -1))}
    return sm.ParametricSystem(sm.System(-K, B, B.T, E=M, input_names=["a", "left"]), films)


def stiff_rod():
    return rod(np.append(0, np.geomspace(3e-4, 1, 50)), low=0.01)


def convection():
    M, K, N = (X[1:, 1:] for X in line(np.linspace(0, 1, 70)))
    system = sm.System(-K, M[:, 10], np.eye(69)[[40, 68]], E=M)
    return sm.ParametricSystem(system, {"speed": sm.Parameter(0, 60, A=-N)})


def with_algebraic_nodes():
    """Each third node has no capacity. One parameter is in E, B and D."""
    _, K, _ = line(np.linspace(0, 1, 45))
    E, unit = np.diag(np.arange(45) % 3 > 0) / 45, np.eye(45)
    return sm.ParametricSystem(
        sm.System(-K, unit[0], unit[[0, 31]], E=E),
        {
            "film": sm.Parameter(1, 100, A=-at_node(45, -1)),
            "fill": sm.Parameter(0, 3, E=E * (np.arange(45) < 20), B=unit[6], D=[[0.01], [0]]),
        },
    )


def flow():
    system = sm.gallery.stokes(6)
    velocities = sp.diags_array(1.0 * (system.E.diagonal() != 0))
    friction = velocities @ system.A @ velocities
    return sm.ParametricSystem(
        sm.System(system.A - friction, system.B, system.C, E=system.E),
        {"viscosity": sm.Parameter(0.1, 10, A=friction)},
    )


def string(beta=2e-3):
    """A string with a spring and a damper at its free end."""
    M, K, _ = (X[1:, 1:] for X in line(np.linspace(0, 1, 41)))
    end = at_node(40, -1)
    system = sm.System.second_order(M, beta * K, K, np.eye(40)[13], np.eye(40)[[39]])
    parameters = {"spring": sm.Parameter(0, 20, K=end), "damper": sm.Parameter(0.05, 0.5, D=end)}
    return sm.ParametricSystem(system, parameters)


def response(system, frequency):
    E, A, B, C = (sp.csr_array(getattr(system, name)).toarray() for name in "EABC")
    return C @ np.linalg.solve(1j * frequency * E - A, B) + system.D


def swing_network(n=16):
    """A ring of generators, whose common angle is a pole at zero at every value."""
    rng, ring = np.random.default_rng(1), np.eye(n) - np.roll(np.eye(n), 1, axis=1)
    M, tie = np.diag(rng.uniform(0.02, 0.08, n)), np.eye(n)[3] - np.eye(n)[9]
    K = ring.T * rng.uniform(5, 30, n) @ ring
    system = sm.System.second_order(M, 1.5 * M, K, np.eye(n)[5], np.eye(n)[5] - np.eye(n)[12])
    return sm.ParametricSystem(system, {"tie": sm.Parameter(0, 30, K=np.outer(tie, tie))})


def insulated_rod():
    """Its film coefficient starts at zero, and so does its slowest pole."""
    M, K, _ = line(np.linspace(0, 1, 40))
    system = sm.System(-K, np.eye(40)[5], np.eye(40)[30], E=M)
    return sm.ParametricSystem(system, {"film": sm.Parameter(0, 50, A=-at_node(40, 0))})


def upwind_channel(n=14):
    """Equal cells along a flow have one defective eigenvalue."""
    system = sm.System(-0.5 * np.eye(n), np.eye(n)[0], np.eye(n)[-1])
    return sm.ParametricSystem(system, {"flow": sm.Parameter(5, 20, A=np.eye(n, k=-1) - np.eye(n))})


def vanishing_capacity():
    """A port has no capacity but that of the parameter, so at zero it is algebraic."""
    _, K, _ = line(np.linspace(0, 1, 40))
    ports = np.eye(40)[:, [0, -1]]
    system = sm.System(
        -K - 3 * at_node(40, 0), ports, ports.T, E=(np.eye(40) - at_node(40, -1)) / 40
    )
    return sm.ParametricSystem(system, {"load": sm.Parameter(0, 0.1, E=at_node(40, -1))})


def driven_end(penalty=None, size=40):
    """The temperature of one end is the input: by a row of the identity, or by a penalty."""
    M, K, _ = line(np.linspace(0, 1, size))
    if penalty is None:
        M[0], K[0] = 0, np.eye(size)[0]
    else:
        K[0, 0] += penalty
    system = sm.System(-K, (penalty or 1) * np.eye(size)[0], np.eye(size)[size // 2], E=M)
    return sm.ParametricSystem(system, {"film": sm.Parameter(0, 50, A=-at_node(size, -1))})


def with_powers(size=30):
    """A rod whose conduction, capacity and input follow functions of t."""
    units = np.eye(size)
    conduction = -size * (2 * units - np.eye(size, k=1) - np.eye(size, k=-1))
    terms = [sm.Term("1/t + (t - 1)^2", A=conduction), sm.Term("t**1.5", E=units / size)]
    terms.append(sm.Term("log(t)", B=0.5 * units[5]))
    system = sm.System(0 * units, units[2], units[9], E=0 * units)
    return sm.ParametricSystem(system, {"t": sm.Parameter(0.5, 2)}, terms)
