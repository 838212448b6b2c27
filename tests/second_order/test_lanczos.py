"""Vibrating structures on the Lanczos algorithm, against direct solves and their modal form."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor._util.domain import Domain
from sparsemor.cli import main
from sparsemor.second_order.lanczos import Lanczos, damping_of
from sparsemor.second_order.recognition import recognise
from sparsemor.solvers.manager import SolverManager
from tests import oracles
from tests.structures import bar, beam, damped

pytestmark = pytest.mark.filterwarnings("ignore:The model is (un|marginally )stable")
AUDIBLE = (0, 2 * np.pi * 20e3)


def resonances(M, K, *_, count=25):
    squares = 1 / la.eigvalsh(oracles.full(M), oracles.full(K + 1e3 * M))[::-1][: count + 6] - 1e3
    return np.sqrt(squares[squares > 10])


def largest_error(system, model, frequencies):
    """By dense solves with M, D and K."""
    parts, errors = system.mechanical, []
    for s in 1j * np.asarray(frequencies):
        x = np.linalg.solve(
            oracles.full(parts.K + s * parts.D + s**2 * parts.M), oracles.full(parts.B)
        )
        errors.append(la.norm((parts.Cp + s * parts.Cv) @ x - oracles.response(model, s), 2))
    return max(errors)


@pytest.mark.parametrize(
    ("build", "size", "support", "dashpot"),
    [
        (bar, 2, "free", 0),
        (bar, 1, "free", 500),
        (bar, 1, "penalty", 0),
        (bar, 2, "clamped", 500),
        (beam, 20, "penalty", 0),
    ],
)
def test_supports_of_every_kind(build, size, support, dashpot):
    system = damped(*build(size, support), dashpot=dashpot)
    result = sm.reduce(system)
    plain = build(size, support.replace("penalty", "clamped"))
    assert (result.report["gramians"], result.bound_kind) == ("lanczos", "proved")
    assert result.report["factorisations"] <= (4 if support == "free" else 2)
    assert (
        largest_error(damped(*plain, dashpot=dashpot), result.model, resonances(*plain))
        <= result.error_bound
    )
    assert result.unstable_poles.tolist() == [0] * 6 * (support == "free")
    for full, small in ((system.E, result.model.E), (system.A, result.model.A)):
        assert np.allclose(
            result.left.T @ (full @ result.right), small, atol=1e-5 * np.abs(small).max()
        )


def test_a_penalty_is_a_support_on_the_other_route_too():
    result = sm.reduce(damped(*beam(8, "penalty")), gramians="dense")
    assert (
        largest_error(damped(*beam(8)), result.model, resonances(*beam(8), count=8))
        <= result.error_bound
    )


def test_a_fine_beam_is_right_or_says_what_can_be_had():
    system = damped(*beam(1000), beta=1e-5, dashpot=0.2)
    result = sm.reduce(system)
    assert sm.verify(system, result, [0, 52.4, 329, 920]).outcome == "holds"
    with pytest.raises(sm.ToleranceError, match=r"too fine for double precision.*about \d+%"):
        sm.reduce(damped(*beam(12000)))


@given(st.integers(0, 10**6))
def test_the_remainder_is_never_below_the_error(seed):
    rng = np.random.default_rng(seed)
    M, K, _, _ = beam(30)
    B, C = rng.normal(size=(2, 60, 2))
    options = {"velocity_output": 1e-3 * C.T[::-1] * (seed % 2)}
    system = damped(M, K, B, C.T, *10 ** rng.uniform([-1, -7, -3], [1, -4, 0]), **options)
    structure = recognise(system)
    lanczos = Lanczos(structure, damping_of(structure), Domain(), SolverManager())
    s = 1j * np.geomspace(10, 1e6, 12)
    exact = np.array([oracles.response(system, point) for point in s])
    errors = la.norm(exact - lanczos.model.responses(s), 2, axis=(1, 2))
    assert (errors <= lanczos.remainder.bounds(s) + 1e-8 * np.abs(exact).max()).all()
    assert errors.max() <= lanczos.remainder.largest(Domain(), 0.0).bound


def test_first_order_form_and_lost_digits():
    M, K, B, C = bar(2)
    system, frequencies = damped(M, K, B, C, 30), resonances(M, K)
    hidden = oracles.disguised(system, np.random.default_rng(0))
    result = sm.reduce(hidden)
    assert result.report["rayleigh"] == pytest.approx([30, 1e-6])
    assert largest_error(system, result.model, frequencies) <= result.error_bound
    M, D, K = (
        np.vectorize(lambda x: float(f"{x:.8g}"))(X.toarray().round(20))
        for X in (M, 30 * M + 1e-6 * K, K)
    )
    exported = sm.System.second_order(*(np.triu(X) + np.triu(X, 1).T for X in (M, D, K)), B, C)
    result = sm.reduce(exported)
    assert result.report["rayleigh"] == pytest.approx([30, 1e-6], rel=1e-3)
    assert largest_error(exported, result.model, frequencies) <= result.error_bound
    assert result.bound_kind == "proved"


def test_massless_unknowns_velocities_and_constraints():
    M, K, B, C = beam(40)
    lumped = sp.diags_array(M.diagonal() * (np.arange(80) % 2 == 0))
    moment = np.eye(80, 1, -79)
    system = damped(lumped, K, np.hstack([B, moment]), np.vstack([C, moment.T]), 3, 0)
    result = sm.reduce(system, gramians="lanczos")
    assert result.model.D[1, 1] > 0
    assert largest_error(system, result.model, resonances(lumped, K)) <= result.error_bound
    propped = damped(M, K, B, None, velocity_output=C, constraints=np.eye(1, 80, 38), beta=1e-5)
    result = sm.reduce(propped, rtol=1e-7)  # a shear force needs many modes
    assert result.report["gramians"] == "lanczos"
    assert sm.verify(propped, result).outcome == "holds"
    static = result.lift(-la.solve(result.model.A, result.model.B)[:, 0], [1.0])
    assert static[-1] == pytest.approx(2.5, rel=1e-2)  # the force on a prop in the middle


def test_gyroscopic_terms_keep_adi():
    M, K, B, C = beam(30)
    spin = sp.diags_array([1e-3, -1e-3], offsets=[2, -2], shape=M.shape)
    system = sm.System.second_order(M, M + 1e-5 * K + spin, K, B, C)
    assert sm.reduce(system).report["gramians"] != "lanczos"
    with pytest.raises(sm.InputError, match="symmetric M, D and K"):
        sm.reduce(system, method="modal", algorithm="lanczos")


@pytest.mark.parametrize("method", ["second-order", "modal"])
@pytest.mark.parametrize("support", ["clamped", "free"])
def test_a_small_structure_comes_back(method, support, tmp_path):
    M, K, B, C = bar(2, support)
    system, frequencies = damped(M, K, B, C, beta=1e-7), resonances(M, K, count=8)
    result = sm.reduce(system, method=method, band=AUDIBLE)
    small = result.second_order
    assert largest_error(system, small.system(), frequencies) <= result.error_bound
    assert 2 * len(small.M) == result.order
    for X in (small.M, small.D, small.K):
        assert np.allclose(X, X.T) and la.eigvalsh(X)[0] >= 0
    V = result.displacements
    assert np.allclose(V.T @ M @ V, small.M) and np.allclose(C @ V, small.Cp)
    for name in ("rom.mat", "rom.npz", "rom.h5", "rom.mtx"):
        sm.save(tmp_path / name, result, bases=True)
        stored = sm.load_result(tmp_path / name)
        assert stored.band == result.band and np.allclose(stored.displacements, V)
        assert np.allclose(sm.load(tmp_path / name).mechanical.K.toarray(), small.K)
    sm.save(tmp_path / "alone.mat", small)
    assert largest_error(system, sm.load(tmp_path / "alone.mat"), frequencies) <= result.error_bound
    assert scipy.io.loadmat(tmp_path / "rom.mat")["sparsemor_format"] == 2


def test_modes_and_the_static_correction():
    M, K, B, C = bar(2)
    result = sm.reduce(damped(M, K, B, C), method="modal", rtol=1e-2)
    modes = result.modes
    assert modes.frequencies[:2] == pytest.approx(resonances(M, K)[:2], rel=1e-8)
    assert modes.damping_ratios == pytest.approx(
        (1 / modes.frequencies + 1e-6 * modes.frequencies) / 2
    )
    assert np.allclose(
        K @ modes.shapes, M @ modes.shapes * modes.frequencies**2, atol=1e-6 * abs(K).max()
    )
    assert largest_error(damped(M, K, B, C), result.model, [0]) < 1e-9 * result.hsv[0]


@pytest.mark.parametrize("cells", [2, 4], ids=["formed", "implicit"])
def test_a_damping_ratio(cells, tmp_path):
    M, K, B, C = bar(cells)
    sm.save(tmp_path / "bar.npz", sm.System.second_order(M, None, K, B, C, damping_ratio=0.02))
    system = sm.load(tmp_path / "bar.npz")
    result, (squares, shapes) = sm.reduce(system, band=(0, 3e4)), la.eigh(K.toarray(), M.toarray())
    frequencies = np.append(np.sqrt(squares[:8]), [0, 3e4])
    s = 1j * frequencies[frequencies <= 3e4, None, None]
    exact = (C @ shapes / (s**2 + 0.04 * s * np.sqrt(squares) + squares)) @ (shapes.T @ B)
    for model, limit in ((result.model, result.error_bound), (system, 1e-7 * np.abs(exact).max())):
        assert (
            la.norm(sm.frequency_response(model, s.imag.ravel()) - exact, 2, axis=(1, 2)).max()
            <= limit
        )


def test_an_undamped_model():
    M, K, B, C = bar(2)
    system, own = sm.System.second_order(M, None, K, B, C), resonances(M, K)
    with pytest.raises(sm.InputError, match=r"damping_ratio.*--rayleigh"):
        sm.reduce(system)
    result = sm.reduce(system, method="modal", band=(0, 3e4))
    assert result.modes.frequencies[: (own < 3e4).sum()] == pytest.approx(own[own < 3e4], rel=1e-9)
    assert largest_error(system, result.model, np.linspace(0, 3e4, 17)) <= result.error_bound


def test_too_many_modes_are_refused_with_a_band():
    with pytest.raises(sm.ToleranceError, match=r"band=\(0, \d+\), or --band"):
        sm.reduce(damped(*bar(4), 0.1, 1e-9))


def test_a_failed_route_hands_over_to_the_other(monkeypatch):
    def refuse(*_):
        raise sm.NumericalError("spoiled")

    system = damped(*beam(30), beta=1e-5)
    with monkeypatch.context() as patch:
        patch.setattr(Lanczos, "converge", refuse)
        assert sm.reduce(system).report["gramians"] == "dense"
    monkeypatch.setattr("sparsemor.reduction.plan.FirstOrderAttempts", refuse)
    assert sm.reduce(damped(*beam(10))).report["gramians"] == "lanczos"


def test_a_spoiled_balancing_shows_in_the_bound(monkeypatch):
    from sparsemor.reduction.surrogates import lanczos

    system, balance = damped(*bar(2)), lanczos._balance

    def spoiled(model):
        balanced, hsv = balance(model)
        return replace(balanced, C=1.001 * balanced.C), hsv

    monkeypatch.setattr(lanczos, "_balance", spoiled)
    with pytest.raises(sm.ToleranceError):
        sm.reduce(system, gramians="lanczos")


def test_the_command_line(tmp_path, capsys):
    scipy.io.savemat(model := str(tmp_path / "bar.mat"), dict(zip("MKBC", bar(2), strict=True)))
    rom, damping = str(tmp_path / "rom.mat"), ["--damping-ratio", "0.02"]
    plot = ["--plot", str(tmp_path / "rom.png")]
    assert main(["reduce", model, "-o", rom, "-q", "--band", "0", "5kHz", *damping, *plot]) == 0
    assert sm.load_result(rom).band == pytest.approx((0, 2 * np.pi * 5e3))
    assert main(["verify", model, rom, *damping]) == 0 and "holds" in capsys.readouterr().out


def two_materials(n=400):
    """A rod whose soft part has a hundred times the damping of its stiff part."""
    ends = sp.eye_array(n) - sp.eye_array(n, k=-1)
    middles, M, D, K = abs(ends) / 2, 0, 0, 0
    for part, young, alpha, beta in ((slice(250), 1e2, 2, 1e-2), (slice(250, n), 1e4, 0.2, 1e-4)):
        stiffness = young * n * ends.tocsr()[part].T @ ends.tocsr()[part]
        mass = (middles.tocsr()[part].T @ middles.tocsr()[part] + stiffness / (12 * young * n)) / n
        M, D, K = M + mass, D + alpha * mass + beta * stiffness, K + stiffness
    return sm.System.second_order(M, D, K, np.eye(n)[-1], np.eye(n)[[-1, 100]])


def test_materials_that_differ_in_damping_are_proved():
    system = two_materials()
    result = sm.reduce(system)
    assert (result.report["gramians"], result.bound_kind) == ("lanczos", "proved")
    assert result.report["rayleigh"] == pytest.approx([0.2, 1e-4], rel=1e-3)
    frequencies = np.geomspace(1, 1e4, 60)
    assert oracles.errors(system, result.model, frequencies).max() <= result.error_bound


@pytest.mark.parametrize("options", [{}, {"band": (0, 3e4), "method": "many-terminal"}], ids=str)
def test_a_stopped_basis_resumes(options, tmp_path):
    system = sm.gallery.cantilever(3, rayleigh=(1, 1e-6))
    if options:
        parts = system.mechanical
        outputs = sp.eye_array(parts.M.shape[0])
        system = sm.System.second_order(parts.M, parts.D, parts.K, parts.B, outputs)
    whole = sm.reduce(system, **options)

    def stop(progress):
        if progress.steps > 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sm.reduce(system, checkpoint=tmp_path, progress=stop, **options)
    resumed = sm.reduce(system, checkpoint=tmp_path, **options)
    assert resumed.report["gramians"] == "lanczos" and resumed.report["resumed_steps"] > 0
    assert resumed.report["solves"] < whole.report["solves"] and resumed.order == whole.order
    assert resumed.error_bound == pytest.approx(whole.error_bound, rel=1e-4)
    if not options:  # another algorithm replaces it
        assert sm.reduce(system, checkpoint=tmp_path, gramians="adi").report["resumed_steps"] == 0


def string(points, damping):
    K = 0.01 * points**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(points,) * 2)
    M, middle = sp.eye_array(points), np.eye(1, points, points // 2).ravel()
    return sm.System.second_order(M, damping * M, K, points * middle, middle)


def test_overlapping_resonances_go_to_adi():
    result = sm.reduce(system := string(1001, 10.0), order=6)
    assert [attempt["algorithm"] for attempt in result.report["attempts"]] == ["lanczos", "adi"]
    assert sm.verify(system, result, [0, 3, 30, 199]).outcome == "holds"


def test_a_given_order_is_not_refused_for_a_remainder_out_of_reach(monkeypatch):
    system = string(151, 1.0)
    sharp = sm.reduce(system, order=10, algorithm="lanczos")
    monkeypatch.setattr("sparsemor.reduction.surrogates.lanczos.MAX_ORDER", 40)
    monkeypatch.setattr("sparsemor.reduction.surrogates.lanczos._HOPELESS", 1.0)
    blunt = sm.reduce(system, order=10, algorithm="lanczos")
    assert blunt.report["columns"] < sharp.report["columns"] and blunt.bound_kind == "proved"
    assert sm.verify(system, blunt).outcome == "holds"
