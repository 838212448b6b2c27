"""What the front end takes out, what it says of that, and the way back to the user's rows."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from tests import oracles, structures
from tests.bounds.simplified import diagonal, unit
from tests.frontend import exports

EXACT = [exports.identity_in_both, exports.identity_in_k, exports.multipliers]


def assert_is_a_projection(system, result):
    left, right, model = result.left, result.right, result.model
    projections = left.T @ system.E @ right, left.T @ system.A @ right, left.T @ system.B
    pairs = zip((*projections, system.C @ right), (model.E, model.A, model.B, model.C), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("form", [*EXACT, exports.double_multipliers])
def test_the_bases_are_those_of_the_given_matrices(form):
    for system in (exports.heat(form), exports.bar(form), exports.bar(form, first_order=True)):
        assert_is_a_projection(system, result := sm.reduce(system, rtol=1e-3))
        assert "rows taken out" in str(result)


@pytest.mark.parametrize("form", [exports.identity_in_k, exports.multipliers])
def test_a_lifted_state_has_its_boundary_values_and_its_multipliers(form):
    system = exports.driven(form)
    system = sm.System(system.A, system.B, np.eye(system.n)[14:196:3], E=system.E)
    result, inputs = sm.reduce(system, rtol=1e-8), np.ones((1, 1))
    assert_is_a_projection(system, result)
    state = result.lift(la.solve(-result.model.A, result.model.B).T, inputs)
    expected = la.solve(-system.A.toarray(), system.B).T
    np.testing.assert_allclose(state, expected, atol=1e-4 * abs(expected).max())
    assert result.report["index"] == sm.detect(system).index
    constant = sm.analysis.polynomial_coefficients(system)[0]
    np.testing.assert_allclose(result.improper_hsv, la.svdvals(constant))


def test_a_mode_shape_has_its_reaction_forces():
    system = exports.bar(exports.multipliers)
    modes, parts = sm.reduce(system, method="modal", band=(0, 1e4)).modes, system.mechanical
    forces, shape = parts.M @ modes.shapes[:, 0] * modes.frequencies[0] ** 2, modes.shapes[:, 0]
    assert la.norm(parts.K @ shape - forces) <= 1e-3 * la.norm(forces)


def test_a_superelement_keeps_the_users_rows():
    system = exports.bar(exports.identity_in_both)
    keep = [system.mechanical.M.shape[0] - 1, 20]
    result = sm.reduce(system, method="craig-bampton", keep=keep)
    assert result.report["kept"] == keep and result.dofs[:, 0].tolist() == [k + 1 for k in keep]
    np.testing.assert_allclose(result.displacements[keep], np.eye(2), atol=1e-12)
    assert not result.displacements[:12].any()


@pytest.mark.parametrize("penalty", [1e18, 3e22, 1e36])
@pytest.mark.parametrize(
    "options", [{}, {"method": "craig-bampton", "keep": [-1], "band": (0, 2e4)}]
)
@pytest.mark.filterwarnings("ignore:The bound holds only up to")
def test_a_reaction_force_that_is_read_through_a_penalty(penalty, options):
    M, K, B, _ = structures.beam(30, "free")
    D, held, size = 5 * M + 1e-5 * K, penalty * unit(62, 0, 1).sum(axis=1), 62
    options = options | {"keep": [size - 2]} if options else {}
    system = sm.System.second_order(M, D, K + diagonal(held), B, penalty * unit(size, 0).T)
    result = sm.reduce(system, rtol=1e-3, **options)
    assert result.bound_kind == "proved" and result.report["boundary_rows"] == {"penalty": 2}
    np.testing.assert_allclose(
        system.C @ result.right, result.model.C, atol=1e-6 * abs(result.model.C).max()
    )
    for frequency in (0, 52.5, 329, 5e3):
        T = (K + 1j * frequency * D - frequency**2 * M).toarray()
        reaction = -T[0, 2:] @ la.solve(T[2:, 2:], B[2:])
        assert abs(reaction - oracles.response(result.model, 1j * frequency)) <= result.error_bound


@pytest.mark.parametrize("band", [None, (0, 100)])
def test_a_signal_from_one_penalty_to_another(band):
    M, K, _, side = exports.plate(24)
    near, far = np.arange(side**2) < side, np.arange(side**2) >= side**2 - side
    system = sm.System(-K - diagonal(1e20 * (near | far)), 1e20 * near, 1e20 * far, E=M)
    result, free = sm.reduce(system, rtol=1e-3, band=band), ~(near | far)
    assert result.bound_kind == "proved" and result.order < 12
    for frequency in (0, 3, 100):
        T = (K + 1j * frequency * M).toarray()
        flux = far @ T[:, free] @ la.solve(T[np.ix_(free, free)], T[free] @ near)
        assert abs(flux - oracles.response(result.model, 1j * frequency)) <= result.error_bound


def test_dropped_rows_that_could_matter_have_a_warning():
    with pytest.warns(sm.SparsemorWarning, match="14 boundary rows with an unstable pole.*row 1"):
        assert not len(sm.reduce(exports.heat(exports.unstable_rows)).unstable_poles)
    with pytest.warns(sm.SparsemorWarning, match="no equation holds 12 unknowns"):
        result = sm.reduce(system := exports.bar(exports.empty))
    assert sm.verify(system, result).outcome == "holds"


def test_a_single_mode_that_no_input_reaches_is_no_boundary_row():
    heat = exports.heat(exports.clean)
    A, E = (sp.block_diag([X, [[1.0]]]) for X in (heat.A, heat.E))
    system = sm.System(A, np.pad(heat.B, [(0, 1), (0, 0)]), np.ones(heat.n + 1), E=E)
    with pytest.warns(sm.SparsemorWarning, match="The model is unstable"):
        assert sm.reduce(system).unstable_poles == pytest.approx([1])


@pytest.mark.parametrize("form", [*EXACT, exports.unstable_rows])
@pytest.mark.filterwarnings("ignore:.* with an unstable pole and no input")
def test_the_optimal_gains_are_those_of_the_clean_model(form):
    clean, system = exports.heat(exports.clean), exports.heat(form)
    E, A = clean.E.toarray(), clean.A.toarray()
    X = la.solve_continuous_are(A, clean.B, clean.C.T @ clean.C, np.eye(2), e=E)
    expected, regulator = clean.B.T @ X @ E, sm.lqr(system)
    np.testing.assert_allclose(regulator.K[:, 14:196], expected, atol=1e-6 * abs(expected).max())
    assert len(regulator.Z) == system.n == regulator.report["states"]
    np.testing.assert_allclose(sm.lqe(system).L[14:196], sm.lqe(clean).L, atol=1e-7)


def test_a_damping_ratio_takes_rows_of_the_identity():
    result, clean = (
        sm.reduce(exports.bar(form, damping_ratio=0.02), band=(0, 2e4))
        for form in (exports.identity_in_both, exports.clean)
    )
    assert oracles.errors(clean.model, result.model, [0, 1e3, 1e4]).max() <= clean.error_bound


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([exports.clean, exports.identity_in_both]))
def test_equations_in_any_order_sign_and_unit(seed, form):
    rng, parts = np.random.default_rng(seed), exports.bar(form).mechanical
    size = parts.M.shape[0]
    scales = rng.choice([-1, 1], size) * 10 ** rng.uniform(-3, 3, size)
    rows = sp.csr_array(diagonal(scales))[rng.permutation(size)]
    system = sm.System.second_order(
        *(rows @ X for X in (parts.M, parts.D, parts.K, parts.B)), parts.Cp
    )
    result = sm.reduce(system, method="modal", band=(0, 3e4), rtol=1e-3)
    errors = oracles.errors(parts.system(), result.model, result.modes.frequencies[:4])
    assert result.bound_kind == "proved" and errors.max() <= result.error_bound


@pytest.mark.parametrize("ratio", [1e-10, 1e10])
def test_one_structure_drives_another_in_very_different_units(ratio):
    def pair(ratio):
        (M, K, B, C), (M2, K2, B2, C2) = structures.beam(200), structures.beam(180)
        M, own = sp.block_diag([M, 2 * M2]), sp.block_diag([K, 3 * K2])
        K = own + sp.block_array([[0 * K, None], [sp.csr_array(-1e3 * ratio * B2 @ C), 0 * K2]])
        B, C = np.vstack([B, 0 * B2]), np.hstack([0 * C, C2 / ratio])
        return sm.System.second_order(M, M + 1e-5 * own, K, B, C)

    result, expected = (sm.reduce(pair(own), band=(0, 3000)) for own in (ratio, 1.0))
    assert result.order == expected.order
    errors = oracles.errors(expected.model, result.model, [0, 52.5, 329, 2000])
    assert errors.max() <= result.error_bound + expected.error_bound
    moved = abs(result.right[400:760]).max() / abs(result.right[:400]).max()
    assert 1e-3 < moved / ratio < 1e3


def test_one_plate_heats_another_whose_temperature_is_in_very_different_units():
    M, K, _, side = exports.plate(12)
    K, B, C = K + M, unit(side**2, 30), unit(side**2, 80).T

    def reduced(ratio):
        A, E = sp.block_array([[-K, None], [ratio * M, -2 * K]]), sp.block_diag([M, M])
        system = sm.System(A, np.vstack([B, 0 * B]), np.hstack([0 * C, C / ratio]), E=E)
        return sm.reduce(system, algorithm="greedy")

    result, expected = reduced(1e12), reduced(1.0)
    assert (result.order, result.bound_kind) == (expected.order, "proved")
    errors = oracles.errors(expected.model, result.model, [0, 1, 10, 100])
    assert errors.max() <= result.error_bound + expected.error_bound


@pytest.mark.parametrize("options", [{}, {"band": (1, 100), "output_weights": [3, 1]}])
def test_the_flux_beside_a_heated_part_of_a_wall_follows_the_derivative(options):
    M, K, _, side = exports.plate(12)
    heated, read = (1.0 * np.isin(range(side**2), part) for part in (range(5), range(5, side)))
    free, other = np.arange(side**2) >= side, unit(side**2, 80)
    B, C = np.column_stack([1e30 * heated, other]), np.vstack([other.T, 1e30 * read])
    result = sm.reduce(sm.System(-K - diagonal(1e30 * ~free), B, C, E=M), **options)
    assert result.bound_kind == "proved" and result.report["polynomial_degree"] == 1
    for frequency in (1, 10, 100):
        T = (K + 1j * frequency * M).toarray()
        x = la.solve(T[np.ix_(free, free)], -T[free] @ heated)
        flux = -read @ (T[:, free] @ x + T @ heated)
        assert (
            abs(flux - oracles.response(result.model, 1j * frequency)[1, 0])
            <= result.error_bound
            < 1e-2
        )


@pytest.mark.parametrize("is_driven", [False, True])
def test_a_flow_with_penalties_on_its_velocities(is_driven):
    flow = sm.gallery.stokes(9)
    held = 1.0 * np.isin(range(flow.n), (20, 31, 44))
    rows, rest = diagonal(held), diagonal(1 - held)
    B = rest @ flow.B[:, 0] + is_driven * held
    exact = sm.System(rest @ flow.A - rows, B, flow.C, E=rest @ flow.E)
    result = sm.reduce(sm.System(flow.A - 1e30 * rows, B * (1 + 1e30 * held), flow.C, E=flow.E))
    assert result.report["boundary_rows"] == {"penalty": 3}
    assert oracles.errors(exact, result.model, [0, 30, 1e3]).max() <= result.error_bound
