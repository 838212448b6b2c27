"""`verify` catches what is wrong, and says when it cannot tell."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor.solvers.manager import SolverManager
from tests import structures
from tests.bounds.models import heat, hidden_resonance
from tests.bounds.simplified import line, plate, unit
from tests.pencils.test_detection import floating_pressure


def claimed(model, bound):
    return SimpleNamespace(model=model, error_bound=bound)


def scaled(model, factor):
    return sm.System(model.A, model.B, factor * model.C, model.D, model.E)


@pytest.mark.parametrize(("omega", "zeta"), [(1e7, 1e-5), (3.3, 1e-6), (4321.0, 1e-7)])
def test_it_finds_a_resonance_that_the_model_lacks(omega, zeta):
    share = 0.01 * np.sqrt(omega * zeta / 100)
    system, plain = hidden_resonance(omega, zeta, share), sm.reduce(sm.System(*heat(30)))
    found = sm.verify(system, plain)
    assert found.outcome == "broken" and not found.within_bound
    assert found.frequency == pytest.approx(omega, rel=10 * zeta)


def test_no_flat_allowance_hides_a_small_error():
    system = gallery.heat_2d(12)
    result = sm.reduce(system, rtol=1e-12)
    assert sm.verify(system, result).outcome == "holds"
    spoiled = claimed(scaled(result.model, 1 + 1e-10), result.error_bound)
    assert sm.verify(system, spoiled).outcome == "broken"


def test_half_the_response_of_a_fine_beam_is_not_rounding():
    def beam(elements):
        M, K, B, C = structures.beam(elements)
        return sm.System.second_order(M, M + 1e-5 * K, K, B, C)

    coarse = sm.reduce(beam(10))
    spoiled = claimed(scaled(coarse.model, 1.5), coarse.error_bound)
    assert sm.verify(beam(1000), spoiled, [0, 52.5]).outcome == "broken"


def test_an_unstable_model_is_remarked_on():
    system = gallery.heat_2d(25)
    result = sm.reduce(system)
    E, A = (la.block_diag(M, x) for M, x in ((result.model.E, 1), (result.model.A, 5)))
    junk = sm.System(A, np.append(result.model.B, 1e-4), np.append(result.model.C, 1e-4), E=E)
    without, with_bound = sm.verify(system, junk), sm.verify(system, claimed(junk, 1.0))
    assert without.outcome == "cannot tell" and without.within_bound is True
    assert "unstable" in repr(without) and without.unstable_poles == pytest.approx([5])
    assert with_bound.outcome == "broken"


def test_a_pole_that_both_models_have_is_no_fault():
    base = gallery.heat_2d(25)
    system = sm.System(base.A + 30 * sp.eye_array(base.n), base.B, base.C)
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        assert sm.verify(system, sm.reduce(system)).outcome == "holds"


def test_it_cannot_tell_below_rounding():
    system = gallery.heat_2d(15)
    found = sm.verify(system, claimed(system, 1e-25), [0, 10])
    assert found.outcome == "cannot tell" and "cannot tell" in repr(found) and found.within_bound


def test_sharp_peaks_are_measured_in_higher_precision(models):
    system = sm.load(models / "slicot/peec.mat")
    found = sm.verify(system, sm.reduce(system))
    assert found.error < 2e-5 and found.outcome == "holds"


@pytest.mark.parametrize("massless", [False, True])
def test_a_structure_is_never_factored_in_its_first_order_form(massless, monkeypatch):
    size, sizes, prepare = 400, [], SolverManager.prepare
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    M = sp.diags_array(np.where(np.arange(size) % 3 == 1, 1.0 - massless, 1.0))
    ends = np.eye(size)[:, [0, -1]]
    system = sm.System.second_order(M, 0.1 * K, K, ends, ends.T)

    def recorded(manager, family, *role):
        sizes.append(family.size)
        return prepare(manager, family, *role)

    monkeypatch.setattr(SolverManager, "prepare", recorded)
    expected = ends.T @ np.linalg.solve(((1 + 0.05j) * K - 0.25 * M).toarray(), ends)
    assert sm.frequency_response(system, [0.5])[0] == pytest.approx(expected)
    assert max(sizes) == size


def beside_a_fast_pole(conductivity, insulated=False):
    A = sp.block_diag([-conductivity * 31**2 * plate(30, 2.0 - insulated), [[-1e10]]])
    return sm.System(A, np.r_[np.ones(900), 1e8], np.r_[np.full(900, 1 / 900), 1.0])


def test_a_fast_pole_does_not_hide_the_slow_ones():
    result = sm.reduce(beside_a_fast_pole(1))
    right, wrong = (sm.verify(beside_a_fast_pole(value), result) for value in (1, 2))
    assert right.outcome == "holds" and wrong.outcome == "broken"
    assert (wrong.frequency, wrong.error) == (0, pytest.approx(1.87e-2, rel=1e-2))
    assert np.diff(np.log10(right.frequencies[1:])).max() <= 1 and right.frequencies[-1] > 1e10


def test_the_sweep_covers_the_decades_between_an_integrator_and_a_fast_pole():
    def heated(conductivity):
        system = beside_a_fast_pole(conductivity, insulated=True)
        return sm.System(system.A, np.r_[np.arange(900) < 99, 1e8], np.r_[np.arange(900) == 5, 1])

    with pytest.warns(sm.SparsemorWarning, match="marginally stable"):
        result = sm.reduce(heated(1))
    assert [sm.verify(heated(value), result).outcome for value in (1, 2)] == ["holds", "broken"]


def test_an_integrator_that_the_model_lacks_is_found_far_below_its_poles():
    def heated(imbalance):
        return sm.System(
            -plate(25), unit(625, 99) - (1 - imbalance) * unit(625, 500), unit(625, 9).T
        )

    assert sm.verify(heated(1e-9), sm.reduce(heated(0))).outcome == "broken"


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("ratio", [0.02, 0.7])
def test_a_damping_ratio_without_a_matrix(ratio, free, monkeypatch):
    monkeypatch.setattr("sparsemor._util.modal_damping._DENSE", 0)
    K, ends = 1e4 * line(150, 2.0 - free, 1.0), unit(150, 40, -1)
    system = sm.System.second_order(
        sp.eye_array(150), None, K, ends, ends.T, velocity_output=ends.T[::-1], damping_ratio=ratio
    )
    squares, shapes = la.eigh(K.toarray())
    squares[: int(free)], modes = 0, shapes.T @ ends
    for s in 1j * np.array([0.3, 1.05, 40, -40, 1e3]):
        gains = 1 / (squares + 2 * ratio * s * np.sqrt(squares) + s**2)
        expected = (modes + s * modes[:, ::-1]).T * gains @ modes
        found = sm.frequency_response(system, [s.imag])[0]
        assert la.norm(found - expected) < 1e-7 * la.norm(expected)


def test_a_singular_pencil_is_solved_as_it_is_or_refused():
    pinned, matrices = floating_pressure(12)
    expected = sm.frequency_response(pinned, [0, 50])
    assert sm.frequency_response(sm.System(**matrices), [0, 50]) == pytest.approx(expected)
    matrices["C"][-3] = 1
    with pytest.raises(sm.SingularPencilError, match=r"output 0 .* do not determine"):
        sm.frequency_response(sm.System(**matrices), [50])
