"""Flattens a deck: parameters are worked out, and each subcircuit is copied into its instances."""

import re
from collections import ChainMap, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from sparsemor.io import limits
from sparsemor.io.spice.cards import MAX_ELEMENTS, Deck
from sparsemor.io.spice.elements import (
    PLAIN_WAVEFORM,
    SHAPES,
    Values,
    element,
    positive_copies,
)
from sparsemor.io.spice.parameters import AssignmentError, Interface, evaluated, instance_card
from sparsemor.io.spice.scopes import GROUND, MAX_NESTING, Definitions, Scope
from sparsemor.io.spice.tokens import WORD, Card, CardError

# Measured: the memory for an element, and for each character of the instances' names before it.
_BYTES_PER_ELEMENT, _BYTES_PER_CHARACTER = 800, 3
_PLAIN_LENGTHS = {kind: 2 + sum(shape) for kind, shape in SHAPES.items() if kind not in "vi"}
_SEPARATORS = frozenset("(),")
_PLAIN_SOURCE = re.compile(rf"{WORD} {WORD} {WORD} {PLAIN_WAVEFORM}")


class _Size(NamedTuple):
    """What a scope expands to."""

    elements: int
    levels: int
    characters: int

    def check_memory(self) -> None:
        size = _BYTES_PER_ELEMENT * self.elements + _BYTES_PER_CHARACTER * self.characters
        limits.check_bytes(size, f"A netlist of {self.elements:,} elements")


@dataclass(slots=True)
class _Instance:
    scope: Scope
    prefix: str
    nodes: dict[str, str]  # for each pin, the node of the flat circuit
    parameters: ChainMap[str, float]
    copies: float = 1.0


