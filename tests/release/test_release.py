"""Programs and files of releases 0.1 (59d467a) and 0.2 (9bc71e0) keep working, for good."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import sparsemor as sm
from tests import oracles
from tests.release import surface
from tests.test_manual import ROOT, run

STORED = Path(__file__).parents[1] / "stored"
FIRST, SECOND = RELEASES = STORED / "release_0_1", STORED / "release_0_2"


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def pinned(release):
    return json.loads((release / "surface.json").read_text())


def breaks(then, now):
    """Whether some call that the earlier arguments took would now fail, or mean another thing."""
    positional = [argument for argument in then if argument[1] != "KEYWORD_ONLY"]
    current = {name: default for name, _, default in now}
    known = {name for name, _, _ in then}
    return (
        [argument[:2] for argument in now[: len(positional)]] != [a[:2] for a in positional]
        or any(name not in current for name in known)
        or any(default not in ("required", current[name]) for name, _, default in then)
        or any(current[name] == "required" for name in current.keys() - known)
    )


def test_every_name_takes_the_arguments_that_it_took(pinned):
    now = surface.names()
    assert not pinned["names"].keys() - now.keys()
    assert not [name for name, then in pinned["names"].items() if breaks(then, now[name])]


def test_a_changed_signature_is_seen():
    def then(a, b=1, *, c=2): ...
    def widened(a, b=1, d=0, *, c=2, e=3): ...
    def swapped(b, a=1, *, c=2): ...
    def other_default(a, b=1, *, c=3): ...
    def demanding(a, b=1, *, c=2, e): ...

    verdicts = [
        breaks(surface.arguments(then), surface.arguments(now))
        for now in (widened, swapped, other_default, demanding)
    ]
    assert verdicts == [False, True, True, True]


def test_exceptions_keep_their_bases(pinned):
    now = surface.bases()
    assert all(set(then) <= set(now[name]) for name, then in pinned["bases"].items())


def test_every_flag_keeps_its_meaning(pinned):
    now = surface.flags()
    for flag, then in pinned["flags"].items():
        assert set(then["choices"]) <= set(now[flag]["choices"]), flag
        assert (then["default"], then["nargs"]) == (now[flag]["default"], now[flag]["nargs"]), flag
    commands = {flag.split()[0] for flag in pinned["flags"]}
    for flag, entry in now.items():
        if entry["required"] and flag.split()[0] in commands:
            assert pinned["flags"][flag]["required"], flag


@pytest.mark.parametrize(
    "script",
    sorted(STORED.glob("release_*/examples/*")),
    ids=lambda path: f"{path.parents[1].name}-{path.stem}",
)
def test_its_examples_run(script, tmp_path, need):
    code, today = script.read_text(), ROOT / "examples" / script.stem
    if today.exists() and today.read_text() == code:
        return  # the tests of the manual run this very text
    if "skfem" in code:
        need("skfem")
    shutil.copytree(ROOT / "data", tmp_path / "data")
    assert run(
        ["sh", "-ec", code] if ".sh" in script.name else [sys.executable, "-c", code], tmp_path
    )


@pytest.mark.parametrize("name", ["result_v1.mat", "result_v1.npz", "result_v1.h5", "result_v1"])
def test_its_results_open_whole(name):
    stored, system = sm.load_result(STORED / name), sm.gallery.stokes(4)
    assert (stored.order, stored.bound_kind) == (3, "proved")
    assert np.allclose(stored.left.T @ (system.A @ stored.right), stored.model.A)
    assert oracles.errors(system, stored.model).max() <= stored.error_bound


def test_its_periodic_result_opens_whole():
    stored = sm.load_result(FIRST / "periodic_result.mat")
    system = sm.gallery.periodic_heat(4, period=3)
    assert stored.order == stored.model.n == [basis.shape[1] for basis in stored.right]
    assert len(stored.hsv) == len(stored.left) == 3
    assert oracles.errors(system.lifted(), stored.model.lifted()).max() <= stored.error_bound


@pytest.mark.parametrize("name", ["result_v2.mat", "result_v2.npz", "result_v2.h5"])
def test_results_of_format_2_open_whole(name):
    stored, system = sm.load_result(SECOND / name), sm.load(SECOND / "rod.mat")
    assert (stored.band, stored.bound_kind) == ((0, 10), "proved")
    assert stored.model.input_names == ("left", "right")
    assert (stored.input_weights.tolist(), stored.output_weights.tolist()) == ([1, 2], [4, 1])
    assert np.allclose(stored.displacements.T @ stored.displacements, stored.second_order.M)
    assert 2 * len(stored.second_order.M) == stored.order == stored.right.shape[1]
    for point in 1j * np.linspace(0, 10, 30):
        error = oracles.response(system, point) - oracles.response(stored.model, point)
        assert (np.abs(error) <= stored.channel_bounds).all()


def test_a_stored_damping_ratio_and_feedthrough_open():
    system = sm.load(SECOND / "damping_ratio.mat")
    assert system.mechanical.damping_ratio == 0.02 and np.array_equal(system.D, np.eye(2))


def test_a_report_has_all_that_it_had(release):
    then = json.loads((release / "report.json").read_text())
    now = sm.reduce(sm.load(ROOT / "data/heat2d_900.mat"), gramians="adi").report
    now = json.loads(json.dumps(now, allow_nan=False))
    assert {key: type(now[key]) for key in then} == {k: type(value) for k, value in then.items()}
    assert all(then[key].keys() <= now[key].keys() for key in ("times", "residuals"))
    assert all(then[key] == now[key] for key in ("format_version", "order", "structure", "method"))


@pytest.mark.parametrize(
    ("folder", "model"),
    [
        (STORED / "checkpoint_v1", STORED / "checkpoint_v1_model.mat"),
        (FIRST / "scaled_checkpoint", FIRST / "scaled_model.mat"),
        (SECOND / "scaled_checkpoint", SECOND / "scaled_model.mat"),
        (SECOND / "penalty_checkpoint", SECOND / "penalty_model.mat"),
    ],
    ids=["1-plain", "1-scaled", "2-scaled", "2-penalty"],
)
def test_its_checkpoints_resume_twice(folder, model, tmp_path):
    system, saved = sm.load(model), shutil.copytree(folder, tmp_path / "saved")
    for rtol in (1e-7, 1e-9):
        result = sm.reduce(system, rtol=rtol, gramians="adi", checkpoint=saved)
        assert 0 < result.report["resumed_steps"] < result.report["steps"]
        oracles.assert_leading(result.hsv, sm.reduce(system, gramians="dense").hsv, rtol=rtol)
        assert oracles.errors(system, result.model).max() <= result.error_bound


def test_a_krylov_checkpoint_of_format_2_resumes(tmp_path):
    system = sm.load(SECOND / "krylov_model.mat")
    saved = shutil.copytree(SECOND / "krylov_checkpoint", tmp_path / "saved")
    result = sm.reduce(system, rtol=1e-6, gramians="krylov", checkpoint=saved)
    assert result.report["gramians"] == "krylov" and result.report["resumed_steps"] == 10
    assert oracles.errors(system, result.model).max() <= result.error_bound


def test_a_periodic_checkpoint_of_format_2_resumes(tmp_path):
    system = sm.gallery.periodic_heat(11, period=2)
    saved = shutil.copytree(SECOND / "periodic_checkpoint", tmp_path / "saved")
    result = sm.reduce(system, rtol=1e-2, gramians="smith", checkpoint=saved)
    assert result.report["resumed_steps"] > 0
    assert oracles.errors(system.lifted(), result.model.lifted()).max() <= result.error_bound


def test_a_checkpoint_whose_penalty_was_misread_gives_the_right_model(tmp_path):
    """Release 0.2 lost the flux through the penalty, so its iteration is of no use."""
    system = sm.load(SECOND / "flux_model.mat")
    saved = shutil.copytree(SECOND / "flux_checkpoint", tmp_path / "saved")
    result = sm.reduce(system, gramians="adi", checkpoint=saved)
    assert oracles.excess_error(system, result.model, [0, 1, 10]) <= result.error_bound
