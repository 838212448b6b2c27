import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from tests import oracles

pytestmark = pytest.mark.parametrize("gramians", ["adi", "dense"])


def reduce_unstable(system, gramians, frequencies=None, **options):
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(system, gramians=gramians, **options)
    assert oracles.errors(system, result.model, frequencies).max() <= result.error_bound
    return result


def beside_heat(block):
    heat, k = gallery.heat_2d(15), len(block)
    return sm.System(
        sp.block_diag([heat.A, sp.csr_array(block)]),
        np.append(heat.B, np.ones(k)),
        np.append(heat.C, np.ones(k) / 100),
    )


def test_reaction_makes_a_single_and_a_double_pole_unstable(gramians):
    heat = gallery.heat_2d(18)
    A = heat.A.toarray() + 60 * np.eye(heat.n)
    result = reduce_unstable(
        sm.System(sp.csr_array(A), np.sin(np.arange(heat.n) / 40), heat.C), gramians
    )
    poles, V = la.eigh(A)
    assert np.allclose(result.unstable_poles, poles[-3:], rtol=1e-9)
    V = V[:, :-3]
    oracles.assert_leading(
        result.hsv,
        oracles.hankel_values(
            np.diag(poles[:-3]), V.T @ np.sin(np.arange(heat.n) / 40)[:, None], heat.C @ V
        ),
    )


@pytest.mark.parametrize(
    "block",
    [
        [[0.0]],
        [[0, 1], [0, 0.0]],
        [[0, 40], [-40, 0.0]],
        [[3, 500], [-500, 3.0]],
        [[1e4]],
        [[1e-3]],
    ],
    ids=["integrator", "double integrator", "oscillator", "spiral", "fast", "slow"],
)
def test_poles_on_and_beyond_the_axis_are_kept(gramians, block):
    result = reduce_unstable(beside_heat(np.array(block)), gramians, np.geomspace(0.5, 1e4, 12))
    assert np.allclose(result.unstable_poles, np.sort_complex(la.eigvals(block)), atol=1e-5)
    oracles.assert_leading(result.hsv, sm.reduce(gallery.heat_2d(15)).hsv)


@pytest.mark.parametrize("pole", [-1e-5, -1e-9])
def test_a_very_slow_pole_is_stable(gramians, pole):
    result = sm.reduce(beside_heat([[pole]]), gramians=gramians)
    assert not len(result.unstable_poles) and result.hsv[0] == pytest.approx(
        0.005 / -pole, rel=1e-3
    )


def test_insulated_heat(gramians):
    system = oracles.neumann_heat(20 if gramians == "dense" else 110)
    result = reduce_unstable(system, gramians, [0.1, 10, 1e3])
    assert np.allclose(result.unstable_poles, [0], atol=1e-9)
    assert sm.verify(system, result).outcome == "holds"


def test_a_free_body(gramians):
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60)).tolil()
    K[0, 0] = K[-1, -1] = 1
    system = sm.System.second_order(
        sp.diags_array(np.linspace(1, 2, 60)), 30 * K, 100 * K, np.eye(60)[0], np.eye(60)[45]
    )
    result = reduce_unstable(system, gramians, np.geomspace(0.02, 100, 12))
    assert np.allclose(result.unstable_poles, [0, 0], atol=1e-5)


def test_unstable_stokes(gramians):
    stokes = gallery.stokes(14)
    result = reduce_unstable(
        sm.System(stokes.A + 70 * stokes.E, stokes.B, stokes.C, E=stokes.E), gramians, order=6
    )
    assert (len(result.unstable_poles), result.order) == (1, 6)
    with pytest.raises(sm.InputError, match="always kept"):
        result.truncate(order=0)


@pytest.mark.parametrize("pole", [1.0, 1.3, -1.0, -2.0])
def test_discrete_poles_outside_the_circle(gramians, pole):
    rng = np.random.default_rng(0)
    T = oracles.well_conditioned(rng, 31)
    A = T @ la.block_diag(oracles.stable_matrix(rng, 30, True), pole) @ la.inv(T)
    result = reduce_unstable(
        sm.System(A, np.ones(31), rng.normal(size=31), dt=1), gramians, np.linspace(0.1, 3, 9)
    )
    assert np.allclose(result.unstable_poles, [pole])


def test_a_wrong_sign_is_no_few_unstable_poles(gramians):
    heat = gallery.heat_2d(12 if gramians == "dense" else 60)
    flipped = sm.System(-heat.A, heat.B, heat.C)
    with pytest.raises(sm.UnstableError, match="sign of A"):
        sm.reduce(flipped, gramians=gramians)


@pytest.mark.parametrize("poles", [[1.0], [1.0, 2, 3, 4, 5], [1.0, -1, -1]])
def test_few_stable_poles_or_none(gramians, poles):
    system = sm.System(np.diag(poles), np.ones(len(poles)), np.ones(len(poles)))
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(system, gramians=gramians)
    assert np.allclose(result.unstable_poles, [pole for pole in poles if pole > 0])
    assert np.allclose(oracles.response(result.model, 2j), oracles.response(system, 2j))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("discrete", [False, True])
def test_rounding_leaves_the_pole_of_an_insulated_body_at_zero(gramians, seed, discrete):
    body = oracles.neumann_heat(14)
    if discrete:
        body = sm.System(body.E, body.B, body.C, E=body.E - 1e-2 * body.A, dt=1e-2)
    system = oracles.disguised(body, np.random.default_rng(seed))
    with pytest.warns(sm.SparsemorWarning, match="The model is marginally stable: 1 pole"):
        result = sm.reduce(system, gramians=gramians)
    assert result.unstable_poles.tolist() == [int(discrete)]
    assert (result.model.A[0, 0], result.model.E[0, 0]) == (int(discrete), 1)
