"""A band of frequencies, on every algorithm."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor._util.domain import Domain
from sparsemor.linalg.supremum import supremum
from tests import oracles

HEAT, IDENTITY = gallery.heat_2d(28), sp.eye_array(784)
CASES = {
    "adi": (HEAT, {}),
    "tiny": (gallery.heat_2d(8), {}),
    "dense": (gallery.stokes(10), {}),
    "hankel": (HEAT, {"method": "hankel"}),
    "wide": (sm.System(HEAT.A, HEAT.B, IDENTITY), {"method": "many-terminal"}),
    "discrete": (sm.System(IDENTITY, HEAT.B, HEAT.C, E=IDENTITY - 1e-3 * HEAT.A, dt=1e-3), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bound_holds_on_the_band_with_fewer_states(name):
    system, options = CASES[name]
    result = sm.reduce(system, band=(2, 20), rtol=1e-6, **options)
    errors = oracles.errors(system, result.model, np.linspace(2, 20, 10))
    assert 0.5 * result.error_bound < errors.max() <= result.error_bound <= 1e-6 * result.hsv[0]
    assert result.order < sm.reduce(system, rtol=1e-6, **options).order + (name == "hankel")
    assert oracles.is_stable(result) and result.band == result.truncate(2).band == (2, 20)
    assert sm.verify(system, result, [2, 10, 3000]).outcome == "holds"


def test_the_space_station_needs_a_third_of_its_states(models):
    system = sm.load(models / "slicot/iss.mat")
    result = sm.reduce(system, tol=1e-5, band=(0, 5))
    assert 3 * result.order <= sm.reduce(system, tol=1e-5).order
    found = sm.verify(system, result)
    assert found.outcome == "holds" and found.frequencies.max() == 5


@pytest.mark.parametrize("band", [(0, 2.9), (2.9, 3.1), (3.001, np.inf)])
def test_no_peak_hides_in_a_band(band):
    poles = np.array([-1e-4 + 3j, -1e-4 - 3j, -0.5])

    def norms(s):
        return np.abs((1 / (s[:, None] - poles)).sum(axis=1))

    dense = norms(1j * np.append(np.linspace(band[0], min(band[1], 10), 20001), band[0])).max()
    assert dense <= supremum(norms, poles, Domain(None, band), 0.0, 1e-3).bound <= 1.01 * dense


@pytest.mark.parametrize("band", [(5, 1), (-1, 2), "ab", 3, (0, np.nan)])
def test_a_bad_band_is_refused(band):
    with pytest.raises(sm.InputError, match="band must be two frequencies"):
        sm.reduce(HEAT, band=band)
