import dataclasses
import signal
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import sparsemor as sm
from sparsemor import gallery, periodic
from sparsemor.periodic.sweeps import CausalFactors
from sparsemor.reduction.options import Target
from tests import oracles


@dataclass
class Kronecker:
    """A periodic Kronecker form under random transformations, with its fundamental matrices."""

    system: sm.PeriodicSystem
    W: list
    Z: list
    forward: list
    backward: list

    def fundamental(self, i, j):
        K = len(self.W)
        finite, infinite = self.forward[i % K].shape[1], len(self.backward[i % K])
        if i > j:
            block = np.eye(len(self.forward[j % K]))
            for t in range(j + 1, i):
                block = self.forward[t % K] @ block
            core = la.block_diag(block, np.zeros((infinite, len(self.backward[j % K]))))
        else:
            block = np.eye(infinite)
            for t in range(i, j):
                block = block @ self.backward[t % K]
            core = la.block_diag(np.zeros((finite, len(self.forward[j % K]))), -block)
        return self.Z[i % K] @ core @ self.W[j % K]


def kronecker(seed, K, index, finite=None, infinite=None, m=2, p=3):
    rng = np.random.default_rng(seed)
    nf, ni = finite or rng.integers(3, 7, K).tolist(), infinite or rng.integers(2, 4, K).tolist()
    forward = [rng.normal(size=(nf[(k + 1) % K], nf[k])) for k in range(K)]
    forward = [0.7 * F / np.linalg.norm(F, 2) for F in forward]
    backward = [np.zeros((ni[k], ni[(k + 1) % K])) for k in range(K)]
    for N in backward:
        N[0, 1:] = (index - 1) * rng.uniform(0.5, 1, N.shape[1] - 1)
    W = [oracles.well_conditioned(rng, nf[(k + 1) % K] + ni[k]) for k in range(K)]
    Z = [oracles.well_conditioned(rng, nf[k] + ni[k]) for k in range(K)]
    E = [
        la.solve(W[k], la.block_diag(np.eye(len(forward[k])), backward[k])) @ la.inv(Z[(k + 1) % K])
        for k in range(K)
    ]
    A = [la.solve(W[k], la.block_diag(forward[k], np.eye(ni[k]))) @ la.inv(Z[k]) for k in range(K)]
    B, C = [rng.normal(size=(len(M), m)) for M in W], [rng.normal(size=(p, len(M))) for M in Z]
    return Kronecker(sm.PeriodicSystem(A, B, C, E=E), W, Z, forward, backward)


def check_gramians(known):
    system, psi, K = known.system, known.fundamental, known.system.period
    factors, (left, right) = periodic.gramians(system), periodic.projectors(system)
    cr, co, nr, no = (
        [Z @ Z.T for Z in side]
        for side in (
            factors.causal_reachability,
            factors.causal_observability,
            factors.noncausal_reachability,
            factors.noncausal_observability,
        )
    )

    def assert_equal(one, other):
        assert np.abs(one - other).max() <= 1e-11 * max(1, np.abs(other).max())

    def outer(blocks):
        return sum(X @ X.T for X in blocks)

    for k in range(K):
        E, A, B, C, then = system.E, system.A[k], system.B, system.C, (k + 1) % K
        assert_equal(cr[k], outer(psi(k, j) @ B[j % K] for j in range(k - 60, k)))
        assert_equal(nr[k], outer(psi(k, j) @ B[j % K] for j in range(k, k + 2 * K)))
        assert_equal(co[k], outer(psi(j, k - 1).T @ C[j % K].T for j in range(k, k + 60)))
        assert_equal(no[k], outer(psi(j, k - 1).T @ C[j % K].T for j in range(k - 2 * K, k)))
        Bc, Cc = left[k] @ B[k], C[k] @ right[k]
        assert_equal(E[k] @ cr[then] @ E[k].T - A @ cr[k] @ A.T, Bc @ Bc.T)
        assert_equal(E[k - 1].T @ co[k] @ E[k - 1] - A.T @ co[then] @ A, Cc.T @ Cc)
        assert_equal(A @ nr[k] @ A.T - E[k] @ nr[then] @ E[k].T, outer([B[k] - Bc]))
        assert_equal(A.T @ no[then] @ A - E[k - 1].T @ no[k] @ E[k - 1], outer([(C[k] - Cc).T]))


cases = given(seed=st.integers(0, 10**6), K=st.integers(1, 6), index=st.integers(1, 2))


@cases
def test_gramians_equal_their_sums_and_solve_their_equations(seed, K, index):
    check_gramians(kronecker(seed, K, index))


