"""What the input deck of a CalculiX job says about the meaning of its exported matrices.

Only the cards that bear on that are read. CalculiX itself has checked the others.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.io.blobs import reading
from sparsemor.io.formats.text import number

TEMPERATURE = 11  # the number of that degree of freedom in a deck
_MAX_DEPTH = 16  # of includes
_PLANE = re.compile(r"(CAX|CPS|CPE)([3468])R?")
_SHELL = re.compile(r"(?:D?S|M3D)([3468])R?")
_BEAM = re.compile(r"(?:B[23]([12])R?|T[23]D([23]))")
# These cards, and any element that is not expanded, can give a node rows of its own.
_CONNECTING = {
    "EQUATION", "MPC", "RIGIDBODY", "COUPLING", "DISTRIBUTINGCOUPLING", "TIE", "CLOAD", "CFLUX",
}  # fmt: skip

#: A keyword without its blanks, its parameters, and the text of its data lines.
Card = tuple[str, dict[str, str], str]


@dataclass
class Deck:
    """The model, up to the end of the step that writes the matrices."""

    is_axisymmetric: bool = False
    #: For each node of a beam or a shell, the number of solid nodes that it is expanded into.
    expanded: dict[int, int] = field(default_factory=dict)
    plane_nodes: set[int] = field(default_factory=set)
    #: For each node with a *TRANSFORM, the local axes as rows.
    axes: dict[int, Array] = field(default_factory=dict)
    supports: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    has_connections: bool = False
    has_other_elements: bool = False
    #: The initial time increment of a heat transfer step.
    increment: float = 1.0
    _sets: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    _places: dict[int, list[float]] = field(default_factory=dict)
    _node_cards: list[Card] = field(default_factory=list)

    @classmethod
    def of(cls, text: str, included: Callable[[str], str]) -> "Deck":
        """`included` gives the text of a file that the deck names."""
        deck, cards = cls(), list(_cards(_joined(text, included, 0)))
        exports = [k for k, card in enumerate(cards) if card[1].get("SOLVER") == "MATRIXSTORAGE"]
        if not exports:
            raise InputError("it has no step with SOLVER=MATRIXSTORAGE, so it is another job's.")
        ends = (k for k in range(exports[0], len(cards)) if cards[k][0] == "ENDSTEP")
        cards, (name, _, data) = cards[: next(ends, None)], cards[exports[0]]
        if name == "HEATTRANSFER":
            deck.increment = _reals(next(_lines(data), ["1"])[:1])[0] or 1.0
        deck.has_connections = any(card[0] in _CONNECTING for card in cards)
        types = [options.get("TYPE", "") for name, options, _ in cards if name == "ELEMENT"]
        needs_nodes = any(name == "TRANSFORM" for name, _, _ in cards) or any(
            rule.fullmatch(kind) for kind in types for rule in (_PLANE, _SHELL, _BEAM)
        )
        # CalculiX completes the nodes and the sets before it reads a card that uses them.
        for kind in ("NODE", "NSET", "ELEMENT", "TRANSFORM", "BOUNDARY") if needs_nodes else ():
            for _, options, data in (card for card in cards if card[0] == kind):
                getattr(deck, f"_{kind.lower()}")(options, list(_lines(data)))
        deck._node_cards = [] if needs_nodes else [card for card in cards if card[0] == "NODE"]
        return deck

    def places(self) -> dict[int, list[float]]:
        """The coordinates of each node. Most decks parse their *NODE cards only for this."""
        with reading("the nodes of the deck"):
            while self._node_cards:
                self._node({}, list(_lines(self._node_cards.pop(0)[2])))
        return self._places

    def _nodes(self, word: str) -> list[int]:
        if not (word.isdecimal() or word in self._sets):
            raise InputError(f"{word!r} is neither a node nor a set of nodes.")
        return [int(word)] if word.isdecimal() else self._sets[word]

    def _node(self, options: dict[str, str], lines: list[list[str]]) -> None:
        places = {int(line[0]): [*_reals(line[1:4]), 0.0, 0.0, 0.0][:3] for line in lines}
        self._places |= places
        if "NSET" in options:
            self._sets[options["NSET"]] += places

    def _nset(self, options: dict[str, str], lines: list[list[str]]) -> None:
        members = self._sets[options.get("NSET", "")]
        for line in lines:
            if "GENERATE" in options:
                first, last, step = map(int, [*line, "1"][:3])
                members += range(first, min(last, max(self._places, default=0)) + 1, step)
            else:
                members += [node for word in filter(None, line) for node in self._nodes(word)]

    def _element(self, options: dict[str, str], lines: list[list[str]]) -> None:
        kind = options.get("TYPE", "")

        def nodes(count: int) -> Array:
            """One row for each element, which may go on over several lines."""
            numbers, row = [], list[int]()
            for line in lines:
                if len(row := row + [int(word) for word in line if word]) > count:
                    numbers.append(row[1 : count + 1])
                    row = []
            return np.array(numbers, dtype=np.int64)

        if plane := _PLANE.fullmatch(kind):
            self.is_axisymmetric |= plane[1] == "CAX"
            self.plane_nodes.update(nodes(int(plane[2])).ravel().tolist())
            return
        if shell := _SHELL.fullmatch(kind):  # a corner of a quadratic shell has a middle node too
            size = int(shell[1])
            counts = [2] * size if size < 6 else [3] * (size // 2) + [2] * (size // 2)
        elif beam := _BEAM.fullmatch(kind):
            counts = [4, 4] if beam[1] == "1" or beam[2] == "2" else [8, 4, 8]
        else:
            self.has_connections = self.has_other_elements = True
            return
        for own in nodes(len(counts)).tolist():
            self.expanded.update(zip(own, counts, strict=True))

    def _transform(self, options: dict[str, str], lines: list[list[str]]) -> None:
        """Rectangular: x towards a, and b in the x-y plane. Cylindrical: the axis from a to b."""
        a, b = np.reshape([*_reals(lines[0]), *[0.0] * 6][:6], (2, 3))
        for node in self._nodes(options.get("NSET", "")):
            if options.get("TYPE", "R").startswith("C"):
                z, x = _orthonormal(b - a, self._places[node] - a)
                self.axes[node] = np.array([x, np.cross(z, x), z])
            else:
                x, y = _orthonormal(a, b)
                self.axes[node] = np.array([x, y, np.cross(x, y)])

    def _boundary(self, options: dict[str, str], lines: list[list[str]]) -> None:
        if options.get("OP") == "NEW":
            self.supports.clear()
        for word, first, *rest in lines:
            last = rest[0] if rest and rest[0] else first
            for node in self._nodes(word):
                self.supports[node].update(dof or TEMPERATURE for dof in _between(first, last))


def _between(first: str, last: str) -> range:
    return range(int(first), min(int(last), TEMPERATURE) + 1)


def _orthonormal(first: Array, second: Array) -> tuple[Array, Array]:
    """The second is NaN if it has no direction of its own, as for a node on the axis."""
    first = first / np.linalg.norm(first)
    rest = second - (second @ first) * first
    size = np.linalg.norm(rest)
    return first, rest / (size if size > 1e-10 else np.nan)  # CalculiX's own limit


def _joined(text: str, included: Callable[[str], str], depth: int) -> str:
    """The text without its comments, and with the files that it includes."""
    if depth > _MAX_DEPTH:
        raise InputError(f"its includes nest more than {_MAX_DEPTH} deep.")

    def inner(match: re.Match[str]) -> str:
        return _joined(included(match[1].strip().strip('"')), included, depth + 1)

    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    return re.sub(r"(?im)^[ \t]*\*[ \t]*INCLUDE[ \t]*,[ \t]*INPUT[ \t]*=(.*)$", inner, text)


def _cards(text: str) -> Iterator[Card]:
    """CalculiX takes no notice of blanks or of letter case."""
    text = "\n" + text.replace(" ", "").replace("\t", "").upper()
    for card in text.split("\n*")[1:]:
        head, _, data = card.partition("\n")
        name, *options = head.split(",")
        yield name, dict(option.partition("=")[::2] for option in options), data


def _lines(data: str) -> Iterator[list[str]]:
    return (line.rstrip(",").split(",") for line in data.split("\n") if line)


def _reals(words: list[str]) -> list[float]:
    values = [number(word or "0") for word in words]
    if None in values:
        raise InputError(f"{words[values.index(None)]!r} stands where a number should be.")
    return [value or 0.0 for value in values]
