"""From the chosen nets to a system, with currents into the pins and their voltages out."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor.errors import InputError
from sparsemor.io.ports import Ports, matching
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
    inputs = _pins(ports.inputs or ports.ports or ports.outputs, parasitics, owners)
    outputs = _pins(ports.outputs, parasitics, owners) if ports.outputs else inputs
    nets = list({owners[pin].name: owners[pin] for pin in inputs + outputs}.values())
    rows, homes = _numbering(nets, parasitics.delimiter, path)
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
        input_names=[f"i({pin})" for pin in inputs], output_names=[f"v({pin})" for pin in outputs],
    )  # fmt: skip


def _pins(patterns: list[str] | None, parasitics: Parasitics, owners: dict[str, Net]) -> list[str]:
    if patterns is None:
        return list(owners)
    names, pins = [*parasitics.nets, *(pin for pin in owners if pin not in parasitics.nets)], []
    for pattern in (pattern.replace("\\", "") for pattern in patterns):
        is_exact = pattern in parasitics.nets or pattern in owners
        for name in (
            [pattern] if is_exact else [names[k] for k in matching([pattern], names, "net or pin")]
        ):
            pins += parasitics.nets[name].pins if name in parasitics.nets else [name]
    if not pins:
        raise InputError(f"The nets {', '.join(patterns)} have no pins.")
    return list(dict.fromkeys(pins))


def _numbering(
    nets: list[Net], delimiter: str, path: Path
) -> tuple[dict[str, int], dict[str, Net]]:
    """The row and the net of each node. A net with no resistor and no inductor is one node."""
    rows, homes, count = dict[str, int](), dict[str, Net](), 0
    for net in nets:
        branches = net.resistors + net.inductors
        nodes = [*net.pins, *(node for a, b, _ in branches for node in (a, b))]
        nodes += [a for a, b, _ in net.capacitors if b is None]
        nodes += [
            n for e in net.capacitors for n in e[:2] if n and n.rpartition(delimiter)[0] == net.name
        ]
        own = [node for node in dict.fromkeys(nodes) if node is not None]
        for k, node in enumerate(own):
            if homes.setdefault(node, net) is not net:
                raise InputError(
                    f"{path}: the node {node} is in both {homes[node].name} and {net.name}."
                )
            rows[node] = count + (k if branches else 0)
        count += len(own) if branches else 1
    return rows, homes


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
