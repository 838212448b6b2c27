"""SPEF files, against the same nets as SPICE netlists."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import sparsemor as sm

pytestmark = pytest.mark.filterwarnings("ignore:The model is marginally stable")
HEADER = """// written for this test
*SPEF "IEEE 1481-1998"
*DESIGN "top" *DATE "today" *VENDOR "v" *PROGRAM "p" *VERSION "1"
*DESIGN_FLOW "PIN_CAP NONE" "NAME_SCOPE LOCAL"
*DIVIDER / *DELIMITER : *BUS_DELIMITER [ ]
*T_UNIT 1 PS
*C_UNIT 2 FF
*R_UNIT 1 KOHM
*L_UNIT 1 UH
"""
SPEF = (
    HEADER
    + """*NAME_MAP
*1 n1
*2 core/u7
*3 data\\[0\\]
*GROUND_NETS vss
*PORTS
in I *C 0 1.5
*D_NET *1 9.5
*CONN
*P in I *L 0.1
*I *2:A I *C 1 2 *S 1 2 *D INV
*N *1:1 *C 3 4
*CAP
1 in 1
2 *1:1 1:2:3 /* a triplet */
3 *2:A 0.5
4 *1:1 *3:1 1.5
*RES
1 in *1:1 0.1
2 *1:1 *2:A 0.25
*END
*D_NET *3 4
*CONN
*I *2:Z O
*I u8:A I
*CAP
1 *3:1 1
2 *3:1 *1:1 1.5
3 u8:A 1
*RES
1 *2:Z *3:1 0.05
2 *3:1 *3:2 0
*INDUC
1 *3:2 u8:A 0.001
*END
"""
)
FIRST = "title\nC1 in 0 2f\nC2 m 0 4f\nC3 a 0 1f\nR1 in m 100\nR2 m a 250\n"
SECOND = "C4 m d 3f\nC5 d 0 2f\nC6 b 0 2f\nR3 z d 50\nL1 d b 1n\n"
FREQUENCIES = [1e8, 1e11, 1e13]


def loaded(tmp_path, text, name="design.spef", **options):
    (tmp_path / name).write_text(text)
    return sm.load(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("ports", "netlist", "nodes"),
    [
        (None, FIRST + SECOND, ["in", "a", "z", "b"]),
        (["n1"], FIRST + "C4 m 0 3f\n", ["in", "a"]),
        (["core/u7:A", "data[0]"], FIRST + SECOND, ["a", "z", "b"]),
        (["*:A"], FIRST + SECOND, ["a", "b"]),
    ],
)
def test_the_response_is_that_of_the_netlist(ports, netlist, nodes, tmp_path):
    system, expected = (
        loaded(tmp_path, SPEF, ports=ports),
        loaded(tmp_path, netlist, "a.sp", ports=nodes),
    )
    responses = (sm.frequency_response(one, FREQUENCIES) for one in (system, expected))
    np.testing.assert_allclose(*responses, rtol=1e-9)
    assert "v(core/u7:A)" in system.output_names


def test_a_net_with_no_resistor_is_one_node(tmp_path):
    system = loaded(tmp_path, HEADER + "*D_NET a 3\n*CONN *I u:Z O *I v:A I\n*END")
    np.testing.assert_allclose(sm.frequency_response(system, [1e9])[0], np.full((2, 2), 1 / 6e-6j))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 FF", "2 NF", "line 7: .* must be one of PF FF"),
        ("*R_UNIT 1 KOHM", "", "gives no .R_UNIT"),
        ("1 in 1\n", "1 in 1f\n", "stands where|starts with its number"),
        ("1:2:3", "1:2", "line 24: '1:2' stands where a value"),
        ("3 *2:A 0.5", "3 *9:A 0.5", r"line 25: \*9 is not in the name map"),
        ("*D INV", "*X INV", "cannot stand here"),
        ("0.25\n", "0.25 *SC 1:0.1\n", "sensitivities"),
        ("*D_NET *3", "*R_NET *3", "a reduced net"),
        ("2 *3:1 *1:1 1.5", "2 *3:1 *1:1 1.7", "for the capacitor between"),
        ("0.001\n*END\n", "0.001\n", "truncated"),
        ("triplet */", "triplet", "not closed"),
        ("*D_NET *3", "*D_NET *1", "described twice"),
    ],
)
def test_every_token_is_understood_or_refused(old, new, message, tmp_path):
    with pytest.raises(sm.InputError, match=message):
        loaded(tmp_path, SPEF.replace(old, new))


def test_the_reduced_subcircuit_matches_the_net_in_ngspice(need, tmp_path):
    need(shutil.which("ngspice"), "ngspice")
    rng, count = np.random.default_rng(0), 700
    names = [f"u{k}:A" if k % 10 == 0 else f"n:{k}" for k in range(count)]
    parents = [max(0, k - 1 - int(rng.geometric(0.5) > 3) * 40) for k in range(count)]
    C, R = rng.uniform(0.1, 1, count).round(3), rng.uniform(0.002, 0.02, count).round(4)
    lines = ["*D_NET n 1", "*CONN", *(f"*I {name} I" for name in names[::10]), "*CAP"]
    lines += [f"{k + 1} {names[k]} {C[k]}" for k in range(count)] + ["*RES"]
    lines += [f"{k} {names[parents[k]]} {names[k]} {R[k]}" for k in range(1, count)] + ["*END"]
    result = sm.reduce(loaded(tmp_path, HEADER + "\n".join(lines)))
    assert result.report["gramians"] == "tangential" and result.order < count / 3
    sm.save(tmp_path / "rom.cir", result, ports="impedance")
    deck = [
        "both nets",
        ".include rom.cir",
        f"X1 {' '.join(f'r{k}' for k in range(0, count, 10))} rom",
    ]
    deck += [f"C{k} f{k} 0 {2 * C[k]}f" for k in range(count)]
    deck += [f"R{k} f{parents[k]} f{k} {R[k]}k" for k in range(1, count)]
    deck += [
        "V1 s 0 pwl(0 0 50p 1)",
        "Rf s f0 200",
        "Rr s r0 200",
        ".tran 5p 2n 0 5p uic",
        ".print tran v(f690) v(f690,r690)",
        ".end",
    ]
    (tmp_path / "deck.sp").write_text("\n".join(deck) + "\n")
    done = subprocess.run(
        ["ngspice", "-b", "deck.sp"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    table = np.array(
        [line.split() for line in done.stdout.splitlines() if re.match(r"\d+\t", line)], float
    )
    assert table[:, 2].max() > 0.5 and np.abs(table[:, 3]).max() < 1e-3
