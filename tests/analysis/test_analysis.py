from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal

import sparsemor as sm
from sparsemor import analysis, gallery
from sparsemor.analysis.transient import integration
from tests import oracles


def test_example_2_4_of_stykel():
    """I-controllable and I-observable, although both improper Gramians vanish."""
    E, B, C = [[1, 0], [0, 0]], [1, 0], [1, 0]
    system = sm.System([[2, 0], [0, 1]], B, C, E=E)
    assert (
        analysis.controllability(system)
        == analysis.observability(system)
        == analysis.Properties(True, True, False)
    )
    stable = sm.System([[-2, 0], [0, 1]], B, C, E=E)
    for kind in ("controllability", "observability"):
        assert not sm.gramian_factor(stable, kind).improper.any()
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(system)
    assert result.improper_hsv.size == 0 and np.allclose(result.unstable_poles, [2])


@pytest.mark.parametrize(
    ("B", "expected"),
    [
        ([1, 1, 0, 1], "RIC"),
        ([1, 0, 0, 1], "I"),
        ([1, 1, 1, 0], "R"),
        ([0, 0, 0, 1], "I"),
        ([0, 0, 0, 0], ""),
    ],
)
def test_kinds_of_controllability(B, expected):
    rng = np.random.default_rng(0)
    W, T = oracles.well_conditioned(rng, 4), oracles.well_conditioned(rng, 4)
    E, A = la.block_diag(np.eye(2), np.eye(2, k=1)), np.diag([-1.0, -2, 1, 1])
    system = sm.System(W @ A @ T, W @ B, np.ones(4), E=W @ E @ T)
    dual = sm.System(system.A.T, system.C.T, system.B.T, E=system.E.T)
    assert (
        analysis.controllability(system)
        == analysis.observability(dual)
        == analysis.Properties(*(k in expected for k in "RIC"))
    )


def test_controllability_beyond_the_reach_of_the_gramian():
    poles = -np.arange(1.0, 61)
    assert analysis.controllability(sm.System(np.diag(poles), np.ones(60), np.ones(60))).R
    poles[7] = poles[8]
    assert not analysis.controllability(sm.System(np.diag(poles), np.ones(60), np.ones(60))).R


@pytest.mark.parametrize("discrete", [False, True])
def test_norms_and_energies(discrete):
    known = oracles.structured(np.random.default_rng(1), 0, size=6, discrete=discrete)
    system = sm.System(known.A, known.B, known.C, dt=known.system.dt)
    P, Q = oracles.gramians(known.A, known.B, known.C, discrete)
    x = P @ np.ones(6)
    assert analysis.hankel_norm(known.system) == pytest.approx(known.hsv[0])
    assert analysis.h2_norm(known.system) == pytest.approx(
        np.sqrt(np.trace(known.C @ P @ known.C.T))
    )
    assert analysis.output_energy(system, x) == pytest.approx(x @ Q @ x)
    assert analysis.input_energy(system, x) == pytest.approx(P.sum())
    grid = oracles.boundary(system, np.linspace(0, np.pi if discrete else 10, 3000))
    assert analysis.hinf_norm(known.system) == pytest.approx(
        max(np.linalg.norm(oracles.response(system, z), 2) for z in grid), rel=1e-4
    )


def test_infinite_norms_and_energies():
    improper = oracles.weierstrass(np.random.default_rng(0), 2).system
    assert (
        analysis.hinf_norm(improper)
        == analysis.h2_norm(improper)
        == analysis.hinf_norm(sm.System([[1]], [1], [1]))
        == np.inf
    )
    assert analysis.input_energy(sm.System(-np.eye(2), [1, 0], [1, 1]), [0, 1]) == np.inf


def test_h2_norm_of_a_large_model():
    system = gallery.heat_2d(40)
    model = sm.reduce(system, rtol=1e-9).model
    assert analysis.h2_norm(system) == pytest.approx(analysis.h2_norm(model), rel=1e-7)


def test_minimal_and_balanced_realisations():
    known = oracles.weierstrass(np.random.default_rng(0), 2, finite=4, m=1, p=1)
    one = known.system
    twice = sm.System(
        la.block_diag(one.A, one.A),
        np.vstack([one.B, one.B]),
        np.hstack([one.C, one.C]) / 2,
        E=la.block_diag(one.E, one.E),
    )
    minimal, balanced = sm.minimal_realisation(twice), sm.balanced_realisation(twice)
    assert (
        minimal.n == balanced.n == 4 + 2 and oracles.errors(one, minimal, [0, 1, 10]).max() < 1e-9
    )
    for gramian in oracles.gramians(*oracles.standard(balanced, 4)):
        assert np.allclose(gramian, np.diag(known.hsv))
    assert np.allclose(analysis.polynomial_coefficients(twice), known.polynomial)


