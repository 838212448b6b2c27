"""Families whose coefficients are nonlinear in the parameters, against dense solves."""

import numpy as np
import pytest

import sparsemor as sm
from tests.terms.models import distance, response
from tests.terms.test_terms import PART, ROD, STRING, UNITS

GRID = np.append(0, np.geomspace(0.1, 1e5, 60))
RANGE = {"t": sm.Parameter(0.5, 2)}
STIFF, SOFT = -PART * 300, ROD["A"]


def rod(t):
    """Its conduction falls with t, and its cooling rises."""
    return ROD | {"A": SOFT / t + t**2 * STIFF, "E": UNITS + t * PART}


def family():
    terms = [sm.Term("1/t", A=SOFT), sm.Term("t^2", A=STIFF)]
    return sm.ParametricSystem(
        sm.System(**ROD | {"A": 0 * SOFT}), {"t": sm.Parameter(0.5, 2, E=PART)}, terms
    )


def samples(law, values):
    return [({"t": t}, sm.System(**law(t))) for t in values]


def test_powers_of_a_parameter_keep_a_proved_bound_and_are_stored(tmp_path):
    sm.save(tmp_path / "rom.mat", sm.reduce(family()))
    result = sm.load_result(tmp_path / "rom.mat")
    for t in (0.5, 0.83, 2.0):
        design = result.at(t=t)
        assert design.bound_kind == "proved" and design.report["values"] == {"t": t}
        assert distance(response(rod(t), [], GRID), design.model, GRID) <= design.error_bound
        assert design.error_bound <= design.report["tolerance"]


def test_only_combinations_that_occur_are_searched():
    """At the corner t = 1/t = 0.5 this model would be unstable."""
    terms = [sm.Term("1/t", A=SOFT), sm.Term(lambda t: t, A=SOFT)]
    whole = sm.ParametricSystem(sm.System(**ROD | {"A": -1.5 * SOFT}), RANGE, terms)
    assert sm.verify(whole, sm.reduce(whole, rtol=1e-3), GRID).outcome == "holds"


@pytest.mark.parametrize("coefficients", [["t", "1/t", "t*t"], None])
def test_the_terms_of_exports(coefficients):
    given = samples(rod, [0.5, 0.7, 1, 1.3, 1.6, 2])
    found = sm.ParametricSystem.from_samples(given, coefficients=coefficients)
    assert found.held_out_error is None and len(found.terms) == 2
    np.testing.assert_allclose(found.at(t=0.9).A.toarray(), rod(0.9)["A"], atol=1e-8)


def test_other_coefficients_are_interpolated_and_tested_on_a_sample():
    def law(t):
        return ROD | {"A": SOFT * t**0.8 + np.exp(-t) * STIFF}

    with pytest.warns(sm.SparsemorWarning, match="held out"):
        found = sm.ParametricSystem.from_samples(samples(law, np.geomspace(0.5, 2, 7)))
    error = np.abs(found.at(t=0.9).A - law(0.9)["A"]).max() / np.abs(SOFT).max()
    assert len(found.terms) == 2 and 0 < error < found.held_out_error < 1e-4
    with pytest.raises(sm.InputError, match="not affine"):
        sm.ParametricSystem.from_samples(samples(law, [0.5, 1, 1.5, 2]), coefficients=["t", "1/t"])


def delayed():
    terms = [sm.Term("exp(-0.1*t*s)/t", A=-6 * PART)]
    return sm.ParametricSystem(sm.System(**ROD), RANGE, terms)


def discrete():
    system = sm.System(UNITS, ROD["B"], ROD["C"], E=UNITS - 0.01 * SOFT, dt=0.01)
    return sm.ParametricSystem(system, {"t": sm.Parameter(0.5, 2, E=PART)})


def hysteretic():
    loss = sm.Parameter(0.5, 2, K=0.02j * STRING["K"] + PART)
    return sm.ParametricSystem(sm.System.second_order(**STRING), {"t": loss})


def thick():
    system = sm.System.second_order(**STRING | {"D": 0.2 * UNITS})
    return sm.ParametricSystem(system, RANGE, [sm.Term("t**3", K=30 * PART), sm.Term("t", M=PART)])


@pytest.mark.parametrize("build", [delayed, discrete, hysteretic, thick])
def test_the_search_on_a_band(tmp_path, build):
    whole, band = build(), None if build is discrete else (1, 12)
    sm.save(tmp_path / "family.h5", whole)
    sm.save(tmp_path / "rom.npz", sm.reduce(sm.load(tmp_path / "family.h5"), band=band, rtol=1e-3))
    result, grid = sm.load_result(tmp_path / "rom.npz"), np.linspace(*(band or (0, 314)), 150)
    for t in (0.5, 1.37):
        design = result.at(t=t)
        exact, own = (sm.frequency_response(x, grid) for x in (whole.at(t=t), design.model))
        assert np.linalg.norm(exact - own, 2, axis=(1, 2)).max() <= design.error_bound
        assert design.error_bound <= design.report["tolerance"]


def test_a_family_may_be_unstable_at_some_values():
    whole = sm.ParametricSystem(sm.System(**ROD), {"g": sm.Parameter(0, 20, A=UNITS)})
    with pytest.warns(sm.SparsemorWarning, match="unstable at g = 15"):
        design = sm.reduce(whole).at(g=15)
    assert design.unstable_poles == pytest.approx(np.linalg.eigvalsh(SOFT)[-1] + 15, rel=1e-4)
    exact = response(ROD | {"A": SOFT + 15 * UNITS}, [], GRID)
    assert distance(exact, design.model, GRID) <= design.error_bound


@pytest.mark.parametrize("build", [family, delayed, thick])
def test_derivatives_follow_the_coefficients(build):
    whole, grid = build(), [0.5, 7.0]
    above, below = (sm.frequency_response(whole.at(t=1.2 + h), grid) for h in (1e-5, -1e-5))
    found = sm.frequency_response(whole.derivative("t", t=1.2), grid)
    np.testing.assert_allclose(found, (above - below) / 2e-5, rtol=1e-4)


def test_a_simulator_takes_no_term_in_s(tmp_path):
    with pytest.raises(sm.InputError, match="expressions with no s"):
        sm.save(tmp_path / "rom.cir", delayed())
