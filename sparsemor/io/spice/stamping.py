"""Modified nodal analysis. The states are the node voltages, then the currents of the branches.

A current flows from an element's first node through it to the second. The signs make E symmetric
and A + Aᵀ ≤ 0 for a passive circuit.
"""

from itertools import chain
from operator import itemgetter

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor.io.spice.hierarchy import Circuit
from sparsemor.io.spice.scopes import GROUND
from sparsemor.io.spice.tokens import Card, CardError
from sparsemor.io.spice.values import number, plain_values

_WITH_BRANCH = "lvehs"  # s stands for a resistor of zero ohms


class Equations:
    """`nodes` lists the names of all but the ground."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, cards = circuit, circuit.elements
        resistances = self.values("r")
        if not resistances.all():
            cards["s"] = [cards["r"][k] for k in np.flatnonzero(resistances == 0)]
            cards["r"] = [cards["r"][k] for k in np.flatnonzero(resistances)]
        self.conductances = 1 / resistances[resistances != 0]
        self._number_nodes()
        self._first, self._branches = {}, dict[str, int | None]()
        start = len(self.nodes)
        for kind in _WITH_BRANCH:
            self._first[kind], start = start, start + len(cards[kind])
            for row, card in enumerate(cards[kind], self._first[kind]):
                self._branches[card[0]] = None if card[0] in self._branches else row
        self.size = start

    def _number_nodes(self) -> None:
        cards = self.circuit.elements
        columns = [(kind, k) for kind in "rclvieghfs" for k in range(1, 5 if kind in "eg" else 3)]
        ends = list(chain.from_iterable(map(itemgetter(k), cards[kind]) for kind, k in columns))
        # One pass gives each word the position of its first use.
        first = dict.fromkeys(GROUND, -1)
        uses = np.fromiter(map(first.setdefault, ends, range(len(ends))), np.int64, len(ends))
        is_new = uses == np.arange(len(ends))
        numbers = np.where(uses < 0, -1, np.cumsum(is_new)[uses] - 1)
        self.nodes = list(first)[len(GROUND) :]
        cuts = np.cumsum([len(cards[kind]) for kind, _ in columns])[:-1]
        self._ends = dict(zip(columns, np.split(numbers, cuts), strict=True))

    def values(self, kind: str) -> Array:
        cards = self.circuit.elements[kind]
        texts = list(map(itemgetter(-1), cards))
        if (values := plain_values(texts)) is not None:
            return values
        known = {}
        for text in dict.fromkeys(texts):
            try:
                known[text] = number(text, is_capacitance=kind == "c")
            except CardError as failure:
                raise self.circuit.deck.error(cards[texts.index(text)], str(failure)) from None
        return np.fromiter(map(known.__getitem__, texts), float, len(texts))

    def between(self, plus: Array, minus: Array) -> Sparse:
        """A column for each pair, with 1 and −1; a state of −1 is the ground."""
        rows, count = np.column_stack([plus, minus]).ravel(), len(plus)
        signs = np.tile([1.0, -1.0], count) * (rows >= 0)
        parts = signs, rows.clip(0), 2 * np.arange(count + 1)
        return sp.csc_array(parts, shape=(self.size, count))

    def incidence(self, kind: str, first: int = 1) -> Sparse:
        return self.between(self._ends[kind, first], self._ends[kind, first + 1])

    def ends(self, kind: str, k: int) -> tuple[int, int]:
        return int(self._ends[kind, 1][k]), int(self._ends[kind, 2][k])

    def currents(self, kind: str) -> Sparse:
        rows = self._first[kind] + np.arange(len(self.circuit.elements[kind]))
        return self.between(rows, np.full(len(rows), -1))

    def branch(self, name: str) -> int | None:
        """The state that is this element's current, if exactly one element has that name."""
        return self._branches.get(name)

    def _referred(self, kind: str, place: int, kinds: str) -> Array:
        def row(card: Card) -> int:
            found = self.branch(card[place])
            if found is None or card[place].rpartition(".")[2][:1] not in kinds:
                wanted = "inductor" if kinds == "l" else "voltage source"
                raise self.circuit.deck.error(card, f"{card[place]!r} must name one {wanted}.")
            return found

        return np.array([row(card) for card in self.circuit.elements[kind]], dtype=np.int64)

    def matrices(self) -> tuple[Sparse, Sparse]:
        """E and A."""

        def stamp(left: Sparse, values: Array, right: Sparse) -> Sparse:
            return sp.csr_array(left @ sp.diags_array(values)) @ right.T

        def units(rows: Array) -> Sparse:
            return self.between(rows, np.full(len(rows), -1))

        capacitors, resistors, coils = self.incidence("c"), self.incidence("r"), self.currents("l")
        E = stamp(capacitors, self.values("c"), capacitors) + stamp(coils, self.values("l"), coils)
        A = stamp(resistors, -self.conductances, resistors)
        for kind in filter(self.circuit.elements.get, _WITH_BRANCH):
            flows = sp.csr_array(self.incidence(kind) @ self.currents(kind).T)
            A = A + flows.T - flows
        if self.circuit.elements["k"]:
            one, other, own = self._referred("k", 1, "l"), self._referred("k", 2, "l"), E.diagonal()
            for k in np.flatnonzero(
                (np.abs(self.values("k")) > 1) | (own[one] * own[other] < 0) | (one == other)
            )[:1]:
                raise self.circuit.deck.error(
                    self.circuit.elements["k"][k],
                    "a coupling joins two inductors of one sign, and is at most 1.",
                )
            mutual = stamp(
                units(one), self.values("k") * np.sqrt(own[one] * own[other]), units(other)
            )
            E = E + mutual + mutual.T
        for kind in filter(self.circuit.elements.get, "egfh"):
            driven = self.currents(kind) if kind in "eh" else self.incidence(kind)
            control = (
                self.incidence(kind, 3) if kind in "eg" else units(self._referred(kind, 3, "veh"))
            )
            A = A - stamp(driven, self.values(kind), control)
        return E, A
