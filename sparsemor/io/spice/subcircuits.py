"""A small model as a subcircuit of linear controlled sources, which every SPICE reads."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.scalars import one_of
from sparsemor.errors import InputError, counted, warn
from sparsemor.io.explicit import Explicit, check_port_kind, signal_names
from sparsemor.system import System

SUFFIXES = (".cir", ".sp", ".spi", ".spice", ".ckt", ".sub", ".lib")
PORT_KINDS = ("signals", "impedance", "admittance")
_MOST_PINS = 1000  # ngspice has a table of fixed size for them
_MEANINGS = {
    "signals": "The input pins sense voltages, and the output pins are voltage sources.",
    "impedance": "Each input is the current into its pin, and each output the voltage there.",
    "admittance": "Each input is the voltage of its pin, and each output the current into it.",
}


def subcircuit(system: System, ports: str, name: str, remarks: list[str]) -> str:
    return framed(system, ports, name, remarks, _dynamics(system))


def framed(
    system: System,
    ports: str,
    name: str,
    remarks: list[str],
    dynamics: Iterator[str],
    defaults: Sequence[str] = (),
) -> str:
    """Voltages are against node 0. Users' names stand in comments alone, quoted."""
    check_ports(system, ports)
    check_name(name)
    inputs, outputs = signal_names(system)
    if ports == "signals":
        pins = {f"in{k}": [x] for k, x in enumerate(inputs, 1)} | {
            f"out{k}": [x] for k, x in enumerate(outputs, 1)
        }
    else:
        pins = {f"p{k}": list(pair) for k, pair in enumerate(zip(inputs, outputs, strict=True), 1)}
    if len(pins) > _MOST_PINS:
        warn(f"The subcircuit has {len(pins):,} pins, and ngspice stops at about {_MOST_PINS:,}.")
    lines = [f"* {text}" for text in ("A linear model from sparsemor.", *remarks, _MEANINGS[ports])]
    lines += [f"* {pin}: {', '.join(map(json.dumps, names))}" for pin, names in pins.items()]
    words = [".subckt", name, *pins, *(["params:", *defaults] if defaults else [])]
    lines += textwrap.wrap(
        " ".join(words), 78, break_on_hyphens=False, subsequent_indent="+ ", break_long_words=False
    )
    return "\n".join([*lines, *_pins(system, ports), *dynamics, f".ends {name}", ""])


def check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.A):
        raise InputError(f"A subcircuit's name has letters, digits and _, but it is {name!r}.")
    if name.lower() == "gnd":
        raise InputError("SPICE takes gnd for node 0. Give the subcircuit another name.")


def check_ports(system: System, ports: str) -> None:
    if one_of("ports", ports, PORT_KINDS) != "signals" and system.m != system.p:
        raise InputError(
            f"An {ports} has as many inputs as outputs, but this model has "
            f"{counted(system.m, 'input')} and {counted(system.p, 'output')}. Leave out ports."
        )
    check_port_kind(system, ports)


def _pins(system: System, ports: str) -> Iterator[str]:
    """Joins the pins to the nodes u and y, whose voltages are the inputs and the outputs."""
    for k in range(1, system.m + 1):
        if ports == "impedance":
            yield from (f"Vp{k} p{k} q{k} 0", f"Hu{k} u{k} 0 Vp{k} 1")
        else:
            yield f"Eu{k} u{k} 0 {'in' if ports == 'signals' else 'p'}{k} 0 1"
    for k in range(1, system.p + 1):
        source = {"signals": "Eo{0} out{0}", "impedance": "Eo{0} q{0}", "admittance": "Go{0} p{0}"}
        yield from (f"Ry{k} y{k} 0 1", f"{source[ports].format(k)} 0 y{k} 0 1")


def _dynamics(system: System) -> Iterator[str]:
    """Each state is the voltage of a capacitor, and each derivative that of an inductor."""
    model = Explicit.of(system, "A subcircuit")
    rates = np.abs(model.A).max(axis=1, initial=0)
    rates = np.where(rates > 0, rates, np.abs(model.B).max(axis=1, initial=0) + 1e-30)
    A, B = model.A / rates[:, None], model.B / rates[:, None]
    for k, (rate, own) in enumerate(zip(rates.tolist(), A.diagonal().tolist(), strict=True), 1):
        yield f"Cx{k} x{k} 0 {1 / rate!r}"
        if own < 0:
            yield f"Rx{k} x{k} 0 {-1 / own!r}"
    for gains, into, source in (
        (A - np.diag(A.diagonal().clip(max=0)), "x", "x"),
        (B, "x", "u"),
        (model.C, "y", "x"),
    ):
        yield from _sources(gains, into, source)
    source, time = "u", 1 / float(rates.max(initial=0) or 1.0)
    for power, gains in enumerate(model.coefficients):
        if power:
            yield from _sources(np.eye(gains.shape[1]), f"d{power}_", source)
            source = f"d{power}_"
            yield from (
                f"L{source}{k} {source}{k} 0 {time!r}" for k in range(1, gains.shape[1] + 1)
            )
        yield from _sources(gains / time**power, "y", source)


def _sources(gains: Array, into: str, source: str) -> Iterator[str]:
    for i, j in np.argwhere(gains) + 1:
        yield f"G{into}{i}{source}{j} 0 {into}{i} {source}{j} 0 {float(gains[i - 1, j - 1])!r}"
