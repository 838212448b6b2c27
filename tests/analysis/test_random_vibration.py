"""Spectral densities and RMS values, against quadrature of dense solves."""

import numpy as np
import pytest
from scipy.integrate import quad_vec

import sparsemor as sm
from tests.weighted.models import mounted_chain, response

SYSTEM, BAND = mounted_chain(60, np.random.default_rng(0), terminals=2, mount=0.5)
CROSS, TABLE = np.array([[2, 1j], [-1j, 1]]), ([2.0, 8, 20], [1.0, 16, 16])


@pytest.mark.parametrize(
    ("spectrum", "matrix", "ends"),
    [
        (CROSS, lambda w: CROSS, BAND),
        (lambda w: [w, 1], lambda w: np.diag([w, 1]), BAND),
        (TABLE, lambda w: min(w * w / 4, 16) * np.eye(2), (2, 20)),
    ],
)
@pytest.mark.parametrize("options", [{"relative": True}, {"rtol": 1e-6, "input_weights": [1, 9]}])
def test_the_error_is_within_what_the_bound_implies(spectrum, matrix, ends, options):
    def density(w):
        (G,) = response(SYSTEM, np.array([w]))
        return np.diag(G @ matrix(w) @ G.conj().T).real

    found = sm.analysis.random_response(sm.reduce(SYSTEM, band=BAND, **options), spectrum)
    exact = np.sqrt(quad_vec(density, *ends, epsrel=1e-8)[0] / (2 * np.pi))
    assert (np.abs(found.rms - exact) <= found.rms_error).all()
    assert (found.rms_error < 0.02 * exact.max()).all()
    some = np.array([density(w) for w in found.frequencies[::97]])
    assert (np.abs(found.density[::97] - some) <= found.density_error[::97]).all()


@pytest.mark.parametrize(
    ("spectrum", "cause"),
    [
        (-1.0, "not negative"),
        ("white", "not negative"),
        ([[1, 2], [2, 1]], "semidefinite"),
        (([1.0, 99], [1.0, 1]), "reaches beyond"),
        (([2.0, 1], [1.0, 1]), "rising frequencies"),
    ],
)
def test_a_bad_spectrum_is_named(spectrum, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.analysis.random_response(sm.reduce(SYSTEM, band=BAND, relative=True), spectrum)


def test_an_unstable_model_has_no_stationary_response():
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(sm.System(np.diag([1.0, -1]), [1, 1], [1, 1]), band=(0, 5))
    with pytest.raises(sm.InputError, match="no stationary"):
        sm.analysis.random_response(result, 1.0)


def test_a_narrow_window_is_resolved():
    result = sm.reduce(sm.System([[-1]], [1], [1]), band=(0, 1000), relative=True)
    found = sm.analysis.random_response(result, lambda w: 1.0 * (300.3 < w < 304))
    assert found.rms[0] ** 2 == pytest.approx((np.arctan(304) - np.arctan(300.3)) / (2 * np.pi))
