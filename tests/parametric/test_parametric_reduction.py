"""One reduction for a range of values, against dense solves at each."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor.parametric import rules
from sparsemor.parametric.projection import Projection
from tests.parametric import families
from tests.parametric.families import response

pytestmark = pytest.mark.filterwarnings("ignore:At (tie|film) = .* the model is unstable")

BAND = (0.0, 15.0)
CASES = {
    "rod": (families.rod, None, "proved"),
    "stiff": (families.stiff_rod, None, "proved"),
    "convection": (families.convection, None, "proved"),
    "algebraic": (families.with_algebraic_nodes, None, "proved"),
    "flow": (families.flow, None, "proved"),
    "string": (families.string, BAND, "proved"),
    "undamped string": (lambda: families.string(beta=0), BAND, "estimated"),
    "swing": (families.swing_network, (0.5, 15.0), "proved"),
    "insulated": (families.insulated_rod, (0.5, 200.0), "proved"),
    "upwind": (families.upwind_channel, None, "proved"),
    "powers": (families.with_powers, None, "proved"),
    "vanishing": (families.vanishing_capacity, None, "proved"),
    "driven": (families.driven_end, None, "proved"),
    "penalty": (lambda: families.driven_end(1e20), None, "proved"),
}
AT = {"left": 3.0, "right": 40.0}


@functools.cache
def reduced(name):
    family = CASES[name][0]()
    return family, sm.reduce(family, band=CASES[name][1])


def largest_error(system, result):
    points = np.linspace(*result.band, 150) if result.band else [0, *np.geomspace(1e-2, 1e10, 40)]
    return max(np.linalg.norm(response(system, w) - response(result.model, w), 2) for w in points)


@pytest.mark.parametrize("name", CASES)
def test_the_bound_holds_and_meets_the_tolerance_at_the_corners(name):
    family, result = reduced(name)
    assert result.report["attempts"][0]["algorithm"] == "greedy"
    assert "no proof over the whole range" in str(result) and result.order <= family.n
    for corner in itertools.product(*((p.low, p.high) for p in family.parameters.values())):
        values = dict(zip(family.parameters, corner, strict=True))
        design = result.at(**values)
        assert design.bound_kind == CASES[name][2]
        assert name in ("swing", "insulated") or not len(design.unstable_poles)
        assert largest_error(family.at(**values), design) <= design.error_bound
        assert design.error_bound <= 1.01e-4 * design.hsv[0]
        assert sum(design.report["bound_terms"].values()) == pytest.approx(design.error_bound)


@settings(max_examples=12)
@given(st.sampled_from(list(CASES)), st.floats(0, 1), st.floats(0, 1))
def test_the_bound_holds_inside_the_range(name, first, second):
    family, result = reduced(name)
    pairs = zip(family.parameters.items(), (first, second), strict=False)
    values = {key: min(p.low + (p.high - p.low) * t**3, p.high) for (key, p), t in pairs}
    design = result.at(**values)
    assert largest_error(family.at(**values), design) <= design.error_bound


def test_the_stiff_rod_spans_ten_decades():
    system = reduced("stiff")[0].at(left=0.01, right=0.01)
    rates = np.abs(np.linalg.eigvals(np.linalg.solve(system.E, system.A)))
    assert rates.max() > 1e10 * rates.min()


def test_the_result_at_a_value_is_an_ordinary_one():
    family, result = reduced("rod")
    system, design = family.at(**AT), result.at(**AT)
    np.testing.assert_allclose(design.hsv[:4], sm.analysis.hankel_singular_values(system)[:4], 1e-3)
    assert sm.analysis.is_passive(design.model) and design.model.input_names == ("a", "left")
    state = design.lift(np.linalg.solve(-design.model.A, design.model.B).T)
    np.testing.assert_allclose(state.T, np.linalg.solve(-system.A, system.B), rtol=0.02, atol=1e-3)
    smaller = design.truncate(rtol=1e-2)
    assert smaller.order < design.order and smaller.bound_kind == "proved"
    assert largest_error(system, smaller) <= smaller.error_bound <= 1.01e-2 * design.hsv[0]
    steady = design.truncate(order=3, match_dc=True)
    np.testing.assert_allclose(response(steady.model, 0), response(design.model, 0), rtol=1e-8)
    assert reduced("string")[1].at(spring=1, damper=0.1).second_order.K.ndim == 2


def test_the_remainder_is_needed_and_a_true_solve_catches_its_loss(monkeypatch):
    monkeypatch.setattr(Projection, "remainders", lambda self, member, points: 0 * abs(points))
    with pytest.raises(sm.NumericalError, match="A true solve shows"):
        sm.reduce(families.convection())


def test_verify_finds_a_model_that_is_wrong_at_one_corner():
    family, result = reduced("convection")
    frequencies = [0, 3, 30, 300]
    assert sm.verify(family, result, frequencies).outcome == "holds"
    speed = family.parameters["speed"]
    faster = sm.Parameter(0, 60, A=1.01 * speed.terms["A"])
    found = sm.verify(sm.ParametricSystem(family.system, {"speed": faster}), result, frequencies)
    assert found.outcome == "broken" and found.values["speed"] > 0 and "speed = " in str(found)


def test_a_bound_above_the_tolerance_is_not_silent():
    result = reduced("rod")[1]
    with pytest.warns(sm.SparsemorWarning, match="above the tolerance"):
        replace(result, _target=replace(result._target, rtol=1e-13)).at(**AT)


@pytest.mark.parametrize("name", ["algebraic", "string"])
def test_derivatives_match_differences_of_the_full_model(name):
    family, result = reduced(name)
    values = {key: (p.low + p.high) / 2 for key, p in family.parameters.items()}
    for key, value in values.items():
        above, below = (family.at(**values | {key: value * f}) for f in (1 + 1e-5, 1 - 1e-5))
        slope = (response(above, 2.0) - response(below, 2.0)) / (2e-5 * value)
        for source, rtol in ((family, 1e-5), (result, 1e-2)):
            found = response(source.derivative(key, **values), 2.0)
            assert np.abs(found - slope).max() <= rtol * np.abs(slope).max()


def test_weights_an_order_an_executor_and_a_checkpoint(tmp_path):
    family, weights = families.rod(), np.array([1.0, 50.0])
    with ThreadPoolExecutor(2) as executor:
        first = sm.reduce(
            family, rtol=1e-2, executor=executor, output_weights=weights, checkpoint=tmp_path
        )
    second = sm.reduce(family, order=8, output_weights=weights, checkpoint=tmp_path)
    assert second.report["resumed_columns"] == first.report["columns"][0] and second.order == 8
    for design in (first.at(**AT), second.at(**AT)):
        for w in (0, 10, 1e3):
            error = response(family.at(**AT), w) - response(design.model, w)
            assert np.linalg.norm(weights[:, None] * error, 2) <= design.error_bound
    with pytest.raises(sm.InputError, match="another model"):
        sm.reduce(families.stiff_rod(), checkpoint=tmp_path)


@pytest.mark.parametrize("name", ["algebraic", "string"])
def test_the_terms_from_samples(name):
    family, rng = CASES[name][0](), np.random.default_rng(0)
    tried = [
        {k: rng.uniform(p.low, p.high) for k, p in family.parameters.items()} for _ in range(5)
    ]
    samples = [(values, family.at(**values)) for values in tried]
    ranges = {key: (p.low, p.high) for key, p in family.parameters.items()}
    found = sm.ParametricSystem.from_samples(samples[:4], ranges)
    np.testing.assert_allclose(response(found.at(**tried[4]), 3), response(samples[4][1], 3), 1e-9)
    assert sm.reduce(found, rtol=1e-2, band=CASES[name][1]).bound_kind == "proved"
    with pytest.raises(sm.InputError, match="not affine"):
        sm.ParametricSystem.from_samples([*samples[:3], (tried[3], samples[4][1])])
    with pytest.raises(sm.InputError, match="do not fix"):
        sm.ParametricSystem.from_samples(samples[:2])
    with pytest.warns(sm.SparsemorWarning, match="No further sample"):
        sm.ParametricSystem.from_samples(samples[:3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, r: r.at(left=3, right=1e4), "right = 10000.0 is outside"),
        (lambda f, r: f.at(left=3), "value for right"),
        (lambda f, r: r.at(**AT, top=1), "no parameter 'top'"),
        (lambda f, r: r.at(left="3", right=1), "left must be a finite number"),
        (lambda f, r: sm.reduce(f, method="hankel"), "does not apply to a parametric"),
        (lambda f, r: sm.frequency_response(f, [1]), r"at\(\.\.\.\)"),
        (lambda f, r: sm.verify(f, r.at(**AT)), "same parameters"),
        (lambda f, r: sm.Parameter(2, 1), "low < high"),
        (lambda f, r: sm.ParametricSystem(f.system, {"a": sm.Parameter(0, 1, K=[[1]])}), "made of"),
        (lambda f, r: sm.ParametricSystem(f.system, {"a": sm.Parameter(0, 1, A=[[1]])}), "shape"),
        (lambda f, r: sm.ParametricSystem(f.system, {"a b": sm.Parameter(0, 1)}), "name"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sm.InputError, match=message):
        call(*reduced("rod"))


def test_a_family_with_the_wrong_sign_is_refused():
    family = families.convection()
    growth = sm.Parameter(2, 3, A=-family.system.A)
    with pytest.raises(sm.SparsemorError, match="band"):
        sm.reduce(sm.ParametricSystem(family.system, {"growth": growth}))


def test_the_search_goes_on_at_a_held_out_value_that_it_had_missed():
    result = sm.reduce(sm.gallery.chip_package(16), rtol=1e-3)
    assert result.report["worst"]["relative"] <= 1e-3


@pytest.mark.parametrize("name", ["driven", "penalty"])
def test_boundary_values_and_penalties_are_stored(name, tmp_path):
    result = reduced(name)[1]
    sm.save(tmp_path / "rom.mat", result, bases=True)
    design, stored = result.at(film=0), sm.load_result(tmp_path / "rom.mat").at(film=0)
    assert stored.report["bound_terms"] == pytest.approx(design.report["bound_terms"], rel=1e-3)
    state = stored.lift(np.linalg.solve(-stored.model.A, stored.model.B).T, [[1.0]])
    np.testing.assert_allclose(state, 1, atol=0.02)  # with no film, the whole rod follows its end


MOMENTS = """
def vectors(worst, leaders):
    factor = worst.factor()
    for dual in worst.sides:
        yield (block := factor.solve(worst.loads(dual), transposed=dual))
        yield factor.solve(worst.coefficients(dual)[-1] @ block, transposed=dual)
