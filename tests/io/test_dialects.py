"""Files in the less common styles of their formats: read right, or refused with the cause."""

import numpy as np
import pytest
import scipy.io

import sparsemor as sm
from sparsemor.cli import main
from tests import oracles

DIVIDER = "title\nV1 in 0 ac 1\nR1 in out 1k\n"
STIFFNESS, MASS = "1,1,1,1,2e3\n2,1,1,1,-1e3\n2,1,2,1,1e3\n", "1,1,1,1,2.\n2,1,2,1,1.\n"
DMIG = """DMIG    KAAX    0       6       1       0
DMIG    KAAX    1       1               1       1       2.+3
{}
DMIG,KAAX,2,1,,2,1,1.+3
GRID    5
        2       1       7.
"""
LARGE = "*       " + "".join(f"{x:>16}" for x in ("2", "1", "-1.0D+03"))


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def written(name, text):
        (tmp_path / name).write_text(text)
        return name

    return written


@pytest.mark.parametrize(
    "rest",
    ["$ note\n        2       1       -1.+3", "\n+\t2\t1\t-1.+3 $ note", ",2,1,-1.+3", LARGE],
)
def test_a_dmig_card_goes_on(rest, need, write):
    need("pyyeti")
    K = sm.io.read_matrix(write("k.pch", DMIG.format(rest)))
    assert K.toarray().tolist() == [[2e3, -1e3], [-1e3, 1e3]]
    with pytest.raises(sm.InputError, match="includes another file"):
        sm.io.read_matrix(write("k.pch", DMIG.format("INCLUDE 'more.pch'")))


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("F1,F2\nN,N\n1,2\n2,4\n", [[1, 2], [2, 4]]),
        ("I,U\n0.2,1\n1.5,0\n", [[0.2, 1], [1.5, 0]]),
        ("i,U\n1,1\n2,0\n", [[1], [0]]),
        (",1\n-0.25,2\n0,3\n3.5,4\n", "empty"),
        ("F,node\n0.5,1\n1,2\n0,10\n", "Put it first"),
        ("%%MatrixMarket matrix array real general\n2 2\n1 2\n3 4\n", "2 numbers each"),
    ],
)
def test_columns_that_may_number_the_rows(text, outcome, write):
    if isinstance(outcome, str):
        with pytest.raises(sm.InputError, match=outcome):
            sm.io.read_matrix(write("B.csv", text))
    else:
        assert sm.io.read_matrix(write("B.csv", text)).tolist() == outcome


def test_a_header_of_pandas_is_remarked_on(write):
    with pytest.warns(sm.SparsemorWarning, match="pandas"):
        sm.io.read_matrix(write("C.csv", "0,1,2\n0.0,1.5,0.0\n"))


def test_loads_by_node_and_one_step_of_several(write):
    for step, K in ((1, STIFFNESS), (2, STIFFNESS.replace("2e3", "5e3"))):
        write(f"job_STIF{step}.mtx", K), write(f"job_MASS{step}.mtx", MASS)
    write("B.csv", "node,f\n2,3.5\n"), write("C.csv", "a,b\n0,1\n")
    parts = sm.load("job_STIF2.mtx", rayleigh=(1, 0)).mechanical
    assert parts.K[0, 0] == 5e3 and oracles.full(parts.B).tolist() == [[0], [3.5]]
    write("B.csv", "node,f\n2,1\n77,0\n")
    with pytest.raises(sm.InputError, match="node 77"):
        sm.load("job_STIF2.mtx", rayleigh=(1, 0))
    write("job_LOAD2.mtx", "*CLOAD, REAL\n1,1,1.\n")
    with pytest.raises(sm.InputError, match="could be B"):
        sm.load("job_STIF2.mtx", rayleigh=(1, 0))


def test_a_node_below_zero_on_the_command_line(write):
    write("job_STIF1.mtx", STIFFNESS.replace("2,1,", "-2,1,"))
    write("job_MASS1.mtx", MASS.replace("2,1,", "-2,1,"))
    assert main(["info", "job", "--rayleigh", "1", "0", "--ports", "1:1", "-2:1"]) == 0


def test_a_struct_with_a_delay(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"s": {"A": -1.0, "B": 1.0, "C": 1.0, "InputDelay": 2.0}})
    with pytest.raises(sm.InputError, match="time delays"):
        sm.load(tmp_path / "s.mat")


@pytest.mark.parametrize(
    ("rest", "outcome"),
    [
        (".param q=1k\nR2 out 0 q\n.print ac out", [0.5]),
        ("R2 out 0 \\\\\n {int(3.7)*1k}\n.plot ac db(v(out)) (0,1)", [0.75]),
        ("R2 out 0 1k\n.print ac -i(v1) v1#branch", [5e-4, -5e-4]),
        (".print ac v(out)-v(in)", "expressions"),
        (".print ac v(out) -v(in)", "expressions"),
        (".print ac 2*v(out)", "expressions"),
        (".print ac par('v(out)*2')", "expressions"),
        (".options tnom=100\nR2 out 0 1k tc1=0.01", "temperature"),
        (".options rseries=100", "changes the circuit"),
        ("L1 out 0 1m m=2\nL2 in 0 1m\nK1 L1 L2 .5", "coupled inductor"),
        (".subckt s a r=1 q=1\nR1 a 0 {q}\n.ends\n.param r=5\nX1 out s r=3 q={r}", "whose 'r'"),
        (".subckt s a gnd\nR1 a gnd 1k\n.ends\nX1 out in s", "global node and a pin"),
        ("R2 out 0 {2^3^2}", "order of the powers"),
    ],
)
def test_netlists(rest, outcome, write):
    if isinstance(outcome, str):
        with pytest.raises(sm.InputError, match=outcome):
            sm.load(write("n.sp", f"{DIVIDER}{rest}\n"))
    else:
        system = sm.load(write("n.sp", f"{DIVIDER}{rest}\n"))
        assert np.allclose(oracles.response(system, 0j)[:, 0], outcome)


def test_the_kind_of_a_port_must_fit_its_signals(write, capsys):
    write("n.sp", f"{DIVIDER}C1 out 0 1n\n")
    command = ["reduce", "n.sp", "-q", "-o", "y.cir", "--port-kind", "admittance"]
    assert main([*command, "--ports", "out"]) == main([*command, "--outputs", "i(v1)"]) == 2
    assert "Take the output -i(v1)" in capsys.readouterr().err
    assert main([*command, "--outputs", "-i(v1)"]) == 0
    assert np.allclose(oracles.response(sm.load("y.cir"), 1e6j), 1e3 - 1e3j)
    assert main(["reduce", "n.sp", "-q", "-o", "z.cir", "--ports", "out"]) == 0
    assert main(["verify", "n.sp", "z.cir", "--ports", "out"]) == 0
    assert main(["verify", "n.sp", "--ports", "out", "z.cir"]) == 2
    assert "Name MODEL and ROM first" in capsys.readouterr().err
