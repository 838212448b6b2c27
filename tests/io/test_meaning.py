"""Files that parse, and must also stand for what their tool means by them."""

import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor.cli import main
from sparsemor.io.ports import matching
from sparsemor.solvers.backends.mumps import Mumps
from tests import oracles
from tests.io import designs

pytestmark = pytest.mark.filterwarnings("ignore:The model is marginally stable")
DIVIDER = "title\nVin in 0 dc 0 ac 1\nR1 in out 1k\nR2 out 0 2k\nC1 out 0 100n\n"


@pytest.fixture
def load(tmp_path):
    def loaded(text, **ports):
        (tmp_path / "model.txt").write_text(text)
        return sm.load(tmp_path / "model.txt", **ports)

    return loaded


def net(name, pins, capacitors, resistors):
    lines = [f"*D_NET {name} 1", "*CONN", *(f"*{'I' if ':' in x else 'P'} {x} B" for x in pins)]
    for keyword, elements in (("*CAP", capacitors), ("*RES", resistors)):
        lines += [keyword, *(f"{k} {element}" for k, element in enumerate(elements, 1))]
    return "\n".join([*lines, "*END\n"])


@pytest.mark.parametrize("has_other_net", [True, False])
def test_an_instance_with_the_name_of_a_net(has_other_net, load):
    text = net("q", ["u:Z", "v:A"], ["u:Z 2", "v:A 3", "v:A q:D 20"], ["u:Z v:A 100"])
    text += net("d", ["w:Z", "q:D"], ["w:Z 1", "q:D v:A 20"], ["w:Z q:D 9"]) * has_other_net
    assert load(designs.HEADER + text, ports=["q"]).E.sum() * 1e15 == pytest.approx(25)


def test_an_escaped_divider_is_part_of_a_name(load):
    pins = ["d:Z", r"a\/b:A", "a/b:A", r"c\$\[0\]:A"]
    text = net("n", pins, [f"{x} 2" for x in pins], [f"d:Z {x} 100" for x in pins[1:]])
    system = load(designs.HEADER + text)
    assert system.output_names == ("v(d:Z)", r"v(a\/b:A)", "v(a/b:A)", "v(c$[0]:A)")
    for pin, name in zip(pins, system.output_names, strict=True):
        assert load(designs.HEADER + text, ports=[pin]).output_names == (name,)


@pytest.mark.parametrize(
    ("ports", "counts"),
    [
        ({"inputs": ["clk"], "outputs": ["clk"]}, (1, 2)),
        ({"ports": ["clk"]}, (2, 2)),
        ({"ports": ["v(clk)"]}, (1, 1)),
        ({"inputs": ["cl*"], "outputs": ["v(clk)"]}, (2, 1)),
    ],
)
def test_a_port_with_the_name_of_its_net(ports, counts, load):
    text = net("clk", ["clk", "f:CK"], ["clk 1", "f:CK 1"], ["clk f:CK 50"])
    system = load(designs.HEADER + text, **ports)
    assert (system.m, system.p) == counts


@settings(max_examples=3)
@given(st.integers(0, 199))
@pytest.mark.filterwarnings("ignore::sparsemor.SparsemorWarning")
def test_a_random_design_reduces_within_its_bound(seed):
    assert designs.judge(seed)[0].startswith("right")


@pytest.mark.parametrize("seed", [4, 5, 10, 13, 17, 19])
@pytest.mark.filterwarnings("ignore::sparsemor.SparsemorWarning")
def test_many_floating_nets_and_islands_of_coupling_capacitors(seed):
    assert designs.judge(seed)[0].startswith("right")


def first_point(path):
    return np.loadtxt(path, comments=["!", "#"], ndmin=2)[0, 1::2]


def test_the_kind_of_a_touchstone_port_follows_the_netlist(load, tmp_path):
    system, path = load("t\nV1 a 0 ac 1\nR1 a 0 25\n", outputs=["-i(v1)"]), tmp_path / "y.s1p"
    with pytest.raises(sm.InputError, match="cannot be that of an impedance"):
        sm.save(path, system, frequencies=[1])
    sm.save(path, system, frequencies=[1], ports="admittance")
    assert first_point(path) == pytest.approx(-1 / 3)
    with pytest.raises(sm.InputError, match="with the input vin"):
        sm.save(path, load(DIVIDER, outputs=["v(out)"]), frequencies=[1])


