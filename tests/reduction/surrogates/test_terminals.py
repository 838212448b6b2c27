"""Terminals that are dependent, idle, or tied to a pole at the origin or to a penalty."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from tests import oracles


def chain(n):
    slope = sp.csr_array(sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1))
    return sp.diags_array(np.linspace(1, 2, n)), 100 * slope.T @ slope


@pytest.mark.parametrize("gramians", ["adi", "krylov"])
@pytest.mark.parametrize("mixing", [[[1, -1], [0, 0]], [[1, 0, 1], [0, 1, 1]], [[1, 0], [0, 0]]])
def test_dependent_ports(mixing, gramians):
    heat = gallery.heat_2d(30)
    B = np.hstack([heat.B, 900 * heat.C.T]) @ mixing
    system, is_replaced = sm.System(heat.A, B, B.T), gramians == "krylov" and B[:, 1].any()
    with pytest.warns(sm.SparsemorWarning, match="dependent") if is_replaced else nullcontext():
        result = sm.reduce(system, gramians=gramians)
    assert oracles.errors(system, result.model, [0, 30, 1e3]).max() <= result.error_bound


@pytest.mark.filterwarnings("ignore:The model is (un|marginally )stable")
@pytest.mark.parametrize("gramians", ["adi", "dense"])
def test_an_input_that_only_feeds_an_integrator_is_not_blown_up(gramians):
    A = oracles.neumann_heat(12).A
    B = np.column_stack([np.full(144, 0.1), np.eye(144)[5]])
    system = sm.System(A, B, np.eye(144)[[70]])
    result = sm.reduce(system, scale_channels=True, gramians=gramians)
    errors = [
        abs(oracles.response(system, s) - oracles.response(result.model, s)) for s in (1j, 100j)
    ]
    assert (np.max(errors, axis=0) <= result.channel_bounds).all()


@pytest.mark.filterwarnings("ignore:The model is (un|marginally )stable")
@pytest.mark.parametrize("alpha", [0, 0.1])
@pytest.mark.parametrize("n", [2, 10, 60])
def test_a_free_body_is_passive_in_its_velocities_alone(n, alpha):
    (M, K), B = chain(n), np.eye(n)[:, [0, -1]]
    parts = M, alpha * M + 2e-3 * K, K, B
    system = sm.System.second_order(*parts, velocity_output=B.T)
    assert sm.analysis.is_passive(system)
    assert sm.analysis.is_passive(sm.reduce(system, method="passive").model)
    assert not sm.analysis.is_passive(sm.System.second_order(*parts, B.T))
    assert not sm.analysis.is_passive(sm.System.second_order(*parts, velocity_output=-B.T))


def test_a_double_integrator_is_not_passive():
    A, B = [[0, 1], [0, 0]], [0, 1]
    assert sm.analysis.is_passive(sm.System(A, B, [0, 1]))
    assert "multiple pole" in sm.analysis.is_passive(sm.System(A, B, [1, 1])).reason


def test_base_motion_through_a_penalty_names_its_cause():
    (M, K), held = chain(20), 1e36 * np.eye(20)[0]
    system = sm.System.second_order(
        M, 0.1 * M + 2e-3 * K, K + sp.diags_array(held), held, np.eye(20)[-1]
    )
    with pytest.raises(sm.NumericalError, match="through a penalty"):
        sm.reduce(system)
