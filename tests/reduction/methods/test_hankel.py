import ctrlsys
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.reduction.methods.hankel import all_pass_dilation
from sparsemor.statespace.standard import StandardModel
from tests import oracles


def hankel_distance(one, other, discrete=False):
    (A, B, C), (Ar, Br, Cr) = one, other
    return oracles.hankel_values(
        la.block_diag(A, Ar), np.vstack([B, Br]), np.hstack([C, -Cr]), discrete
    )[0]


def sampled_hankel_distance(system, model, scale):
    """From the Fourier coefficients of the error on the axis, mapped to the unit circle."""
    angles = np.pi * (np.arange(32) + 0.5) / 32
    points = 1j * scale * np.tan(angles / 2)
    error = np.array([oracles.response(system, s) - oracles.response(model, s) for s in points])
    markov = [
        (error * np.exp(1j * k * angles)[:, None, None]).real.mean(axis=0) for k in range(1, 32)
    ]
    return np.linalg.norm(np.block([markov[row : row + 16] for row in range(16)]), 2)


def test_the_published_stokes_example(models):
    system = sm.load(models / "flow/stokes_80.mat")
    result = sm.reduce(system, order=4, method="hankel")
    assert result.hankel_error == pytest.approx(1.8370e-6, rel=1e-3)
    assert sampled_hankel_distance(system, result.model, 700) == pytest.approx(1.8370e-6, rel=1e-3)
    errors = oracles.errors(system, result.model, np.geomspace(1e-2, 1e6, 9))
    assert errors.max() <= result.error_bound and errors.max() < 2 * errors.min()


def test_the_published_chain():
    system = gallery.mass_spring_chain(1500)
    result = sm.reduce(system, order=6, method="hankel")
    assert result.model.n == 6 and result.hankel_error == pytest.approx(result.hsv[6], rel=1e-6)
    assert sampled_hankel_distance(system, result.model, 0.17) == pytest.approx(
        result.hsv[6], rel=1e-3
    )


@pytest.mark.parametrize("time", ["C", "D"])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 2), (3, 2), (1, 3)])
def test_agrees_with_slicot(time, m, p):
    rng = np.random.default_rng(m + p)
    A, B, C, D = (
        oracles.stable_matrix(rng, 10, time == "D"),
        rng.normal(size=(10, m)),
        rng.normal(size=(p, 10)),
        np.ones((p, m)),
    )
    Ar, Br, Cr, Dr, order, *_ = ctrlsys.ab09cd(
        time, "N", "F", 10, m, p, 3, *(np.array(M, order="F") for M in (A, B, C, D)), 0.0, 0.0
    )
    dt = 1 if time == "D" else None
    result = sm.reduce(sm.System(A, B, C, D, dt=dt), order=3, method="hankel")
    assert order == 3
    assert (
        oracles.errors(sm.System(Ar[:3, :3], Br[:3], Cr[:, :3], Dr, dt=dt), result.model).max()
        < 1e-8 * result.hsv[0]
    )


@pytest.mark.parametrize("gramians", ["adi", "dense"])
@given(
    seed=st.integers(0, 10**6),
    index=st.integers(0, 3),
    m=st.integers(1, 3),
    order=st.integers(1, 4),
    discrete=st.booleans(),
)
def test_the_error_is_the_next_value(gramians, seed, index, m, order, discrete):
    known = oracles.structured(np.random.default_rng(seed), index, m=m, discrete=discrete)
    result = sm.reduce(known.system, order=order, method="hankel", gramians=gramians)
    distance = hankel_distance(
        (known.A, known.B, known.C), oracles.standard(result.model, order), discrete
    )
    assert distance == pytest.approx(known.hsv[order], rel=1e-3, abs=1e-7 * known.hsv[0])
    assert oracles.is_stable(result)
    assert oracles.errors(known.system, result.model, [0.01, 0.3, 3]).max() <= result.error_bound


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-8, 1e-6, 1e-4])
def test_multiple_and_clustered_values(gap):
    A, b = -np.diag([1.0, 4, 20]), np.ones((3, 1))
    matrices = la.block_diag(A, 3 * A), la.block_diag(b, 3 * b), la.block_diag(b.T, (1 + gap) * b.T)
    result = sm.reduce(sm.System(*matrices), order=2, method="hankel")
    assert hankel_distance(matrices, oracles.standard(result.model)) == pytest.approx(
        result.hsv[2], rel=1e-6
    )
    if gap == 0:
        with pytest.warns(sm.SparsemorWarning, match="equal"):
            assert result.truncate(order=3).order == 2


def test_pretruncation_enters_the_bound():
    system = gallery.convection_diffusion(15)
    exact, short = (
        sm.reduce(system, order=2, method="hankel", pretruncation=p) for p in (None, 3e-3)
    )
    assert exact.hankel_error * 1.0001 < short.hankel_error <= short.error_bound
    assert short.hankel_error == pytest.approx(
        hankel_distance(oracles.standard(system), oracles.standard(short.model)), rel=1e-5
    )
    assert oracles.errors(system, short.model).max() <= short.error_bound


def test_the_full_error_system_is_all_pass():
    rng = np.random.default_rng(2)
    model = StandardModel(
        oracles.stable_matrix(rng, 6),
        rng.normal(size=(6, 1)),
        rng.normal(size=(1, 6)),
        np.zeros((1, 1)),
    )
    model, values = model.balanced()
    error = model.minus(all_pass_dilation(model, values, np.arange(6) == 2))
    verdict = sm.analysis.all_pass(sm.System(error.A, error.B, error.C, error.D), rtol=1e-6)
    assert verdict and verdict.gain == pytest.approx(values[2])
    assert not sm.analysis.all_pass(sm.System(model.A, model.B, model.C, 1.0))
    assert sm.analysis.all_pass(sm.System([[0.5]], [1], [0.75], -0.5, dt=1))
