import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import sparsemor as sm
from sparsemor import gallery
from tests import oracles


@given(seed=st.integers(0, 10**6), index=st.integers(0, 3))
def test_structure_is_found_in_any_order_and_scale(seed, index):
    rng = np.random.default_rng(seed)
    pencil = sm.detect(oracles.disguised(oracles.structured(rng, index).system, rng, decades=5))
    assert pencil.index == index and "general" not in pencil.structure


@pytest.mark.parametrize(
    "build", [gallery.heat_2d, gallery.stokes, lambda n: gallery.mass_spring_chain(30 * n)]
)
def test_large_disguised_models_keep_their_values(build):
    system = build(35)
    plain = sm.reduce(system)
    result = sm.reduce(oracles.disguised(system, np.random.default_rng(1), decades=4))
    assert (result.report["structure"], result.order) == (plain.report["structure"], plain.order)
    oracles.assert_leading(result.hsv, plain.hsv)


def test_projectors_of_the_published_chain(models):
    path = models / "mechanical/g600.mat"
    stored, pencil = scipy.io.loadmat(path), sm.detect(sm.load(path))
    assert np.abs(pencil.project_left(np.eye(1201)) - stored["Pl"]).max() < 1e-13
    assert np.abs(pencil.project_right(np.eye(1201)) - stored["Pr"]).max() < 1e-13


def test_second_order_models_are_factored_at_the_size_of_the_mass_matrix():
    assert sm.detect(gallery.mass_spring_chain(100)).shifted.size == 101


def floating_pressure(cells):
    """Stokes with the last pressure put back, so that the pressure has a free constant."""
    system = gallery.stokes(cells)
    velocities = system.E.nnz
    last = -system.A[:, velocities:].sum(axis=1)[:, None]
    A = sp.block_array([[system.A, last], [last.T, None]])
    E = sp.block_diag([system.E, sp.csr_array((1, 1))])
    return system, {"A": A, "E": E, "B": np.append(system.B, 0), "C": np.append(system.C, 0)}


@pytest.mark.parametrize("cells", [6, 70])
def test_a_free_pressure_constant_is_fixed(cells):
    pinned, matrices = floating_pressure(cells)
    with pytest.warns(sm.SparsemorWarning, match="constant pressure"):
        result = sm.reduce(sm.System(**matrices))
        assert sm.verify(sm.System(**matrices), result, [0, 50]).outcome == "holds"
    oracles.assert_leading(result.hsv, sm.reduce(pinned).hsv)
    assert result.right.shape[0] == pinned.n + 1


@pytest.mark.parametrize(
    ("name", "message"), [("B", "Input 0.*net inflow"), ("C", "Output 0.*do not determine")]
)
def test_a_free_pressure_that_matters_is_refused(name, message):
    _, matrices = floating_pressure(8)
    matrices[name][-3] = 1
    with pytest.raises(sm.SingularPencilError, match=message):
        sm.reduce(sm.System(**matrices))


@pytest.mark.parametrize("hidden", [False, True])
def test_a_singular_pencil_is_refused_by_name(hidden):
    E = np.array([[1, 0, 0], [0, 0, 1], [0, 0, 0.0]])
    A = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 1.0]])
    rng = np.random.default_rng(0)
    W, T = (oracles.well_conditioned(rng, 3) if hidden else np.eye(3) for _ in range(2))
    with pytest.raises(sm.SingularPencilError, match="singular"):
        sm.reduce(sm.System(W @ A @ T, np.ones(3), np.ones(3), E=W @ E @ T))


class DensePencil(sm.Pencil):
    """What a user would write."""

    def __init__(self, system, index, projectors):
        self.size, self.index = system.n, index
        self.matrices = dict(zip("EALR", (system.E, system.A, *projectors), strict=True))

    def _apply(self, name, X, transposed):
        return (self.matrices[name].T if transposed else self.matrices[name]) @ X

    def apply_E(self, X, transposed=False):
        return self._apply("E", X, transposed)

    def apply_A(self, X, transposed=False):
        return self._apply("A", X, transposed)

    def project_left(self, X, transposed=False):
        return self._apply("L", X, transposed)

    def project_right(self, X, transposed=False):
        return self._apply("R", X, transposed)

    def factor(self, shift):
        matrix = self.matrices["A"] + shift * self.matrices["E"]

        class Solve(sm.Factor):
            def solve(self, rhs, *, transposed=False, tolerance=0.0):
                return np.linalg.solve(matrix.T if transposed else matrix, rhs)

        return Solve()


@pytest.mark.parametrize("gramians", ["adi", "dense"])
@pytest.mark.parametrize("how", ["pencil", "matrices", "operators"])
def test_a_users_own_pencil_or_projectors(how, gramians):
    known = oracles.weierstrass(np.random.default_rng(3), 2)
    pair = oracles.spectral_projectors(known.system, 12)
    given = {
        "pencil": {"pencil": DensePencil(known.system, 2, pair)},
        "matrices": {"projectors": pair},
        "operators": {"projectors": tuple(map(aslinearoperator, pair))},
    }[how]
    result = sm.reduce(known.system, gramians=gramians, **given)
    oracles.assert_leading(result.hsv, known.hsv)
    assert oracles.errors(known.system, result.model).max() <= result.error_bound


def test_wrong_projectors_are_refused():
    system = oracles.weierstrass(np.random.default_rng(3), 2).system
    with pytest.raises(sm.InputError, match="not those of this pencil"):
        sm.reduce(system, projectors=oracles.spectral_projectors(system, 12)[::-1])


def test_very_many_undetermined_unknowns_are_pinned():
    heat, nothing = gallery.heat_2d(20), sp.csr_array((200, 200))
    A, E = (sp.block_diag([M, nothing]) for M in (heat.A, heat.E))
    B = np.append(heat.B, np.zeros(200))
    with pytest.warns(sm.SparsemorWarning, match="singular: no equation holds 200"):
        result = sm.reduce(sm.System(A, B, B, E=E))
    oracles.assert_leading(result.hsv, sm.reduce(sm.System(heat.A, heat.B, heat.B.T)).hsv)
