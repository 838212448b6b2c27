"""Which algorithms run, in which order, and what the report and the warnings say of that."""

import json

import pytest

import sparsemor as sm
from sparsemor import gallery
from sparsemor.reduction import plan
from sparsemor.reduction.checks import FailedCheck
from sparsemor.reduction.selection import Selector
from tests.bounds.simplified import rod, unit


def steps(result):
    return [(entry["algorithm"], entry["outcome"]) for entry in result.report["attempts"]]


def damped_rod(n):
    M, K = rod(n)
    return sm.System.second_order(M, 0.1 * M + 1e-2 * K, K, unit(n, -1), unit(n, -1).T)


def test_the_first_algorithm(monkeypatch):
    assert steps(sm.reduce(gallery.heat_2d(6))) == [("dense", "succeeded")]
    assert steps(sm.reduce(gallery.heat_2d(40))) == [("adi", "succeeded")]
    assert steps(sm.reduce(damped_rod(120))) == [("lanczos", "succeeded")]
    monkeypatch.setattr(plan, "_LEAST_KRYLOV_STATES", 0)
    assert steps(sm.reduce(gallery.heat_2d(40))) == [("krylov", "succeeded")]


def test_a_named_algorithm_is_not_replaced_in_silence():
    heat = gallery.heat_2d(20)
    stepped = sm.System(1e-4 * heat.A + heat.E, heat.B, heat.C, E=heat.E, dt=1e-4)
    with pytest.warns(sm.SparsemorWarning, match="'krylov' was asked for, but 'adi'.*continuous"):
        result = sm.reduce(stepped, gramians="krylov")
    assert steps(result) == [("krylov", "failed"), ("adi", "succeeded")]
    assert json.loads(json.dumps(result.report))["attempts"] == result.report["attempts"]
    assert result.truncate(order=2).report["attempts"] == result.report["attempts"]
    with pytest.warns(sm.SparsemorWarning, match="'krylov' was asked for.*many-terminal"):
        sm.reduce(heat, gramians="krylov", method="many-terminal")


def test_the_dense_algorithm_follows_only_a_free_choice(monkeypatch):
    monkeypatch.setattr("sparsemor.equations.adi.solver.MAX_STEPS", 2)
    monkeypatch.setattr(plan, "_is_compact", lambda problem: False)
    result = sm.reduce(gallery.heat_2d(12))
    assert steps(result) == [("adi", "failed"), ("dense", "succeeded")]
    assert "steps" in result.report["attempts"][0]["reason"]
    with pytest.raises(sm.ConvergenceError):
        sm.reduce(gallery.heat_2d(12), gramians="adi")


def test_a_failed_check_is_recorded(monkeypatch):
    choose = Selector.choose

    def fail_once(*arguments, **options):
        monkeypatch.setattr(Selector, "choose", choose)
        raise FailedCheck("A check has failed.")

    monkeypatch.setattr(Selector, "choose", fail_once)
    result = sm.reduce(gallery.heat_2d(20), gramians="adi")
    assert steps(result) == [("adi", "continued"), ("adi", "succeeded")]
    assert result.report["attempts"][0]["reason"] == "A check has failed."


def test_the_summary_shows_the_terms_of_the_bound():
    result = sm.reduce(gallery.heat_2d(20), gramians="adi")
    for name, size in result.report["bound_terms"].items():
        assert f"{name} {size:.1e}" in str(result)