"""


def test_a_new_rule_is_one_file(tmp_path, monkeypatch):
    (tmp_path / "moments.py").write_text(MOMENTS)
    monkeypatch.setattr(rules, "__path__", [*rules.__path__, str(tmp_path)])
    family = families.convection()
    options = {"algorithm": "moments", "rtol": 1e-3}
    first, second = (sm.reduce(family, checkpoint=tmp_path / "saved", **options) for _ in range(2))
    assert second.report["resumed_columns"] == first.report["columns"][0]
    system = family.at(speed=17)
    for result in (first.at(speed=17), sm.reduce(system, **options)):
        assert (result.report["algorithm"], result.bound_kind) == ("moments", "proved")
        assert largest_error(system, result) <= result.error_bound <= 1.01e-3 * result.hsv[0]


def test_options_that_a_kind_of_system_ignores():
    family = families.upwind_channel(3)
    with pytest.warns(sm.SparsemorWarning, match="bases has no effect on a parametric"):
        sm.reduce(family, bases=True)
    with pytest.raises(sm.InputError, match="algorithm does not apply"):
        sm.reduce(family, gramians="adi")
    with pytest.raises(sm.InputError, match="earlier name"):
        sm.reduce(family.at(flow=5), algorithm="adi", gramians="dense")
    with pytest.raises(sm.InputError, match="does not apply to algorithm 'greedy'"):
        sm.reduce(family.at(flow=5), algorithm="greedy", method="hankel")


@pytest.mark.filterwarnings("error:At some values")
def test_a_family_with_no_small_model_is_told_early(monkeypatch):
    monkeypatch.setattr("sparsemor.parametric.search._LARGE", 30)
    rates, first = np.diag(np.linspace(10, 1e3, 100)), np.tile([1.0, 0], 100)
    damping = sm.Parameter(0.02, 1, A=-np.kron(rates, np.eye(2)))
    system = sm.System(np.kron(rates, [[0, 1], [-1, 0]]), first, first)
    with pytest.raises(sm.SparsemorWarning, match=r"needs about \d+ states or more"):
        sm.reduce(sm.ParametricSystem(system, {"damping": damping}), rtol=1e-3)
