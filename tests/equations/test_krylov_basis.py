"""The identities of a rational Krylov basis, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor.bounds.dissipativity.mass_norm import stored_gram, turning_rate
from sparsemor.equations.rational_krylov.galerkin import Galerkin
from sparsemor.equations.rational_krylov.iteration import KrylovIteration
from sparsemor.errors import NumericalError
from sparsemor.pencils.closed_form.regular import RegularPencil
from sparsemor.solvers.manager import managed_solvers
from tests.bounds import spread


@pytest.fixture
def started():
    """Rows in other units, so that the scales matter."""
    system = spread.build("consistent mass", rng := np.random.default_rng(1))
    scales, rhs = 10 ** rng.uniform(-1, 1, system.n), [rng.random((system.n, m)) for m in (2, 1)]
    E, A = (sp.csr_array(sp.diags_array(1 / scales) @ M) for M in (system.E, system.A))
    with managed_solvers() as manager:
        krylov = KrylovIteration(RegularPencil(E, A, manager), rhs, scales)
        at_zero = krylov.pencil.factor(0.0)
        krylov.begin(at_zero, [side.solution(at_zero) for side in krylov.bases], 4, True)
        yield krylov, E.toarray(), A.toarray(), rhs


def test_both_identities_the_static_solution_and_the_residual(started):
    krylov, E, A, rhs = started
    krylov.rounds = [(-1e4, 3), (-2e3 + 8e3j, 1)]
    while krylov.rounds:
        krylov.take_round(False)
    for view, B, (mass, loss) in zip(krylov.sides, rhs, [(E, A), (E.T, A.T)], strict=True):
        side = view.basis
        V = side.V.array()
        assert np.allclose(V.T @ side.weighed(mass @ V), np.eye(V.shape[1]), atol=1e-9)
        assert np.allclose(mass @ V @ side.b + side.W, B, rtol=0, atol=1e-12)
        assert la.norm(mass @ V @ side.S + side.W @ side.L.T - loss @ V) < 1e-11 * la.norm(loss @ V)
        assert la.norm(loss @ side.static() - side.W) < 1e-7 * la.norm(side.W)
        Z = V @ (R := Galerkin.of(view).gramian_factor())
        half = loss @ Z @ Z.T @ mass.T
        expected = la.norm(half + half.T + B @ B.T, 2) / la.norm(B, 2) ** 2
        assert view.lyapunov_residual(R, B) == pytest.approx(expected, rel=1e-6)


def test_slow_shifts_spoil_the_anchor_and_a_new_one_mends_that(started):
    krylov, _, A, _ = started
    side, krylov.rounds = krylov.bases[0], [(-10.0, 9)]
    krylov.take_round(False)
    assert la.norm(A @ side.static() - side.W) > 1e-3 * la.norm(side.W)
    krylov.cache_solves()
    assert la.norm(A @ side.static() - side.W) < 1e-10 * la.norm(side.W)


def test_dependent_solutions_are_refused(started):
    side = started[0].bases[1]
    with pytest.raises(NumericalError, match="dependent"):
        side.extend(side.V.array()[:, :1], -1.0)
    assert side.V.columns == len(side.S) == 4


def test_the_norm_in_the_mass_and_the_turning_rate():
    rng = np.random.default_rng(0)
    mass = spread.build("consistent mass", rng).E
    load, everywhere = rng.random((mass.shape[0], 2)), np.ones(mass.shape[0], dtype=bool)
    expected = load.T @ la.solve(mass.toarray(), load)
    assert np.allclose(stored_gram(mass, load, la.norm(load)), expected, rtol=1e-9, atol=0)
    assert stored_gram(sp.diags_array([1.0, 0.0]).tocsr(), np.ones((2, 1)), 1.0) is None
    half, lumped = sp.triu(mass, 1), sp.diags_array(mass.diagonal()).tocsr()
    largest = np.abs(la.eigvals((half - half.T).toarray(), lumped.toarray())).max()
    assert largest <= turning_rate(half - half.T, lumped, everywhere) < 3 * largest
    assert turning_rate(half - half.T, mass, everywhere) == np.inf
