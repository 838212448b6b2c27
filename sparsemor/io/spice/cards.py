"""A netlist as cards, with comments removed, continuations joined and includes read."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, compress, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from sparsemor.errors import InputError, warn
from sparsemor.io import limits
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.formats.text import decode
from sparsemor.io.spice.tokens import PUNCTUATION, Card

MAX_DEPTH, MAX_FILES = 16, 1000  # of includes
MAX_ELEMENTS = 20_000_000  # that includes and subcircuits expand to
# Measured: the memory that the words of a line take.
_BYTES_PER_LINE, _BYTES_PER_CHARACTER = 64, 8

# $n_1 and $g_vdd are nodes, as PSpice and LTspice write them.
_INLINE_COMMENT = re.compile(r"(?:;|//|\$(?<![^\s,]\$)(?![nNgG]_\w)).*")
_LOST_CONTINUATION = re.compile(r"^[ \t]*;.*\n(?:[ \t]*(?:[*$].*)?\n)*+[ \t]*\+", re.M)
_ELEMENT = re.compile(r"[rlck]\S* \S+ \S+ [-+.]?\d[\w.+-]*|[vi]\S* \S+ \S+ (?:dc|ac)\b.*")
_DEFINING = r"\.(?:subckt|inc|incl|include|lib|params?|global|control)\b"
# After .end, a line of any other form is a remark.
_OF_A_CIRCUIT = re.compile(
    rf"{_DEFINING}|x\S* \S+ \S|[vi]\S* \S+ \S+ (?:dc|ac)\b|"
    r"(?:[rlckvi]\S*|[fh]\S* \S+(?= \S+ v)|[eg]\S* \S+ \S+) \S+ \S+ (?:\w+ ?= ?)?[-+.]?[\d{']"
)
_ARGUMENT = r"""(?:"([^"]+)"|'([^']+)'|([^\s;]+))"""
_INCLUDE = re.compile(rf"\s*\S+\s+{_ARGUMENT}(?:\s+(?!\$|//){_ARGUMENT})?\s*(?:(?:;|\$|//).*)?")
_OTHER_BYTES = bytes(set(range(256)) - set(f"{PUNCTUATION}\n".encode()))

#: A file, and the section of it that is being read.
Place = tuple[Path, str | None]


def continued(text: str) -> str:
    """The text with a + on each line that follows one that ends in two backslashes."""
    return re.sub(r"\\\\[ \t]*\n", "\n+", text) if "\\\\" in text else text


@dataclass
class _File:
    path: Path
    rows: list[Card]  # one for each line
    cards: list[Card]
    dots: list[int]  # the positions of the cards that start with a dot
    #: The lines that name other files, as they were written, by the id of their cards.
    written: dict[int, str]


