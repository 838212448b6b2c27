import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.equations import quadrature
from sparsemor.equations.adi import solver as adi
from sparsemor.equations.adi.shifts.base import damping
from sparsemor.equations.adi.shifts.wachspress import wachspress_shifts
from sparsemor.equations.lyapunov import low_rank_adi
from sparsemor.equations.tall import TallMatrix, orthonormalise
from tests import oracles


def dense_parts(known):
    system = known.system
    return oracles.full(system.E), oracles.full(system.A), system.B, system.C, *known.projectors


def assert_small(residual, *terms):
    assert np.linalg.norm(residual) <= 1e-8 * max(1, *map(np.linalg.norm, terms))


@pytest.mark.parametrize("gramians", ["adi", "smith", "dense"])
@pytest.mark.parametrize("kind", ["controllability", "observability"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("index", range(4))
def test_factors_solve_the_projected_equations(index, discrete, kind, gramians):
    known = oracles.structured(np.random.default_rng(index), index, discrete=discrete)
    E, A, B, C, left, right = dense_parts(known)
    if kind == "observability":
        E, A, B, left, right = E.T, A.T, C.T, right.T, left.T
    factor = sm.gramian_factor(known.system, kind, gramians=gramians, tol=1e-12)
    X, Y, rest = factor.Z @ factor.Z.T, factor.improper @ factor.improper.T, B - left @ B
    source = left @ B @ B.T @ left.T
    assert_small(
        (A @ X @ A.T - E @ X @ E.T if discrete else A @ X @ E.T + E @ X @ A.T) + source, source
    )
    assert_small(X - right @ X @ right.T, X)
    assert_small(A @ Y @ A.T - E @ Y @ E.T - rest @ rest.T, rest @ rest.T)
    assert_small(right @ Y, Y)
    assert factor.Z.dtype == float and factor.Z.shape[1] <= len(A) and factor.residual < 1e-9


@pytest.mark.parametrize("gramians", ["adi", "smith"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("index", range(4))
def test_cross_gramians_solve_the_sylvester_equations(index, discrete, gramians):
    known = oracles.structured(np.random.default_rng(index), index, discrete=discrete)
    E, A, B, C, left, right = dense_parts(known)
    cross = sm.cross_gramian(known.system, gramians=gramians, tol=1e-12)
    X, Y = cross.right @ cross.left.T, cross.improper_right @ cross.improper_left.T
    source, rest = left @ B @ C @ right, (B - left @ B) @ (C - C @ right)
    assert_small((A @ X @ A - E @ X @ E if discrete else A @ X @ E + E @ X @ A) + source, source)
    assert_small(X - right @ X @ left, X)
    assert_small(A @ Y @ A - E @ Y @ E - rest, rest)


def test_the_cheap_sylvester_residual_is_the_true_one():
    system = gallery.convection_diffusion(10)
    cross, A, source = sm.cross_gramian(system, tol=1e-4), system.A.toarray(), system.B @ system.C
    X = cross.right @ cross.left.T
    assert cross.residual == pytest.approx(
        la.norm(A @ X + X @ A + source, 2) / la.norm(source, 2), rel=1e-5
    )


def test_one_factorisation_serves_both_gramians_and_many_steps():
    report = sm.reduce(gallery.convection_diffusion(60), rtol=1e-6).report
    shifts = len({tuple(shift) for shift in report["shifts"]})
    assert report["factorisations"] == shifts + 2  # with those of A, and of K for the proof
    assert report["steps"] >= 3 * report["factorisations"]


def test_smith_factors_each_shift_of_its_cycle_once():
    report = sm.reduce(gallery.heat_2d(30), gramians="smith", shifts=[-40, -2000]).report
    assert report["factorisations"] == 3 and report["steps"] > 10


def test_a_single_smith_shift_converges_with_compression():
    system = gallery.heat_2d(30)
    factor = sm.gramian_factor(system, gramians="smith", shifts=[-30])
    assert len(factor.history) > 300 and factor.Z.shape[1] < 40 and factor.residual < 1e-10


def test_failure_to_converge_carries_the_partial_factor(monkeypatch):
    monkeypatch.setattr(adi, "MAX_STEPS", 3)
    with pytest.raises(sm.ConvergenceError) as caught:
        sm.gramian_factor(gallery.heat_2d(20))
    assert caught.value.partial[0].shape[0] == 400


@pytest.mark.parametrize("gramians", ["adi", "dense"])
def test_an_unstable_model_has_no_gramian(gramians):
    heat = gallery.heat_2d(12)
    with pytest.raises(sm.UnstableError, match="not stable"):
        sm.gramian_factor(sm.System(heat.A + 30 * heat.E, heat.B, heat.C), gramians=gramians)


def test_wachspress_shifts_equioscillate():
    poles = -np.geomspace(1, 1e6, 20_000)
    effect = damping(wachspress_shifts(poles + 0j, 8), poles).prod(axis=0)
    peaks = effect[1:-1][(effect[1:-1] > effect[:-2]) & (effect[1:-1] > effect[2:])]
    assert np.allclose([effect[0], *peaks, effect[-1]], effect.max(), rtol=1e-3) and len(peaks) == 7


def test_quadrature_rules_have_their_degrees():
    for rule, degree in ((quadrature.KRONROD, 22), (quadrature.GAUSS, 12)):
        assert rule @ quadrature.NODES**degree == pytest.approx(2 / (degree + 1), rel=1e-13)


@given(seed=st.integers(0, 10**6), rank=st.integers(1, 20), columns=st.integers(20, 150))
def test_compression_keeps_the_product(seed, rank, columns):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(90, rank)) @ rng.normal(size=(rank, columns))
    small = TallMatrix.of(Z).compressed(1e-12).array()
    assert small.shape[1] == rank and np.allclose(small @ small.T, Z @ Z.T)


@pytest.mark.parametrize("decades", [1, 7, 13])
def test_orthonormal_bases_stay_nested(decades):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 8)) * np.logspace(0, -decades, 8) @ rng.normal(size=(8, 8))
    Q = orthonormalise(X.copy(order="F"))
    assert np.allclose(Q.T @ Q, np.eye(8), atol=1e-12) and np.allclose(
        Q @ np.triu(Q.T @ X), X, atol=1e-12
    )


@given(seed=st.integers(0, 10**6), noise=st.integers(-17, -3), discrete=st.booleans())
def test_dense_factors_with_nearly_equal_poles(seed, noise, discrete):
    rng = np.random.default_rng(seed)
    Q = la.qr(rng.normal(size=(8, 8)))[0]
    A = -Q * rng.choice([0.3, 0.5, 0.9], 8) @ Q.T + 10.0**noise * rng.normal(size=(8, 8))
    system = sm.System(A, rng.normal(size=8), np.ones(8), dt=1 if discrete else None)
    assert sm.gramian_factor(system, gramians="dense").residual < 1e-12


def test_adi_as_a_function_of_a_pencil_and_a_right_hand_side():
    system = sm.gallery.convection_diffusion(12)
    E, A, B = (oracles.full(X) for X in (system.E, system.A, system.B))
    Z = low_rank_adi(sm.detect(system), B)
    residual = A @ Z @ (E @ Z).T
    assert np.linalg.norm(residual + residual.T + B @ B.T, 2) < 1e-10 * np.linalg.norm(B, 2) ** 2
