"""Each term of each proved bound, against the error that it stands for or a dense evaluation.

`python -m benchmarks.mutations` sets each term to zero in turn, and expects a failure here.
"""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor.bounds.adi_remainder import Proof
from sparsemor.bounds.krylov_remainder import ProjectedProof
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.equations.rational_krylov.iteration import KrylovIteration
from sparsemor.equations.schur import FiniteSchurForm
from sparsemor.equations.tall import TallMatrix
from sparsemor.reduction.options import AccuracyTarget, Target
from sparsemor.reduction.surrogates.base import GramianFactors
from sparsemor.reduction.surrogates.dense import DenseAlgorithm
from tests import oracles
from tests.bounds.simplified import beam, diagonal, line, plate, resonances, rod, unit

EPS = np.finfo(float).eps
HEAT = sm.System(-plate(16, 2.0), unit(256, 100), unit(256, 100).T)
SWEEP = [0, *np.geomspace(1e-2, 1e2, 41)]
PROOFS = ["adi", "krylov"]


def proved(system, gramians, **options):
    """The result and its terms, which add up to its bound."""
    result = sm.reduce(system, gramians=gramians, **options)
    terms = result.report["bound_terms"]
    assert (result.report["gramians"], result.bound_kind) == (gramians, "proved")
    assert sum(terms.values()) == pytest.approx(result.error_bound, rel=1e-12, abs=0)
    return result, terms


def largest_error(system, result, frequencies=SWEEP):
    return oracles.errors(system, result.model, frequencies).max()


def damped_rod(n=120, dashpot=0.0):
    M, K = rod(n)
    D = 0.1 * M + 1e-2 * K + diagonal(dashpot * unit(n, -1)[:, 0])
    return sm.System.second_order(M, D, K, unit(n, -1), unit(n, -1).T)


def first_order_rounding(system, point=0.0):
    """ε |y|ᵀ(|s||E| + |A|)|x|."""
    E, A = oracles.full(system.E), oracles.full(system.A)
    x, y = la.solve(point * E - A, system.B), la.solve((point * E - A).T, system.C.T)
    return EPS * la.norm(abs(y).T @ (abs(point) * abs(E) + abs(A)) @ abs(x), 2)


@pytest.mark.parametrize("gramians", ["dense", *PROOFS])
def test_truncation(gramians):
    """For a symmetric model, twice the discarded sum is the error at zero."""
    result, terms = proved(HEAT, gramians, order=3)
    assert terms["truncation"] == pytest.approx(largest_error(HEAT, result), rel=2e-2)


@pytest.mark.parametrize("gramians", PROOFS)
def test_a_model_that_is_further_off_than_its_theory_says(gramians, monkeypatch):
    monkeypatch.setattr("sparsemor.reduction.surrogates.base.discarded_sums", lambda v: 0 * v)
    result, _ = proved(HEAT, gramians, order=3)
    assert largest_error(HEAT, result) <= result.error_bound


@pytest.mark.parametrize("gramians", [*PROOFS, "lanczos"])
@pytest.mark.filterwarnings("ignore:Order")
def test_the_remainder_of_an_iteration_that_stops_early(gramians, monkeypatch):
    for name in ("error", "proved_error", "error_budget"):
        monkeypatch.setattr(
            AccuracyTarget, name, lambda self, hsv, *kept: 5e-3 * hsv.max(initial=0)
        )
    monkeypatch.setattr("sparsemor.equations.rational_krylov.shift_schedule._STEPS_PER_DIGIT", 0.03)
    monkeypatch.setattr("sparsemor.reduction.surrogates.krylov._STEPS_AT_ZERO", {True: 3})
    system, distances = damped_rod() if gramians == "lanczos" else HEAT, []
    result, terms = proved(system, gramians, rtol=0.5)
    for point in 1j * np.geomspace(1e-2, 1e3, 60):
        reference = result._assembly.selector.surrogate.reference.values(np.array([point]))
        distances.append(abs(reference[0] - oracles.response(system, point)).item())
    assert 1e-7 * result.hsv[0] < max(distances) <= terms["remainder"]


def test_the_residuals_of_inexact_solves(monkeypatch):
    seen, budget = [], Proof.budget

    def spoiled(proof, remainder, largest, inexact):
        factors = [side.Z for side in proof.adi.sides]
        for side, Z in zip(proof.adi.sides, factors, strict=True):
            side.Z = TallMatrix.of(1.01 * Z.array())
        static = proof.reference(True).values(np.zeros(1))[0]
        seen.append(
            (
                abs(static - oracles.response(HEAT, 0)).item(),
                budget(proof, remainder, largest, True),
            )
        )
        for side, Z in zip(proof.adi.sides, factors, strict=True):
            side.Z = Z
        return budget(proof, remainder, largest, inexact)

    monkeypatch.setattr(Proof, "budget", spoiled)
    proved(HEAT, "adi", solver="amg")
    distance, terms = seen[-1]
    assert terms.total - terms["inexact solves"] < distance <= terms.total


