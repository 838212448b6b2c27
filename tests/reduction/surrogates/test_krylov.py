"""The surrogate that projects on two rational Krylov spaces."""

import signal
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor._util import stopping
from sparsemor.bounds import krylov_remainder as projected
from sparsemor.bounds.dissipativity.energy import _split
from sparsemor.bounds.dissipativity.mass_norm import stored_gram
from sparsemor.bounds.krylov_remainder import ProjectedProof
from sparsemor.equations.rational_krylov import shift_schedule as shifts
from sparsemor.equations.rational_krylov.iteration import KrylovIteration
from sparsemor.reduction.surrogates.two_sided import two_sided
from tests import oracles
from tests.bounds import models as hidden
from tests.bounds import spread
from tests.bounds.test_proof import DISSIPATIVE, FREQUENCIES, assert_proved

SWEEP = [0, *np.geomspace(1, 1e7, 29)]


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
    assert result.report["gramians"] == "krylov" and result.report["factorisations"] == 2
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


def shares_of_the_remainder(monkeypatch, system, frequencies):
    """At each look and for each corner: the true distance of the reference over its bound."""
    points, seen, sharpen = 1j * np.asarray(frequencies), [], ProjectedProof.sharpened
    exact = np.array([oracles.response(system, point) for point in points])

    def watched(proof, grid):
        krylov = proof.iteration
        projection, crossed = two_sided(krylov, proof.hankel, outputs[0])
        values = proof.reference(projection.C, crossed).values(points)
        gaps = np.linalg.norm(exact - values, 2, axis=(1, 2)) - 1e-11 * abs(exact).max()
        for corner in (np.inf, *proof._corners()):
            seen.append((gaps / replace(proof, corner=corner).remainder.at(points)).max())
        return sharpen(proof, grid)

    def start(self, pencil, rhs, *rest):
        outputs.append(rhs[1].T)
        begin(self, pencil, rhs, *rest)

    outputs, begin = [], KrylovIteration.__init__
    monkeypatch.setattr(KrylovIteration, "__init__", start)
    monkeypatch.setattr(ProjectedProof, "sharpened", watched)
    monkeypatch.setattr(shifts, "_STEPS_PER_DIGIT", 0.03)
    sm.reduce(system, gramians="krylov", rtol=1e-6)
    return seen


@pytest.mark.parametrize("kind", spread.KINDS)
def test_the_remainder_covers_the_distance_to_the_reference(monkeypatch, kind):
    """With the outputs at the inputs, where the bound is close to sharp."""
    system = spread.build(kind, np.random.default_rng(0), collocated=True)
    assert 0.3 < max(shares_of_the_remainder(monkeypatch, system, SWEEP)) <= 1


def test_that_test_sees_a_norm_at_high_frequencies_that_is_too_small(monkeypatch):
    monkeypatch.setattr(projected, "stored_gram", lambda *given: stored_gram(*given) / 5)
    system = spread.build("heat", np.random.default_rng(0), collocated=True)
    assert max(shares_of_the_remainder(monkeypatch, system, SWEEP)) > 1


def test_a_wrong_projection_is_caught_at_the_samples(monkeypatch):
    def spoiled(krylov, hankel, C):
        return two_sided(krylov, hankel, 1.001 * C)

    monkeypatch.setattr("sparsemor.reduction.surrogates.krylov.two_sided", spoiled)
    system = gallery.heat_2d(30)
    with pytest.warns(sm.SparsemorWarning, match="'krylov' was asked for, but 'adi'"):
        result = sm.reduce(system, gramians="krylov", rtol=1e-6)
    assert [entry["outcome"] for entry in result.report["attempts"]][:2] == ["continued", "failed"]
    assert result.report["gramians"] == "adi"
    assert_proved(system, result)


def test_many_terminals_and_poles_over_seven_decades(models):
    system = sm.load(models / "oberwolfach/rail_1357_c60")
    adi, krylov = (sm.reduce(system, gramians=g, rtol=1e-6) for g in ("adi", "krylov"))
    assert (krylov.report["gramians"], krylov.order) == ("krylov", adi.order)
    assert krylov.report["solves"] < 0.7 * adi.report["solves"]
    assert_proved(system, krylov, [0, 1e-3, 0.1, 10, 1e3])


def test_multipliers_that_are_coupled_do_not_pass_for_constraints():
    """A gyrator between them makes the model nonsymmetric, though its lossy part is symmetric."""
    A = hidden.heat(16)[0]
    links = 300 * sp.csr_array(np.random.default_rng(0).random((256, 2)) > 0.97)
    A = sp.block_array([[A, links], [-links.T, np.array([[0, 1.0], [-1, 0]])]])
    E = sp.diags_array(1.0 * (np.arange(258) < 256))
    energy = _split(sp.csr_array(E), sp.csr_array(A), np.ones(258))
    assert not energy.symmetric and energy.turning == np.inf


