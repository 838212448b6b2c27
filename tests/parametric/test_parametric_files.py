"""Parametric models in files, on the command line, and in simulators."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import sparsemor as sm
from sparsemor.cli.entry import main
from tests.parametric import families
from tests.parametric.families import response
from tests.parametric.test_parametric_reduction import AT, reduced

VALUES = {
    "powers": {"t": 1.7},
    "rod": AT,
    "convection": {"speed": 7.0},
    "algebraic": {"film": 70.0, "fill": 0.3},
    "string": {"spring": 3.0, "damper": 0.4},
}


@pytest.mark.parametrize(
    ("name", "suffix"), list(zip(VALUES, ["h5", "mat", "npz", "h5", "mat"], strict=True))
)
def test_a_system_and_a_result_come_back_whole(name, suffix, tmp_path):
    (family, result), path, values = reduced(name), tmp_path / f"rom.{suffix}", VALUES[name]
    sm.save(path, family)
    np.testing.assert_array_equal(
        response(sm.load(path).at(**values), 2), response(family.at(**values), 2)
    )
    for bases in (False, True):
        sm.save(path, result, bases=bases)
        stored, own = sm.load_result(path).at(**values), result.at(**values)
        assert stored.error_bound == pytest.approx(own.error_bound, rel=1e-3)
        assert (stored.band, stored.bound_kind, stored.model.names) == (
            own.band,
            "proved",
            own.model.names,
        )
        np.testing.assert_array_equal(stored.model.A, own.model.A)
        assert np.allclose(stored.right, own.right) if bases else stored.right is None
    with pytest.raises(sm.InputError, match="cannot hold parameters"):
        sm.save(tmp_path / "rom.mtx", result)


def test_cell_arrays_and_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    family, cells = families.rod(), np.empty(3, dtype=object)
    cells[:] = [family.system.A, *(p.terms["A"] for p in family.parameters.values())]
    scipy.io.savemat("rod.mat", {"A": cells} | {x: getattr(family.system, x) for x in "EBC"})
    ranges = ["--parameter", "left=1:10", "--parameter", "right=10:100"]
    assert main(["reduce", "rod.mat", *ranges, "-o", "rom.mat", "--report", "r.json"]) == 0
    assert main(["at", "rom.mat", "left=3", "right=40", "-o", "one.mat"]) == 0
    one = sm.load_result("one.mat")
    assert np.abs(response(one.model, 1) - response(family.at(**AT), 1)).max() <= one.error_bound
    assert main(["at", "rom.mat", "left=30", "right=40", "-o", "one.mat"]) == 2
    assert main(["info", "rod.mat", *ranges]) == 0
    assert main(["info", "rod.mat", *ranges[:2]]) == 2
    assert main(["info", "rod.mat"]) == 2
    errors = capsys.readouterr().err
    assert (
        "left = 30.0 is outside" in errors and "has 3 cells" in errors and "--parameter" in errors
    )
    picks = {"A": "rod.mat:A{1}", "A.left": "rod.mat:A{2}"}
    picked = sm.load("rod.mat", matrix=picks, parameters={"left": (1, 5)})
    np.testing.assert_array_equal(picked.at(left=2).A, cells[0] + 2 * cells[1])
    with pytest.raises(sm.InputError, match="no cell 4"):
        sm.io.read_matrix("rod.mat:A{4}")


def test_the_plot_has_a_curve_for_each_parameter():
    from matplotlib.figure import Figure

    axes = sm.plot.parameter_bounds(reduced("rod")[1], Figure().add_subplot())
    assert len(axes.lines) == 3 and max(line.get_ydata()[0] for line in axes.lines) <= 1e-4


@pytest.mark.parametrize("name", ["rod", "algebraic", "string"])
def test_fmpy_matches_at_other_values(name, need, tmp_path):
    need("fmpy")
    import fmpy
    from fmpy.validation import validate_fmu

    result, path = reduced(name)[1], str(tmp_path / "rom.fmu")
    sm.save(path, result)
    assert validate_fmu(path) == []
    variables = fmpy.read_model_description(path).modelVariables
    first = next(v.name for v in variables if v.causality == "input")
    run = fmpy.simulate_fmu(
        path, stop_time=2, output_interval=0.1, start_values=VALUES[name] | {first: 1}
    )
    model = result.at(**VALUES[name]).model
    exact = sm.simulate(model, run["time"], np.tile(np.eye(model.m)[0], (len(run), 1))).outputs
    found = np.column_stack([run[key] for key in run.dtype.names[1:]])
    assert np.abs(found - exact).max() <= 1e-6 * np.abs(exact).max()
    with pytest.raises(Exception, match="fmi2SetReal"):
        fmpy.simulate_fmu(path, start_values=dict.fromkeys(VALUES[name], 1e9))


@pytest.mark.parametrize("name", ["convection", "algebraic", "string"])
def test_ngspice_matches_at_other_values(name, need, tmp_path):
    need(shutil.which("ngspice"), "ngspice")
    result = reduced(name)[1]
    sm.save(tmp_path / "rom.cir", result)
    pins = " ".join(f"o{k}" for k in range(result.model.p))
    values = " ".join(f"{key}={value}" for key, value in VALUES[name].items())
    (tmp_path / "test.cir").write_text(
        f"test\n.include rom.cir\nV1 a 0 ac 1\nX1 a {pins} rom {values}\n"
        ".control\nac dec 4 0.01 100\nwrdata out.txt v(o0)\nquit\n.endc\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "test.cir"], cwd=tmp_path, capture_output=True, check=True)
    hertz, real, imaginary = np.loadtxt(tmp_path / "out.txt").T
    exact = sm.frequency_response(result.at(**VALUES[name]).model, 2 * np.pi * hertz)[:, 0, 0]
    assert np.abs(real + 1j * imaginary - exact).max() <= 1e-6 * np.abs(exact).max()


def test_a_stored_result_of_format_4_opens():
    """Its system has the poles −1, −10, −100 and −1000, each moved by −h, with unit residues."""
    design = sm.load_result(Path(__file__).parents[1] / "stored" / "parametric_v4.npz").at(h=1)
    assert design.bound_kind == "proved" and design.error_bound <= 0.1 * design.hsv[0]
    for w in (0, 5, 500):
        exact = sum(1 / (1j * w + 1 + rate) for rate in (1, 10, 100, 1000))
        assert abs(response(design.model, w).item() - exact) <= design.error_bound
