"""From a netlist and the names of its terminals to a system."""

import gc
import os
import re
from contextlib import suppress
from functools import cache
from itertools import compress
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.formats.text import decode
from sparsemor.io.ports import NameIndex, Ports, matching
from sparsemor.io.spice.cards import Deck, continued
from sparsemor.io.spice.hierarchy import Circuit
from sparsemor.io.spice.scopes import GROUND
from sparsemor.io.spice.stamping import Equations
from sparsemor.io.spice.tokens import Card
from sparsemor.system import System

_CARD = re.compile(
    r"^[ \t]*(?:\.(?:subckt|inc|lib|end|param|print)|[a-z][^\s,;]*[ \t]+\S+[ \t]+\S+[ \t]+\S)",
    re.I | re.M,
)
_NOT_A_CARD = re.compile(r"^[ \t]*(?:[-.]?\d|%%|DMIG[ *,])|[\x00-\x08]", re.I | re.M)
# v(a), v(a,b) and i(name); vm, vdb and the like are parts of the same signal.
_SIGNAL = re.compile(
    r"(?<![\w.])([vi])(?:m|p|r|i|db)?\s*\(\s*([^\s,()]+)\s*(?:,?\s*([^\s,()]+)\s*)?\)"
)
_PART = re.compile(r"\b(?:db|mag|ph|cph|phase|real|imag|abs)\(\s*(\w+\([^()]*\))\s*\)")
_LIMITS = re.compile(r"(?<=\))\s*\(\s*[-+.\d][^()]*\)")  # of a plot
_ANALYSES = [[name] for name in ("ac", "dc", "tran", "op", "noise", "disto")]


def is_netlist(location: str | os.PathLike[str]) -> bool:
    """Text with a card, and no row of numbers below its title."""
    if not isinstance(location, str | os.PathLike) or not os.path.isfile(location):
        return False
    with suppress(InputError), reading(str(location)):
        title, _, rest = continued(decode(Blob.of(Path(location)).start(2**18))).partition("\n")
        rest = re.sub(r"(?ims)^\s*\.end\s*$.*", ".end", rest)
        return bool(_CARD.search(rest)) and not _NOT_A_CARD.search(rest) and "\0" not in title
    return False


def read(path: Path, ports: Ports) -> System:
    collecting = gc.isenabled()
    gc.disable()  # it would walk through millions of lists again and again
    try:
        return _system(path, ports)
    finally:
        if collecting:
            gc.enable()


def _system(path: Path, ports: Ports) -> System:
    circuit = Circuit(Deck(path))
    equations = Equations(circuit)
    if not equations.nodes:
        raise InputError(f"{path} holds no element, or several subcircuits and no instance of one.")
    E, A = equations.matrices()
    if pins := ports.ports or (not ports and not circuit.printed and circuit.pins):
        pins = [pin for pin in pins if ports.ports or pin not in GROUND]
        if not ports.ports and (unused := set(pins).difference(equations.nodes)):
            warn(f"No element of {path} touches {', '.join(sorted(unused))}, which gets no port.")
            if not (pins := [pin for pin in pins if pin not in unused]):
                raise InputError(f"{path} has no pin that an element touches. Give --ports.")
        C, names = _outputs(equations, [pin if "(" in pin else f"v({pin})" for pin in pins])
        if any(name[0] != "v" for name in names):
            raise InputError("A port is a node, or two nodes as v(a,b), and no current.")
        return System(
            A, C.T, C, E=E, input_names=["i" + name[1:] for name in names], output_names=names
        )
    signals = ports.outputs or [x for card in circuit.printed for x in _printed(card, circuit.deck)]
    if not circuit.sources or not signals:
        lack = (
            "no .print card with a signal. Name the outputs, as --outputs 'v(n1)'"
            if circuit.sources
            else "no source"
        )
        raise InputError(
            f"{path} has {lack}. --ports drives nodes with currents, and reads their voltages."
        )
    (B, inputs), (C, outputs) = _inputs(equations, ports.inputs), _outputs(equations, signals)
    return System(A, B, C, E=E, input_names=inputs, output_names=outputs)