@pytest.mark.parametrize("gramians", PROOFS)
def test_the_rounding_of_the_solves(gramians):
    """The Krylov basis magnifies it by the cancellation among its solutions."""
    share = proved(HEAT, gramians)[1]["rounding in solves"] / (first_order_rounding(HEAT) / 2)
    assert 0.99 < share < (1.01 if gramians == "adi" else 1e3)


@pytest.mark.parametrize("gramians", [*PROOFS, "lanczos"])
def test_the_rounding_of_the_products(gramians):
    system = damped_rod() if gramians == "lanczos" else HEAT
    result, terms = proved(system, gramians)
    assert terms["rounding in products"] == pytest.approx(
        1000 * EPS * result.hsv[0], rel=1e-3, abs=0
    )


@pytest.mark.parametrize("gramians", PROOFS)
def test_the_asymmetry_of_the_mass(gramians):
    E = sp.eye_array(256) + 1e-13 * sp.eye_array(256, k=1)
    system = sm.System(HEAT.A, HEAT.B, HEAT.C, E=E)
    result, terms = proved(system, gramians)
    assert terms["asymmetry"] == pytest.approx(1e-13 * result.hsv[0], rel=1e-2, abs=0)


def test_eigenvectors_of_the_krylov_projection_that_are_off(monkeypatch):
    seen, budget = [], ProjectedProof.budget

    def watched(proof, remainder, largest):
        plain = replace(proof, sides=[replace(side, modes=None) for side in proof.sides])
        sides = [replace(side, modes=side.eigenvectors()) for side in plain.sides]
        off = replace(
            proof, sides=[replace(s, modes=(1.001 * s.modes[0], s.modes[1])) for s in sides]
        )
        right, left = proof.iteration.sides
        blocks = right.V.inner(HEAT.C.T).T, left.V.inner(right.basis.W)
        values = [p.reference(*blocks).values(1j * np.array(SWEEP)) for p in (plain, off)]
        seen.append((abs(values[0] - values[1]).max(), budget(off, 0.0, largest).total))
        return budget(proof, remainder, largest)

    monkeypatch.setattr(ProjectedProof, "budget", watched)
    proved(HEAT, "krylov")
    assert 1e-8 < seen[-1][0] <= seen[-1][1]


def test_a_static_solve_that_has_drifted(monkeypatch):
    """The norm of the residual in K⁻¹ comes from A⁻¹W, which here is a tenth too small."""
    seen, static, build = [], KrylovBasis.static, ProjectedProof.of.__func__

    def drift(iteration, side):
        return np.array(
            [[0.1 * la.norm(HEAT.A @ static(side)) * 4 / la.norm(side.cached_solve[1])]]
        )

    def watched(cls, iteration, energy, hankel):
        with monkeypatch.context() as patch:
            patch.setattr(KrylovBasis, "static", lambda side: 0.9 * static(side))
            patch.setattr(KrylovIteration, "drift", drift)
            patch.setattr(KrylovIteration, "cache_solves", lambda iteration: None)
            W = iteration.bases[0].W
            exact = (W.T @ la.solve(-HEAT.A.toarray(), W)).item()
            seen.append(build(cls, iteration, energy, hankel).losses[0].item() / exact)
        return build(cls, iteration, energy, hankel)

    monkeypatch.setattr(ProjectedProof, "of", classmethod(watched))
    proved(HEAT, "krylov")
    assert min(seen) >= 1


@pytest.mark.parametrize("gramians", ["dense", *PROOFS])
def test_the_rounding_of_the_model(gramians):
    result, terms = proved(HEAT, gramians)
    assert 4 <= terms["rounding in the model"] / first_order_rounding(result.model) < 20


def test_the_rounding_of_the_dense_decompositions(monkeypatch):
    monkeypatch.setattr(
        "sparsemor.reduction.surrogates.dense.schur_rounding", lambda *_: (np.zeros(1),) * 2
    )
    result = sm.reduce(HEAT, gramians="dense")
    expected = 10 * 266 * EPS * result.hsv[0]
    terms = result.report["bound_terms"]
    assert terms["rounding in the projected matrices"] == pytest.approx(expected, abs=0)


