import numpy as np
import pytest
import scipy.signal
from matplotlib.figure import Figure

import sparsemor as sm
from sparsemor import gallery, interop, plot
from tests import oracles


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("library", ["scipy", "control", "pymor"])
def test_there_and_back(library, discrete, need):
    need(library)
    system = oracles.structured(np.random.default_rng(0), 1, discrete=discrete).system
    foreign = getattr(interop, f"to_{library}")(system)
    back = getattr(interop, f"from_{library}")(foreign)
    assert back.dt == system.dt and oracles.errors(system, back).max() < 1e-10
    if library != "scipy":
        value = foreign(2j) if library == "control" else foreign.transfer_function.eval_tf(2j)
        assert np.allclose(value, oracles.response(system, 2j))


def test_a_transfer_function_comes_in_and_an_improper_model_cannot_go_out():
    assert oracles.response(
        interop.from_scipy(scipy.signal.lti([3], [1, 2])), 1
    ).item() == pytest.approx(1)
    with pytest.raises(sm.InputError, match="improper"):
        interop.to_scipy(oracles.weierstrass(np.random.default_rng(0), 2).system)


def test_plots_show_the_results_own_figures():
    system = gallery.heat_2d(30)
    result = sm.reduce(system)
    verification = sm.verify(system, result)
    axes = plot.hankel_values(result, Figure().subplots())
    assert np.array_equal(axes.lines[0].get_ydata(), result.hsv[: result.order])
    panels = plot.overview(result, verification).axes
    assert len(panels) == 4 and panels[1].lines[1].get_ydata()[0] == result.error_bound
