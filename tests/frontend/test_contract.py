"""Every export form, through every algorithm, gives what the clean model gives."""

import functools

import numpy as np
import pytest

import sparsemor as sm
from tests import oracles
from tests.frontend import exports

pytestmark = pytest.mark.filterwarnings(
    "ignore:The pencil sE − A is singular", "ignore:.* with an unstable pole and no input"
)

BAND = (0.0, 3e4)
HEAT = {name: {"algorithm": name} for name in ("dense", "adi", "krylov", "tangential", "greedy")}
HEAT["interpolation"] = {"algorithm": "interpolation", "band": (0.0, 300.0)}
BAR = {
    "lanczos": {"algorithm": "lanczos"},
    "modal": {"method": "modal", "band": BAND},
    "interpolation": {"algorithm": "interpolation", "band": BAND},
    "craig-bampton": {"method": "craig-bampton", "band": BAND},
}
JOBS = {
    **{f"heat, {name}": (exports.heat, options) for name, options in HEAT.items()},
    **{f"bar, {name}": (exports.bar, options) for name, options in BAR.items()},
    "first-order bar, modal": (functools.partial(exports.bar, first_order=True), BAR["modal"]),
    "heat, parametric": (functools.partial(exports.heat, parametric=True), {}),
}


@functools.cache
def reduced(job, form):
    build, options = JOBS[job]
    if options.get("method") == "craig-bampton":
        last = exports.bar(exports.clean).mechanical.M.shape[0] + 12 * (form is not exports.clean)
        options = options | {"keep": list(range(last - 12, last))}
    return sm.reduce(build(form), rtol=1e-3, **options)


def assert_like_the_clean_model(result, clean):
    assert result.report["algorithm"] == clean.report["algorithm"]
    assert (result.order, result.bound_kind) == (clean.order, clean.bound_kind)
    assert result.report["factorisations"] <= clean.report["factorisations"] + 3


@pytest.mark.parametrize("form", exports.FORMS)
@pytest.mark.parametrize("job", JOBS)
def test_a_support_in_each_form(job, form):
    result, system = reduced(job, form), JOBS[job][0](exports.clean)
    assert_like_the_clean_model(result, reduced(job, exports.clean))
    assert result.report["states"] == JOBS[job][0](form).n
    if isinstance(system, sm.ParametricSystem):
        result, system = result.at(film=1.3), system.at(film=1.3)
    grid = np.geomspace(1e-4, 1, 9) * (3e4 if "bar" in job else 300)
    assert oracles.errors(system, result.model, grid).max() <= result.error_bound


@pytest.mark.parametrize("form", [exports.identity_in_k, exports.multipliers, exports.penalty])
@pytest.mark.parametrize("name", HEAT)
def test_a_driven_boundary_in_each_form(name, form):
    system = exports.driven(exports.identity_in_k)
    result, first = (
        sm.reduce(exports.driven(own), rtol=1e-3, **HEAT[name])
        for own in (form, exports.identity_in_k)
    )
    assert result.report["algorithm"] == name and sum(result.report["boundary_rows"].values()) >= 14
    assert result.order == first.order
    assert result.bound_kind == "proved" or (name, form) == ("tangential", exports.penalty)
    assert oracles.errors(system, result.model, [0, 1, 30, 300]).max() <= result.error_bound