@pytest.mark.parametrize("is_reduced", [False, True])
def test_a_floating_net_at_zero_hertz(is_reduced, load, tmp_path):
    nodes, ohms = ["a:Z", "n:1", "n:2", "n:3", "n:4", "b:A"], [16.9, 3.4, 2, 49, 54.9]
    resistors = [f"{a} {b} {r}" for a, b, r in zip(nodes, nodes[1:], ohms, strict=False)]
    item = load(designs.HEADER + net("n", nodes[::5], [f"{x} 1" for x in nodes], resistors))
    if is_reduced:
        sm.save(tmp_path / "n.s2p", sm.reduce(item, band=(0, 1e14), tol=1e-6))
    else:
        sm.save(tmp_path / "n.s2p", item, frequencies=[0])
    reflected = sum(ohms) / (sum(ohms) + 100)
    expected = [reflected, 1 - reflected, 1 - reflected, reflected]
    assert first_point(tmp_path / "n.s2p") == pytest.approx(expected, rel=1e-7)


def test_a_node_between_capacitors_at_zero_hertz(load, tmp_path):
    system = load("t\nR1 a 0 150\nC1 a b 1p\nC2 b 0 1p\n", ports=["a"])
    sm.save(tmp_path / "n.s1p", system, frequencies=[0, 1e9])
    assert first_point(tmp_path / "n.s1p") == pytest.approx(0.5)


@pytest.mark.parametrize(
    "more",
    [
        ".aliases\nR_R1 R1(1=in 2=out)\n.endaliases",
        ".option parhier=local",
        ".probe/csdf\n.wcase ac v(out) ymax",
        ".option parhier=global\n.param w=1",
        ".param f(x)='2*x'",
        ".param w=1 f(x,y)=2*x+y g(x)={x} l=2",
        ".end\ncreated in may 2020\nxref by hand\nrev b of 3",
    ],
)
def test_cards_that_cannot_change_the_circuit(more, load):
    system = load(f"{DIVIDER}{more}\n.end\n", ports=["out"])
    assert oracles.response(system, 0).item() == pytest.approx(2000 / 3)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (
            ".option parhier=global\n.param w=1\n.subckt s a w=2\nR1 a 0 w\n.ends\nX1 out s",
            "outer w",
        ),
        (".param f(x)='2*x'\nR3 out 0 {f(2)}", "line 7"),
        (".param sqrt(x)='2*x'", "defines the function"),
        (".end\nR3 out new 1\nC3 new 0 1", "after .end"),
    ],
)
def test_the_same_cards_where_they_can(more, cause, load):
    with pytest.raises(sm.InputError, match=cause):
        load(f"{DIVIDER}{more}\n", ports=["out"])


def test_an_unused_pin(load):
    with pytest.warns(sm.SparsemorWarning, match="touches vdd"):
        system = load("* a wire\n.subckt wire a b vdd\nR1 a b 10\nC1 b 0 1f\n.ends\n")
    assert system.input_names == ("i(a)", "i(b)")


def test_more_pins_than_ngspice_takes(tmp_path):
    with pytest.warns(sm.SparsemorWarning, match="1,002 pins"):
        sm.save(tmp_path / "wide.cir", sm.System([[-1]], [1], np.ones((1001, 1))))


@pytest.mark.parametrize("name", ["pwr", "Limit", "floor", "agauss", "table", "exp"])
def test_a_parameter_with_the_name_of_a_function(name, tmp_path):
    family = sm.ParametricSystem(sm.System([[-1]], [1], [1]), {name: sm.Parameter(0, 1, A=[[-1]])})
    with pytest.raises(sm.InputError, match=f"reserves the name {name}"):
        sm.save(tmp_path / "rom.cir", family)


LINEAR = {"A": -np.eye(3), "B": np.ones((3, 2)), "C": np.ones((1, 3))}


def cells(*matrices):
    row = np.empty((1, len(matrices)), object)
    for k, matrix in enumerate(matrices):
        row[0, k] = matrix
    return row