def test_frequency_response_also_on_an_executor():
    system, grid = gallery.stokes(20, terminals=2), np.geomspace(1, 1e4, 9)
    expected = [oracles.response(system, 1j * w) for w in grid]
    with ThreadPoolExecutor(2) as executor:
        for given in (None, executor):
            assert np.allclose(
                sm.frequency_response(system, grid, executor=given), expected, atol=1e-14
            )
        assert sm.verify(system, sm.reduce(system), executor=executor).outcome == "holds"


def test_verify_finds_a_narrow_peak():
    heat = gallery.heat_2d(25)
    A = la.block_diag(heat.A.toarray(), [[-2, 333], [-333, -2]])
    system = sm.System(A, np.append(heat.B, [0.1, 0]), np.append(heat.C, [0.1, 0]))
    verification = sm.verify(system, sm.reduce(heat, rtol=1e-6))
    assert verification.error == pytest.approx(
        0.01 / 4, rel=0.1
    ) and verification.frequency == pytest.approx(333, rel=0.01)
    assert verification.outcome == "broken" and "BROKEN" in repr(verification)


def test_verify_refuses_models_that_do_not_match():
    with pytest.raises(sm.InputError, match="outputs"):
        sm.verify(gallery.heat_2d(3), gallery.mass_spring_chain(3))
    with pytest.raises(sm.InputError, match="dt"):
        sm.verify(sm.System([[0.5]], [1], [1], dt=1), sm.System([[0.5]], [1], [1]))


@pytest.mark.parametrize("path", ["exact", "sparse"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("index", [0, 1, 2])
def test_simulation_against_scipy(index, discrete, path, monkeypatch):
    if path == "sparse":
        monkeypatch.setattr(integration, "DENSE_STATES", 0)
        monkeypatch.setattr(integration, "_DENSE_FALLBACK", 0)
    known = oracles.structured(np.random.default_rng(index), index, discrete=discrete)
    times = np.arange(40.0) if discrete else np.linspace(0, 2, 41)
    u = np.column_stack([times**2, 1 - times]) / times[-1]
    matrices = known.A, known.B, known.C, np.zeros((2, 2))
    expected = (
        scipy.signal.dlsim((*matrices, 1), u)[1]
        if discrete
        else scipy.signal.lsim(matrices, u, times)[1]
    )
    slopes = np.diff(u, axis=0) / np.diff(times)[:, None]  # each holds up to its end point
    change = np.roll(u, -1, axis=0) if discrete else np.vstack([slopes[0], slopes])
    expected += sum(v @ M.T for v, M in zip((u, change), known.polynomial, strict=False))
    run = sm.simulate(known.system, times, u, states=True)
    assert np.abs(run.outputs - expected)[:-1].max() < 1e-5 * np.abs(expected).max()
    assert np.allclose(run.states @ known.system.C.T, run.outputs)


def test_reduced_steps_follow_the_full_model_and_lift():
    system, times = gallery.stokes(25), np.linspace(0, 0.1, 21)
    result = sm.reduce(system, rtol=1e-7)
    full, small = (sm.step_response(model, times, states=True) for model in (system, result.model))
    assert np.abs(full.outputs - small.outputs).max() < 1e-5 * np.abs(full.outputs).max()
    assert np.linalg.norm(
        result.lift(small.states, small.inputs) - full.states
    ) < 1e-3 * np.linalg.norm(full.states)
    with pytest.raises(sm.InputError, match="increasing"):
        sm.step_response(system, [1, 0])


@pytest.mark.parametrize(
    "call",
    [
        lambda item: sm.frequency_response(item, [1.0]),
        lambda item: sm.step_response(item, [0, 1]),
        lambda item: sm.simulate(item, [0, 1], [0, 1]),
        sm.analysis.hinf_norm,
        sm.analysis.h2_norm,
        sm.analysis.hankel_norm,
        sm.interop.to_scipy,
    ],
)
def test_a_result_stands_for_its_model(call):
    result = sm.reduce(gallery.heat_2d(4))
    assert repr(call(result)) == repr(call(result.model))
