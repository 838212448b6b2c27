"""Netlists in and subcircuits out, against ngspice; and units of FMI, in FMPy."""

import bz2
import re
import shutil
import subprocess

import numpy as np
import pytest

import sparsemor as sm
from sparsemor import gallery
from sparsemor.cli import main

EVERYTHING = """R1 is only a title here
.include 'Parts/Filter.lib'
.param rr = 2 * base  base=0.5k
V1 in 0 DC 0 AC 1 pulse(0, 1, 1n)
Rin IN a {rr} ; a comment
X1 a b
* between a card and its continuation
+ stage gain=3
X2 b c stage
L1 c d 2mH
L2 e 0 0.5m
K1 L1 L2 0.4
Vs d 0 0
Re e gnd 1MEG m=2
E1 f 0 e 0 2
F1 0 g Vs 1.5
H1 h g Vs 20
Rg g 0 50
Rh h f 1e2
Cf f g 10nF
.control
shell touch ran
.endc
.print ac vm(g) vp(g) v(h,b) i(Vs)
.end
Q1 after the end
"""
STAGE = """.subckt stage p q gain=2
R1 p m 1k
C1 m 0 '100n / gain'
G1 0 q m 0 {gain * 1m}
R2 q 0 1k
.ends
"""


@pytest.fixture
def sweep(need, tmp_path):
    need(shutil.which("ngspice"), "ngspice")

    def run(netlist, signals, low, high):
        control = (
            f".control\nset numdgt=15\nac dec 2 {low} {high}\nwrdata out {signals}\nquit\n.endc"
        )
        (tmp_path / "run.sp").write_text(f"{netlist}\n{control}\n.end\n")
        subprocess.run(["ngspice", "-b", "run.sp"], cwd=tmp_path, capture_output=True, check=True)
        table = np.loadtxt(tmp_path / "out")
        return 2 * np.pi * table[:, 0], table[:, 1::3] + 1j * table[:, 2::3]

    return run


def test_every_element_as_ngspice_reads_it(sweep, tmp_path):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts" / "Filter.lib").write_text(STAGE)
    (path := tmp_path / "all.cir").write_bytes(EVERYTHING.replace("\n", "\r\n").encode("utf-8-sig"))
    system = sm.load(path)
    assert system.names == {
        "input_names": ("v1", "vs"),
        "output_names": ("v(g)", "v(h,b)", "i(vs)"),
    }
    plain = EVERYTHING.split(".control")[0].replace("rr = 2 * base  base=0.5k", "rr=1k")
    frequencies, expected = sweep(plain, "v(g) v(h,b) i(vs)", 1, 1e7)
    assert np.allclose(sm.frequency_response(system, frequencies)[..., 0], expected, 1e-9, 0)
    assert sm.load(path, inputs=["v1"], outputs=["v(x?.m)"]).output_names == ("v(x1.m)", "v(x2.m)")
    assert not (tmp_path / "ran").exists()


DOUBLING = "".join(f".subckt s{k} a\nX1 a s{k + 1}\nX2 a s{k + 1}\n.ends\n" for k in range(40))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("D1 a 0 model", r"line 4 .*diode is nonlinear"),
        ("E1 b 0 POLY(1) a 0 0 1 2", "nonlinear"),
        ("C1 a 0 {1p*v(a)}", "may be nonlinear"),
        ("R2 a 0 {__import__('os').system('true')}", "line 4"),
        ("R2 a 0 4k7", "simulators differ"),
        ("R2 a 0 1k ac=2k", "parameter ac is not read"),
        ("K1 L1 L2 0.5", "must name one inductor"),
        (".include bad.sp", "includes itself"),
        (".include /dev/zero", "no file"),
        (".subckt s a\nX1 a s\n.ends\nX1 a s", "uses itself"),
        (DOUBLING + ".subckt s40 a\nR1 a 0 1\n.ends\nX1 a s0", "more than 20,000,000 elements"),
        (".param a={b} b={a}", "circle"),
        (".if (1)", "changes the circuit"),
        ("", "no .print card"),
    ],
)
def test_refusals_name_their_line(cards, message, tmp_path):
    (tmp_path / "bad.sp").write_text(f"title\nI1 0 a 1\nR1 a 0 1\n{cards}\n")
    with pytest.raises(sm.InputError, match=message):
        sm.load(tmp_path / "bad.sp")


