"""The surrogate that projects on the spaces of ADI's solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.reduction.bounds.projected import ProjectedProof
from tests import oracles
from tests.bounds import models as hidden
from tests.bounds.test_proof import DISSIPATIVE, FREQUENCIES, assert_proved


@pytest.mark.parametrize("name", DISSIPATIVE)
def test_it_gives_the_model_of_adi_for_less(name):
    system = DISSIPATIVE[name]()
    adi, krylov = (sm.reduce(system, gramians=g, rtol=1e-6) for g in ("adi", "krylov"))
    assert krylov.report["gramians"] == "krylov" and krylov.order == adi.order
    assert krylov.report["factorisations"] <= adi.report["factorisations"]
    assert np.abs(krylov.hsv[:5] - adi.hsv[:5]).max() <= 1e-6 * adi.hsv[0]
    assert_proved(system, krylov)
    assert_proved(system, krylov.truncate(3))


def test_it_is_chosen_for_a_large_model_with_few_terminals():
    system = gallery.heat_2d(145)
    result = sm.reduce(system, rtol=1e-6)
    assert result.report["gramians"] == "krylov" and result.report["factorisations"] <= 3
    assert_proved(system, result, [0, 100, 1e4])


@pytest.mark.parametrize(
    "options",
    [{"method": "hankel"}, {"method": "cross"}, {"method": "irka"}, {"match_dc": True}],
    ids=str,
)
def test_it_serves_every_method(options):
    system = gallery.convection_diffusion(30)
    result = sm.reduce(system, gramians="krylov", **options)
    assert (result.report["gramians"], result.bound_kind) == ("krylov", "proved")
    assert oracles.errors(system, result.model, FREQUENCIES).max() <= result.error_bound


def test_the_remainder_covers_the_distance_to_the_reference(monkeypatch):
    base, rng, seen = gallery.convection_diffusion(20), np.random.default_rng(0), []
    system = sm.System(base.A, rng.random((400, 3)), rng.random((2, 400)))
    points, project = 1j * np.array(FREQUENCIES), ProjectedProof.of
    exact = np.array([oracles.response(system, point) for point in points])

    def watched(proof, before):
        projected = project(proof, before)
        gaps = np.linalg.norm(exact - projected.reference().values(points), 2, axis=(1, 2))
        seen.append((gaps / (projected.remainders(points) + 1e-13 * abs(exact).max())).max())
        return projected

    monkeypatch.setattr(ProjectedProof, "of", watched)
    monkeypatch.setattr("sparsemor.reduction.surrogates.krylov._STEPS", 2)
    sm.reduce(system, gramians="krylov")
    assert 0.01 < max(seen) <= 1


def test_a_wrong_projection_is_caught_at_the_samples(monkeypatch):
    reference = ProjectedProof.reference

    def spoiled(projected):
        side = projected.proof.adi.sides[0]
        side.Z = type(side.Z).of(1.001 * side.Z.array())
        return reference(projected)

    monkeypatch.setattr(ProjectedProof, "reference", spoiled)
    with pytest.raises(sm.NumericalError):
        sm.reduce(gallery.heat_2d(30), gramians="krylov", rtol=1e-6)


@pytest.mark.parametrize("dissipative", [True, False])
def test_adi_takes_over_where_it_does_not_serve(dissipative):
    system = hidden.hidden_resonance(dissipative=dissipative)
    result = sm.reduce(system, gramians="krylov")
    assert result.report["gramians"] == "adi"
    assert oracles.errors(system, result.model, [0, 1e7]).max() <= result.error_bound


@given(st.integers(0, 10**6))
def test_nothing_hides_from_it(seed):
    disguised, system, frequencies = hidden.draw(seed, dissipative=True)
    result = sm.reduce(disguised, gramians="krylov")
    assert oracles.errors(system, result.model, [0, 30, *frequencies]).max() <= result.error_bound


def test_a_stopped_run_resumes_and_a_finished_one_goes_further(tmp_path):
    system, options = gallery.stokes(24), {"gramians": "krylov", "checkpoint": tmp_path}
    whole = sm.reduce(system, gramians="krylov", rtol=1e-5)

    def stop(progress):
        if progress.steps > 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sm.reduce(system, rtol=1e-5, progress=stop, **options)
    resumed = sm.reduce(system, rtol=1e-5, **options)
    assert resumed.report["resumed_steps"] >= 8 and resumed.report["gramians"] == "krylov"
    assert resumed.report["shifts"] == whole.report["shifts"]
    assert resumed.report["factorisations"] < whole.report["factorisations"]
    oracles.assert_leading(resumed.hsv, whole.hsv, rtol=1e-8)
    assert_proved(system, sm.reduce(system, rtol=1e-8, **options))
