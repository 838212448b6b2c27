"""A netlist as cards: lists of lower-case words, with includes read and continuations joined."""

import re
from pathlib import Path

from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.formats.text import decode

Card = list[str]

MAX_DEPTH, MAX_FILES = 16, 1000  # of includes
_INLINE_COMMENT = re.compile(r";.*|(?<!\S)(?:\$(?!\S)|//).*")
_ELEMENT = re.compile(
    r"[rlck]\S*\s+\S+\s+\S+\s+[-+.]?\d[\w.+-]*\s*|[vi]\S*\s+\S+\s+\S+\s+(?:dc|ac)\b.*"
)
_PATH = re.compile(r"""\s*\S+\s+(?:"([^"]*)"|'([^']*)'|(\S+))\s*(\S*)""")
_WORDS = re.compile(r"\{[^{}]*\}|'[^']*'|=|[^\s=(),]+")


def words(card: Card) -> Card:
    """The card split at brackets and commas too, with = and each expression as one word."""
    return _WORDS.findall(" ".join(card))


def continued(text: str) -> str:
    """With a + on each line that follows one that ends in two backslashes."""
    return re.sub(r"\\\\[ \t]*\n", "\n+", text) if "\\\\" in text else text


class Deck:
    """`cards` holds all that counts, in order. A .control block is passed over, and never run."""

    def __init__(self, path: Path) -> None:
        self.cards: list[Card] = []
        self.commands: list[int] = []  # the positions of the cards that start with a dot
        self._files: list[tuple[Path, list[Card]]] = []
        #: For a card that was copied out of a subcircuit, by its id: the card it came from.
        self.origins: dict[int, Card] = {}
        self._read(path, None, ())

    def error(self, card: Card, cause: str) -> InputError:
        card = self.origins.get(id(card), card)
        path, line = next(
            (p, k) for p, rows in self._files for k, row in enumerate(rows, 1) if row is card
        )
        return InputError(f"Cannot read {path}: line {line} ({' '.join(card)[:60]!r}): {cause}")

    def _read(
        self, path: Path, section: str | None, above: tuple[tuple[Path, str | None], ...]
    ) -> None:
        with reading(str(path)):
            text = continued(decode(Blob.of(path).read()))
        if ";" in text or "$" in text or "//" in text:
            text = _INLINE_COMMENT.sub("", text)
        rows = list(map(str.split, text.lower().split("\n")))
        self._files.append((path, rows))
        cards = [
            row
            for row in rows[not above and _has_title(rows[0], path) :]
            if row and row[0][0] != "*"
        ]
        if "+" in (heads := _heads(cards)):
            heads = _heads(cards := self._joined(cards))
        dots = [match.start() for match in re.finditer(r"\.", heads)]
        start, closer = 0, ".lib" if section else None  # cards are passed over up to the closer
        for k in [*dots, len(cards)]:
            card = cards[k] if k < len(cards) else [".end"]
            if closer is None:
                self.cards += cards[start:k]
            start = k + 1
            if closer is not None:
                if k == len(cards):
                    wanted = f"section {section}" if closer == ".lib" else closer
                    raise InputError(f"Cannot read {path}: it has no {wanted}.")
                closer = (
                    None if card == [".lib", section] or card[0] == closer != ".lib" else closer
                )
            elif card[0] == ".control" or (
                card[0] == ".lib" and len(card) == 2 and not re.search(r"[./]", card[1])
            ):
                closer = ".endc" if card[0] == ".control" else ".endl"
            elif card[0] in (".include", ".inc", ".incl", ".lib"):
                line = text.split("\n")[next(n for n, row in enumerate(rows) if row is card)]
                self._include(card, line, (*above, (path.resolve(), section)), path.parent)
            elif card[0] in (".end", ".endl"):
                return
            else:
                self.commands.append(len(self.cards))
                self.cards.append(card)

    def _joined(self, cards: list[Card]) -> list[Card]:
        joined: list[Card] = []
        for card in cards:
            if card[0][0] != "+":
                joined.append(card)
            elif joined:
                joined[-1] += filter(None, [card[0][1:], *card[1:]])
            else:
                raise self.error(card, "it continues the title.")
        return joined

    def _include(
        self, card: Card, line: str, above: tuple[tuple[Path, str | None], ...], folder: Path
    ) -> None:
        if not (match := _PATH.match(line)):
            raise self.error(card, "it names no file.")
        name = match[1] or match[2] or match[3] or ""
        path, section = folder / name, (card[0] == ".lib" and match[4].lower()) or None
        if not path.is_file():
            raise self.error(card, f"there is no file {path}.")
        if (path.resolve(), section) in above:
            raise self.error(card, "the file includes itself.")
        if len(above) > MAX_DEPTH or len(self._files) > MAX_FILES:
            raise self.error(card, f"includes may nest {MAX_DEPTH} deep, and number {MAX_FILES:,}.")
        self._read(path, section, above)


def _heads(cards: list[Card]) -> str:
    return "".join([card[0][0] for card in cards])


def _has_title(first: Card, path: Path) -> bool:
    """SPICE takes any first line as the title. A library may start with a dot card."""
    if _ELEMENT.fullmatch(line := " ".join(first)):
        warn(f"The first line of {path}, {line!r}, is its title, as in SPICE, and no element.")
    return not line.startswith(".")
