"""Every back end solves every kind of matrix that it accepts."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsemor import gallery
from sparsemor.errors import NumericalError
from sparsemor.solvers.choice import BACKENDS
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager

KINDS = ("definite", "indefinite", "nonsymmetric", "saddle", "nonsymmetric saddle")
ACCEPTS = {"cholmod": KINDS[:1], "amg": ("definite", "nonsymmetric")}
CASES = [
    (name, kind, shift)
    for name in BACKENDS
    for kind in ACCEPTS.get(name, KINDS)
    for shift in (0.0, -30.0, -20 + 50j)
    if not (name == "cholmod" and isinstance(shift, complex))
]


def matrices(kind):
    if "saddle" in kind:
        system = gallery.stokes(12)
        skew = (
            sp.diags_array(np.linspace(1, 2, system.n))
            if kind != "saddle"
            else sp.eye_array(system.n)
        )
        return skew @ system.A, system.E
    system = gallery.convection_diffusion(24) if kind == "nonsymmetric" else gallery.heat_2d(24)
    return system.A + (300 * system.E if kind == "indefinite" else 0 * system.E), system.E


def solver_for(name, kind, need):
    need(not BACKENDS[name].missing(), name)
    A, E = matrices(kind)
    return BACKENDS[name](MatrixFamily([A, E])), A.toarray(), E.toarray()


@pytest.mark.parametrize(("name", "kind", "shift"), CASES)
def test_plain_and_transposed_block_solves(name, kind, shift, need):
    solver, A, E = solver_for(name, kind, need)
    factor, rng = solver.factor(shift), np.random.default_rng(0)
    for rhs in (
        rng.normal(size=(len(A), 1)),
        rng.normal(size=(len(A), 5)),
        rng.normal(size=(len(A), 2)) * (1 + 2j),
        np.zeros((len(A), 1)),
    ):
        before = rhs.copy()
        for transposed in (False, True, False):
            matrix = (A + shift * E).T if transposed else A + shift * E
            expected = np.linalg.solve(matrix, rhs)
            assert np.linalg.norm(
                factor.solve(rhs, transposed=transposed) - expected
            ) <= 1e-9 * np.linalg.norm(expected)
        assert np.array_equal(rhs, before)
    assert solver.memory(shift) > 0 and solver.factor_cost() > 0


@pytest.mark.parametrize("name", BACKENDS)
def test_a_factor_outlives_later_factorisations(name, need):
    solver, A, E = solver_for(name, "definite", need)
    rhs = np.ones((len(A), 1))
    factors = {shift: solver.factor(shift) for shift in (-1.0, -1e3, -1e5)}
    del factors[-1e3]
    factors[-7.0] = solver.factor(-7.0)
    for shift, factor in factors.items():
        assert np.allclose((A + shift * E) @ factor.solve(rhs), rhs, atol=1e-9)


def test_cholmod_refuses_an_indefinite_matrix(need):
    solver, _, _ = solver_for("cholmod", "indefinite", need)
    with pytest.raises(NumericalError):
        solver.factor(0.0)


def test_factors_on_one_analysis_need_no_retry():
    A, manager = gallery.heat_2d(40).A, SolverManager()
    solver, load = manager.prepare(MatrixFamily([A, sp.eye_array(1600)])), np.ones((1600, 2))
    for shift in (0.0, -10.0, -1e3, -30.0):
        factor = solver.factor(shift)
        x = factor.solve(load)
        assert factor.definite and np.allclose(A @ x + shift * x, load, rtol=1e-10)
        del factor
    assert manager.usage.factorisations == 4


@pytest.mark.parametrize("name", [name for name, backend in BACKENDS.items() if backend.direct])
def test_a_skew_part_at_the_level_of_rounding_is_not_dropped(name, need):
    need(BACKENDS[name].missing() is None, name)
    K, link = -gallery.heat_2d(12).A, 1e-13 * sp.eye_array(144)
    family = MatrixFamily([sp.block_array([[K, -link], [link, K]])])
    factor, load = (
        SolverManager(name).prepare(family).factor(),
        np.repeat([[1.0], [0]], 144, axis=0),
    )
    expected = 1e-13 * np.linalg.solve((K @ K).toarray(), load[:144])
    assert family.symmetric
    for transposed, sign in ((False, -1), (True, 1)):
        found = factor.solve(load, transposed=transposed)[144:]
        assert np.allclose(found, sign * expected, rtol=1e-9, atol=0)
