"""The terms of the algorithms for bands, ports, parameters and periods, and those of estimates.

`python -m benchmarks.mutations` sets each term to zero in turn, and expects a failure.
"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from benchmarks import mutations
from sparsemor.bounds.budget import Budget, Term
from sparsemor.ports.superelement import Superelement
from sparsemor.reduction.options import AccuracyTarget, Target
from sparsemor.reduction.surrogates.dense import DenseAlgorithm
from sparsemor.reduction.surrogates.interpolation import InterpolationAlgorithm
from sparsemor.reduction.surrogates.sampling import SampledAdi
from tests import oracles
from tests.bounds.simplified import line, resonances, unit
from tests.bounds.test_terms import EPS, HEAT, SWEEP, damped_rod, first_order_rounding, proved
from tests.parametric import families

PORTS = unit(256, *range(3, 256, 32))
SYMMETRIC = sm.System(HEAT.A, PORTS, PORTS.T)
CONVECTED = sm.System(
    HEAT.A + 0.1 * (sp.eye_array(256, k=1) - sp.eye_array(256, k=-1)), PORTS, PORTS.T
)
#: Stable, but with no dissipation matrix that a proof could use.
SHEARED = sm.System(
    sp.block_array([[-line(60), None], [30 * line(60).T @ line(60), -2 * line(60)]]),
    unit(120, 10),
    unit(120, 75).T,
)


def distance(system, response, frequencies=SWEEP):
    return max(
        la.norm(response(s) - oracles.response(system, s), 2) for s in 1j * np.array(frequencies)
    )


def surrogate_of(result):
    return result._assembly.selector.surrogate


def test_the_mutation_check_finds_every_kind_of_term():
    sources = [path.read_text() for path in mutations.PACKAGE.rglob("*.py")]
    files = {name.split(":")[0] for name in mutations.all_terms()}
    reporting = {
        path.relative_to(mutations.PACKAGE).as_posix()
        for path, text in zip(mutations.PACKAGE.rglob("*.py"), sources, strict=True)
        if any(f"Term.{term.name}{end}" in text for term in Term for end in ":,")
    }
    assert len(reporting) > 15 and reporting <= files


@pytest.mark.parametrize("has_proof", [True, False])
def test_the_remainder_of_rational_interpolation(has_proof, monkeypatch):
    monkeypatch.setattr("sparsemor.reduction.surrogates.interpolation._FRACTION", 0.1)
    if not has_proof:
        monkeypatch.setattr("sparsemor.reduction.surrogates.interpolation._ALLOWANCE", 1e-9)
    system, band = damped_rod(dashpot=0.3), (1, 60)
    result = sm.reduce(system, gramians="interpolation", band=band, rtol=0.1)
    terms, reference = result.report["bound_terms"], surrogate_of(result).reference
    assert result.bound_kind == ("proved" if has_proof else "estimated")
    error = distance(system, lambda s: reference.at(np.array([s]))[0], np.linspace(*band, 60))
    assert 1e-12 < error <= terms["remainder" if has_proof else "estimated remainder"]
    assert terms["rounding in the projected matrices"] >= first_order_rounding(system) / 10


def test_an_interpolant_that_true_solves_refute(monkeypatch):
    monkeypatch.setattr(InterpolationAlgorithm, "_budget", lambda *_: (Budget(), None))
    result = sm.reduce(damped_rod(dashpot=0.3), gramians="interpolation", band=(1, 60), rtol=0.1)
    assert result.bound_kind == "estimated" and "measured error" in result.report["bound_terms"]


@pytest.mark.parametrize("system", [SYMMETRIC, CONVECTED])
def test_the_terms_for_many_ports(system):
    result, terms = proved(system, "tangential", rtol=1e-2)
    whole = result._assembly.selector.balancing.model
    assert 1e-9 < distance(system, whole.response) <= terms["remainder"]
    assert oracles.errors(system, result.model, SWEEP).max() > 0.5 * terms["truncation"]
    assert terms["rounding in the model"] >= first_order_rounding(result.model)
    rounding = terms["rounding in the projected matrices"]
    assert rounding >= whole.rounding() >= EPS * la.norm(whole.response(0.0), 2)
    of_basis = terms["rounding in solves"] if system is SYMMETRIC else rounding - whole.rounding()
    assert of_basis >= first_order_rounding(system) / 10


def superelement(system, **options):
    return sm.reduce(system, method="craig-bampton", keep=[119], band=(0, 40), **options)


def test_the_terms_of_a_superelement():
    system = damped_rod()
    result, peaks = superelement(system, order=6), resonances(*damped_rod_matrices())
    terms, error = result.report["bound_terms"], oracles.errors(system, result.model, peaks).max()
    assert result.bound_kind == "proved" and 1e-4 < error <= terms["remainder"]
    assert terms["rounding in the projected matrices"] >= EPS * result.hsv[0]


def damped_rod_matrices():
    parts = damped_rod().mechanical
    return parts.M, parts.K


def test_a_superelement_whose_estimate_a_sample_refutes(monkeypatch):
    largest_bound = Superelement.largest_bound

    def too_low(*given):
        found = largest_bound(*given)
        return replace(found, bound=1e-6 * found.bound)

    monkeypatch.setattr(Superelement, "largest_bound", too_low)
    system = damped_rod(dashpot=0.3)
    result = superelement(system, order=6)
    assert result.bound_kind == "estimated"
    assert result.report["bound_terms"]["measured error"] > 0.9 * result.error_bound


def test_the_terms_of_a_parametric_model():
    family, values = families.rod(), {"left": 3.0, "right": 40.0}
    parametric = sm.reduce(family, rtol=1e-3)
    result, system = parametric.at(**values), family.at(**values)
    whole = parametric._projection.member(np.array(list(values.values())))
    terms, sweep = result.report["bound_terms"], np.geomspace(1e-1, 1e5, 40)
    assert result.bound_kind == "proved"
    remainder = distance(system, lambda s: whole.responses(np.array([s]))[0], sweep)
    assert 1e-13 < remainder <= terms["remainder"]
    truncation = distance(result.model, lambda s: whole.responses(np.array([s]))[0], sweep)
    assert 1e-9 < truncation <= terms["truncation"]
    for name in ("rounding in the model", "rounding in the projected matrices"):
        assert terms[name] >= first_order_rounding(result.model) / 10


def test_the_terms_of_a_periodic_model():
    steps = range(3)
    A = [np.diag(np.linspace(0.1, 0.9, 12) ** (1 + k / 4)) for k in steps]
    system = sm.PeriodicSystem(A, [np.ones((12, 1))] * 3, [np.ones((1, 12))] * 3)
    result = sm.reduce(system, order=2)
    terms, error = result.report["bound_terms"], float(sm.verify(system, result))
    assert result.bound_kind == "proved" and 1e-3 < error <= terms["truncation"]
    assert terms["rounding in the projected matrices"] >= EPS * max(map(max, result.hsv))


ESTIMATES = [
    {"gramians": "adi"},
    {"method": "many-terminal"},
    {"method": "many-terminal", "gramians": "quadrature"},
]


@pytest.mark.parametrize("options", ESTIMATES)
def test_the_estimate_of_an_iteration_that_stops_early(options, monkeypatch):
    monkeypatch.setattr(AccuracyTarget, "error", lambda self, hsv, *kept: 5e-3 * hsv.max(initial=0))
    finish = SampledAdi.finish
    monkeypatch.setattr(SampledAdi, "finish", lambda *given: (finish(*given)[0], 1e-6))
    result = sm.reduce(SHEARED, rtol=0.5, **options)
    terms, surrogate = result.report["bound_terms"], surrogate_of(result)
    assert result.bound_kind == "estimated"
    assert distance(SHEARED, surrogate.model.response) <= terms["estimated remainder"]
    assert terms["inexact solves"] == pytest.approx(1e-6 * result.hsv[0])


def test_the_error_of_the_eigenvectors_of_a_dense_splitting():
    system = sm.System(HEAT.A + 0.1 * sp.eye_array(256), HEAT.B, HEAT.C)
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result, terms = proved(system, "dense")
    assert EPS * result.hsv[0] / 100 < terms["rounding in the kept poles"] < 1e-10 * result.hsv[0]


def test_a_small_model_whose_kept_poles_leave_no_room_for_a_proof(monkeypatch):
    """The splitting is made to look inaccurate, so only an estimate can stand for it."""
    monkeypatch.setattr("sparsemor.reduction.surrogates.dense.splitting_error", lambda *_: 1.0)
    system = sm.System(np.diag([1.0, -1, -2, -30]), np.ones(4), np.ones(4))
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(system, tol=1e-3)
    assert result.bound_kind == "estimated" and result.report["bound_terms"][Term.ESTIMATE] > 0


def test_the_gap_of_a_small_surrogate_raises_its_error(monkeypatch):
    by_schur = DenseAlgorithm._by_schur
    monkeypatch.setattr(DenseAlgorithm, "_by_schur", lambda *x: (by_schur(*x)[0], 1e-13))
    result = sm.reduce(sm.System(-np.diag([1.0, 2, 30]), np.ones(3), np.ones(3)), order=2)
    assert surrogate_of(result).error >= 4e-13


def test_a_small_model_that_is_kept_whole_has_the_error_of_its_surrogate():
    result = sm.reduce(sm.System(-np.diag([1.0, 2, 30]), np.ones(3), np.ones(3)), order=3)
    selector = result._assembly.selector
    spoiled = replace(selector.surrogate, budget=Budget({Term.PROJECTION_ROUNDING: 1e-9}))
    spoiled = replace(spoiled, findings=replace(spoiled.findings, whole=spoiled.model))
    assert replace(selector, surrogate=spoiled)._untruncated(Target(order=3)).bound == 1e-9


def test_the_effect_of_a_penalty_in_a_family():
    """The basis is the whole space, so the penalty is all that the model lacks."""
    family = families.driven_end(2e11, size=12)
    design, system = sm.reduce(family, order=11).at(film=50), family.at(film=50)
    error = oracles.errors(system, design.model, [design.band[1]]).max()
    terms = design.report["bound_terms"]
    assert design.error_bound - terms["simplifications"] < error <= design.error_bound
    assert design.report["simplifications"][0]["effect"] == terms["simplifications"]
