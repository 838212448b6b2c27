"""From the chosen nets to a system, with currents into the pins and their voltages out."""

import math
import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor.errors import InputError
from sparsemor.io.ports import NameIndex, Ports
from sparsemor.io.spef.grammar import Element, Net, Parasitics
from sparsemor.io.spef.words import Words
from sparsemor.system import System

_AGREEMENT = 1e-3  # tuned: extractors round the two listings of a coupling capacitor separately


def read(path: Path, ports: Ports) -> System:
    """A pattern names a pin, or a net and so all its pins. With none, every pin is a port."""
    parasitics = Parasitics(Words(path))
    owners = {pin: net for net in parasitics.nets.values() for pin in net.pins}
    if not owners:
        raise InputError(f"{path} holds no net with a pin.")
    names = _Names(parasitics.nets, owners)
    chosen = ports.inputs or ports.ports or ports.outputs
    inputs = names.pins(chosen, prefers_pins=bool(ports.inputs)) if chosen else list(owners)
    outputs = names.pins(ports.outputs) if ports.outputs else inputs
    nets = list({owners[pin].name: owners[pin] for pin in inputs + outputs}.values())
    rows, homes = _numbering(nets, parasitics, path)
    size = max(rows.values()) + 1

    def incidence(elements: list[Element]) -> tuple[Sparse, np.ndarray]:
        """A node of a net that was not chosen is at ground."""
        ends = np.array([rows.get(node or "", -1) for a, b, _ in elements for node in (a, b)], int)
        signs = np.tile([1.0, -1.0], len(elements)) * (ends >= 0)
        parts = signs, ends.clip(0), 2 * np.arange(len(elements) + 1)
        return sp.csc_array(parts, shape=(size, len(elements))), np.array([e[2] for e in elements])

    resistors = [element for net in nets for element in net.resistors]
    N, capacitances = incidence(_capacitors(nets, homes, path))
    R, resistances = incidence([element for element in resistors if element[2]])
    # A resistance of zero is a branch with no inductance.
    L, inductances = incidence(
        [e for e in resistors if not e[2]] + [e for net in nets for e in net.inductors]
    )
    E = sp.block_diag([N @ sp.diags_array(capacitances) @ N.T, sp.diags_array(inductances)])
    A = sp.block_array([[-R @ sp.diags_array(1 / resistances) @ R.T, -L], [L.T, None]])
    picks = sp.eye_array(A.shape[0], format="csr")
    return System(
        A, picks[[rows[pin] for pin in inputs]].T, picks[[rows[pin] for pin in outputs]], E=E,
        input_names=[f"i({names.shown[pin]})" for pin in inputs],
        output_names=[f"v({names.shown[pin]})" for pin in outputs],
    )  # fmt: skip


class _Names:
    """Nets and pins are shown without their escapes, unless two would then read alike."""

    def __init__(self, nets: dict[str, Net], owners: dict[str, Net]) -> None:
        self._nets, self._owners = nets, owners
        plain = {name: name.replace("\\", "") for name in [*nets, *owners]}
        counts = Counter(plain.values())
        self.shown = {name: name if counts[text] > 1 else text for name, text in plain.items()}
        self._exact = {text: name for name, text in self.shown.items()} | {x: x for x in plain}
        self._all, self._index = list(plain), NameIndex(list(plain.values()), "net or pin")

    def pins(self, patterns: list[str], prefers_pins: bool = False) -> list[str]:
        """A port of the design has the name of its net. Within i() or v(), that is the port."""
        pins = []
        for pattern in patterns:
            is_pin = prefers_pins and pattern in self._exact
            if pattern not in self._exact and (inner := re.fullmatch(r"[iv]\((.+)\)", pattern)):
                pattern, is_pin = inner[1], True
            for name in self._matching(pattern):
                is_net = name in self._nets and not (is_pin and name in self._owners)
                pins += self._nets[name].pins if is_net else [name]
        if not pins:
            raise InputError(f"The nets {', '.join(patterns)} have no pins.")
        return list(dict.fromkeys(pins))

    def _matching(self, pattern: str) -> list[str]:
        plain = pattern.replace("\\", "")
        if name := self._exact.get(pattern) or self._exact.get(plain):
            return [name]
        return [self._all[k] for k in self._index.find(plain)]


def _numbering(
    nets: list[Net], parasitics: Parasitics, path: Path
) -> tuple[dict[str, int], dict[str, Net]]:
    """The row and the net of each node. A net with no resistor and no inductor is one node."""
    rows, homes, count = dict[str, int](), dict[str, Net](), 0
    placed = {node for net in parasitics.nets.values() for node in _nodes(net)}
    for net in nets:
        branches, nodes = net.resistors + net.inductors, _nodes(net)
        known = set(nodes)
        # A node with only coupling capacitors is known by its name. That is net:number, whereas
        # net:letters is a pin of an instance with the name of the net, if the other end is ours.
        for a, b in (pair for x, y, _ in net.capacitors if y for pair in ((x, y), (y, x))):
            owner, _, last = a.rpartition(parasitics.delimiter)
            if owner == net.name and a not in placed and (last.isdecimal() or b not in known):
                nodes.append(a)
        own = list(dict.fromkeys(nodes))
        for k, node in enumerate(own):
            if homes.setdefault(node, net) is not net:
                raise InputError(
                    f"{path}: the node {node} is in both {homes[node].name} and {net.name}."
                )
            rows[node] = count + (k if branches else 0)
        count += len(own) if branches else 1
    return rows, homes


def _nodes(net: Net) -> list[str]:
    """Its pins, the ends of its branches, and the nodes of its capacitors to ground."""
    ends = (node for a, b, _ in net.resistors + net.inductors for node in (a, b) if node)
    return [*net.pins, *ends, *(a for a, b, _ in net.capacitors if b is None)]


def _capacitors(nets: list[Net], homes: dict[str, Net], path: Path) -> list[Element]:
    """A coupling capacitor is listed by each of its two nets, and counts once."""
    elements: list[Element] = []
    listings: dict[tuple[str, str], dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for net in nets:
        if not net.capacitors:  # a lumped net
            elements.append((net.pins[0], None, net.total))
        for a, b, value in net.capacitors:
            if b is None:
                elements.append((a, b, value))
            elif net is homes.get(a) or net is homes.get(b):
                listings[min(a, b), max(a, b)][net.name] += value
            else:
                raise InputError(
                    f"{path}: the capacitor between {a} and {b} touches no node of {net.name}."
                )
    for (a, b), values in listings.items():
        first, *others = values.values()
        if any(not math.isclose(first, other, rel_tol=_AGREEMENT) for other in others):
            raise InputError(
                f"{path}: the nets {' and '.join(values)} give {first:g} F and {others[0]:g} F for "
                f"the capacitor between {a} and {b}."
            )
        elements.append((a, b, first))
    return elements