class Circuit:
    """`elements` holds the plain cards of each kind: name, nodes and references, and a number.

    A name within an instance is x1.x2.name. A file with subcircuits alone stands for the one that
    no other uses, and that has the `pins`.
    """

    def __init__(self, deck: Deck) -> None:
        self.deck, self.pins = deck, list[str]()
        self.elements: dict[str, list[Card]] = defaultdict(list)
        self.sources: list[Card] = []  # V and I, in the order of the netlist
        self._definitions = Definitions(deck)
        self.printed = self._definitions.printed
        self._card: Card = []  # the one that an error is about
        self._sizes: dict[Scope, _Size] = {}
        # By the id of a card, since a subcircuit's cards are parsed once for all its instances.
        self._calls: dict[int, Interface] = {}
        self._parsed: dict[int, tuple[list[str], Values]] = {}
        self._coupled: dict[Scope, set[str]] = {}
        try:
            self._flatten(self._definitions.top)
        except AssignmentError as failure:
            raise deck.error(failure.card, str(failure)) from None
        except CardError as failure:
            raise deck.error(self._card, str(failure)) from None

    def _flatten(self, top: Scope) -> None:
        parameters = evaluated(top.declared, {}, ChainMap())
        if not top.cards and (only := self._only_subcircuit(top)):
            top, parameters, self.pins = only, evaluated(only.declared, {}, parameters), only.pins
        _Size(len(top.cards), 0, 0).check_memory()
        if self._definitions.top.inner:
            self._size(top, 0).check_memory()
        self._expand_top(_Instance(top, "", {}, parameters))

    def _call(self, card: Card) -> Interface:
        self._card = card
        if (call := self._calls.get(id(card))) is None:
            call = self._calls[id(card)] = instance_card(card, id(card) in self.deck.punctuated)
        return call

    def _only_subcircuit(self, top: Scope) -> Scope | None:
        calls = (card for scope in top.inner.values() for card in scope.cards if card[0][0] == "x")
        unused = top.inner.keys() - {self._call(card).name for card in calls}
        return top.inner[unused.pop()] if len(unused) == 1 else None

    def _size(self, scope: Scope, depth: int) -> _Size:
        """Counted before anything is copied, so that a few lines cannot fill the memory."""
        size = self._sizes.get(scope)
        if depth + (size.levels if size else 0) > MAX_NESTING:
            raise CardError(f"a subcircuit uses itself, or they nest more than {MAX_NESTING} deep.")
        if size is None:
            elements, levels, characters = len(scope.cards), 0, 0
            for card in [card for card in scope.cards if card[0][0] == "x"]:
                inner = self._size(scope.subcircuit(self._call(card).name), depth + 1)
                elements, levels = elements + inner.elements, max(levels, inner.levels + 1)
                characters += inner.characters + inner.elements * (len(card[0]) + 1)
                if elements > MAX_ELEMENTS:
                    self._card = card
                    raise CardError(
                        f"the subcircuits expand to more than {MAX_ELEMENTS:,} elements."
                    )
            size = self._sizes[scope] = _Size(elements, levels, characters)
        return size

    def _expand_top(self, top: _Instance) -> None:
        """Nearly every card of a large netlist is plain already, and is kept as it is.

        Such a card has no punctuation and just the words that its kind needs. Its last word must
        be a number, which is checked when all are converted.
        """
        punctuated, elements, length = self.deck.punctuated, self.elements, _PLAIN_LENGTHS.get
        for card in top.scope.cards:
            kind = card[0][0]
            if len(card) == length(kind) and card[-1][0].isdigit() and id(card) not in punctuated:
                elements[kind].append(card)
            elif kind in "vi" and _PLAIN_SOURCE.fullmatch(" ".join(card)):
                elements[kind].append(source := [card[0], card[1], card[2], "1"])
                self.sources.append(source)
            else:
                self._expand(card, top)

    def _expand(self, card: Card, within: _Instance) -> None:
        self._card, kind = card, card[0][0]
        if kind == "x":
            instance = self._instance(card, within)
            for inner in instance.scope.cards:
                self._expand(inner, instance)
            return
        if (parsed := self._parsed.get(id(card))) is None:
            parsed = self._element(card, within)
            if within.prefix:
                self._parsed[id(card)] = parsed
        names, values = parsed
        if within.copies != 1 and (kind in "fhk" or "m" in values.options):
            raise CardError(_copies_differ("an F, H or K element, or an m of its own"))
        value = repr(values.evaluated(kind, within.parameters, within.copies))
        if prefix := within.prefix:
            count = SHAPES[kind][0]
            names = self._nodes(names[:count], within) + [prefix + x for x in names[count:]]
        plain = [prefix + card[0], *names, value]
        self.deck.origins[id(plain)] = card
        self.elements[kind].append(plain)
        if kind in "vi":
            self.sources.append(plain)

    def _element(self, card: Card, within: _Instance) -> tuple[list[str], Values]:
        scope, (names, values) = within.scope, element(card, id(card) in self.deck.punctuated)
        stands_alone = not _SEPARATORS.isdisjoint(card[: len(names) + 1])
        if stands_alone and any(name in within.parameters for name in names):
            raise CardError(
                "simulators differ on a node that has a parameter's name, beside a bracket or a "
                "comma that stands alone."
            )
        if "," in card[1][:-1] and values.value.names and not values.value.is_braced:
            raise CardError(
                "simulators differ on a value without braces after nodes that a comma joins."
            )
        if values.options:
            if card[0][0] == "l" and "m" in values.options and card[0] in self._coupled_in(scope):
                raise CardError("simulators differ on m at a coupled inductor. Write its value.")
            if self._definitions.sets_temperature and values.depends_on_temperature:
                raise CardError(
                    "it has a temperature coefficient, and the netlist sets a temperature."
                )
        return names, values

    def _coupled_in(self, scope: Scope) -> set[str]:
        if scope not in self._coupled:
            inductor, coupled = self._card, set[str]()
            for self._card in [card for card in scope.cards if card[0][0] == "k"]:
                coupled.update(element(self._card, is_punctuated=True)[0])
            self._card, self._coupled[scope] = inductor, coupled
        return self._coupled[scope]

    def _nodes(self, names: list[str], within: _Instance) -> list[str]:
        known, globals_ = within.nodes, self._definitions.globals
        return [
            known.get(name) or (name if name in globals_ else within.prefix + name)
            for name in names
        ]

    def _instance(self, card: Card, caller: _Instance) -> _Instance:
        call = self._call(card)
        scope, given, copies = caller.scope.subcircuit(call.name), call.assigned, 1.0
        if caller.copies != 1:
            raise CardError(_copies_differ("an instance"))
        if len(call.nodes) != len(scope.pins):
            raise CardError(
                f"it has {len(call.nodes)} nodes, but the subcircuit has {len(scope.pins)}."
            )
        joined = dict(zip(scope.pins, self._nodes(call.nodes, caller), strict=True))
        for pin in joined.keys() & self._definitions.globals:
            if joined[pin] != pin and not {pin, joined[pin]} <= set(GROUND):
                raise CardError(
                    f"simulators differ on {pin!r}, a global node and a pin. Rename it."
                )
        parameters = evaluated(scope.declared, given, caller.parameters)
        if "m" in given and "m" not in scope.declared:
            copies = positive_copies(parameters["m"])
        return _Instance(scope, f"{caller.prefix}{card[0]}.", joined, parameters, copies)


def _copies_differ(what: str) -> str:
    return f"simulators differ on m at a subcircuit that holds {what}. Write out the copies."
