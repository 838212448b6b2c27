"""Complex systems, from the files to the verdict."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor.cli import main
from tests import oracles

BOTH_SIGNS = np.concatenate([-np.geomspace(1e-2, 1e3, 60), [0], np.geomspace(1e-2, 1e3, 60)])


def wave(n=700, growth=0.0):
    """The linear Ginzburg–Landau equation, whose response has no symmetry in ω."""
    h = 20 / n
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    x = np.linspace(-10, 10, n)
    A = (1 - 0.7j) * second + sp.diags_array(growth - 0.3 + 1.5j - 0.02 * x**2)
    return sm.System(A, np.exp(-((x + 2) ** 2)), h * np.exp(-((x - 2) ** 2) + 1j * x))


def random_system(seed, dt=None):
    rng = np.random.default_rng(seed)
    A, B, C, T = (
        rng.standard_normal((2, *shape)) for shape in ((12, 12), (12, 2), (3, 12), (12, 12))
    )
    A, B, C, T = (X[0] + 1j * X[1] for X in (A, B, C, T))
    poles = la.eigvals(A)
    A = A / (1.2 * abs(poles).max()) if dt else A - (poles.real.max() + 0.5) * np.eye(12)
    E = np.eye(12) + 0.05 * T
    return sm.System(E @ A, E @ B, C, 1j * np.ones((3, 2)), E, dt), (A, B, C)


@given(st.integers(0, 10**6), st.sampled_from([None, 0.1]))
def test_hankel_values_and_the_bound_on_both_sides(seed, dt):
    system, (A, B, C) = random_system(seed, dt)
    solve = la.solve_discrete_lyapunov if dt else lambda X, Q: la.solve_continuous_lyapunov(X, -Q)
    P, Q = solve(A, B @ B.conj().T), solve(A.conj().T, C.conj().T @ C)
    values = np.sqrt(np.sort(la.eigvals(P @ Q).real)[::-1].clip(0))
    result = sm.reduce(system, order=5)
    np.testing.assert_allclose(result.hsv[:6], values[:6], rtol=1e-6)
    assert result.order == 5 and result.bound_kind == "proved"
    assert result.error_bound == pytest.approx(2 * values[5:].sum(), rel=1e-3)
    assert oracles.errors(system, result.model, BOTH_SIGNS).max() <= result.error_bound


@pytest.mark.parametrize("band", [None, (0.5, 3), (-3, 2), (-3, -1)])
def test_a_flow_with_a_wavenumber(band, tmp_path):
    system = wave()
    result = sm.reduce(system, band=band, rtol=1e-5)
    grid = BOTH_SIGNS if band is None else np.linspace(*band, 30)
    assert oracles.errors(system, result.model, grid).max() <= result.error_bound
    assert result.order <= 12 and oracles.is_stable(result) and result.bound_kind == "proved"
    found = sm.verify(system, result)
    assert found.outcome == "holds" and (found.frequencies.min() < 0) == (band != (0.5, 3))
    sm.plot.overview(result, found, tmp_path / "figure.png")


def test_verify_finds_an_error_at_negative_frequencies_alone():
    system = wave(100)
    model = (result := sm.reduce(system)).model
    A, E = la.block_diag(model.A, -1e-3 - 4j), la.block_diag(model.E, 1)
    B, C = np.vstack([model.B, [1e-2]]), np.hstack([model.C, [[result.error_bound]]])
    claim = type("Claim", (), {"model": sm.System(A, B, C, E=E), "error_bound": result.error_bound})
    found = sm.verify(system, claim)
    assert found.outcome == "broken" and found.frequency == pytest.approx(-4, rel=1e-2)


@pytest.mark.parametrize("band", [None, (0, 3)])
def test_an_unstable_pole_is_kept_without_its_conjugate(band):
    system = wave(100, growth=0.6)
    poles = la.eigvals(system.A.toarray())
    with pytest.warns(sm.SparsemorWarning, match=r"1 pole on or beyond .* \+ 1\.5"):
        result = sm.reduce(system, band=band)
    np.testing.assert_allclose(result.unstable_poles, poles[poles.real > 0], rtol=1e-7)
    assert sm.verify(system, result).outcome == "holds"


def test_weights_the_steady_state_a_polynomial_part_and_the_bases():
    base = wave(60)
    E = sp.block_diag([base.E, sp.csr_array([[0, 1.0], [0, 0]])])
    system = sm.System(
        sp.block_diag([base.A, sp.eye_array(2)]),
        np.append(base.B, [1, 1j]),
        np.append(base.C, [2, 0]),
        E=E,
    )
    result = sm.reduce(system, match_dc=True, input_weights=[3], rtol=1e-6)
    assert 3 * oracles.errors(system, result.model, BOTH_SIGNS).max() <= result.error_bound
    assert oracles.errors(system, result.model, [0.0])[0] < 1e-11
    plain = sm.reduce(base)
    np.testing.assert_allclose(plain.left.T @ base.A @ plain.right, plain.model.A, atol=1e-6)
    np.testing.assert_allclose(base.C @ plain.right, plain.model.C, atol=1e-9)


@pytest.mark.parametrize("name", ["rom.mat", "rom.npz", "rom.h5", "rom.mtx"])
def test_files_keep_complex_data_under_version_3(name, tmp_path):
    system = wave(60)
    result = sm.reduce(system, band=(-1, 3))
    sm.save(tmp_path / f"full_{name}", system)
    sm.save(tmp_path / name, result, bases=True)
    stored = sm.load_result(tmp_path / name)
    assert (sm.load(tmp_path / f"full_{name}").A != system.A).nnz == 0 and stored.band == (-1, 3)
    np.testing.assert_array_equal(stored.model.A, result.model.A)
    np.testing.assert_array_equal(stored.right, result.right)
    if name == "rom.npz":
        assert np.load(tmp_path / name)["sparsemor_format"] == 3


def test_a_hermitian_file_is_mirrored_with_conjugates(tmp_path):
    path = tmp_path / "A.mtx"
    path.write_text("%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 1 0\n2 1 3 4\n")
    np.testing.assert_array_equal(sm.io.read_matrix(path).toarray(), [[1, 3 - 4j], [3 + 4j, 0]])


def test_what_cannot_take_a_complex_model_says_so(tmp_path, capsys):
    system = wave(30)
    for name in ("rom.cir", "rom.fmu"):
        with pytest.raises(sm.InputError, match=r"real models only.*damping_ratio"):
            sm.save(tmp_path / name, system)
    for refused in (sm.gramian_factor, sm.analysis.hinf_norm, sm.detect, sm.interop.to_scipy):
        with pytest.raises(sm.InputError, match="real models only"):
            refused(system)
    sm.save(model := str(tmp_path / "model.mat"), system)
    assert main(["reduce", model, "-o", str(tmp_path / "rom.cir")]) == 2
    assert main(["reduce", model, "-o", rom := str(tmp_path / "rom.mat"), "--band", "-2", "2"]) == 0
    assert main(["verify", model, rom]) == main(["info", model]) == 0
    assert "complex" in capsys.readouterr().out