@pytest.mark.parametrize("ports", [None, "impedance", "admittance"])
def test_a_subcircuit_in_ngspice_and_back(ports, sweep, tmp_path):
    network = gallery.rlc_network(8)
    names = {"input_names": ["a\n.include x", "b"], "output_names": ["é", '"']}
    result = sm.reduce(sm.System(network.A, network.B, network.C, E=network.E, **names))
    sm.save(tmp_path / "rom.cir", result, ports=ports)
    bench, signals, sign = {
        None: ("V1 a 0 AC 1\nX1 a 0 b c rom", "v(b) v(c)", 1),
        "impedance": ("I1 0 a AC 1\nX1 a b rom", "v(a) v(b)", 1),
        "admittance": ("V1 a 0 AC 1\nV2 b 0 0\nX1 a b rom", "i(v1) i(v2)", -1),
    }[ports]
    frequencies, found = sweep(f"bench\n.include rom.cir\n{bench}", signals, 1e5, 1e13)
    expected = sm.frequency_response(result.model, frequencies)
    scale = np.abs(expected).max(axis=(1, 2))[:, None]
    assert np.abs((sign * found - expected[..., 0]) / scale).max() < 1e-7
    if ports == "impedance":
        assert np.allclose(
            sm.frequency_response(sm.load(tmp_path / "rom.cir"), frequencies), expected
        )


@pytest.mark.parametrize("kind", ["ModelExchange", "CoSimulation"])
def test_a_unit_in_fmpy(kind, need, tmp_path):
    need("fmpy")
    need(shutil.which("cc"), "a C compiler")
    import fmpy
    from fmpy.validation import validate_fmu

    heat, names = gallery.heat_2d(20), {"input_names": ['<P & "Q">'], "output_names": ["x1"]}
    result = sm.reduce(sm.System(heat.A, 1e-6 * heat.B, heat.C, 1e-9, **names), rtol=1e-6)
    sm.save(path := str(tmp_path / "2 heat.fmu"), result)
    assert not validate_fmu(path)
    options = {"stop_time": 0.2, "output_interval": 0.01, "start_values": {'<P & "Q">': 1.0}}
    run = fmpy.simulate_fmu(path, fmi_type=kind, **options)
    expected = sm.step_response(result.model, run["time"]).outputs.ravel()
    assert np.abs(run["x1"] - expected).max() < 1e-5 * expected.max()


HOST = r"""
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
void *first_fmi2Instantiate(const char *, int, const char *, const char *, const void *, int, int);
void *second_fmi2Instantiate(const char *, int, const char *, const char *, const void *, int, int);
int second_fmi2DoStep(void *, double, double, int);
static void logger(void *to, const char *name, int status, const char *kind, char *text, ...) {
    va_list values;
    va_start(values, text);
    fprintf(to, "%s %d %s ", name, status, kind), vfprintf(to, text, values), fputs("\n", to);
}
int main(int count, char **words) {
    struct { void *logger, *unused[3], *to; } callbacks = {logger, {0}, stdout};
    if (first_fmi2Instantiate("one", 1, "wrong", "", &callbacks, 0, 0)) return 1;
    void *unit = second_fmi2Instantiate("100%s", 1, words[1], "", &callbacks, 0, 0);
    return second_fmi2DoStep(unit, 0, 1, 1) || second_fmi2DoStep(unit, 1, -1, 1) != 3;
}
"""


