"""Flattens a deck: parameters are worked out, and each subcircuit is copied into its instances."""

import re
from collections import ChainMap, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from sparsemor.errors import warn
from sparsemor.io import limits
from sparsemor.io.spice.cards import Card, Deck, words
from sparsemor.io.spice.elements import SHAPES, assignments, normalised
from sparsemor.io.spice.values import NoValue, value_of

MAX_NESTING, MAX_ELEMENTS = 64, 20_000_000
_BYTES_PER_ELEMENT = 800
GROUND = ("0", "gnd")
_PRINTING = (".print", ".plot", ".probe")
# Analyses, and settings that a linear model does not depend on.
_IGNORED = re.compile(
    r"\.(?:ac|dc|op|tran|noise|tf|pz|sens|disto|four|meas\w*|opt\w*|width|title|model|ic|nodeset|"
    r"save|func|backanno|temp|endc)"
)
_CHANGES = re.compile(r"\.(?:if|alter|connect|step|data)\b|\.opt.*\b(?:[rcg]shunt|rseries)\b")


@dataclass
class Scope:
    """A subcircuit, or the top level."""

    header: Card
    outer: "Scope | None" = None
    cards: list[Card] = field(default_factory=list)
    assigned: list[Card] = field(default_factory=list)
    inner: dict[str, "Scope"] = field(default_factory=dict)
    size: int | None = None

    @cached_property
    def coupled(self) -> set[str]:
        return {name for card in self.cards if card[0][0] == "k" for name in card[1:3]}