@pytest.mark.parametrize(
    ("more", "part"),
    [
        ({"N": sp.eye_array(3)}, "bilinear"),
        ({"N": cells(np.eye(3), np.eye(3))}, "bilinear"),
        ({"N2": np.eye(3)}, "bilinear"),
        ({"H": sp.eye_array(3, 9)}, "quadratic"),
        ({"x0": np.ones((3, 1))}, "initial state"),
    ],
)
def test_terms_beyond_the_linear_model(more, part, tmp_path):
    scipy.io.savemat(path := tmp_path / "model.mat", LINEAR | more)
    with pytest.warns(sm.SparsemorWarning, match=part):
        sm.load(path)


def test_unrelated_variables_and_a_sparse_file_of_version_4(tmp_path):
    more = {"A": -sp.eye_array(3, format="csc"), "N": 3.0, "H": np.ones((3, 3)), "x0": np.zeros(3)}
    scipy.io.savemat(path := tmp_path / "model.mat", LINEAR | more, format="4")
    np.testing.assert_array_equal(sm.load(path).A.toarray(), LINEAR["A"])


def test_one_cell_stands_for_a_constant_matrix(tmp_path):
    variables = {name: cells(X) for name, X in (LINEAR | {"E": np.eye(3)}).items()}
    scipy.io.savemat(path := tmp_path / "p.mat", variables | {"A": cells(*[LINEAR["A"]] * 2)})
    family = sm.load(path, parameters={"h": (0, 2)})
    assert oracles.response(family.at(h=2), 0)[0, 0] == pytest.approx(1)


def test_the_initial_data_of_pymor(need):
    need("pymor")
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.models.iosys import LTIModel

    stepper = ImplicitEulerTimeStepper(10)
    model = LTIModel.from_matrices(
        *LINEAR.values(), T=1, initial_data=np.ones(3), time_stepper=stepper
    )
    with pytest.warns(sm.SparsemorWarning, match="initial_data"):
        sm.interop.from_pymor(model)


def test_another_package_that_is_imported_as_mumps(tmp_path, monkeypatch):
    (tmp_path / "mumps").mkdir()
    (tmp_path / "mumps" / "__init__.py").write_text("class Context: ...\n")
    monkeypatch.delitem(sys.modules, "mumps", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    assert "python-mumps is no substitute" in Mumps.missing()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--keep", "", "-o", "rom.mat"], "names no degree of freedom"),
        (["--band", "8GHz", "1e300", "-o", "rom.mat"], "reaches beyond"),
        (["--method", "bt", "-o", "rom.op4"], "would hold M, D and K"),
        (["--method", "modal", "-o", "rom.pch"], "cannot hold a feedthrough"),
        (["--band", "1", "inf", "-o", "rom.s1p"], "needs frequencies"),
    ],
)
def test_what_is_refused_before_the_reduction(options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sm.save("in.mat", sm.System.second_order([[1]], [[1]], [[1]], [1], [1], feedthrough=[[1]]))
    monkeypatch.setattr("sparsemor.reduction.job.Job.__init__", None)
    try:
        status = main(["reduce", "in.mat", *options])
    except SystemExit as stop:
        status = stop.code
    assert status and cause in capsys.readouterr().err


@pytest.mark.parametrize("outputs", [["v(b)", "v(a)"], ["v(a)", "-v(b)"]])
def test_outputs_that_are_not_at_the_ports_of_the_inputs(outputs, load, tmp_path):
    text = "t\nI1 0 a 1\nI2 0 b 1\nR1 a 0 30\nR2 b 0 100\nR3 a b 70\nC1 a 0 1p\n"
    sm.save(tmp_path / "z.s2p", load(text, outputs=["v(a)", "v(b)"]), frequencies=[0])
    with pytest.raises(sm.InputError, match="port of input k"):
        sm.save(tmp_path / "z.s2p", system := load(text, outputs=outputs), frequencies=[0])
    with pytest.warns(sm.SparsemorWarning, match="reflects"):
        sm.save(tmp_path / "z.s2p", sm.reduce(system), frequencies=[0])


def test_many_patterns_that_start_with_a_wildcard():
    names = [f"Top/net{k}_x" for k in range(100)]
    assert matching([f"*/NET{k}_?" for k in range(99, -1, -1)], names, "net") == [
        *range(99, -1, -1)
    ]
