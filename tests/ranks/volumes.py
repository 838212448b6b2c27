"""Small models of every kind that loose solves take, each with its band."""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery

BAND = (0.0, 3e4)


def structure(K=None, D=None, **outputs):
    block = gallery.steel_block(4)
    parts = block.mechanical
    return sm.System.second_order(
        parts.M, parts.D if D is None else parts.D + D, parts.K if K is None else K, parts.B,
        **(outputs or {"C": parts.Cp}), coordinates=block.coordinates,
    )  # fmt: skip


def with_dashpots():
    parts = gallery.steel_block(4).mechanical
    dashpots = sp.diags_array(2e3 * (np.arange(parts.M.shape[0]) % 97 == 0))
    return structure(D=dashpots, velocity_output=parts.Cp)


def heat(change=lambda K: K):
    """`change` takes the conductances to those of another model."""
    system = gallery.power_module(4)
    return sm.System(-change(-system.A), system.B, system.C[::-1] * [[1], [3]], E=system.E)


def insulated(K):
    return K - sp.diags_array(K.sum(axis=1))


def penalised(K):
    return K + sp.diags_array(1e10 * K.diagonal().max() * (np.arange(K.shape[0]) % 11 == 0))


def with_rows_of_the_identity(K):
    """As a finite-element library applies a boundary condition: the columns stay."""
    system, is_free = gallery.power_module(4), np.arange(K.shape[0]) % 11 > 0
    kept = sp.diags_array(1.0 * is_free)
    return sm.System(
        -kept @ K - sp.diags_array(1.0 * ~is_free), system.B, system.C, E=kept @ system.E
    )


def on_penalties():
    K = gallery.steel_block(4).mechanical.K
    penalties = sp.diags_array(1e30 * (np.arange(K.shape[0]) % 29 == 0))
    return structure(K + penalties, 1e-6 * penalties)


def with_parameters():
    system = gallery.heat_3d(8)
    first = np.arange(system.n) < 64
    terms = {
        "film": sm.Parameter(0, 300, A=-sp.diags_array(1.0 * first), B=system.B / 300),
        "fill": sm.Parameter(-0.5, 2, E=sp.diags_array(1.0 * ~first)),
    }
    return sm.ParametricSystem(system, terms)


def with_a_spring():
    block = structure()
    spring = sp.diags_array(1.0 * abs(block.mechanical.B).sum(axis=1))
    return sm.ParametricSystem(block, {"spring": sm.Parameter(0, 1e9, K=spring)})


SYMMETRIC = {
    "block": (structure, BAND),
    "dashpots": (with_dashpots, BAND),
    "penalty supports": (on_penalties, BAND),
    "heat": (heat, None),
    "insulated": (lambda: heat(insulated), (0.5, 1e3)),
    "penalties": (lambda: heat(penalised), None),
    "boundary rows": (lambda: with_rows_of_the_identity(-gallery.power_module(4).A), None),
    "flow": (lambda: gallery.stokes_box(6), None),
    "parameters": (with_parameters, None),
    "spring": (with_a_spring, (0.0, 1e4)),
}
MODELS = SYMMETRIC | {"convection": (lambda: gallery.convection_diffusion(20), None)}


def middle(model):
    """A system or a result, at a value inside each range if it has parameters."""
    parameters = getattr(getattr(model, "model", model), "parameters", None)
    if parameters is None:
        return model
    return model.at(**{name: 0.7 * p.low + 0.3 * p.high for name, p in parameters.items()})