def _printed(card: Card, deck: Deck) -> list[str]:
    """Its signals. Only the first may have a minus sign, which elsewhere makes a difference."""
    line = " ".join(card[1 + (card[1:2] in _ANALYSES) :])
    line, signals = _LIMITS.sub(" ", re.sub(r"([^\s()+*/-]+)#branch", r"i(\1)", line)), list[str]()
    line = _PART.sub(r"\1", line)
    for word in re.findall(r"-?\w+\s*\([^()]*\)(?![^\s,])|[^\s,]+", line):
        is_signal = _SIGNAL.fullmatch(word if signals else word.removeprefix("-"))
        if not (is_signal or re.fullmatch(r"\w[\w.:#\[\]<>]*", word)):
            raise deck.error(
                card, "expressions are not read. Use v(a,b), an E source or --outputs."
            )
        signals += [] if word in ("time", "frequency") else [word]
    return signals


def _inputs(equations: Equations, patterns: list[str] | None) -> tuple[Sparse, list[str]]:
    """A source that is no input is zero: a short or an open circuit."""
    circuit = equations.circuit
    places = {id(card): k for k, card in enumerate(circuit.elements["v"] + circuit.elements["i"])}
    names = [card[0] for card in circuit.sources]
    chosen = matching(patterns, names, "source") if patterns else range(len(names))
    injected = equations.incidence("i") @ sp.diags_array(equations.values("i"))
    B = -sp.hstack([equations.currents("v"), injected], format="csc")
    return B[:, [places[id(circuit.sources[k])] for k in chosen]], [names[k] for k in chosen]


def _outputs(equations: Equations, signals: list[str]) -> tuple[Sparse, list[str]]:
    nodes, found = equations.nodes, dict[str, tuple[int, int, float]]()
    wanted = {word for signal in signals for word in re.split(r"[\s(),]", signal.lower())}
    hits = compress(range(len(nodes)), map(wanted.__contains__, nodes))
    known = {nodes[k]: k for k in hits} | dict.fromkeys(GROUND, -1)

    elements = equations.circuit.elements
    cards = [card for kind in "rvlehs" for card in elements[kind]]
    node_index = cache(lambda: NameIndex(nodes, "node"))
    element_index = cache(lambda: NameIndex([c[0] for c in cards], "V, L, R, E or H element"))

    def places(name: str) -> list[int]:
        return [known[name]] if name in known else node_index().find(name)

    for signal in map(str.lower, signals):
        sign, mark = (-1.0, "-") if re.match(r"-\w+\(", signal) else (1.0, "")
        signal = signal.removeprefix(mark)
        if not (match := _SIGNAL.fullmatch(signal if "(" in signal else f"v({signal})")):
            raise InputError(f"{signal!r} is not v(node), v(node,node) or i(element).")
        if match[1] == "v":
            minus = places(match[3])[0] if match[3] else -1
            for k in places(match[2]):
                name = ",".join(nodes[j] if j >= 0 else "0" for j in (k, minus)[: 1 + (minus >= 0)])
                found[f"{mark}v({name})"] = k, minus, sign
            continue
        for k in element_index().find(match[2]):
            if k < len(elements["r"]):
                gain = sign * equations.conductances[k]
                found[f"{mark}i({cards[k][0]})"] = *equations.ends("r", k), gain
            elif (row := equations.branch(cards[k][0])) is not None:
                found[f"{mark}i({cards[k][0]})"] = row, -1, sign
            else:
                raise InputError(f"The netlist has two elements named {cards[k][0]}.")
    plus, minus_, gains = map(np.array, zip(*found.values(), strict=True))
    return sp.csr_array(sp.diags_array(gains) @ equations.between(plus, minus_).T), list(found)
