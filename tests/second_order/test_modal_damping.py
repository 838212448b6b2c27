"""Damping by mode, accelerations and many outputs, against a superposition of all modes."""

import contextlib
import itertools
import re
import shutil
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

import sparsemor as sm
from sparsemor._util import modal_damping
from sparsemor.analysis import superposition
from sparsemor.reduction import accelerations
from sparsemor.reduction.choice import lanczos as choice
from tests.io.formats import decks

BAR = Path(__file__).parents[2] / "data" / "bar.inp"
N, BAND = 240, (0.0, 22.0)
GRID = np.linspace(0.5, BAND[1], 300)
UNITS = sp.eye_array(N, format="csr")
B, FEW, MANY = UNITS[[N - 1, 100]].T, UNITS[[N - 1, 30]], UNITS[::3]


def rising(frequency):
    return 0.01 + 0.02 * np.tanh(frequency / 15)


@cache
def rod(is_free):
    """Of two materials: M, the K of each, and all modes."""
    random = np.random.default_rng(1)
    springs = random.uniform(0.5, 2, N) * N**2
    springs[0] *= not is_free
    steps = sp.eye_array(N) - sp.eye_array(N, k=-1)
    is_first = np.arange(N) < N // 3
    parts = [steps.T @ sp.diags_array(springs * own) @ steps for own in (is_first, ~is_first)]
    M = sp.diags_array(random.uniform(0.5, 2, N))
    squares, modes = la.eigh(sum(parts).toarray(), M.toarray())
    squares[0] *= not is_free
    return M, parts, np.sqrt(squares), modes


def damped(kind, is_free):
    """D, the options, and the modal damping matrix that they stand for."""
    M, (first, second), own, modes = rod(is_free)
    D, options, ratios = None, {}, 0 * own
    if kind == "rayleigh":
        D = 0.05 * M + 2e-3 * (first + second)
    if kind == "by material":
        D = 4e-3 * first + 1e-3 * second
    if kind in ("ratio", "dashpot"):
        options, ratios = {"damping_ratio": 0.02}, ratios + 0.02
        D = 3.0 * UNITS[:, [150]] @ UNITS[[150]] if kind == "dashpot" else None
    if kind == "list":
        options, ratios = {"damping_ratio": [0.05, 0.003, 0.02]}, ratios + 0.02
        ratios[is_free : is_free + 2] = 0.05, 0.003
    if kind == "function":
        options, ratios = {"damping_ratio": rising}, rising(own)
    if kind == "loss":
        options = {"loss_factors": [(0.06, first), (0.01, second)]}
        energies = np.diag(modes.T @ ((0.06 * first + 0.01 * second) @ modes))
        ratios = energies / (2 * np.maximum(own, 1e-3) ** 2)
    return D, options, np.diag(2 * ratios * own) + (0 if D is None else modes.T @ (D @ modes))


@cache
def motions(kind, is_free):
    own, modes = rod(is_free)[2:]
    damping, load = damped(kind, is_free)[2], modes.T @ B
    return np.array(
        [modes @ np.linalg.solve(np.diag(own**2 - w * w) + 1j * w * damping, load) for w in GRID]
    )


def model(kind, is_free=False, power=0, C=FEW):
    (M, parts, *_), (D, options, _) = rod(is_free), damped(kind, is_free)
    output = {("C", "velocity_output", "acceleration_output")[power]: C}
    exact = (1j * GRID[:, None, None]) ** power * (C.toarray() @ motions(kind, is_free))
    return sm.System.second_order(M, D, sum(parts), B, **output, **options), exact


def error(result, exact):
    on_band = result.band[0] <= GRID
    found = sm.frequency_response(result.model, GRID[on_band])
    return np.linalg.norm(found - exact[on_band], 2, axis=(1, 2)).max()


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(modal_damping, "_DENSE", 10)
    for module in accelerations, choice:
        monkeypatch.setattr(module, "DENSE_CHOICE", 10)
    monkeypatch.setattr(choice, "_LEAST_FOR_A_BAND", 10)


@pytest.fixture(autouse=True)
def _expected_warnings():
    texts = "The model is marginally", "Using method", "With this modal damping"
    for text in texts:
        warnings.filterwarnings("ignore", text)


KINDS = "rayleigh", "by material", "ratio", "dashpot", "list", "function", "loss"


