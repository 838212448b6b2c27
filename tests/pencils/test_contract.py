"""Every pencil, and its transpose, against dense projectors."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from sparsemor.pencils.detection import dirichlet_form
from sparsemor.pencils.general.contour import ContourPencil
from sparsemor.pencils.general.far_shift import FilteredPencil
from sparsemor.pencils.general.given_projectors import ProjectedPencil
from sparsemor.pencils.general.staircase import StaircasePencil
from sparsemor.pencils.wrappers.cayley import CayleyPencil
from sparsemor.pencils.wrappers.deflated import DeflatedPencil
from sparsemor.solvers.manager import SolverManager
from tests import oracles

NAMES = {0: "regular", 1: "semi-explicit", 2: "Stokes-like", 3: "constrained mechanical"}
GENERAL = {"staircase": StaircasePencil, "contour": ContourPencil, "filtered": FilteredPencil}
CASES = [("detected", k) for k in range(4)] + [
    (kind, k)
    for kind in ("staircase", "contour", "filtered", "given")
    for k in (1, 2, 3, 4)
    if (kind, k) not in (("contour", 4), ("filtered", 3), ("filtered", 4))
]


@pytest.fixture(params=CASES, ids=str)
def case(request):
    kind, index = request.param
    rng = np.random.default_rng(index)
    known = (oracles.structured if kind == "detected" else oracles.weierstrass)(rng, index)
    system, projectors = known.system, known.projectors
    arguments = sp.csr_array(system.E), sp.csr_array(system.A), SolverManager()
    if kind == "detected":
        pencil = sm.detect(system)
        assert pencil.structure == NAMES[index]
    elif kind == "given":
        pencil = ProjectedPencil(*arguments, projectors)
    else:
        pencil = GENERAL[kind](*arguments)
    assert pencil.index == index and pencil.finite_size in (None, len(known.A))
    return pencil, oracles.full(system.E), oracles.full(system.A), *projectors


def test_operators_projectors_and_solves(case):
    _, _, A, left, _ = case
    check(*case, np.linalg.solve(A, np.eye(len(A)) - left))


def check(pencil, E, A, left, right, infinite):
    check_one_side(pencil, E, A, left, right, infinite)
    check_one_side(pencil.T, E.T, A.T, right.T, left.T, infinite.T)


def check_one_side(pencil, E, A, left, right, infinite):
    identity = np.eye(len(A))
    for transposed in (False, True):
        for operator, expected in (
            (pencil.apply_E, E),
            (pencil.apply_A, A),
            (pencil.project_left, left),
            (pencil.project_right, right),
            (pencil.solve_infinite, infinite),
        ):
            expected = expected.T if transposed else expected
            assert np.abs(operator(identity, transposed) - expected).max() <= 1e-7 * (
                1 + np.abs(expected).max()
            )
        for shift in (-2.0, -1 + 3j):
            matrix = (A + shift * E).T if transposed else A + shift * E
            assert np.allclose(
                matrix @ pencil.factor(shift).solve(identity, transposed=transposed), identity
            )
    assert np.array_equal(identity, np.eye(len(A)))


@pytest.mark.parametrize("index", [0, 2])
def test_a_deflated_pencil(index):
    known = oracles.structured(np.random.default_rng(index), index)
    E, A, (left, right) = (
        oracles.full(known.system.E),
        oracles.full(known.system.A),
        known.projectors,
    )
    poles, Y, X = la.eig(A, E, left=True)
    k = np.argmin(np.abs(poles))
    Y, X = (la.orth(np.column_stack([V[:, k].real, V[:, k].imag])) for V in (Y, X))
    core = X @ la.solve(Y.T @ E @ X, Y.T)
    pencil = DeflatedPencil(sm.detect(known.system), Y, X, 0.1)
    check(pencil, E, A, left - E @ core, right - core @ E, la.solve(A, np.eye(len(A)) - left))
    # At the pole itself, solves stay right on what is left.
    load = pencil.project_left(np.eye(len(A)))
    assert np.allclose((A - poles[k] * E) @ pencil.factor(-poles[k]).solve(load), load)


@pytest.mark.parametrize("index", [0, 2])
def test_a_cayley_pencil(index):
    known = oracles.structured(np.random.default_rng(index), index, discrete=True)
    E, A, (left, right) = (
        oracles.full(known.system.E),
        oracles.full(known.system.A),
        known.projectors,
    )
    E, A = (A + E) / np.sqrt(2), (A - E) / np.sqrt(2)
    pencil = CayleyPencil(sm.detect(known.system))
    check(pencil, E, A, left, right, la.solve(A, np.eye(len(A)) - left))


def test_the_contour_says_when_it_is_not_accurate_enough():
    system = oracles.weierstrass(np.random.default_rng(4), 4).system
    with pytest.raises(sm.StructureError, match="accuracy of only"):
        ContourPencil(sp.csr_array(system.E), sp.csr_array(system.A), SolverManager())


def with_dirichlet_rows(system, rng, count=3):
    """Boundary values that all equations read, and the dynamic ones their derivatives too."""
    dynamic = abs(system.E).sum(axis=1) > 0
    E_rd, A_rd = rng.standard_normal((2, system.n, count))
    E = sp.block_array([[system.E, E_rd * dynamic[:, None]], [None, sp.csr_array((count, count))]])
    A = sp.block_array([[system.A, A_rd], [None, sp.diags_array(rng.uniform(1, 2, count))]])
    return sm.System(A, np.ones(system.n + count), np.ones(system.n + count), E=E)


@pytest.mark.parametrize("index", [1, 2, 3])
def test_dirichlet_rows_around_each_closed_form(index):
    rng = np.random.default_rng(index)
    known = oracles.structured(rng, index)
    system = with_dirichlet_rows(known.system, rng)
    pencil = dirichlet_form(system.E, system.A, SolverManager())
    assert (pencil.index, pencil.finite_size) == (index, len(known.A))
    E, A = system.E.toarray(), system.A.toarray()
    left, right = oracles.spectral_projectors(system, len(known.A))
    check(pencil, E, A, left, right, np.linalg.solve(A, np.eye(len(A)) - left))
