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
