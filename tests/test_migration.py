"""Every expression in the right column of the page for users of other tools."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import sparsemor as sm
from tests.feedback.problems import mixed_sensitivity

PAGE = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text()
ROWS = re.findall(r"^\| .*`.* \| (.*) \|$", PAGE, re.M)


@cache
def names():
    heat = sm.gallery.heat_2d(8)
    E, A, B = heat.E, heat.A, heat.B / 4
    system = sm.System(A, B, B.T, 0, E)
    given = {"sm": sm, "system": system, "result": sm.reduce(system, rtol=1e-6), "r": 3, "e": 1e-4}
    given |= {"A": A, "B": B, "C": B.T, "D": 0, "E": E, "M": E, "damping": E, "K": -A}
    given["plant"] = mixed_sensitivity(system)
    return given | {"w": [1.0], "band": (0, 100), "x0": np.ones(64), "k": 2, "dt": 0.1}


@pytest.mark.parametrize("row", ROWS)
def test_a_row(row, tmp_path):
    sm.save(file := tmp_path / "model.mat", system := names()["system"])
    expressions = re.findall("`([^`]+)`", row)
    assert expressions and len(ROWS) == PAGE.count("\n| ") - 3
    for expression in expressions:
        value = eval(expression, names() | {"file": file})
        assert value is not None
        if isinstance(value, sm.Result) and "second_order" not in expression:
            method = re.search('method="(.*?)"', expression)
            assert value.report["method"] == (method[1] if method else "bt")
            error = sm.analysis.hinf_norm(system - value)
            assert value.band or not error > value.error_bound
    pyplot.close("all")
