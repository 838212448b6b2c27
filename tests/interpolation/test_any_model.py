"""Rational interpolation on a band, against direct solves and against known modes."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor._util.domain import Domain
from sparsemor.bounds import band_remainder
from sparsemor.interpolation import residuals
from sparsemor.interpolation.iteration import BandIteration
from sparsemor.interpolation.matrix_polynomial import MatrixPolynomial
from sparsemor.interpolation.moments import Moments
from sparsemor.interpolation.projection import BandProjection
from sparsemor.solvers.manager import SolverManager
from tests import oracles
from tests.interpolation import hidden

HZ = 2 * np.pi
GUIDE, GUIDE_BAND = gallery.waveguide(3), (8e9 * HZ, 12e9 * HZ)


def line(cells=400):
    """A lossless line between two resistors, with a current into its first node."""
    steps = sp.eye_array(cells, cells + 1) - sp.eye_array(cells, cells + 1, k=1)
    G = sp.diags_array(np.r_[2.0, np.zeros(cells - 1), 0.7])
    B = np.eye(2 * cells + 1, 1)
    return sm.System(
        sp.block_array([[-G, -steps.T], [steps, None]]), B, B.T, E=sp.eye_array(len(B)) / cells
    )


def chain(n=400, stiffness=1.0, damping=0.0, **parts):
    """A fixed chain whose modes lie near the whole numbers."""
    K = (n / np.pi) ** 2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    B = np.eye(n, 1, -n // 7)
    parts = parts or {"C": np.eye(1, n, n // 3)}
    return sm.System.second_order(
        sp.eye_array(n), damping * sp.eye_array(n), stiffness * K, B, **parts
    )


def tied():
    """Two halves of a chain that multipliers in K tie together."""
    half = chain(400, damping=0.05).mechanical
    G = sp.hstack([sp.eye_array(400), -sp.eye_array(400)], format="csr")[::3]
    zero, twice = sp.csr_array((G.shape[0],) * 2), sp.block_diag([half.K, 2 * half.K])
    M = sp.block_diag([sp.eye_array(800), zero])
    K, B = sp.block_array([[twice, G.T], [G, None]]), np.eye(M.shape[0], 1, -40)
    return sm.System.second_order(M, 0.05 * M, K, B, np.eye(M.shape[0])[[290, 610]])


def delay(n=700):
    """A geometric output would give order 2, and so no truncation to compare a bound with."""
    A = sp.eye_array(n, k=-1) + sp.csr_array(0.3 * np.eye(n, 1) * 0.9 ** np.arange(n) / 10)
    return sm.System(A, np.eye(n, 1), 0.97 ** np.arange(n) / np.sqrt(1 + np.arange(n)), dt=0.1)


CASES = {
    "waveguide": (GUIDE, GUIDE_BAND),
    "panel": (gallery.vibroacoustic_panel(7), (20 * HZ, 300 * HZ)),
    "rotor": (gallery.rotor(100), (0, 5000)),
    "line": (line(), (0, 20)),
    "tied": (tied(), (0, 8)),
    "delay": (delay(), (0, 2)),
    "hysteretic": (chain(stiffness=1 + 0.02j), (0, 6)),
}


def worst(system, result, count=41):
    low, high = result.band
    poles = la.eigvals(result.model.A, result.model.E)
    peaks = np.angle(poles) / system.dt if system.dt else poles.imag
    grid = np.append(np.linspace(low, high, count), peaks[(peaks > low) & (peaks < high)])
    return oracles.errors(system, result.model, grid).max()


def ran(result):
    return [entry["algorithm"] for entry in result.report["attempts"]]


@pytest.mark.parametrize("is_disguised", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_a_model_reduces_on_its_band_with_default_options(name, is_disguised):
    system, band = CASES[name]
    given = oracles.disguised(system, np.random.default_rng(0)) if is_disguised else system
    result = sm.reduce(given, band=band)
    assert ran(result)[-1] == "interpolation" and result.report["factorisations"] <= 12
    assert 0.1 * result.error_bound < worst(system, result) <= result.error_bound
    assert oracles.is_stable(result) and result.model.is_complex == system.is_complex
    assert result.order <= 40 and result.band == band


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_no_narrow_resonance_is_missed(seed):
    verdict, seen = hidden.judge(seed)
    assert verdict.startswith("right"), seen


def with_faint_mode():
    parts = chain(damping=0.3).mechanical
    M, D, K = (
        sp.block_diag([X, [[x]]]) for X, x in ((parts.M, 1.0), (parts.D, 2e-5), (parts.K, 0.7))
    )
    return sm.System.second_order(
        M, D, K, np.vstack([parts.B.toarray(), [[4e-6]]]), sp.hstack([parts.Cp, [[4e-6]]])
    )


def rough_iteration(system, band, steps):
    """So many moments at one shift near the top of the band, however large the error still is."""
    polynomial, manager = MatrixPolynomial.of(system, band[1]), SolverManager()
    iteration = BandIteration(polynomial, Domain(None, band, system.is_complex), manager)
    factor = iteration.factor(shift := 0.9j * band[1])
    moments = Moments(polynomial, iteration.basis, factor, shift, abs(shift))
    for _ in range(steps):
        moments.step()
    iteration._probes.append(residuals.probes_at(polynomial, factor, shift, 0))
    return iteration, manager


def test_the_estimate_sees_a_resonance_that_the_basis_lacks():
    system, peak = with_faint_mode(), 1j * np.sqrt(0.7)
    projection = rough_iteration(system, (0.5, 9), 2)[0].project()
    assert np.abs(projection.whole.poles - peak).min() > 1e-2
    missed = la.norm(
        oracles.response(system, peak) - projection.whole.responses(np.array([peak]))[0]
    )
    assert 5e-7 < missed < projection.errors[np.abs(projection.points - peak).argmin()]
    result = sm.reduce(system, band=(0.5, 9), gramians="interpolation")
    assert oracles.errors(system, result.model, [peak.imag])[0] <= result.error_bound < 5e-7


def test_true_solves_catch_an_estimate_that_is_too_low(monkeypatch):
    honest = BandProjection.errors.func
    monkeypatch.setattr(BandProjection, "errors", property(lambda self: 1e-30 * honest(self)))
    system, band = line(), (0, 45)
    result = sm.reduce(system, band=band)
    assert "A true solve shows" in result.report["attempts"][0]["reason"]
    assert worst(system, result) <= result.error_bound


@pytest.mark.parametrize(
    ("system", "band"),
    [
        (chain(stiffness=1 + 0.02j), (0, 6)),
        (chain(damping=0.1), (1, 6)),
        (gallery.convection_diffusion(20), (0, 300)),
    ],
    ids=["hysteretic", "viscous", "first order"],
)
def test_the_proved_remainder_covers_the_error_of_a_rough_projection(system, band):
    assert sm.reduce(system, band=band, gramians="interpolation").bound_kind == "proved"
    iteration, manager = rough_iteration(system, band, 0)
    points = 1j * np.linspace(*band, 60)
    rough = iteration.project().whole.responses(points)
    error = max(
        la.norm(oracles.response(system, s) - G, 2) for s, G in zip(points, rough, strict=True)
    )
    assert 0 < error <= band_remainder.proved_remainder(iteration, manager, 0.0) < 1e5 * error


def with_modes(poles, driven=True):
    """A damped chain beside some more oscillators."""
    base = chain(damping=0.1)
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] for p in poles]
    extra = np.ones(2 * len(poles)) * 0.01
    A, B = sp.block_diag([base.A, *blocks]), np.append(base.B, extra * driven)
    return sm.System(A, B, np.append(base.C, extra))


def test_unstable_poles_in_the_band_are_kept_and_others_are_not():
    system = with_modes([0.02 + 3.5j, 0.1 + 30j])
    with pytest.warns(sm.SparsemorWarning, match="unstable: 2 poles"):
        result = sm.reduce(system, band=(1, 6), gramians="interpolation")
    np.testing.assert_allclose(result.unstable_poles, [0.02 - 3.5j, 0.02 + 3.5j], rtol=1e-7)
    assert (la.eigvals(result.model.A, result.model.E).real > 0).sum() == 2
    assert worst(system, result) <= result.error_bound and sm.verify(system, result).within_bound


def test_undamped_poles_are_kept_unless_no_input_drives_them():
    with pytest.warns(sm.SparsemorWarning, match="marginally stable"):
        result = sm.reduce(with_modes([3.5j]), band=(1, 6), gramians="interpolation")
    np.testing.assert_allclose(result.unstable_poles, [-3.5j, 3.5j], rtol=1e-9)
    system = oracles.mixed(with_modes([3.5j, 0.1 + 2.5j], driven=False), np.random.default_rng(0))
    result = sm.reduce(system, band=(1, 6), gramians="interpolation")
    assert not len(result.unstable_poles) and oracles.is_stable(result)
    assert result.order <= sm.reduce(chain(damping=0.1), band=(1, 6)).order + 1


@pytest.mark.parametrize("index", [1, 2, 3])
def test_any_index_and_a_polynomial_part(index):
    system = oracles.structured(np.random.default_rng(index), index, size=60, constraints=8).system
    result = sm.reduce(system, band=(0.2, 3), gramians="interpolation")
    assert worst(system, result) <= result.error_bound and oracles.is_stable(result)


@pytest.mark.parametrize(("system", "band"), [CASES["waveguide"], CASES["line"]])
def test_a_passive_model(system, band):
    result = sm.reduce(system, band=band, method="passive")
    assert ran(result) == ["interpolation"] and sm.analysis.is_passive(result.model)
    assert worst(system, result) <= result.error_bound


def test_a_model_that_is_not_passive_by_its_form_is_refused():
    system, band = CASES["rotor"]
    with pytest.raises(sm.InputError, match="passive by its form"):
        sm.reduce(system, band=band, method="passive", gramians="interpolation")


@pytest.mark.parametrize("name", ["waveguide", "rotor", "tied"])
def test_a_second_order_model(name, tmp_path):
    system, band = CASES[name]
    result = sm.reduce(system, band=band, method="second-order")
    parts, frequency = result.second_order, 0.8 * band[1]
    assert ran(result) == ["interpolation"] and 2 * len(parts.M) == result.order
    q = la.solve(parts.K + 1j * frequency * parts.D - frequency**2 * parts.M, parts.B)
    given, exact = system.mechanical, oracles.response(system, 1j * frequency)
    seen = (given.Cp + 1j * frequency * given.Cv) @ (result.displacements @ q)
    for value in (seen, (parts.Cp + 1j * frequency * parts.Cv) @ q):
        assert la.norm(value - exact, 2) <= result.error_bound
    if name == "waveguide":
        assert la.eigvalsh(parts.K)[0] > 0 and la.norm(parts.D - parts.D.T) < 1e-12 * la.norm(
            parts.D
        )
    sm.save(tmp_path / "rom.mat", result)
    np.testing.assert_array_equal(sm.load_result(tmp_path / "rom.mat").second_order.K, parts.K)


def test_lifted_states_truncation_weights_and_the_steady_state():
    system, band = CASES["rotor"]
    result = sm.reduce(system, band=band, rtol=1e-6, match_dc=True, output_weights=[1, 30])
    np.testing.assert_allclose(
        oracles.response(result.model, 0), oracles.response(system, 0), rtol=1e-6
    )
    assert sm.verify(system, result).outcome == "holds"
    smaller = result.truncate(rtol=1e-2)
    assert smaller.order < result.order and sm.verify(system, smaller).outcome == "holds"
    s, model = 700j, result.model
    lifted = result.lift(la.solve(s * model.E - model.A, model.B).T, np.eye(2)).T
    exact = la.solve(s * system.E.toarray() - system.A.toarray(), system.B)
    assert la.norm(lifted - exact) < 0.1 * la.norm(exact)
    assert la.norm(system.C @ (lifted - exact), 2) < 2 * result.error_bound


def test_acceleration_outputs(tmp_path):
    reader = np.eye(400)[[57, 133]]
    positions, system = chain(damping=0.1, C=reader), chain(damping=0.1, acceleration_output=reader)
    np.testing.assert_allclose(
        sm.frequency_response(system, [2.5]), -(2.5**2) * sm.frequency_response(positions, [2.5])
    )
    for method in ("bt", "second-order"):
        result = sm.reduce(system, band=(0, 6), method=method)
        assert worst(system, result) <= result.error_bound
    small = chain(12, damping=1.0, acceleration_output=np.eye(12)[[2]])
    result = sm.reduce(small)
    assert oracles.errors(small, result.model).max() <= result.error_bound and result.model.D.any()
    sm.save(tmp_path / "model.npz", system)
    assert (sm.load(tmp_path / "model.npz").mechanical.Ca != system.mechanical.Ca).nnz == 0


@pytest.mark.parametrize("solver", ["superlu", "mumps"])
def test_other_solvers(solver, need):
    need("mumps" if solver == "mumps" else "scipy")
    system, band = CASES["hysteretic"]
    result = sm.reduce(system, band=band, solver=solver)
    assert result.report["solver"] == solver and worst(system, result) <= result.error_bound


def test_a_checkpoint_resumes_after_a_stop(tmp_path):
    def stop(progress):
        if progress.steps >= 5:
            raise KeyboardInterrupt

    system, band = line(), (0, 100)
    whole = sm.reduce(system, band=band)
    with pytest.raises(KeyboardInterrupt):
        sm.reduce(system, band=band, checkpoint=tmp_path, progress=stop)
    resumed = sm.reduce(system, band=band, checkpoint=tmp_path)
    assert resumed.report["resumed_steps"] and worst(system, resumed) <= resumed.error_bound
    again = sm.reduce(system, band=band, checkpoint=tmp_path, rtol=1e-3)
    assert again.report["factorisations"] <= 2 < whole.report["factorisations"]
    with pytest.raises(sm.InputError, match="other options"):
        sm.reduce(system, band=(0, 10), checkpoint=tmp_path)


@pytest.mark.parametrize(
    "system",
    [line(1500), gallery.waveguide(4), chain(stiffness=1 + 0.02j)],
    ids=["line", "guide", "complex"],
)
def test_a_model_that_needs_a_band_is_told_so_early(system):
    seen = []
    with pytest.raises(sm.SparsemorError, match="band"):
        sm.reduce(system, progress=seen.append)
    assert max(progress.factorisations for progress in seen) <= 20


def test_slow_convergence_is_told_early_with_the_way_out():
    seen = []
    with pytest.raises(sm.SparsemorWarning, match="band"):  # the tests make warnings errors
        sm.reduce(gallery.vibroacoustic_panel(9), progress=seen.append)
    assert max(progress.factorisations for progress in seen) <= 20


def test_asking_for_interpolation_without_a_band_is_refused():
    with pytest.raises(sm.InputError, match="needs a band"):
        sm.reduce(line(), gramians="interpolation")


def test_few_poles_behind_a_wide_e_keep_the_proof_of_the_dense_algorithm():
    result = sm.reduce(sm.gallery.poroelasticity(18), band=(0, 10))
    assert (result.report["gramians"], result.bound_kind) == ("dense", "proved")


def test_a_rotor_has_the_order_of_balanced_truncation():
    system, options = sm.gallery.rotor(40), {"band": (0, 5500), "rtol": 1e-5}
    result, grid = sm.reduce(system, method="second-order", **options), np.linspace(0, 5500, 40)
    assert result.order <= sm.reduce(system, **options).order + 2
    small, parts = result.second_order, system.mechanical
    errors = sm.frequency_response(system - small.system(), grid)
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() <= result.error_bound
    assert small.feedthrough is None
    exact, found = (
        sm.frequency_response(sm.System.second_order(own.M, own.D, own.K, own.B, C), grid)
        for own, C in ((parts, np.eye(parts.M.shape[0])), (small, result.displacements))
    )
    assert np.linalg.norm(exact - found) < 0.05 * np.linalg.norm(exact)


def test_a_rotor_is_balanced_where_that_lowers_its_order(monkeypatch):
    monkeypatch.setattr("sparsemor.reduction.methods.fitted_structure._MISFIT", 0.0)
    system, options = sm.gallery.rotor(40), {"band": (0, 5500), "rtol": 1e-5}
    result = sm.reduce(system, method="second-order", **options)
    assert sm.verify(system, result, np.linspace(0, 5500, 40)).outcome == "holds"
    monkeypatch.setattr("sparsemor.reduction.methods.congruence._balancing_bases", lambda *_: [])
    assert result.order < sm.reduce(system, method="second-order", **options).order
