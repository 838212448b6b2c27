"""Every method, Gramian solver, shift strategy and structure works, or is refused with a reason."""

import functools
from contextlib import nullcontext

import numpy as np
import pytest

import sparsemor as sm
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import ALGORITHMS
from tests import oracles
from tests.bounds.simplified import plate, rod, unit

STRUCTURES = ["regular", "index 1", "index 2", "index 3", "staircase", "contour", "discrete"]
WITH_TESTS_OF_THEIR_OWN = ("auto", "interpolation", "tangential")


@functools.cache
def model(structure):
    rng = np.random.default_rng(7)
    if structure in ("staircase", "contour"):
        return oracles.weierstrass(rng, 2, m=1, p=1)
    index = 2 if structure == "discrete" else STRUCTURES.index(structure)
    return oracles.structured(rng, index, size=10, m=1, p=1, discrete=structure == "discrete")


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(
    "shifts", ["adaptive", "penzl", "wachspress", (-0.7, -3 + 2j, -20)], ids=str
)
@pytest.mark.parametrize("gramians", ["adi", "smith", "dense", "quadrature"])
@pytest.mark.parametrize("method", ["bt", "cross", "hankel", "many-terminal"])
def test_pairing(method, gramians, shifts, structure, monkeypatch):
    if structure == "contour":
        monkeypatch.setattr(
            "sparsemor.reduction.attempts.first_order._STAIRCASE_LIMITS", {"adi": 0}
        )
    known = model(structure)
    reason = None
    if gramians == "dense" and shifts != "adaptive":
        reason = "uses no shifts"
    elif gramians == "quadrature" and method != "many-terminal":
        reason = "'many-terminal' only"
    try:
        result = sm.reduce(known.system, rtol=1e-3, method=method, gramians=gramians, shifts=shifts)
    except sm.InputError as error:
        assert (reason or (shifts == "wachspress" and "near the real axis")) in str(error)
        return
    assert reason is None and oracles.is_stable(result)
    oracles.assert_leading(result.hsv, known.hsv)
    assert oracles.errors(known.system, result.model, [0.01, 0.4, 3]).max() <= result.error_bound


def port_model(structure):
    """Passive models that the Krylov and the Lanczos basis can take, or one of them."""
    if structure == "thermal":
        return sm.System(-plate(12, 2.0), unit(144, 30), unit(144, 30).T)
    M, K = rod(60)
    return sm.System.second_order(M, M + 1e-2 * K, K, unit(60, -1), velocity_output=unit(60, -1).T)


@pytest.mark.parametrize("structure", ["thermal", "mechanical"])
@pytest.mark.parametrize(
    "gramians", [name for name in ALGORITHMS if name not in WITH_TESTS_OF_THEIR_OWN]
)
@pytest.mark.parametrize("method", [name for name in METHODS if name != "craig-bampton"])
def test_every_method_with_every_gramian_solver(method, gramians, structure):
    system, is_structural = port_model(structure), method == "second-order"
    system = system / 4 if method == "bounded-real" else system
    takes_lanczos = (
        gramians == "lanczos" and structure == "mechanical" and method != "many-terminal"
    )
    reason = None
    if gramians == "quadrature" and method != "many-terminal":
        reason = "'many-terminal' only"
    elif (is_structural or gramians == "lanczos") and not takes_lanczos:
        reason = "needs the Lanczos algorithm"
    if reason is not None:
        with pytest.raises(sm.InputError, match=reason):
            sm.reduce(system, method=method, gramians=gramians)
        return
    hands_over = gramians == "krylov" and (structure == "mechanical" or method == "many-terminal")
    with pytest.warns(sm.SparsemorWarning, match="was asked for") if hands_over else nullcontext():
        result = sm.reduce(system, rtol=1e-3, method=method, gramians=gramians)
    assert result.report["gramians"] == ("adi" if hands_over else gramians)
    assert result.report["method"] == method and oracles.is_stable(result)
    assert oracles.errors(system, result.model).max() <= result.error_bound
