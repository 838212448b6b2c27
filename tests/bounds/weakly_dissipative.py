"""Seeded models of the kinds whose dissipation matrix is not definite."""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from tests import oracles
from tests.bounds.models import heat


def _terminals(rng, size, collocated):
    B = rng.random((size, 1)) * (rng.random((size, 1)) < 0.1)
    return B, (B.T if collocated else rng.standard_normal((2, size)) * (rng.random(size) < 0.1))


def insulated(rng, collocated=False):
    A = oracles.neumann_heat(int(rng.integers(14, 20))).A
    mass = sp.diags_array(rng.uniform(0.5, 2, A.shape[0]))
    return sm.System(A, *_terminals(rng, A.shape[0], collocated), E=mass)


def unstable(rng, collocated=False):
    """One or three poles in the right half-plane."""
    A = heat(int(rng.integers(14, 20)))[0]
    A = A + rng.choice([30, 60]) * sp.eye_array(A.shape[0])
    return sm.System(A, *_terminals(rng, A.shape[0], collocated))


def eddy_currents(rng, collocated=False):
    coil = gallery.eddy_currents(int(rng.integers(8, 10)))
    other = coil.A @ (rng.random(coil.n) < 0.02)
    other *= np.abs(coil.B).max() / np.abs(other).max()
    return sm.System(coil.A, coil.B, coil.C if collocated else [coil.C[0], other], E=coil.E)


def biot(rng, collocated=False, coupled=True):
    """With loads on the solid, and outputs that read it."""
    rock = gallery.poroelasticity(int(rng.integers(14, 17)))
    is_fluid = np.diff(rock.E.indptr) > 0
    E = rock.E if coupled else rock.E @ sp.diags_array(1.0 * is_fluid)
    if collocated:
        return sm.System(rock.A, rock.B, rock.B.T, E=E)
    load = 3e7 * ~is_fluid * (rng.random(rock.n) < 0.05) + 1e-5 * is_fluid
    return sm.System(rock.A, np.column_stack([1e-3 * rock.B, load]), rock.C, E=E)


def thermal_expansion(rng, collocated=False):
    return biot(rng, collocated, coupled=False)


def pi_control(rng, collocated=False):
    """A heater and a sensor at single nodes. The proportional term makes K indefinite."""
    k = int(rng.integers(14, 20))
    A, nodes = heat(k)[0], k * (k // 2) + k // 2 + np.array([0, rng.integers(1, 4)])
    b, c = (
        k * k * sp.eye_array(k * k, format="csc")[:, nodes[:1]],
        sp.eye_array(1, k * k, k=nodes[1]),
    )
    proportional, integral = rng.choice([0, 20]), rng.uniform(20, 200)
    A = sp.block_array([[A - proportional * b @ c, integral * b], [-c, None]])
    return sm.System(A, *_terminals(rng, k * k + 1, collocated))


KINDS = {
    kind.__name__: kind
    for kind in (insulated, unstable, eddy_currents, biot, thermal_expansion, pi_control)
}


def frequencies(system):
    """Across the poles, and clear of zero."""
    mass, loss = (np.abs(M.diagonal()) for M in (system.E, system.A))
    return np.geomspace(1e-4, 10, 16) * np.median(loss[mass > 0] / mass[mass > 0])


def regular(system):
    """A gauge gets a stiffness far too small to show, so that a direct solve can be an oracle."""
    mass, loss = system.E.diagonal(), -system.A.diagonal()
    if system.A.count_nonzero() and (system.A != system.A.T).nnz == 0 and not mass.all():
        return sm.System(system.A - 1e-12 * sp.diags_array(loss), system.B, system.C, E=system.E)
    return system
