"""Touchstone files, read back by scikit-rf."""

import numpy as np
import pytest

import sparsemor as sm
from sparsemor.cli import main
from tests import oracles


@pytest.mark.filterwarnings("ignore:Port . reflects")  # a random model is not passive
@pytest.mark.parametrize("kind", ["impedance", "admittance", "scattering"])
@pytest.mark.parametrize("ports", [1, 2, 3, 6])
def test_the_response_comes_back(ports, kind, need, tmp_path):
    need("skrf")
    import skrf

    rng = np.random.default_rng(ports)
    B, C = rng.standard_normal((2, 8, ports))
    names = [f"pin {k}\n# GHz Ω" for k in range(ports)]
    system = sm.System(oracles.stable_matrix(rng, 8), B, C.T, input_names=names)
    frequencies, path = np.linspace(0, 9, 7), tmp_path / f"model.s{ports}p"
    sm.save(path, system, frequencies=frequencies, ports=kind)
    network = skrf.Network(str(path))
    found = {"impedance": network.z, "admittance": network.y, "scattering": network.s}[kind]
    np.testing.assert_allclose(2 * np.pi * network.f, frequencies)
    np.testing.assert_allclose(
        found, [oracles.response(system, 1j * w) for w in frequencies], rtol=1e-7
    )


def test_a_matched_waveguide_loses_no_power_below_its_second_mode(need, tmp_path):
    need("skrf")
    import skrf

    sm.save(model := str(tmp_path / "guide.mat"), sm.gallery.waveguide(3))
    assert main(["reduce", model, "--band", "8GHz", "12GHz", "-o", str(tmp_path / "rom.s2p")]) == 0
    network = skrf.Network(str(tmp_path / "rom.s2p"))
    assert len(network.f) == 1001 and network.f[[0, -1]] == pytest.approx([8e9, 12e9])
    # Each port holds its matched load, so S at that load is 2Z/499 Ω − I.
    S = 2 * network.z / 499 - np.eye(2)
    power = (np.abs(S) ** 2).sum(axis=1)
    assert power[0] == pytest.approx(1, abs=1e-3) and power.max() < 1 + 1e-3


def test_refusals(tmp_path):
    system = sm.gallery.heat_2d(4)
    for name, options, message in (
        ("a.s2p", {"frequencies": [1]}, "must end in .s1p"),
        ("a.s1p", {}, "needs frequencies"),
        ("a.s1p", {"frequencies": [2, 1]}, "must rise"),
        ("a.mat", {"frequencies": [1]}, "Only a Touchstone file"),
    ):
        with pytest.raises(sm.InputError, match=message):
            sm.save(tmp_path / name, system, **options)
    assert not list(tmp_path.iterdir())