@pytest.mark.parametrize("seed", range(15))
def test_models_of_every_dissipative_kind(seed):
    verdict, seen = spread.judge(seed)
    assert verdict == "right, proved, krylov", seen


def test_adi_takes_over_where_it_does_not_serve():
    heat = gallery.heat_2d(28)
    system = sm.System(heat.A, heat.B, heat.C, E=sp.eye_array(784) + 0.1 * sp.eye_array(784, k=1))
    with pytest.warns(sm.SparsemorWarning, match="dissipative"):
        result = sm.reduce(system, gramians="krylov")
    assert result.report["gramians"] == "adi"
    assert oracles.errors(system, result.model, FREQUENCIES).max() <= result.error_bound


def test_resonances_get_complex_shifts():
    """Fifty of them, with a damping ratio of 0.1, in a narrow range above the other poles."""
    A, B, C = hidden.heat(20)
    blocks = [w * np.array([[-0.1, 1], [-1, -0.1]]) for w in np.linspace(2e4, 4e4, 50)]
    system = sm.System(
        sp.block_diag([A, *blocks]), np.append(B, [1] * 100), np.append(C, [1e-3] * 100)
    )
    result = sm.reduce(system, gramians="krylov")
    assert result.report["gramians"] == "krylov" and np.array(result.report["shifts"])[:, 1].any()
    assert_proved(system, result, [0, 100, *np.linspace(1e4, 5e4, 30)])


@pytest.mark.parametrize(
    ("system", "columns"),
    [(gallery.heat_2d(30), 2), (gallery.power_grid(22), 2), (gallery.rlc_network(26), 2)],
    ids=["heat", "power grid", "rlc"],
)
def test_a_symmetric_model_needs_one_basis(system, columns, monkeypatch):
    """An output at an input adds no column to it."""
    widths, step = set(), KrylovIteration._step

    def watched(self, *given):
        widths.add(tuple(basis.W.shape[1] for basis in self.bases))
        step(self, *given)

    monkeypatch.setattr(KrylovIteration, "_step", watched)
    result = sm.reduce(system, gramians="krylov")
    assert widths == {(columns,)} and result.bound_kind == "proved"
    top = 1e6 if system.m == 1 else 1e12
    assert (
        oracles.excess_error(system, result.model, np.geomspace(1, top, 13)) <= result.error_bound
    )


@pytest.mark.parametrize("seed", range(20))
def test_nothing_hides_from_it(seed):
    """A few real shifts serve damped modes not far beyond the others, so those hide here."""
    disguised, system, frequencies = hidden.draw(seed, dissipative=True, ratios=(0.5, 3), decades=5)
    result = sm.reduce(disguised, gramians="krylov")
    assert (result.report["gramians"], result.bound_kind) == ("krylov", "proved")
    assert oracles.errors(system, result.model, [0, 30, *frequencies]).max() <= result.error_bound


def test_a_stopped_run_resumes_and_a_finished_one_goes_further(tmp_path):
    system, options = gallery.stokes(24), {"gramians": "krylov", "checkpoint": tmp_path}
    whole = sm.reduce(system, gramians="krylov", rtol=1e-5)

    def stop(progress):
        if progress.steps > 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sm.reduce(system, rtol=1e-5, progress=stop, **options)
    resumed = sm.reduce(system, rtol=1e-5, **options)
    assert resumed.report["resumed_steps"] >= 6 and resumed.report["gramians"] == "krylov"
    assert resumed.report["shifts"] == whole.report["shifts"]
    assert resumed.report["factorisations"] < whole.report["factorisations"]
    oracles.assert_leading(resumed.hsv, whole.hsv, rtol=1e-8)
    further = sm.reduce(system, rtol=1e-8, **options)
    assert further.report["resumed_steps"] == whole.report["steps"] < further.report["steps"]
    assert_proved(system, further)


def test_a_signal_within_a_round_loses_no_step(tmp_path, monkeypatch):
    system, options = gallery.convection_diffusion(24), {"gramians": "krylov", "rtol": 1e-6}
    whole, step = sm.reduce(system, **options), KrylovIteration._step

    def signalled(self, *given):
        step(self, *given)
        if len(self.shifts) == 11:
            stopping.request(signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(sm.Interrupted), sm.stop_on_signals():
        patch.setattr(KrylovIteration, "_step", signalled)
        sm.reduce(system, checkpoint=tmp_path, **options)
    resumed = sm.reduce(system, checkpoint=tmp_path, **options)
    assert resumed.report["resumed_steps"] == 11
    assert resumed.report["shifts"] == whole.report["shifts"]
    oracles.assert_leading(resumed.hsv, whole.hsv, rtol=1e-8)
    assert_proved(system, sm.reduce(system, checkpoint=tmp_path, gramians="adi"))