def test_two_units_link_into_one_program_and_log_their_errors(need, tmp_path):
    need(shutil.which("cc"), "a C compiler")
    sm.save(tmp_path / "rom.fmu", sm.System([[-1.0]], [1], [1]))
    shutil.unpack_archive(tmp_path / "rom.fmu", tmp_path, "zip")
    (tmp_path / "host.c").write_text(HOST)
    guid = re.search(r'guid="(\w+)"', (tmp_path / "modelDescription.xml").read_text())[1]

    def run(*command):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)

    for name in ("first", "second"):
        run("cc", f"-DFMI2_FUNCTION_PREFIX={name}_", "-c", "sources/unit.c", "-o", f"{name}.o")
    run("cc", "host.c", "first.o", "second.o", "-lm", "-o", "host")
    first, second = run("./host", guid).stdout.splitlines()
    assert first.startswith("one 3 logStatusError first_fmi2Instantiate: The GUID")
    assert second.startswith("100%s 3 logStatusError second_fmi2DoStep: The step")


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz", ".fmu"])
def test_a_nul_in_a_name(suffix, need, tmp_path):
    need(shutil.which("cc"), "a C compiler")
    with pytest.raises(sm.InputError, match="input names, holds a NUL"):
        sm.save(tmp_path / f"rom{suffix}", sm.System([[-1.0]], [1], [1], input_names=["a\0"]))
    assert not list(tmp_path.iterdir())


def test_what_a_simulator_cannot_take(tmp_path, monkeypatch):
    with pytest.raises(sm.InputError, match="continuous time"):
        sm.save(tmp_path / "rom.cir", sm.System([[0.5]], [1], [1], dt=1))
    with pytest.raises(sm.InputError, match=r"improper|needs a C compiler"):
        sm.save(tmp_path / "rom.fmu", gallery.rlc_network(4))
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(sm.InputError, match="needs a C compiler"):
        sm.save(tmp_path / "rom.fmu", gallery.heat_2d(3))
    assert not list(tmp_path.iterdir())


def test_the_ibm_grid_with_four_ports(models):
    path = models / "circuits/ibmpg1t.spice.bz2"
    nodes = ["n0_2679_17913", "n1_9333_17927", "n1_5114_647", "n1_333_2408"]
    result = sm.reduce(sm.load(path, ports=nodes), method="passive")
    assert result.report["factorisations"] <= 15 and sm.analysis.is_passive(result.model)


def test_the_ibm_grid_against_its_published_transient(models, tmp_path):
    path = models / "circuits/ibmpg1t.spice.bz2"
    assert main(["reduce", str(path), "-o", str(tmp_path / "rom.npz"), "-q"]) == 0
    model, times = sm.load(tmp_path / "rom.npz"), np.linspace(0, 1e-8, 1001)
    cards = {
        line.split()[0]: line
        for line in bz2.decompress(path.read_bytes()).decode().lower().splitlines()
    }
    inputs = np.zeros((len(times), model.m))
    for k, name in enumerate(model.input_names):
        inputs[:, k], *pulse = map(
            float, re.findall(r"[-\d.]+(?:e[-+]?\d+)?", cards[name].split(None, 3)[3])
        )
        if pulse:
            low, high, delay, rise, fall, width, period = pulse
            corners = np.cumsum([0, rise, width, fall])
            phase = np.where(times < delay, -1, (times - delay) % period)
            inputs[:, k] = np.interp(phase, corners, [low, high, high, low])
    start = -np.linalg.solve(model.A, model.B @ inputs[0])
    drive = sm.System(model.A, np.eye(model.n), model.C, E=model.E)
    found = sm.simulate(drive, times, (inputs - inputs[0]) @ model.B.T).outputs
    found = found + model.C @ start + inputs @ model.D.T
    text = bz2.decompress((models / "circuits/ibmpg1t.output.bz2").read_bytes()).decode()
    blocks = text.split("Node: ")[1:]
    assert model.output_names == tuple(f"v({block.split()[0]})" for block in blocks)
    published = np.array([block.split()[2:-2:2] for block in blocks], dtype=float).T
    assert np.abs(found - published).max() < 0.01 * np.ptp(published, axis=0).max()