@pytest.mark.parametrize("skew", [0.0, 0.9])
@pytest.mark.parametrize("dt", [None, 1.0])
def test_the_backward_error_of_a_schur_form(skew, dt, monkeypatch):
    """The form is that of a pencil that is off by 1e-8, and the samples do not show it."""
    A = HEAT.A + skew * (sp.eye_array(256, k=1) - sp.eye_array(256, k=-1))
    system = sm.System(A if dt is None else sp.eye_array(256) + A / 9, HEAT.B, HEAT.C, dt=dt)
    forms, start = [], FiniteSchurForm.__init__

    def spoiled(form, *given):
        start(form, *given)
        form.S = form.S + 1e-8 * np.triu(np.ones(form.S.shape))
        forms.append(form)

    monkeypatch.setattr(FiniteSchurForm, "__init__", spoiled)
    terms = proved(system, "dense", rtol=1e-2)[1]
    errors = [
        abs(forms[0].response(system.B, system.C, z) - oracles.response(system, z)).item()
        for z in oracles.boundary(system, np.linspace(0, 3, 7))
    ]
    assert 1e-9 < max(errors) < terms["rounding in the projected matrices"] < 1e4 * max(errors)


def estimated(system, gramians, **options):
    result = sm.reduce(system, gramians=gramians, **options)
    assert (result.report["gramians"], result.bound_kind) == (gramians, "estimated")
    return result, result.report["bound_terms"]


def test_a_schur_form_that_is_off(monkeypatch):
    """The form is off at one frequency alone, which the surrogate's own samples do not show."""
    response = FiniteSchurForm.response
    monkeypatch.setattr(FiniteSchurForm, "response", lambda *given: response(*given) + 1e-7)
    assert estimated(HEAT, "dense")[1]["measured error"] >= 3.9e-7


@pytest.mark.parametrize("size", [8, 16])
def test_a_dense_surrogate_that_is_off(size, monkeypatch):
    """A small model is bounded directly, and a larger one is measured at the samples."""
    system, balanced = gallery.heat_2d(size), GramianFactors.balanced

    def spoiled(factors, demand):
        model, hsv = balanced(factors, demand)
        return replace(model, C=model.C * (1 + 1e-3)), hsv

    monkeypatch.setattr(GramianFactors, "balanced", spoiled)
    monkeypatch.setattr(
        DenseAlgorithm,
        "_by_expansion",
        lambda self, _: self._by_schur(AccuracyTarget(Target(order=6)))[0],
    )
    result, _ = (proved if size == 8 else estimated)(system, "dense", order=6)
    assert 1e-3 * result.hsv[0] < largest_error(system, result, [0, 1, 10]) <= result.error_bound


def test_a_sharp_peak_that_is_off(monkeypatch):
    """Of 12 peaks, the samples have the 5 sharpest. The model is spoiled at the 11th."""
    blocks = [k * np.array([[-1e-8 * k, 1], [-1, -1e-8 * k]]) for k in range(1, 13)]
    A = sp.block_diag([*blocks, -diagonal(np.linspace(1, 2, 100))])
    weights = np.r_[np.repeat(np.arange(1.0, 13) * 1e-4, 2), np.full(100, 0.01)]
    system, balanced = sm.System(A, weights, weights), GramianFactors.balanced

    def spoiled(factors, demand):
        model, hsv = balanced(factors, demand)
        poles, V = la.eig(model.A, model.E)
        gains = np.where(abs(abs(poles.imag) - 11) < 0.1, 1.001, 1.0)
        return replace(model, C=(model.C @ (V * gains) @ la.inv(V)).real), hsv

    monkeypatch.setattr(GramianFactors, "balanced", spoiled)
    result, _ = estimated(system, "dense", order=28)
    assert 1e-4 < largest_error(system, result, [11]) <= result.error_bound


def test_the_last_digits_of_a_stiffness_matrix():
    M, K = beam(60)
    system = sm.System.second_order(M, 1e-3 * K, K, unit(120, -2), unit(120, -2).T)
    result, terms = proved(system, "lanczos")
    mode = la.eigh(M.toarray(), K.toarray())[1][:, -1]
    cancellation = EPS * abs(mode) @ abs(K) @ abs(mode) / (mode @ K @ mode)
    assert terms["rounding in solves"] >= 1e-6 * cancellation * result.hsv[0]


def test_the_last_digits_of_the_modes():
    """A relative change δ of a mode's stiffness changes its peak by δ/(2ζ) of itself."""
    system = damped_rod()
    first = resonances(system.mechanical.M, system.mechanical.K)[0]
    quality, peak = (
        first / (0.1 + 1e-2 * first**2),
        abs(oracles.response(system, 1j * first)).item(),
    )
    terms = proved(system, "lanczos")[1]
    assert terms["rounding in the projected matrices"] >= 8 * EPS * quality * peak * 0.9


def step(result, words):
    return next(s["effect"] for s in result.report["simplifications"] if words in s["step"])


@pytest.fixture
def generous(monkeypatch):
    """No simplification is refused, so that its effect is most of the error."""
    monkeypatch.setattr("sparsemor.reduction.simplifications._LEAST_FRACTION", 1.0)


def assert_needed(system, result, words, frequencies):
    error = largest_error(system, result, frequencies)
    assert result.error_bound - step(result, words) < error <= result.error_bound


