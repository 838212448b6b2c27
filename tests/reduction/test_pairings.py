"""Every method, Gramian solver, shift strategy and structure works, or is refused with a reason."""

import functools

import numpy as np
import pytest

import sparsemor as sm
from tests import oracles

STRUCTURES = ["regular", "index 1", "index 2", "index 3", "staircase", "contour", "discrete"]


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
        monkeypatch.setattr("sparsemor.reduction.routes.gramians._STAIRCASE_LIMITS", {"adi": 0})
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
