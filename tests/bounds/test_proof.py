"""The proved bound of the sparse algorithm, each link of its chain, and what is said without it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.bounds.adi_remainder import Proof
from sparsemor.reduction.surrogates import adi
from sparsemor.solvers import definite
from sparsemor.solvers.manager import SolverManager
from tests import oracles
from tests.bounds import models as hidden

FREQUENCIES = [0, *np.geomspace(1, 1e6, 13)]
DISSIPATIVE = {
    "heat": lambda: gallery.heat_2d(30),
    "heat3d": lambda: gallery.heat_3d(10),
    "convection": lambda: gallery.convection_diffusion(30),
    "stokes": lambda: gallery.stokes(20, terminals=2),
}


@pytest.fixture
def no_lossless_states(monkeypatch):
    """One lossless state then stands for the many that rule out a proof."""
    monkeypatch.setattr("sparsemor.bounds.dissipativity.few_directions._FEW", 0)


def assert_proved(system, result, frequencies=FREQUENCIES):
    assert result.bound_kind == "proved" and result.report["missing_property"] is None
    assert oracles.errors(system, result.model, frequencies).max() <= result.error_bound
    assert result.error_bound <= 1.25 * 2 * result.hsv[result.order :].sum()


@pytest.mark.parametrize("name", DISSIPATIVE)
def test_dissipative_models_are_proved_in_any_order_and_scaling(name):
    system = DISSIPATIVE[name]()
    for form in (system, oracles.disguised(system, np.random.default_rng(1))):
        result = sm.reduce(form, gramians="adi", rtol=1e-6)
        assert_proved(system, result)
        assert_proved(system, result.truncate(3))


@pytest.mark.parametrize("name", ["oberwolfach/rail_1357_c60", "flow/stokes_16.mat"])
def test_public_models_are_proved(models, name):
    system = sm.load(models / name)
    for form in (system, oracles.disguised(system, np.random.default_rng(1))):
        assert_proved(system, sm.reduce(form, gramians="adi"), [0, 1e-3, 0.1, 10, 1e3])


@pytest.mark.parametrize(
    "options",
    [{"method": "hankel"}, {"method": "cross"}, {"solver": "amg"}, {"gramians": "smith"}],
    ids=str,
)
@pytest.mark.parametrize("name", ["heat", "convection"])
def test_every_method_and_solver_keeps_the_proof(name, options):
    system = DISSIPATIVE[name]()
    assert_proved(system, sm.reduce(system, **options))


@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_many_terminals_and_discrete_time(solver):
    heat, identity = gallery.heat_2d(28), sp.eye_array(784)
    wide = sm.System(heat.A, heat.B, identity)
    assert_proved(wide, sm.reduce(wide, method="many-terminal", solver=solver))
    stepped = sm.System(identity, heat.B, heat.C, E=identity - 1e-3 * heat.A, dt=1)
    assert_proved(stepped, sm.reduce(stepped), np.linspace(0, np.pi, 9))


@pytest.mark.parametrize("solver", ["superlu", "amg"])
def test_the_remainder_covers_the_distance_to_the_reference(monkeypatch, solver):
    """With few steps, several inputs, complex shifts and sloppy solves."""
    base, rng, seen = gallery.convection_diffusion(20), np.random.default_rng(0), []
    system = sm.System(base.A, rng.random((400, 3)), rng.random((2, 400)))
    look = adi.AdiAlgorithm._prove

    def watched(source, proof, demand, hsv):
        if proof.adi.shifts:
            points, inexact = 1j * np.array(FREQUENCIES), solver == "amg"
            exact = np.array([oracles.response(system, point) for point in points])
            gaps = np.linalg.norm(exact - proof.reference(inexact).values(points), 2, axis=(1, 2))
            seen.append(gaps.max() / proof.remainder(inexact))
        return look(source, proof, demand, hsv)

    monkeypatch.setattr(adi, "_PROVED_SAFETY", 1e-5)  # an early first look
    monkeypatch.setattr(adi.AdiAlgorithm, "_prove", watched)
    sm.reduce(system, gramians="adi", solver=solver, shifts=[-100, -900 + 400j, -3000], rtol=1e-2)
    assert 0.01 < max(seen) <= 1


def test_a_spoiled_surrogate_cannot_keep_its_bound(monkeypatch):
    system = gallery.heat_2d(30)
    sound = sm.reduce(system, order=4)
    balanced = adi.GramianFactors.balanced

    def spoiled(factors, demand):
        model, hsv = balanced(factors, demand)
        return replace(model, C=model.C * (1 + 3 * sound.error_bound / hsv[0])), hsv

    monkeypatch.setattr(adi.GramianFactors, "balanced", spoiled)
    result = sm.reduce(system, order=4)
    assert 2 * sound.error_bound < oracles.errors(system, result.model).max() <= result.error_bound


def test_a_wrong_proof_is_caught_at_the_samples(monkeypatch):
    reference = Proof.reference

    def spoiled(proof, inexact):
        proof.adi.sides[0].Z = type(Z := proof.adi.sides[0].Z).of(1.001 * Z.array())
        return reference(proof, inexact)

    monkeypatch.setattr(Proof, "reference", spoiled)
    with pytest.raises(sm.NumericalError):
        sm.reduce(gallery.heat_2d(30), gramians="adi", rtol=1e-6)


@pytest.mark.parametrize("dissipative", [True, False])
def test_a_hidden_resonance_is_found(dissipative, no_lossless_states):
    system = hidden.hidden_resonance(dissipative=dissipative)
    result = sm.reduce(system)
    assert result.bound_kind == ("proved" if dissipative else "estimated")
    assert oracles.errors(system, result.model, [0, 1e7]).max() <= result.error_bound


def test_an_estimate_that_misses_a_resonance_fails_its_test(monkeypatch, no_lossless_states):
    monkeypatch.setattr(adi, "_EXTRA_SHIFTS", 0)
    monkeypatch.setattr(adi, "_LEAST_ERROR", 1e-8)
    with pytest.raises(sm.NumericalError, match="at a check point"):
        sm.reduce(hidden.hidden_resonance(dissipative=False), shifts=[-30, -300, -3000])


@given(st.integers(0, 10**6))
def test_nothing_hides_in_a_dissipative_model(seed):
    verdict, seen = hidden.judge(seed)
    assert verdict.startswith("right"), seen


def test_the_report_names_the_missing_property(no_lossless_states):
    heat = gallery.heat_2d(28)
    lopsided = sp.eye_array(784) + 0.1 * sp.eye_array(784, k=1)
    for system, missing in (
        (sm.System(heat.A, heat.B, heat.C, E=lopsided), "E is not symmetric"),
        (hidden.hidden_resonance(dissipative=False), "no loss of their own"),
    ):
        result = sm.reduce(system)
        assert result.bound_kind == "estimated" and missing in result.report["missing_property"]
        assert missing in repr(result)


def test_an_unstable_pole_that_nothing_touches_spoils_the_proof():
    heat = gallery.heat_2d(28)
    B, C = np.append(heat.B, [0, 0]), np.append(heat.C, [0, 0])
    E, A = (
        sp.block_diag([M, X]) for M, X in ((heat.E, [[1, 2], [2, 1]]), (heat.A, -1e4 * np.eye(2)))
    )
    assert "semidefinite" in sm.reduce(sm.System(A, B, C, E=E)).report["missing_property"]


@pytest.mark.parametrize("size", [20, 40])
def test_definiteness_is_decided_both_ways(size):
    K, manager = sp.csr_array(-gallery.heat_2d(size).A), SolverManager()
    least = 8 * (size + 1) ** 2 * np.sin(np.pi / (2 * size + 2)) ** 2
    below, above = (K - share * least * sp.eye_array(size**2) for share in (0.99, 1.01))
    assert definite.is_dominant(K, strictly=True) and not definite.is_dominant(above, False)
    assert definite.cholesky(manager, below) and not definite.cholesky(manager, above)
    floor = definite.diagonal_lower_bound(manager, K, definite.cholesky(manager, K))
    assert np.linalg.eigvalsh(K.toarray() - np.diag(floor))[0] > -1e-9 and floor.min() > least / 5
    insulated = sp.csr_array(-oracles.neumann_heat(size).A)
    assert definite.is_dominant(insulated, False) and not definite.is_dominant(insulated, True)