class Deck:
    """`cards` holds all that counts, in order. A .control block is never run."""

    def __init__(self, path: Path) -> None:
        self.cards: list[Card] = []
        self.commands: list[int] = []  # the positions of the cards that start with a dot
        self.controls: list[Card] = []  # the lines of .control blocks
        #: The ids of the cards that hold punctuation. The words of any other are its tokens.
        self.punctuated: set[int] = set()
        #: For a card that was brought to its plain form, by its id: the card it came from.
        self.origins: dict[int, Card] = {}
        self._files: dict[Path, _File] = {}
        self._includes = 0
        self._read(path, None, ())

    def error(self, card: Card, cause: str) -> InputError:
        card = self.origins.get(id(card), card)
        path, line = next(
            (file.path, k)
            for file in self._files.values()
            for k, row in enumerate(file.rows, 1)
            if row is card
        )
        return InputError(f"Cannot read {path}: line {line} ({' '.join(card)[:60]!r}): {cause}")

    def _split(self, path: Path, has_title: bool) -> _File:
        """A file is split once, however often it is included."""
        if file := self._files.get(path.resolve()):
            return file
        with reading(str(path)):
            written = text = continued(decode(Blob.of(path).read()))
        size = _BYTES_PER_LINE * text.count("\n") + _BYTES_PER_CHARACTER * len(text)
        limits.check_bytes(size, f"The cards of {path}")
        if ";" in text or "$" in text or "//" in text:
            text = _INLINE_COMMENT.sub("", text)
        rows = list(map(str.split, text.lower().split("\n")))
        self._files[path.resolve()] = file = _File(path, rows, [], [], {})
        self.punctuated.update(map(id, map(rows.__getitem__, _punctuated_lines(text))))
        if "#" in text:  # ngspice runs these comments as commands
            self.controls += [row for row in rows if row and row[0].startswith("*#")]
        start = has_title and _is_title(rows[0], path)
        file.cards = list(filter(None, islice(rows, start, None)))
        if "*" in (heads := _heads(file.cards)):
            file.cards = list(compress(file.cards, map("*".__ne__, heads)))
            heads = heads.replace("*", "")
        if "+" in heads:
            if ";" in written and (match := _LOST_CONTINUATION.search(written)):
                raise self.error(
                    rows[written.count("\n", 0, match.end())],
                    "simulators differ on a continuation after a line that starts with a "
                    "semicolon. Start that comment with a *.",
                )
            file.cards = self._joined(file.cards)
            heads = _heads(file.cards)
        file.dots = [match.start() for match in re.finditer(r"\.", heads)]
        if any(file.cards[k][0].startswith((".inc", ".lib")) for k in file.dots):
            lines = zip(rows, written.split("\n"), strict=True)
            file.written = {id(row): line for row, line in lines if row and row[0][0] == "."}
        return file

    def _joined(self, cards: list[Card]) -> list[Card]:
        joined: list[Card] = []
        for card in cards:
            if card[0][0] != "+":
                joined.append(card)
            elif joined:
                joined[-1] += filter(None, [card[0][1:], *card[1:]])
                if id(card) in self.punctuated:
                    self.punctuated.add(id(joined[-1]))
            else:
                raise self.error(card, "it continues the title.")
        return joined

    def _read(self, path: Path, section: str | None, above: tuple[Place, ...]) -> None:
        file = self._split(path, has_title=not above)
        cards, dots = file.cards, iter(file.dots)

        def after(wanted: str, name: str | None = None) -> int:
            """Passes over the cards up to this one."""
            for k in dots:
                if cards[k][0] == wanted and (name is None or _section(cards[k]) == name):
                    return k + 1
            raise InputError(
                f"Cannot read {path}: it has no {f'section {name}' if name else wanted}."
            )

        start = after(".lib", section) if section else 0
        for k in dots:
            self.cards += cards[start:k]
            start, card = k + 1, cards[k]
            if card[0] == ".control":
                start = after(".endc")
                self.controls += cards[k + 1 : start - 1]
            elif card[0] == ".aliases":  # PSpice's names for the schematic
                start = after(".endaliases")
            elif card[0] == ".lib" and not re.search(r"[./]", _section(card) or "."):
                start = after(".endl")
            elif card[0] in (".include", ".inc", ".incl", ".lib"):
                self._include(card, file, (*above, (path.resolve(), section)))
            elif card[0] == ".endl" and section:
                return
            elif card[0] == ".end" and not above:
                self._check_nothing_follows(cards[start:])
                return
            elif card[0] != ".end":
                self.commands.append(len(self.cards))
                self.cards.append(card)
        if section:
            raise InputError(f"Cannot read {path}: its section {section} has no .endl.")
        self.cards += cards[start:]

    def _check_nothing_follows(self, cards: list[Card]) -> None:
        """A remark that reads like an element is none unless both its nodes occur elsewhere."""
        cards = [c for c in cards if c[0] != ".control" and _OF_A_CIRCUIT.match(" ".join(c))]
        words = Counter(chain(["0", "gnd"], *self.cards, *map(set, cards)) if cards else ())
        for card in cards:
            if card[0][0] == "." or all(words[node] > 1 for node in card[1:3]):
                raise self.error(card, "simulators differ on whether a card after .end counts.")

    def _include(self, card: Card, file: _File, above: tuple[Place, ...]) -> None:
        match = _INCLUDE.fullmatch(file.written[id(card)])
        words = [word for word in match.groups() if word] if match else []
        if not 1 <= len(words) <= 1 + (card[0] == ".lib") or (len(words) == 1 and _runs_on(card)):
            raise self.error(card, "it must name one file, and .lib a section, on one line.")
        path, section = file.path.parent / words[0], words[1].lower() if words[1:] else None
        if not path.is_file():
            raise self.error(card, f"there is no file {path}.")
        if (path.resolve(), section) in above:
            raise self.error(card, "the file includes itself.")
        self._includes += 1
        if len(above) > MAX_DEPTH or self._includes > MAX_FILES:
            raise self.error(card, f"includes may nest {MAX_DEPTH} deep, and number {MAX_FILES:,}.")
        self._read(path, section, above)
        if len(self.cards) > MAX_ELEMENTS:
            raise self.error(card, f"the includes expand to more than {MAX_ELEMENTS:,} elements.")


def _punctuated_lines(text: str) -> list[int]:
    marks = np.frombuffer(text.encode(errors="replace").translate(None, _OTHER_BYTES), np.uint8)
    is_break = marks == ord("\n")
    lines = np.cumsum(is_break)[~is_break]
    return list(lines[np.diff(lines, prepend=-1) > 0].tolist())


def _heads(cards: list[Card]) -> str:
    return "".join(map(itemgetter(0), map(itemgetter(0), cards)))


def _section(card: Card) -> str | None:
    return card[1].strip("'\"") if len(card) == 2 else None


def _runs_on(card: Card) -> bool:
    """Whether a continuation has added words to a card that names a file."""
    return len(card) > 2 and card[1][0] not in "'\""


def _is_title(first: Card, path: Path) -> bool:
    """SPICE takes any first line as the title. A library may start with a definition."""
    if _ELEMENT.fullmatch(line := " ".join(first)):
        warn(f"The first line of {path}, {line!r}, is its title, as in SPICE, and no element.")
    return not re.match(_DEFINING, line)
