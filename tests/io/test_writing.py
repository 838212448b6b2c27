import errno
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import sparsemor as sm
from sparsemor import gallery
from tests import oracles

NAMES = ["rom.mat", "rom.npz", "rom.h5", "rom.mtx", "rom"]


@pytest.fixture(scope="module")
def result():
    system = oracles.weierstrass(np.random.default_rng(0), 2, discrete=True).system
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        return sm.reduce(
            sm.System(
                1.3 * system.A, system.B, system.C, 0, system.E, 0.25, output_names=["=1+1", "$T_ü"]
            )
        )


def assert_same(one, other):
    for name in "EABCD":
        assert np.array_equal(oracles.full(getattr(one, name)), oracles.full(getattr(other, name)))
    assert (one.dt, one.output_names) == (other.dt, other.output_names)


@pytest.mark.parametrize("name", NAMES)
def test_a_result_comes_back_whole(name, result, tmp_path):
    sm.save(tmp_path / name, result, bases=True)
    stored = sm.load_result(tmp_path / name)
    assert_same(stored.model, result.model)
    for field in (
        "order",
        "hsv",
        "improper_hsv",
        "error_bound",
        "bound_kind",
        "unstable_poles",
        "left",
        "right",
    ):
        assert np.array_equal(getattr(stored, field), getattr(result, field)), field


@pytest.mark.parametrize("name", NAMES)
def test_order_zero_and_sparse_models_replace_an_earlier_result(name, result, tmp_path):
    heat = gallery.heat_2d(9)
    sm.save(tmp_path / name, result)
    for system in (sm.reduce(heat, order=0).model, sm.System(heat.A, heat.B, heat.E)):
        sm.save(tmp_path / name, system)
        assert_same(sm.load(tmp_path / name), system)


def test_a_mat_result_is_plain_dense_matrices(result, tmp_path):
    sm.save(tmp_path / "rom.mat", result)
    stored = scipy.io.loadmat(tmp_path / "rom.mat")
    for name in ("E", "A", "B", "C", "D", "hsv", "improper_hsv", "error_bound", "dt"):
        assert isinstance(stored[name], np.ndarray) and stored[name].dtype == float
    assert "left" not in stored


def test_octave_loads_a_result(result, tmp_path, need):
    need(shutil.which("octave-cli"), "octave")
    sm.save(tmp_path / "rom.mat", result)
    script = "load rom.mat; printf('%.17g', real((C / (2 * E - A) * B + D)(1, 2)))"
    printed = subprocess.run(
        ["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(printed.stdout) == pytest.approx(oracles.response(result.model, 2)[0, 1])


def test_periodic_results_are_cell_arrays(tmp_path):
    result = sm.reduce(gallery.periodic_heat(4, period=3), order=[2, 0, 3])
    sm.save(tmp_path / "rom.mat", result, bases=True)
    assert scipy.io.loadmat(tmp_path / "rom.mat")["hsv"].shape == (1, 3)
    stored = sm.load_result(tmp_path / "rom.mat")
    assert stored.order == [2, 0, 3] and np.array_equal(stored.right[2], result.right[2])
    assert not oracles.errors(stored.model.lifted(), result.model.lifted()).any()
    with pytest.raises(sm.InputError, match="cell arrays"):
        sm.save(tmp_path / "rom.npz", result)


@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk_loses_nothing(name, result, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sm.save(tmp_path / name, gallery.heat_2d(3))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sm.InputError, match="No space left"):
        sm.save(tmp_path / name, result)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["result_v1.mat", "result_v1.npz", "result_v1.h5", "result_v1"])
def test_results_of_format_version_1_open(name):
    stored = sm.load_result(Path(__file__).parents[1] / "stored" / name)
    assert (stored.order, stored.bound_kind, stored.right.shape) == (3, "proved", (39, 3))
    assert sm.verify(gallery.stokes(4), stored).outcome == "holds"
    oracles.assert_leading(stored.hsv, sm.reduce(gallery.stokes(4)).hsv)