class Circuit:
    """`elements` holds the cards of each kind. A name within an instance is x1.x2.name.

    A file with subcircuits alone stands for the one that no other uses, and that has the `pins`.
    """

    def __init__(self, deck: Deck) -> None:
        self.deck, self.pins = deck, list[str]()
        self.elements: dict[str, list[Card]] = defaultdict(list)
        self.sources: list[Card] = []  # V and I, in the order of the netlist
        self.printed: list[Card] = []
        self._globals, self._card = set(GROUND), [""]
        self._temperatures: list[Card] = []
        try:
            top = self._scopes()
            parameters = self._parameters(top, ChainMap(), {})
            if not top.cards and (only := self._only_subcircuit(top)):
                top, parameters = only, self._parameters(only, parameters, {})
                self.pins = assignments(words(only.header))[0][2:]
            size = self._size(top, 0)
            limits.check_bytes(_BYTES_PER_ELEMENT * size, f"A netlist of {size:,} elements")
            self._expand(top, "", {}, parameters)
        except NoValue as failure:
            raise deck.error(self._card, str(failure)) from None

    def _scopes(self) -> Scope:
        cards = self.deck.cards
        scope, start = Scope([]), 0
        for k in self.deck.commands:
            scope.cards += cards[start:k]
            start, self._card = k + 1, (card := cards[k])
            if card[0] == ".subckt" and len(card) > 1:
                if (name := words(card)[1]) in scope.inner:
                    raise NoValue("a subcircuit of this name is defined already.")
                scope.inner[name] = scope = Scope(card, scope)
            elif card[0] == ".ends" and scope.outer:
                scope = scope.outer
            else:
                self._command(card, scope)
        if scope.outer:
            self._card = scope.header
            raise NoValue("it has no .ends.")
        scope.cards += cards[start:]
        return scope

    def _command(self, card: Card, scope: Scope) -> None:
        if card[0] == ".param":
            scope.assigned.append(card)
        elif card[0] == ".global":
            self._globals.update(card[1:])
        elif card[0] in _PRINTING:
            self.printed.append(card)
        elif _CHANGES.match(line := " ".join(card)):
            raise NoValue("this card changes the circuit, and is not read.")
        elif re.match(r"\.temp|\.opt.*\b(?:temp|tnom)\b", line):
            self._temperatures.append(card)
        elif not _IGNORED.fullmatch(card[0]):
            warn(f"The netlist's card {card[0]} is not known, and is passed over.")

    def _only_subcircuit(self, top: Scope) -> Scope | None:
        calls = (card for scope in top.inner.values() for card in scope.cards if card[0][0] == "x")
        unused = top.inner.keys() - {assignments(words(card))[0][-1] for card in calls}
        return top.inner[unused.pop()] if len(unused) == 1 else None

    def _definition(self, card: Card, scope: Scope | None) -> Scope:
        self._card, name = card, assignments(words(card))[0][-1]
        while scope is not None and name not in scope.inner:
            scope = scope.outer
        if scope is None:
            raise NoValue(f"there is no subcircuit {name!r}.")
        return scope.inner[name]

    def _size(self, scope: Scope, depth: int) -> int:
        """Counted before anything is copied, so that a few lines cannot fill the memory."""
        if depth > MAX_NESTING:
            raise NoValue(f"a subcircuit uses itself, or they nest more than {MAX_NESTING} deep.")
        if scope.size is None:
            size = len(scope.cards)
            cards = scope.cards if scope.inner or scope.outer else []
            for card in [card for card in cards if card[0][0] == "x"]:
                size += self._size(self._definition(card, scope), depth + 1)
                if size > MAX_ELEMENTS:
                    self._card = card
                    raise NoValue(f"the subcircuits expand to more than {MAX_ELEMENTS:,} elements.")
            scope.size = size
        return scope.size

    def _parameters(
        self, scope: Scope, outer: ChainMap[str, float], given: dict[str, float]
    ) -> ChainMap[str, float]:
        """An instance's own come first. The others may refer to each other in any order."""
        known, open_ = outer.new_child(dict(given)), {}
        for card in filter(None, [scope.header, *scope.assigned]):
            self._card, line = card, re.sub(r"\s*=\s*", "=", " ".join(card[1:]))
            for name, text in re.findall(r"(\w+)=(\{[^}]*\}|'[^']*'|.+?(?=[\s,]+\w+=|$))", line):
                open_[name] = card, text
        open_ = {name: item for name, item in open_.items() if name not in given}
        while open_:
            for name, (self._card, text) in list(open_.items()):
                if not (set(re.findall(r"\b[a-z_]\w*", text)) - {name}) & open_.keys():
                    known[name] = value_of(open_.pop(name)[1], known)
                    break
            else:
                raise NoValue("its parameters refer to each other in a circle.")
        return known

    def _instance(
        self, card: Card, inner: Scope, node: Callable[[str], str], parameters: ChainMap[str, float]
    ) -> tuple[dict[str, str], dict[str, float]]:
        """The nodes that an X card joins to the pins, and the parameters that it gives."""
        (parts, options), (own, defaults) = (assignments(words(c)) for c in (card, inner.header))
        if len(parts) != len(own):
            raise NoValue(f"it has {len(parts) - 2} nodes, but the subcircuit has {len(own) - 2}.")
        if "m" in options.keys() - defaults.keys():
            raise NoValue("m is not read on a subcircuit. Write out the copies.")
        joined = dict(zip(own[2:], map(node, parts[1:-1]), strict=True))
        for pin in joined.keys() & self._globals:
            if joined[pin] != pin and not {pin, joined[pin]} <= set(GROUND):
                raise NoValue(f"simulators differ on {pin!r}, a global node and a pin. Rename it.")
        given = {name: value_of(text, parameters) for name, text in options.items()}
        for name, text in options.items():
            for other in set(re.findall(r"\b[a-z_]\w*", text)) & given.keys() - {name}:
                if given[other] != parameters.get(other):
                    raise NoValue(f"simulators differ on whose {other!r} is meant in {name}.")
        return joined, given

    def _expand(
        self, scope: Scope, prefix: str, pins: dict[str, str], parameters: ChainMap[str, float]
    ) -> None:
        def node(name: str) -> str:
            return pins.get(name) or (name if name in self._globals else prefix + name)

        for card in scope.cards:
            kind = card[0][0]
            # Nearly every card of a large netlist is of this form, whose value is read later.
            if not prefix and len(card) == 4 and kind in "rcl" and card[3][0].isdigit():
                self.elements[kind].append(card)
                continue
            self._card = card
            if kind == "x":
                inner = self._definition(card, scope)
                joined, given = self._instance(card, inner, node, parameters)
                values = self._parameters(inner, parameters, given)
                self._expand(inner, f"{prefix}{card[0]}.", joined, values)
                continue
            if kind == "l" and re.search(r"\bm\s*=", " ".join(card)) and card[0] in scope.coupled:
                raise NoValue("simulators differ on m at a coupled inductor. Write out its value.")
            if self._temperatures and re.search(r"\btc[12]?\s*=", " ".join(card)):
                raise NoValue(
                    "it has a temperature coefficient, and the netlist sets a temperature."
                )
            flat = normalised(card, parameters)
            if prefix:
                nodes, others = SHAPES[kind]
                named = [prefix + name for name in flat[1 + nodes : 1 + nodes + others]]
                flat = [
                    prefix + flat[0],
                    *map(node, flat[1 : 1 + nodes]),
                    *named,
                    *flat[1 + nodes + others :],
                ]
            self.deck.origins[id(flat)] = card
            self.elements[kind].append(flat)
            if kind in "vi":
                self.sources.append(flat)
