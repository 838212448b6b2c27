"""The public models, against their published and dense reference values."""

import json

import numpy as np
import pytest

import sparsemor as sm
from tests import oracles

STABLE = [
    *(f"slicot/{name}.mat" for name in ("build", "CDplayer", "iss", "heat-cont", "pde", "random")),
    "oberwolfach/rail_1357_c60", "oberwolfach/rail_20209_c60", "oberwolfach/LF10.mat",
    "flow/stokes_16.mat", "flow/stokes_80.mat", "flow/navier_stokes_re100.mat",
    "power/bips98_606.mat", "mechanical/g600.mat",
]  # fmt: skip
# Small models take the dense algorithm unless they are told not to.
ALSO_SPARSE = [name for name in STABLE if "slicot" in name] + [
    "flow/stokes_16.mat",
    "power/bips98_606.mat",
    "oberwolfach/LF10.mat",
]


def check(models, name, result, system):
    reference = json.loads((models / "reference.json").read_text())[name]
    oracles.assert_leading(result.hsv[: len(reference["hsv"])], reference["hsv"])
    assert result.order <= 1.05 * reference["order"] + 2
    assert result.report["index"] == reference.get("index", 0)
    assert result.error_bound <= 1e-4 * result.hsv[0]
    frequencies = [0, *np.geomspace(1e-3, 1e4, 4 if system.n > 3000 else 30)]
    assert oracles.errors(system, result.model, frequencies).max() <= result.error_bound


@pytest.mark.parametrize(
    ("name", "gramians"), [(n, "auto") for n in STABLE] + [(n, "adi") for n in ALSO_SPARSE]
)
def test_reference_values_order_stability_and_bound(models, name, gramians):
    system = sm.load(models / name)
    result = sm.reduce(system, gramians=gramians)
    check(models, name, result, system)
    assert oracles.is_stable(result)
    assert gramians == "adi" or result.report["factorisations"] < 30
    assert system.n > 3000 or sm.verify(system, result).outcome == "holds"


def test_the_published_fifth_value_of_stokes(models):
    assert (
        f"{sm.reduce(sm.load(models / 'flow/stokes_80.mat'), rtol=1e-7).hsv[4]:.4e}" == "1.8370e-06"
    )


def test_unstable_flow_keeps_its_two_poles_on_the_sparse_path(models):
    name = "flow/navier_stokes_re500.mat"
    system = sm.load(models / name)
    with pytest.warns(sm.SparsemorWarning, match="unstable: 2 poles"):
        result = sm.reduce(system)
    check(models, name, result, system)
    from scipy.sparse.linalg import eigs

    pole = eigs(system.A.astype(complex), 1, system.E.astype(complex), sigma=0.2 + 4.56j)[0][0]
    assert result.report["gramians"] == "adi"
    assert np.allclose(result.unstable_poles, [pole.conjugate(), pole], rtol=1e-8)