def test_a_model_of_the_papers_shape():
    known = kronecker(0, 3, 1, finite=[8] * 3, infinite=[2] * 3)
    check_gramians(known)
    result = sm.reduce(known.system, tol=1e-2)
    assert [len(values) for values in result.improper_hsv] == [
        2,
        2,
        2,
    ] and result.error_bound <= 1e-2


@pytest.mark.parametrize("projection", ["bfsr", "sr"])
@cases
def test_reduced_models_are_stable_and_within_the_bound(projection, seed, K, index):
    system = kronecker(seed, K, index).system
    orders = [1 + k % 2 for k in range(K)]
    result = sm.reduce(system, order=orders, projection=projection)
    lifted = result.model.lifted()
    poles = la.eigvals(lifted.A.toarray(), lifted.E.toarray())
    assert (
        result.order == orders
        and result.model.is_stable()
        and (np.abs(poles[np.abs(poles) < 1e6]) < 1).all()
    )
    assert result.error_bound == pytest.approx(
        2 * sum(v[r:].sum() for v, r in zip(result.hsv, orders, strict=True)), rel=1e-6
    )
    assert oracles.errors(system.lifted(), lifted).max() <= result.error_bound


def test_period_one_is_discrete_balanced_truncation():
    system = kronecker(1, 1, 2, finite=[9]).system
    result, plain = sm.reduce(system, order=4), sm.reduce(system.lifted(), order=4)
    assert np.allclose(result.hsv[0], plain.hsv) and np.allclose(
        result.improper_hsv[0], plain.improper_hsv
    )
    assert oracles.errors(result.model.lifted(), plain.model).max() < 1e-9


def test_the_balanced_realisation():
    system = kronecker(2, 3, 2).system
    balanced = periodic.balanced_realisation(system)
    original, factors = periodic.gramians(system), periodic.gramians(balanced)
    assert oracles.errors(system.lifted(), balanced.lifted()).max() < 1e-9
    for k in range(3):
        values = original.hsv[k][original.hsv[k] > 1e-12]
        for Z in (factors.causal_reachability[k], factors.causal_observability[k]):
            assert np.allclose((Z @ Z.T)[: len(values), : len(values)], np.diag(values))


def test_simulation_includes_the_noncausal_part():
    known = kronecker(3, 3, 2)
    system, u = known.system, np.random.default_rng(0).normal(size=(8, 2))
    expected = [
        sum(system.C[i % 3] @ known.fundamental(i, j) @ system.B[j % 3] @ u[j] for j in range(8))
        for i in range(8)
    ]
    assert np.allclose(system.simulate(u), expected)


def test_the_sparse_path_agrees_with_the_dense_one(monkeypatch):
    system = gallery.periodic_heat(11, period=4)
    sparse, dense = (sm.reduce(system, rtol=1e-6, gramians=path) for path in ("smith", "dense"))
    assert (sparse.bound_kind, dense.bound_kind, sparse.order) == (
        "estimated",
        "proved",
        dense.order,
    )
    for one, other in zip(sparse.hsv, dense.hsv, strict=True):
        oracles.assert_leading(one, other, rtol=1e-8)
    assert oracles.errors(system.lifted(), sparse.model.lifted()).max() <= sparse.error_bound
    assert np.allclose(sparse.left[1].T @ system.A[1] @ sparse.right[1], sparse.model.A[1])
    assert sum(sparse.truncate(rtol=1e-2).order) < sum(sparse.order)
    monkeypatch.setattr("sparsemor.periodic.response._LIFTED_LIMIT", 0)
    assert np.allclose(
        system.frequency_response([0.4])[0],
        oracles.response(system.lifted(), np.exp(0.4j)),
        atol=1e-12,
    )
    assert sm.verify(system, sparse).outcome == "holds"


def test_solves_grow_linearly_with_the_period():
    short, long = (
        sm.reduce(gallery.periodic_heat(20, period=K)).report["solves"] for K in (10, 40)
    )
    assert long < 5 * short


def test_dimensions_that_do_not_chain():
    A, B, C = [np.ones((2, 3)), np.ones((4, 2))], [np.ones(2), np.ones(4)], [np.ones(3), np.ones(2)]
    with pytest.raises(
        sm.InputError, match=r"k = 1: A\[1\] has shape \(4, 2\) and A\[0\] has shape \(2, 3\)"
    ):
        sm.PeriodicSystem(A, B, C)


@pytest.mark.parametrize("path", ["dense", "smith"])
def test_an_unstable_model_names_its_multiplier(path):
    A = [np.diag(np.linspace(0.1, 0.5, 60)), 3 * np.eye(60)]
    system = sm.PeriodicSystem(A, [np.ones(60)] * 2, [np.ones(60)] * 2)
    assert not system.is_stable()
    with pytest.raises(sm.UnstableError, match=r"largest multiplier is 1\.5"):
        sm.reduce(system, gramians=path)


