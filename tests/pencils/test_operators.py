"""Systems that are given by their products and by a solver of the user's own."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sl

import sparsemor as sm
from sparsemor import gallery
from tests import oracles

HEAT, STREAM = gallery.heat_2d(28), gallery.convection_diffusion(28)
DECLARED = {"symmetric": True, "dissipative": True}


def as_operators(system, error=0.0, **declared):
    """Its solver is that of a matrix whose diagonal is wrong by this fraction."""

    def factor(shift):
        return sl.splu(sp.csc_array(system.A * (1 + error) + shift * system.E))

    A = sl.LinearOperator(system.A.shape, system.A.dot, None if declared else system.A.T.dot)
    return sm.System.from_operators(A, system.B, system.C, E=system.E, factor=factor, **declared)


@pytest.mark.parametrize("error", [0, 1e-4])
@pytest.mark.parametrize(("system", "declared"), [(HEAT, DECLARED), (STREAM, {})])
def test_reduce_and_verify(system, declared, error, tmp_path):
    given = as_operators(system, error, **declared)
    result = sm.reduce(given, rtol=1e-6, checkpoint=tmp_path)
    assert result.report["algorithm"] == ("greedy" if declared else "adi")
    assert result.report["declared"] == list(declared) and result.report["solver"] == "the user's"
    assert (result.bound_kind == "proved") == bool(declared) == ("rests on" in str(result))
    assert oracles.errors(system, result.model, [0, 10, 100, 1e4]).max() <= result.error_bound
    assert abs(result.order - sm.reduce(system, rtol=1e-6).order) <= 1
    assert sm.verify(given, result).outcome == "holds"
    other = sm.System(system.A, 1.001 * system.B, system.C, E=system.E)
    assert sm.verify(as_operators(other, **declared), result).outcome == "broken"


@pytest.mark.parametrize(("system", "declared"), [(HEAT, DECLARED), (STREAM, {})])
def test_the_optimal_gains(system, declared):
    given = as_operators(system, **declared)
    for found, expected in (
        (sm.lqr(given).K, sm.lqr(system).K),
        (sm.lqe(given).L, sm.lqe(system).L),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: as_operators(STREAM, **DECLARED), "A is not symmetric"),
        (lambda: as_operators(STREAM, dissipative=True), "needs rmatvec"),
        (lambda: as_operators(sm.System(-HEAT.A, HEAT.B, HEAT.C), **DECLARED), "not dissipative"),
        (lambda: sm.reduce(as_operators(HEAT, error=-3.0, **DECLARED)), "relative residual"),
        (lambda: sm.save("unwritten.mat", as_operators(HEAT)), "needs the entries"),
        (lambda: sm.detect(as_operators(HEAT)), "needs the entries"),
        (lambda: sm.analysis.hinf_norm(as_operators(HEAT)), "needs the entries"),
        (lambda: sm.step_response(as_operators(HEAT), [0, 1]), "needs the entries"),
        (lambda: sm.System(sl.aslinearoperator(HEAT.A), HEAT.B, HEAT.C), "from_operators"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(sm.SparsemorError, match=cause):
        call()
