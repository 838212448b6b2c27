"""The proofs for a semidefinite K, for Biot's equations, and for a few lossless directions."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.bounds.dissipativity import few_directions
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.bounds.dissipativity.kinds import find_energy
from sparsemor.equations.adi.unstable import clear_the_origin
from sparsemor.pencils.problem import prepare
from sparsemor.solvers.manager import SolverManager
from sparsemor.spectrum import poles
from tests import oracles
from tests.bounds import models as hidden
from tests.bounds import weakly_dissipative as weak

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model is (un|marginally )stable", "ignore:The pencil sE − A is singular"
)


@pytest.mark.parametrize("gramians", ["adi", "krylov"])
@pytest.mark.parametrize("kind", weak.KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore:algorithm='krylov' was asked for")
def test_each_kind_is_proved(kind, gramians, seed):
    system = weak.KINDS[kind](rng := np.random.default_rng(seed))
    is_disguised = seed % 2 and kind in ("insulated", "unstable", "biot")
    result = sm.reduce(
        oracles.disguised(system, rng) if is_disguised else system, gramians=gramians
    )
    assert result.bound_kind == "proved", result.report["missing_property"]
    assert result.report["gramians"] == gramians or kind in ("unstable", "pi_control")
    error = oracles.excess_error(weak.regular(system), result.model, weak.frequencies(system))
    assert error <= result.error_bound <= 1e-4 * result.hsv[0]


def energy_of(system):
    problem = prepare(system, SolverManager(), dense_limit=0)
    pencil, factor, _ = clear_the_origin(problem.pencil, problem, oracles.full(problem.B))
    return problem, pencil, factor, find_energy(problem, pencil, [factor], False, True)


@pytest.mark.parametrize("kind", ["insulated", "eddy_currents", "biot", "pi_control"])
def test_the_norms_bound_the_resolvent(kind):
    """For residuals in the slow modes, where the bound is sharp unless it has an amplification."""
    problem, pencil, factor, energy = energy_of(weak.KINDS[kind](np.random.default_rng(3), True))
    loads = [pencil.project_left(problem.B), pencil.project_right(problem.C.T, True)]
    norms = [
        energy.norm(load, bool(k), -factor.solve(load, transposed=bool(k)))
        for k, load in enumerate(loads)
    ]
    rate = np.sqrt(poles.slowest_rates(pencil, factor)[0]).prod()
    values = [
        abs(loads[1].T @ pencil.factor(-1j * w).solve(loads[0] + 0j)).item()
        for w in rate * np.geomspace(1e-2, 1e2, 17)
    ]
    assert (1e-3 if kind == "pi_control" else 0.99) < max(values) / np.prod(norms) <= 1 + 1e-9


def test_the_amplification_covers_a_ringing_loop():
    """Close to instability, the response along U is far above the plain product of the norms."""
    A, b, c = hidden.heat(14)
    gain = 0.75 * min(k for k in np.geomspace(1e2, 1e6, 60) if max(_poles(A, k * b, c).real) > 0)
    system = sm.System(_loop(A, gain * b, c), np.eye(197)[-1], np.eye(197)[-1])
    problem, pencil, _, energy = energy_of(system)
    ringing = max(_poles(A, gain * b, c), key=np.real).imag
    peak = abs(problem.C @ pencil.factor(-1j * ringing).solve(problem.B + 0j)).item()
    product = energy.norm(problem.B, False, None) * energy.norm(problem.C.T, True, None)
    assert 3 * product / energy.factor.amplification < peak <= product
    unstable = sm.System(_loop(A, 1.6 * gain * b, c), system.B, system.C)
    with pytest.raises((NoProof, sm.UnstableError)):
        problem = prepare(unstable, SolverManager())
        few_directions.energy_with_few_directions(problem, *problem.pencil.sparse_pair())


def _loop(A, b, c):
    return sp.block_array([[A, sp.csr_array(b[:, None])], [sp.csr_array(-c[None]), None]])


def _poles(A, b, c):
    return la.eigvals(_loop(A, b, c).toarray())


@given(st.integers(0, 10**6))
def test_nothing_hides_behind_a_lossless_state(seed):
    verdict, seen = hidden.judge(seed, dissipative=False)
    assert not verdict.startswith("broken, proved"), seen


def test_an_unstable_pole_that_was_not_found_spoils_the_proof():
    body = weak.insulated(np.random.default_rng(0))
    A, E = sp.block_diag([body.A, [[-1, 2], [2, -1]]]), sp.block_diag([body.E, np.eye(2)])
    B, C = np.vstack([body.B, np.zeros((2, 1))]), np.hstack([body.C, np.zeros((2, 2))])
    weakly = sp.block_diag([body.A, -1e3 * (np.eye(3) - 0.6 * (1 - np.eye(3)))])
    for system in (sm.System(A, B, C, E=E), _padded(body, weakly)):
        assert sm.reduce(system, gramians="adi").bound_kind == "estimated"


def _padded(system, A):
    extra = A.shape[0] - system.n
    B, C = np.pad(system.B, [(0, extra), (0, 0)]), np.pad(system.C, [(0, 0), (0, extra)])
    return sm.System(A, B, C, E=sp.block_diag([system.E, np.eye(extra)]))


def test_an_input_that_meets_the_gauge_spoils_the_proof():
    coil = gallery.eddy_currents(9)
    stray = 1e-10 * np.abs(coil.B).max() * np.random.default_rng(0).standard_normal((coil.n, 1))
    result = sm.reduce(sm.System(coil.A, coil.B + stray, coil.C, E=coil.E), gramians="adi")
    assert result.bound_kind == "estimated"


def test_a_solid_that_is_not_definite_spoils_the_proof():
    rock = gallery.poroelasticity(16)
    is_solid = np.diff(rock.E.indptr) == 0
    softened = sp.csr_array(rock.A - 0.1 * sp.diags_array(is_solid * rock.A.diagonal()))
    with pytest.raises(NoProof):
        energy_of(sm.System(softened, rock.B, rock.C, E=rock.E))


@pytest.mark.parametrize("gramians", ["adi", "krylov"])
def test_the_term_for_kept_eigenvectors_that_are_off(gramians, monkeypatch):
    system, basis = weak.insulated(np.random.default_rng(0), True), poles._real_basis
    noise = 1e-7 * np.cos(np.arange(system.n) / 40)[:, None] / np.sqrt(system.n)
    monkeypatch.setattr(poles, "_real_basis", lambda X: basis(X) + noise)
    result = sm.reduce(system, gramians=gramians, rtol=1e-2)
    term = result.report["bound_terms"]["rounding in the kept poles"]
    residue = (result.model.C[0, 0] * result.model.B[0, 0]) / result.model.E[0, 0]
    exact = system.B.sum() ** 2 / system.E.sum()
    assert 0 < abs(residue - exact) / 10 <= term  # the next pole is near −10


@pytest.mark.parametrize("gramians", ["adi", "krylov"])
def test_the_raised_diagonal_is_in_the_bound(gramians):
    system = gallery.eddy_currents(9)
    result = sm.reduce(system, gramians=gramians)
    # To first order, 64ε of the diagonal changes the response at zero by this much at least.
    static = result.lift(np.linalg.solve(result.model.A, result.model.B).T)[0]
    change = 64 * np.finfo(float).eps * -system.A.diagonal() @ static**2
    assert result.report["bound_terms"]["rounding in solves"] >= 0.9 * change > 0
    assert all(step["bounded"] for step in result.report["simplifications"])
