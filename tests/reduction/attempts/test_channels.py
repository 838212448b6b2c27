"""Weights, even channels, and the warning that a channel may be lost."""

import warnings

import numpy as np
import pytest
import scipy.io

import sparsemor as sm
from sparsemor import gallery
from sparsemor.cli import main
from tests import oracles
from tests.structures import beam, damped

FREQUENCIES = np.append(0, np.geomspace(1, 1e5, 11))


def uneven(points):
    """Two of its four channels are 1e9 times weaker, and a third output reads nothing."""
    heat, (near, far) = gallery.heat_2d(points), np.eye(points**2)[[points + 1, points**2 // 2]]
    C = [heat.C[0], 1e-9 * far, 0 * far]
    return sm.System(
        heat.A, np.array([heat.B[:, 0], 1e4 * near]).T, C, output_names=["a", "b", "c"]
    )


def by_channel(system, model, frequencies=FREQUENCIES):
    full, small = (
        np.array([oracles.response(s, 1j * w) for w in frequencies]) for s in (system, model)
    )
    return np.abs(full - small).max(axis=0), np.abs(full).max(axis=0)


@pytest.mark.parametrize("points", [6, 12, 40])
def test_every_channel_counts_alike(points, tmp_path):
    system = uneven(points)
    with pytest.warns(sm.SparsemorWarning, match=r"to output 1 \('b'\).*scale_channels"):
        sm.reduce(system)
    with warnings.catch_warnings(action="error"):
        result = sm.reduce(system, scale_channels=True, checkpoint=tmp_path)
    errors, peaks = by_channel(system, result.model)
    assert (errors <= result.channel_bounds).all() and (errors <= 5e-3 * peaks).all()
    assert np.allclose(result.left.T @ system.B, result.model.B, rtol=1e-9, atol=0)
    again = sm.reduce(system, scale_channels=True, checkpoint=tmp_path)
    assert again.error_bound == pytest.approx(result.error_bound, rel=1e-3)


def test_a_channel_that_cancels_raises_no_alarm():
    line = gallery.heat_2d(9)
    even, odd = np.ones(81) / 7, np.linspace(-1, 1, 81)
    system = sm.System(line.A, even, [even, odd])
    with warnings.catch_warnings(action="error"):
        plain, scaled = sm.reduce(system), sm.reduce(system, scale_channels=True)
    assert scaled.order == plain.order


def test_weights_are_those_of_the_bound_the_file_and_verify(tmp_path, capsys):
    system, (inputs, outputs) = uneven(8), ([1, 1e-3], [1, 1e9, 1])
    result = sm.reduce(system, input_weights=inputs, output_weights=outputs)
    by_hand = sm.reduce(sm.System(system.A, system.B * inputs, (system.C.T * outputs).T))
    assert result.error_bound == pytest.approx(by_hand.error_bound, rel=1e-4)
    assert np.allclose(result.channel_bounds * np.outer(outputs, inputs), result.error_bound)
    model, rom = str(tmp_path / "model.mat"), str(tmp_path / "rom.mat")
    sm.save(model, system)
    flags = ["--input-weights", "1,1e-3", "--output-weights", "1", "1e9", "1"]
    assert main(["reduce", model, "-o", rom, "-q", *flags, "--plot", rom + ".png"]) == 0
    assert scipy.io.loadmat(rom)["sparsemor_format"] == 2
    stored = sm.load_result(rom)
    assert np.allclose(stored.channel_bounds, result.channel_bounds)
    found = sm.verify(system, stored, FREQUENCIES)
    assert found.outcome == "holds" and "worst channel" in str(found)
    assert np.allclose(
        found.channel_errors, by_channel(system, stored.model)[0], rtol=1e-3, atol=1e-25
    )
    stored.model.C[1] *= 1.5  # far below the bound, but for the weights
    assert sm.verify(system, stored).outcome == "broken"


def test_a_structure_comes_back_in_its_units():
    M, K, B, C = beam(40)
    system = damped(M, K, B, np.vstack([C, 1e-8 * np.eye(1, 80, 21)]), beta=1e-5)
    result = sm.reduce(system, method="second-order", scale_channels=True)
    errors, peaks = by_channel(system, result.second_order.system())
    assert (errors <= result.channel_bounds).all() and (errors < 5e-3 * peaks).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_weights": [1]}, "one number for each input"),
        ({"output_weights": [1, 0]}, "must be positive"),
        ({"match_dc": "yes"}, "True or False"),
        ({"method": "irka", "match_dc": True}, "'irka' does not combine with match_dc"),
        ({"method": "irka", "band": (0, 1)}, "'irka' does not combine with band"),
        ({"method": "passive", "input_weights": [1, 2]}, "one proportion"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_refusals_come_before_any_work(options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.reduce(sm.System(-np.eye(2), np.eye(2), np.eye(2)), progress=pytest.fail, **options)
