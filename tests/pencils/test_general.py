"""Pencils without a closed form: circuits and mixed-up models."""

import tracemalloc

import numpy as np
import pytest

import sparsemor as sm
from sparsemor import gallery
from tests import oracles


def load_circuit(path):
    with pytest.warns(sm.SparsemorWarning, match="C = Bᵀ"):
        return sm.load(path)


def assert_within_bound_and_response(system, result, frequencies):
    sizes = [np.linalg.norm(oracles.response(system, 1j * w), 2) for w in frequencies]
    assert (
        oracles.errors(system, result.model, frequencies)
        <= result.error_bound + 1e-12 * np.array(sizes)
    ).all()


def test_the_hard_small_circuit(models):
    system = load_circuit(models / "slicot/MNA_1.mat")
    result = sm.reduce(system)
    assert oracles.is_stable(result) and result.report["polynomial_degree"] == 1
    assert result.error_bound <= 1e-4 * result.hsv[0]
    assert_within_bound_and_response(system, result, np.geomspace(1, 1e13, 80))
    growing = oracles.response(system, 1e18j)
    assert np.linalg.norm(oracles.response(result.model, 1e18j) - growing) < 1e-6 * np.linalg.norm(
        growing
    )
    assert sm.verify(system, result).outcome == "holds"


@pytest.mark.filterwarnings("ignore:The model has lightly damped resonances")
def test_the_irreducible_circuit_stops_early(models):
    system = load_circuit(models / "slicot/MNA_5.mat")
    assert sm.detect(system).index == 2
    coefficients = sm.analysis.polynomial_coefficients(system)
    high = oracles.response(system, 1e9j)
    assert len(coefficients) == 2
    assert np.linalg.norm(high - coefficients[0] - 1e9j * coefficients[1]) < 1e-9 * np.linalg.norm(
        high
    )
    with pytest.raises(sm.ToleranceError, match="No small model exists at this tolerance"):
        sm.reduce(system)


def test_a_generated_network_takes_the_sparse_path():
    system = gallery.rlc_network(45)
    result = sm.reduce(system)
    assert (result.report["index"], result.report["gramians"]) == (2, "adi")
    assert result.bound_kind == "proved" and oracles.is_stable(result)
    assert result.model.n == result.order + 4
    assert_within_bound_and_response(system, result, np.geomspace(1e6, 1e16, 21))


def test_dense_and_sparse_paths_agree_on_a_circuit():
    system = gallery.rlc_network(14)
    oracles.assert_leading(
        sm.reduce(system, gramians="adi").hsv, sm.reduce(system, gramians="dense").hsv
    )


@pytest.mark.filterwarnings("ignore:Solver .pardiso. failed")
def test_mixed_stokes_needs_no_dense_matrix():
    system = gallery.stokes(50)
    hidden = oracles.mixed(system, np.random.default_rng(0))
    assert np.diff(hidden.E.indptr).all()
    tracemalloc.start()
    result = sm.reduce(hidden)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < system.n**2  # an eighth of one dense matrix
    assert (result.report["index"], result.model.n) == (2, result.order)
    assert "far shift" in result.report["structure"] and result.report["factorisations"] <= 25
    oracles.assert_leading(result.hsv, sm.reduce(system).hsv)
