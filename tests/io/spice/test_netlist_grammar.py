"""Each spelling of a netlist is read as ngspice reads it, or refused with its cause."""

import collections
import shutil

import numpy as np
import pytest

import sparsemor as sm
from sparsemor.io.spice import cards
from tests.io import netlists

CELL = ".subckt s a b r=1k w=2k\nR1 a b {r}\n.ends\n"
FILES = {
    "part.inc": "R1 in out 2k\n.end\nR2 in out 2k\n",
    "l.lib": ".lib ff\n.param r=9\n.endl\n.lib tt\n.param r=2k\n.endl\n",
}


def series_resistance(text, folder):
    """Of what the text puts between `in` and `out`, from a divider with 1 kΩ."""
    for name, content in FILES.items():
        (folder / name).write_text(content)
    (folder / "net.cir").write_text(f"title\nVin in 0 ac 1\nRl out 0 1k\n{text}\n.end\n")
    system = sm.load(folder / "net.cir", inputs=["vin"], outputs=["v(out)"])
    return 1e3 / sm.frequency_response(system, [0.0]).real.item() - 1e3


@pytest.mark.parametrize(
    ("text", "ohms"),
    [
        (CELL + ".param u=1k v=2k\nX1 in out s r=(u+v)/2", 1500),
        (CELL + "X1 in out s PARAMS:r=2k", 2000),
        (CELL + "X1 in out s m=4", 250),
        (CELL + "X1 in out s r={w}", 2000),
        (CELL + ".param r=3k\nX1 in out s r={2*r}", 6000),
        (".param a=2k $was a=1k\nR1 in out {a}", 2000),
        ("R1 in out 2k $w=0.1 $l=2", 2000),
        ("R1 in $N_1 2k\nR2 $N_1 out 1k", 3000),
        ("R1 in out 1k\nR2 (in out) 1k", 500),
        ("R1 in,out\n* note\n+ r = 1k scale=3 m 2", 1500),
        (".include part.inc", 1000),
        (".lib 'l.lib' 'tt'\nR1 in out {r}", 2000),
        ("R0 in q 1\nR2 q 0 1\nE1 a 0 (q 0) 2\nR1 a out 1k", 1000),
        ("R1 in out {1k*log(100)}", 1e3 * np.log(100)),
        (".param a=0\nR1 in out {a == 0 ? (-2^2 + 9) : 1/a}", 5),
        ("R1 in out 4e7mil", 1016),
        ("R1 in out 2k\n.end\nRevised on 3 May 2020", 2000),
        (".param i0=2A half={i0/2}\nI1 out 0 pulse(0 half 1n)\nR1 in out 2k", 2000),
        ("R1 in d(0):1 2k\nL1 d(0):1 out 1m IC = 2A m=2", 2000),
    ],
)
def test_spellings(text, ohms, tmp_path):
    assert series_resistance(text, tmp_path) == pytest.approx(ohms, rel=1e-11)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("V2 out 0 dc 0 ac 0 portnum 1 z0 50", "impedance .z0"),
        ("V2 out 0 0 series 50", "'series' is not read on a source"),
        (CELL + ".param q=1\nX1 in out s q=2", "does not declare q"),
        (CELL + ".param w=5k\nX1 in out s r={w}", "whose 'w'"),
        (CELL + "X1 in out s r=1 + 2", "spaces in r"),
        (CELL + "X1 in out s (r=2)", "closing bracket is expected"),
        (".subckt s a b\nR1 a b 1 m=2\n.ends\nX1 in out s m=2", "differ on m at a subcircuit"),
        (".param a=1k c={a}*3", "'\\*3' follows the value"),
        ("R1 in out {3000+(-10)^3}", "negative number's power"),
        ("R1 in out {2^3^2}", "order of the powers"),
        ("R1 in out {2*-(1)+9}", "minus between"),
        ("R1 in out {min(3,1,2)}", "min takes 2 arguments"),
        ("R1 in out {4e7mil}", "differ on '4e7mil'"),
        ("R1 in out 2.5D+03", "exponent with an e"),
        (".param a=2.5D+03", "exponent with an e"),
        (".param a=2A b={a}\nR1 in out {1+b}", "line 5 .*'2a' has a suffix or a unit"),
        ("R1 in out 1x", "suffix or a unit"),
        ("R1 in out 1+1", "Arithmetic belongs in braces"),
        ("R1 in out r=1+1", "Put it in braces"),
        ("R1 in out 1k 2k", "'2k' is not understood"),
        ("R1 in=out 0 1k", "node or a name is expected"),
        ("R1 in out\n; note\n+ 1k", "line 6 .*semicolon"),
        ("R1 in out 1k\n.end\nR2 in out 1k", "line 6 .*after .end"),
        ("R1 in out 1k\n.control\nalter r1=2k\n.endc", "changes the circuit"),
        (".include part.inc twice", "must name one file"),
        (".malias a=b", "not known"),
        (".func sqrt(x) {x}", "changes the circuit"),
        ("R1 in out {" + "(" * 900 + "1}", "nest 32 deep"),
        ("R1 in out {" + "1+" * 600 + "1}", "1,000 characters"),
    ],
)
def test_refusals(text, cause, tmp_path):
    with pytest.raises(sm.InputError, match=cause):
        series_resistance(text, tmp_path)