@pytest.mark.parametrize(("kind", "is_free"), list(itertools.product(KINDS, (False, True))))
def test_every_combination(kind, is_free, as_if_large):
    methods = "bt", "modal", "second-order", "craig-bampton"
    jobs = [(power, FEW, method) for power in range(3) for method in methods]
    for power, C, method in jobs + [(power, MANY, None) for power in range(3)]:
        system, exact = model(kind, is_free, power, C)
        keep = [0, N - 1] if method == "craig-bampton" else None
        result = sm.reduce(system, band=BAND, method=method, keep=keep, rtol=1e-3)
        resonances = rod(is_free)[2][is_free:8].clip(0, BAND[1])
        values = [*exact, *sm.frequency_response(result.model, resonances)]
        peak = np.linalg.norm(values, 2, axis=(1, 2)).max() if power > 1 else result.hsv[0]
        assert error(result, exact) <= result.error_bound <= 2e-3 * peak, (power, method)
        assert result.band[0] < GRID[0] and not result.model.is_complex
        assert result.report["algorithm"] == "lanczos" or keep or system.mechanical.D.nnz


@pytest.mark.parametrize(("kind", "is_free"), list(itertools.product(KINDS[3:], (False, True))))
@pytest.mark.parametrize("is_implicit", [False, True])
def test_the_full_response_and_a_stored_system(kind, is_free, is_implicit, request, tmp_path):
    if is_implicit:
        request.getfixturevalue("as_if_large")
    system, exact = model(kind, is_free)
    assert system.mechanical.is_implicit == is_implicit
    if is_implicit and kind == "function":
        with pytest.raises(sm.InputError, match="cannot be stored"):
            sm.save(tmp_path / "rod.npz", system)
    else:
        sm.save(tmp_path / "rod.npz", system)
        system = sm.load(tmp_path / "rod.npz")
    found = sm.frequency_response(system, GRID[::30])
    assert np.abs(found - exact[::30]).max() <= 1e-5 * np.abs(exact).max()


def test_verify_tells_one_law_from_another(as_if_large):
    result = sm.reduce(model("list")[0], band=BAND)
    assert sm.verify(model("list")[0], result).outcome == "holds"
    assert sm.verify(model("function")[0], result).outcome == "broken"