def test_a_skew_part_that_is_left_out(generous, monkeypatch):
    monkeypatch.setattr("sparsemor.frontend.symmetry._SYMMETRY", 1.0)
    parts = damped_rod().mechanical
    skew = 1e-4 * (sp.eye_array(120, k=30) - sp.eye_array(120, k=-30))
    K, D = parts.K + skew, parts.D + 1e-2 * skew
    system = replace(parts, K=K, D=D, B=sp.csr_array(unit(120, 40))).system()
    result, _ = proved(system, "lanczos", order=30)
    assert_needed(system, result, "symmetric", resonances(parts.M, parts.K))


def test_a_skew_part_under_many_outputs(monkeypatch):
    monkeypatch.setattr("sparsemor.frontend.symmetry._SYMMETRY", 1.0)
    monkeypatch.setattr("sparsemor.bounds.left_out._NEGLIGIBLE", 1.0)
    M, skew = sp.eye_array(700), sp.eye_array(700, k=30) - sp.eye_array(700, k=-30)
    K = line(700) + 2 * M + 1e-5 * skew
    system = sm.System.second_order(M, M + K, K, unit(700, 300), M)
    result, _ = proved(system, "lanczos", method="many-terminal", rtol=1e-2)
    symmetric = sm.System.second_order(M, M + (K + K.T) / 2, (K + K.T) / 2, unit(700, 300), M)
    assert 1e-7 < oracles.errors(system, symmetric, [0, 1]).max() <= step(result, "symmetric")


def test_a_misfit_of_the_damping_that_is_left_out(generous, monkeypatch):
    monkeypatch.setattr("sparsemor.second_order.damping_fit._ROUNDING", 1.0)
    monkeypatch.setattr("sparsemor.second_order.stiffness._SMALL", 0)  # or D itself is projected
    parts = damped_rod().mechanical
    system = replace(parts, D=parts.D + diagonal(1e-4 * unit(120, -1)[:, 0])).system()
    result, _ = proved(system, "lanczos", order=30)
    assert_needed(system, result, "fit", resonances(parts.M, parts.K))


def test_modal_masses_that_are_raised(generous, monkeypatch):
    monkeypatch.setattr("sparsemor.second_order.modal_model._LEAST_MASS", 2e-2)
    system = damped_rod()
    result, _ = proved(system, "lanczos", order=30)
    assert_needed(system, result, "masses", np.geomspace(1, 1e3, 100))


@pytest.mark.filterwarnings("ignore:The model is marginally stable")
def test_a_weak_dashpot_on_a_rigid_motion(generous, monkeypatch):
    monkeypatch.setattr("sparsemor.second_order.modal_model._TIED", 1.0)
    M, K = rod(120)
    K = K - diagonal(120 * unit(120, 0)[:, 0])
    D = 0.1 * M + 1e-2 * K + diagonal(1e-3 * unit(120, -1)[:, 0])
    system = sm.System.second_order(M, D, K, unit(120, -1), unit(120, -1).T)
    result, _ = proved(system, "lanczos", rtol=1e-1)
    start = result.band[0]
    assert largest_error(system, result, [start, 2 * np.pi, 3 * np.pi]) <= result.error_bound
    assert largest_error(system, result, [start / 10]) > result.error_bound


def test_a_fast_mode_that_the_basis_drops(monkeypatch):
    """In the norm of K⁻¹ the input barely touches it, but its velocity is as large as any."""
    monkeypatch.setattr("sparsemor.second_order.lanczos_basis._DEPENDENT", 1e-5)
    w, b = np.r_[np.repeat([2.0, 3.0], 30), 1e7], np.full(61, 0.1)
    K = diagonal(w**2).tolil()
    K[0, -1] = K[-1, 0] = 20.0
    system = sm.System.second_order(sp.eye_array(61), 2 * sp.eye_array(61), K, b, velocity_output=b)
    with pytest.raises(sm.NumericalError, match=r"too many decades|misses the exact"):
        sm.reduce(system, gramians="lanczos")


def test_a_force_that_is_read_through_a_penalty():
    """The Schur form is off by a part of the first peak. That may be refused, but not missed."""
    M, K = beam(60)
    M, K = (sp.block_diag([[[X[0, 0]]], X], format="lil") for X in (M, K))
    K[0, 1] = K[1, 0] = -K[1, 1] / 2
    D, K[0, 0] = 0.1 * M + 1e-5 * K, 1e19
    system = sm.System.second_order(M, D, K, unit(121, -2), 1e19 * unit(121, 0).T)
    with contextlib.suppress(sm.NumericalError):
        result = sm.reduce(system, gramians="dense", rtol=1e-3)
        assert oracles.excess_error(system, result.model, resonances(M, K)) <= result.error_bound