def test_attofarads_are_read_with_a_warning(tmp_path):
    (tmp_path / "net.cir").write_text("title\nR1 a 0 1\nC1 a 0 5aF\n")
    with pytest.warns(sm.SparsemorWarning, match="suffix a"):
        assert sm.load(tmp_path / "net.cir", ports=["a"]).E.sum() == pytest.approx(5e-18, abs=1e-30)


def chain_of(levels):
    text = ".subckt s0 a b\nR1 a b 1k\n.ends\n"
    return text + "".join(f".subckt s{k} a b\nX1 a b s{k - 1}\n.ends\n" for k in range(1, levels))


@pytest.mark.parametrize("levels", [65, 1200])
@pytest.mark.parametrize("order", [1, -1])
def test_the_nesting_limit_holds_in_any_order(levels, order, tmp_path):
    instances = [f"X{k} in out s{k}" for k in range(levels)][::order]
    with pytest.raises(sm.InputError, match="more than 64 deep"):
        series_resistance(chain_of(levels) + "\n".join(instances), tmp_path)
    assert series_resistance(chain_of(64) + "X1 in out s63", tmp_path) == pytest.approx(1000)


def test_the_limits_of_includes(tmp_path, monkeypatch):
    assert series_resistance(".include part.inc\n" * 1000, tmp_path) == pytest.approx(1)
    with pytest.raises(sm.InputError, match="number 1,000"):
        series_resistance(".include part.inc\n" * 1001, tmp_path)
    monkeypatch.setattr(cards, "MAX_ELEMENTS", 100)
    with pytest.raises(sm.InputError, match="includes expand to more than 100 elements"):
        series_resistance(".include part.inc\n" * 51, tmp_path)


def test_random_netlists_against_ngspice(need):
    need(shutil.which("ngspice"), "ngspice")
    counts = collections.Counter(netlists.judge(seed)[0] for seed in range(150))
    assert counts.keys() <= {"right", "refused", "ngspice refuses"}
    assert counts["right"] >= 140 and counts["refused"] < 0.02 * counts["right"]


def test_the_comparison_notices_another_circuit(need):
    need(shutil.which("ngspice"), "ngspice")

    def add_a_load(folder):
        title, rest = (folder / "net.cir").read_text().split("\n", 1)
        (folder / "net.cir").write_text(f"{title}\nRextra out 0 10meg\n{rest}")

    assert netlists.judge(0)[0] == "right" and netlists.judge(0, add_a_load)[0] == "differs"