def test_a_list_counts_the_modes_that_no_terminal_touches(as_if_large):
    K = N**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N + 1, N + 1))
    middle = np.eye(N + 1)[[N // 2]]
    system = sm.System.second_order(
        sp.eye_array(N + 1), None, K, middle.T, middle, damping_ratio=[0.01, 0.2, 0.03, 0.3, 0.02]
    )
    modes = sm.reduce(system, band=(0, 17), method="modal").modes
    assert modes.damping_ratios[:3] == pytest.approx([0.01, 0.03, 0.02])


def test_strain_energy_is_measured_against_the_complex_model(as_if_large):
    (M, (first, second), *_), system = rod(False), model("loss")[0]
    result = sm.reduce(system, band=BAND)
    measured = result.report["strain_energy"]
    K, differences = ((1 + 0.06j) * first + (1 + 0.01j) * second).toarray(), []
    for w in measured["frequencies"]:
        exact = FEW @ np.linalg.solve(K - w * w * M, B.toarray())
        reduced = sm.frequency_response(result.model, [w])[0]
        differences.append(la.norm(exact - reduced, 2) / la.norm(exact, 2))
    assert measured["difference"] == pytest.approx(max(differences), rel=1e-6)
    assert 1e-4 < measured["difference"] < 0.05 and "approximation" in str(result)


def test_accelerations_keep_the_form_the_feedthrough_and_the_states(as_if_large):
    (M, parts, *_), F = rod(False), np.array([[1.0, 0], [0, 2]])
    system = sm.System.second_order(
        M, None, sum(parts), B, acceleration_output=FEW, feedthrough=F, damping_ratio=0.02
    )
    exact = model("ratio", power=2)[1] + F
    result = sm.reduce(system, band=BAND, method="modal", output_weights=[1, 2])
    found = sm.frequency_response(result.second_order.system(), GRID)
    assert np.abs(found - exact).max() <= result.error_bound
    assert np.abs(sm.frequency_response(system, GRID[::50]) - exact[::50]).max() < 1e-6
    run = sm.step_response(result.model, np.linspace(0, 1, 5), states=True)
    x, u = run.states.reshape(5, -1, result.model.n)[:, 0], run.inputs.reshape(5, -1, 2)[:, 0]
    outputs = x @ result.model.C.T + u @ result.model.D.T
    assert np.allclose(result.lift(x, u) @ system.C.T + u @ F.T, outputs)
    with pytest.raises(sm.InputError, match="need a finite band"):
        sm.reduce(system)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"damping_ratio": [0.02, 2]}, "below 1"),
        ({"damping_ratio": [0.02, -1]}, r"damping_ratio\[1\]"),
        ({"damping_ratio": []}, "damping_ratio"),
        ({"damping_ratio": lambda w: np.nan}, "damping_ratio"),
        ({"loss_factors": 0.02}, "list of pairs"),
        ({"loss_factors": [(0.02, np.eye(3))]}, "loss_factors"),
        ({"loss_factors": [(0.02, -np.eye(2))]}, "semidefinite"),
    ],
)
def test_bad_damping_is_named(options, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.System.second_order(np.eye(2), None, np.diag([1.0, 4]), [1, 1], [1, 1], **options)


@pytest.mark.parametrize("is_implicit", [False, True])
def test_ratios_for_each_mode_agree_with_calculix(is_implicit, need, request, tmp_path):
    need(shutil.which("ccx"), "CalculiX")
    if is_implicit:
        request.getfixturevalue("as_if_large")
    text, ratios = BAR.read_text().partition("*STEP")[0], [0.05, 0.005, 0.03, 0.01]
    table = "".join(f"{k},{k if k < 4 else 100},{z}\n" for k, z in enumerate(ratios, 1))
    steps = (
        "*FREQUENCY,STORAGE=YES\n100\n*END STEP\n*STEP\n*STEADY STATE DYNAMICS\n10.,2000.,40\n"
        f"*MODAL DAMPING\n{table}*CLOAD\n189,2,1.\n189,3,1.\n*NODE PRINT,NSET=TIP\nU"
    )
    job = decks.run(tmp_path, "sweep", text + "*NSET,NSET=TIP\n189\n", steps)
    printed = job.with_suffix(".dat").read_text()
    blocks = np.array(re.findall(r"TIP and time +(\S+)\s+189 +(\S+) +(\S+) +(\S+)", printed), float)
    hertz, exact = blocks[::2, 0], blocks[::2, 1:] + 1j * blocks[1::2, 1:]
    job = decks.run(tmp_path, "job", text, "*FREQUENCY,SOLVER=MATRIXSTORAGE").with_suffix(".sti")
    system = sm.load(job, damping_ratio=ratios, inputs=["189:2", "189:3"], outputs="189:*")
    result = sm.reduce(system, band=(0, 2 * np.pi * 2000), relative=True, rtol=1e-4)
    found = sm.frequency_response(result.model, 2 * np.pi * hertz).sum(axis=2)
    sizes = la.norm(exact, axis=1)
    peaks = scipy.signal.find_peaks(sizes)[0]
    assert len(peaks) >= 4
    exact += (found - exact)[0].real  # CalculiX lacks the static response of its missing modes
    assert (la.norm(found - exact, axis=1)[peaks] <= 1e-3 * sizes[peaks]).all()


@pytest.mark.parametrize("kind", ["loss", "list"])
def test_the_bound_covers_the_ratios_of_the_modes_above_the_band(kind, as_if_large, monkeypatch):
    """A force inside a lossy patch: its static shape has far more loss than any true mode."""
    monkeypatch.setattr(superposition, "_REACH", 2.0)  # so coarse a mesh has few more modes
    steps, units, patch = sp.eye_array(17, 16) - sp.eye_array(17, 16, k=-1), sp.eye_array(16), 90
    T = 15 * sp.vstack([sp.kron(steps, units), 1.13 * sp.kron(units, steps)], format="csr")
    K, lossy = T.T @ T, T.T @ sp.diags_array(1.0 * (abs(T[:, :patch]).sum(axis=1) > 0)) @ T
    (squares, modes), port = la.eigh(K.toarray()), np.eye(256)[[38]]
    options, ratios = {"damping_ratio": [0.01] * 30 + [0.05]}, 0.01 + 0.04 * (np.arange(256) >= 30)
    if kind == "loss":
        options = {"loss_factors": [(0.2, lossy), (0.004, K)]}
        ratios = 0.002 + 0.1 * np.diag(modes.T @ (lossy @ modes)) / squares
    system, s = (
        sm.System.second_order(sp.eye_array(256), None, K, port.T, port, **options),
        GRID / 2,
    )
    exact = (
        1 / (squares + 2j * ratios * squares**0.5 * s[:, None] - s[:, None] ** 2) @ modes[38] ** 2
    )
    for asked in {}, {"relative": True, "rtol": 1e-3}, {"method": "craig-bampton", "keep": [0, 9]}:
        is_above = pytest.warns(sm.SparsemorWarning, match="With this modal damping")
        with is_above if kind == "loss" else contextlib.nullcontext():
            result = sm.reduce(system, band=(0, 11), **asked)
        errors = np.abs(sm.frequency_response(result.model, s).ravel() - exact)
        assert errors.max() <= result.error_bound
        assert (errors / np.abs(exact)).max() <= (result.relative_bound or np.inf)