def test_a_singular_periodic_pencil():
    zero = [np.diag([1.0, 0])] * 2
    with pytest.raises(sm.SingularPencilError):
        sm.reduce(sm.PeriodicSystem(zero, [np.ones(2)] * 2, [np.ones(2)] * 2, E=zero))


def lifted_by_hand(system, z):
    """The response of the cyclic lifting, from one dense solve that splits nothing."""
    K, rows, columns = system.period, np.cumsum([0, *map(len, system.B)]), np.cumsum([0, *system.n])
    matrix = np.zeros((rows[-1], columns[-1]), complex)
    for k in range(K):
        equations, then = slice(rows[k], rows[k + 1]), (k + 1) % K
        matrix[equations, columns[then] : columns[then + 1]] += z * oracles.full(system.E[k])
        matrix[equations, columns[k] : columns[k + 1]] -= oracles.full(system.A[k])
    B, C, D = (la.block_diag(*map(oracles.full, M)) for M in (system.B, system.C, system.D))
    return C @ la.solve(matrix, B) + D


@pytest.mark.parametrize("gramians", ["dense", "smith"])
def test_the_bound_and_verify_against_a_lifting_by_hand(gramians):
    system, angles = gallery.periodic_heat(6, period=3), np.linspace(0, 1, 6)
    result = sm.reduce(system, gramians=gramians)
    errors = [
        la.norm(lifted_by_hand(system, z) - lifted_by_hand(result.model, z), 2)
        for z in np.exp(1j * angles)
    ]
    assert result.error_bound / 100 < max(errors) <= result.error_bound
    assert np.allclose(sm.verify(system, result, angles).errors, errors, rtol=1e-6, atol=0)


def test_a_spoiled_periodic_model_fails_its_check():
    source = sm.reduce(gallery.periodic_heat(6, period=3))._source
    spoiled = dataclasses.replace(source, C=[1.01 * C for C in source.C])
    with pytest.raises(sm.NumericalError, match="at a check point"):
        spoiled.choose(Target(rtol=1e-4), None)


@pytest.mark.parametrize("step", [2, 7, 9, 17])
def test_a_stopped_job_resumes(tmp_path, monkeypatch, step):
    system, advance = gallery.periodic_heat(16, period=4), CausalFactors.advance
    whole = sm.reduce(system)

    def signalled(factors):
        if factors.steps == step - 1:
            signal.raise_signal(signal.SIGTERM)
        advance(factors)

    with monkeypatch.context() as patch, sm.stop_on_signals(), pytest.raises(sm.Interrupted):
        patch.setattr(CausalFactors, "advance", signalled)
        patch.setattr("sparsemor.periodic.reduction._INTERVAL", 0.0 if step % 2 else 1e9)
        sm.reduce(system, checkpoint=tmp_path)
    resumed = sm.reduce(system, checkpoint=tmp_path)
    assert resumed.report["resumed_steps"] == step and resumed.order == whole.order
    assert np.allclose(np.hstack(resumed.hsv), np.hstack(whole.hsv), rtol=1e-6, atol=1e-14)
    assert sm.reduce(system, order=2, checkpoint=tmp_path).report["resumed_steps"] == 24
    assert sm.verify(system, sm.reduce(system, rtol=1e-9, checkpoint=tmp_path)).outcome == "holds"
    for other in (gallery.periodic_heat(16, period=3), gallery.heat_2d(16)):
        with pytest.raises(sm.InputError, match="another model"):
            sm.reduce(other, checkpoint=tmp_path)


@pytest.mark.parametrize("solver", ["auto", "superlu", "amg"])
@pytest.mark.parametrize("wind", [0, 30])
def test_steps_of_one_pattern_keep_their_own_factors(solver, wind):
    A, rng = gallery.heat_2d(36).A, np.random.default_rng(0)
    A = A + wind * (sp.eye_array(36**2, k=1) - sp.eye_array(36**2, k=-1))
    E = [sp.csc_array(sp.eye_array(36**2) - step * A) for step in (0.01, 0.03, 0.01, 0.002)]
    b, c, u = rng.random(36**2), rng.random(36**2), rng.random(9)
    system = sm.PeriodicSystem([sp.eye_array(36**2)] * 4, [b] * 4, [c] * 4, E=E)
    x, expected = 0 * b, []
    for t in range(9):
        expected.append(c @ x)
        x = spsolve(E[t % 4], x + b * u[t])
    result = sm.reduce(system, rtol=1e-6, solver=solver)
    assert result.report["factorisations"] == 3
    assert la.norm(np.hstack(result.model.simulate(u)) - expected) <= result.error_bound * la.norm(
        u
    )
