"""Stiff, lightly damped structures on the sparse algorithm, against their modal form."""

import itertools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm


def cantilever(elements):
    """Mass and stiffness of an Euler-Bernoulli beam in finite differences, clamped at one end."""
    slope = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(elements, elements)) * elements
    curvature = slope @ slope
    return sp.eye_array(elements), curvature.T @ curvature


def free_truss():
    """Mass and stiffness of a steel lattice that floats in space: it has six rigid motions."""
    points = np.array(list(itertools.product(range(20), range(2), range(2)))) * [0.05, 0.1, 0.07]
    rows = []
    for a, b in itertools.combinations(range(len(points)), 2):
        if abs((bar := points[a] - points[b])[0]) < 0.06:
            row = np.zeros_like(points)
            row[a], row[b] = bar, -bar
            rows.append(row.ravel() / la.norm(bar))
    strain = sp.csr_array(np.array(rows))
    return 0.5 * sp.eye_array(points.size), 2e9 * strain.T @ strain


def structure(M, K, alpha, beta):
    ends = np.eye(M.shape[0])[[-1, -5]]
    return sm.System.second_order(M, alpha * M + beta * K, K, ends[0], ends)


def largest_error(result, M, K, alpha, beta, rigid=0):
    """The error at every elastic resonance, and between them."""
    squares, shapes = la.eigh(K.toarray(), M.toarray())
    squares[:rigid] = 0
    peaks, model = np.sqrt(squares[rigid:]), result.model
    errors = []
    for s in 1j * np.concatenate([peaks, np.geomspace(peaks[0] / 10, peaks[-1], 60)]):
        modal = shapes[-1] / (s**2 + s * (alpha + beta * squares) + squares)
        reduced = model.C @ np.linalg.solve(s * model.E - model.A, model.B) + model.D
        errors.append(la.norm(shapes[[-1, -5]] @ modal - reduced[:, 0]))
    return max(errors)


@pytest.mark.parametrize(("alpha", "beta"), [(0.01, 1e-4), (0.1, 1e-3), (0, 3e-3)])
def test_the_bound_holds_at_every_resonance_of_a_beam(alpha, beta):
    M, K = cantilever(90)
    result = sm.reduce(structure(M, K, alpha, beta), gramians="adi")
    assert largest_error(result, M, K, alpha, beta) <= result.error_bound
    assert result.report["steps"] < 250


@pytest.mark.parametrize(("alpha", "kept"), [(0, 12), (30, 6)])
def test_a_free_structure_keeps_all_its_rigid_motions(alpha, kept):
    M, K = free_truss()
    with pytest.warns(sm.SparsemorWarning, match=f"marginally stable: {kept} poles"):
        result = sm.reduce(structure(M, K, alpha, 1e-5), gramians="adi")
    assert not result.unstable_poles.any()
    assert largest_error(result, M, K, alpha, 1e-5, rigid=6) <= result.error_bound
    assert sm.verify(structure(M, K, alpha, 1e-5), result).outcome == "holds"


def test_a_beam_resumes_as_if_it_had_not_stopped(tmp_path):
    system = structure(*cantilever(90), 0.1, 1e-3)

    def stop(progress):
        if progress.steps > 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sm.reduce(system, gramians="adi", checkpoint=tmp_path / "saved", progress=stop)
    resumed = sm.reduce(system, gramians="adi", checkpoint=tmp_path / "saved")
    assert resumed.report["resumed_steps"] > 0
    assert resumed.report["shifts"] == sm.reduce(system, gramians="adi").report["shifts"]


def test_an_exported_rotor_without_supports(models):
    M, K = (
        sp.csr_array(sm.io.read_matrix(models / f"formats/rotorAnsys{name}MatrixSparse.txt"))
        for name in ("Mass", "Stiffness")
    )
    with pytest.warns(sm.SparsemorWarning, match="marginally stable: 12 poles"):
        result = sm.reduce(structure(M, K, 0, 1e-5))
    assert largest_error(result, M, K, 0, 1e-5, rigid=6) <= result.error_bound
