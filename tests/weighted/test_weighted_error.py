"""Relative and frequency-weighted errors, against dense solves."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor.cli.entry import main
from tests.weighted.models import mounted_chain, norms, relative_errors, response, seeded


def chain():
    return mounted_chain(70, np.random.default_rng(3), mount=0.05)


def band_pass(centre=300.0):
    A, B, C, D = scipy.signal.tf2ss([centre / 20, 0], [1, centre / 20, centre**2])
    return sm.System(A, B, C, D)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 6))
def test_the_relative_error_is_within_its_bound(seed):
    system, band = seeded(seed)
    result = sm.reduce(system, band=band, relative=True)
    errors, span = relative_errors(system, result, 300)
    assert span > 80
    assert errors.max() <= result.relative_bound <= 1e-2


@pytest.mark.parametrize(
    "options",
    [
        {"method": "modal"},
        {"method": "second-order"},
        {"algorithm": "interpolation"},
        {"algorithm": "dense", "match_dc": True},
        {"output_weights": [1e3]},
    ],
    ids=str,
)
def test_each_method_takes_a_relative_error(options):
    system, band = seeded(5) if "algorithm" in options else chain()
    result = sm.reduce(system, band=band, relative=True, rtol=2e-2, **options)
    assert result.report["algorithm"] == options.get("algorithm", "lanczos")
    assert relative_errors(system, result, 400)[0].max() <= result.relative_bound <= 2e-2
    assert result.order < system.n // 2


def test_a_superelement_takes_a_relative_error():
    system, options = sm.gallery.cantilever(2), {"band": (0, 1e4), "relative": True}
    result = sm.reduce(system, method="craig-bampton", keep=[0, 1, 2], **options)
    assert sm.verify(system, result).weighted_error <= result.relative_bound <= 1e-2
    assert len(result.dofs) == 3


def test_an_absolute_tolerance_loses_the_modes_and_says_so():
    system, band = chain()
    with pytest.warns(sm.SparsemorWarning, match="relative=True"):
        result = sm.reduce(system, band=band, rtol=1e-3)
    assert relative_errors(system, result, 200)[0].max() > 1
    assert result.relative_bound is None


@pytest.mark.filterwarnings("ignore:Order")
def test_no_order_loses_the_weight_for_a_lower_absolute_error():
    system, band = seeded(14)
    result = sm.reduce(system, band=band, relative=True)
    # The band holds nine modes, and a few more stand for those above it.
    assert result.order <= 26
    for order in range(26, 42, 2):
        assert relative_errors(system, result.truncate(order), 60)[0].max() <= 1e-2


def test_the_weight_gives_a_lower_order_than_the_least_response_would():
    plate, band = sm.gallery.heat_2d(14), (0, 3e3)
    result = sm.reduce(plate, band=band, relative=True)
    least = norms(response(plate, np.linspace(*band, 30))).min()
    assert result.order < sm.reduce(plate, band=band, tol=1e-2 * least).order


def test_truncate_and_a_given_order_keep_the_relative_error():
    system, band = chain()
    result = sm.reduce(system, band=band, relative=True, rtol=1e-2)
    for other in result.truncate(rtol=0.5), sm.reduce(system, band=band, relative=True, order=22):
        assert relative_errors(system, other, 300)[0].max() <= other.relative_bound
    assert result.truncate(2).relative_bound == np.inf
    with pytest.raises(sm.ToleranceError, match="Reduce again"):
        result.truncate(rtol=1e-12)


def test_verify_judges_the_relative_bound_of_a_stored_result(tmp_path):
    system, band = chain()
    result = sm.reduce(system, band=band, relative=True, rtol=0.1)
    assert "(proved)" in str(result).partition("relative:")[2]
    sm.save(tmp_path / "rom.mat", result)
    stored = sm.load_result(tmp_path / "rom.mat")
    found = sm.verify(system, stored)
    assert found.outcome == "holds" and "relative:" in str(found)
    assert found.weighted_error <= stored.relative_bound
    assert not sm.verify(
        system, replace(stored, relative_bound=found.weighted_error / 2)
    ).within_bound


@pytest.mark.parametrize("band", [None, (0, 1e3)])
def test_a_filter_weighs_the_error(band, tmp_path):
    plate, weight, frequencies = sm.gallery.heat_2d(12), band_pass(), np.geomspace(1, 1e3, 300)
    result = sm.reduce(plate, frequency_weight=weight, tol=1e-8, band=band)
    errors = norms(response(plate, frequencies) - response(result.model, frequencies))
    assert (errors * norms(response(weight, frequencies))).max() <= result.weighted_bound <= 1e-8
    assert result.order < sm.reduce(plate, tol=1e-8).order
    sm.save(tmp_path / "rom.npz", result)
    stored = sm.load_result(tmp_path / "rom.npz")
    assert sm.verify(plate, stored).outcome == "holds"
    assert not sm.verify(plate, replace(stored, weighted_bound=1e-12)).within_bound


def test_a_free_body_terms_and_discrete_time():
    heat, parts = sm.gallery.heat_2d(8), chain()[0].mechanical
    K = parts.K.tolil()
    K[0, 0] = -K[0, 1]
    free = sm.System.second_order(
        parts.M, 1e-3 * parts.K.sign().multiply(abs(K)), K, parts.B, parts.Cp
    )
    with pytest.warns(sm.SparsemorWarning, match="marginally stable"):
        result = sm.reduce(free, band=(0, 20), relative=True)
    assert relative_errors(free, result, 200)[0][1:].max() <= result.relative_bound <= 1e-2
    A = np.diag(np.linspace(0.1, 0.99, 30))
    sampled = sm.System(A, np.ones(30), np.ones(30), dt=0.1)
    result = sm.reduce(sampled, band=(0, 30), relative=True, rtol=1e-4)
    assert relative_errors(sampled, result, 200)[0].max() <= result.relative_bound <= 1e-4
    delayed = heat.with_terms(sm.Term("exp(-0.3*s)", A=-3 * heat.E))
    result = sm.reduce(delayed, band=(0, 40), relative=True)
    assert sm.verify(delayed, result).weighted_error <= result.relative_bound <= 1e-2


def test_a_response_that_vanishes_on_the_band_is_named():
    parts = chain()[0].mechanical
    system = sm.System.second_order(parts.M, parts.D, parts.K, parts.B, velocity_output=parts.Cp)
    with pytest.raises(sm.ToleranceError, match=r"response falls to .* near ω = 0"):
        sm.reduce(system, band=(0, 20), relative=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"relative": True}, "finite band"),
        ({"relative": "yes"}, "True or False"),
        ({"relative": True, "band": (0, 1), "tol": 1}, "no absolute tol"),
        ({"relative": True, "frequency_weight": band_pass()}, "not both"),
        ({"relative": True, "band": (0, 1), "method": "lqg"}, "do not apply"),
        ({"frequency_weight": np.abs}, "must be a System"),
        ({"frequency_weight": band_pass(-1.0)}, "real and stable"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.reduce(sm.gallery.heat_2d(5), **options)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sm.save("plate.mat", sm.gallery.heat_2d(8))
    sm.save("filter.mat", band_pass())
    for flags, line in (
        ("--relative --band 0 1000", "relative:"),
        ("--frequency-weight filter.mat", "filtered:"),
    ):
        for command in f"reduce plate.mat -o rom.mat {flags}", "verify plate.mat rom.mat":
            assert main(command.split()) == 0
            assert line in capsys.readouterr().out
