"""The tokens of a SPEF file, each with its line."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from sparsemor.errors import InputError
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.formats.text import decode

_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?\*/|/\*|"(?:[^"\\\n]|\\.)*"|(?:\\.|/(?![/*])|[^\s/"])+|"', re.S
)
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.A)
_KEYWORD = re.compile(r"\*[A-Za-z_]+")
_START = re.compile(r"(?:\s|//[^\n]*\n|/\*(?:[^*]|\*(?!/))*\*/)*+\*SPEF\b")


def is_spef(location: str | os.PathLike[str]) -> bool:
    if not isinstance(location, str | os.PathLike) or not os.path.isfile(location):
        return False
    with suppress(InputError), reading(str(location)):
        return bool(_START.match(decode(Blob.of(Path(location)).start(2**16))))
    return False


class Words:
    """The tokens in order. Line ends mean nothing in this format. The last token is empty."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(str(path)):
            self._text = decode(Blob.of(path).read())
        self._matches = _TOKEN.finditer(self._text)
        self.next, self._start, self._taken = "", 0, 0
        self.take()

    def take(self) -> str:
        word, self._taken, self.next = self.next, self._start, ""
        for match in self._matches:
            self._start = match.start()
            if match[0] in ("/*", '"'):
                raise self.error("a comment or a string is not closed.", at_next=True)
            if not match[0].startswith(("//", "/*")):
                self.next = match[0]
                break
        return word

    def skip(self, *keywords: str) -> bool:
        """Takes the next token if it is one of these."""
        return self.next in keywords and bool(self.take())

    @property
    def at_keyword(self) -> bool:
        """Whether a list ends here. A star before digits is a mapped name, and no keyword."""
        return not self.next or bool(_KEYWORD.fullmatch(self.next))

    @property
    def at_value(self) -> bool:
        return all(map(_NUMBER.fullmatch, self.next.split(":")))

    def value(self, what: str) -> float:
        """A number, or the typical one of a triplet best:typical:worst."""
        is_value, parts = self.at_value, self.take().split(":")
        if (
            not is_value
            or len(parts) not in (1, 3)
            or not math.isfinite(float(parts[len(parts) // 2]))
        ):
            raise self.error(f"{':'.join(parts)!r} stands where {what} is due.")
        return float(parts[len(parts) // 2])

    def one_of(self, what: str, *choices: str) -> str:
        if (word := self.take()).upper() not in choices:
            raise self.error(f"{what} must be one of {' '.join(choices)}, but it is {word!r}.")
        return word.upper()

    def error(self, cause: str, at_next: bool = False) -> InputError:
        line = self._text.count("\n", 0, self._start if at_next else self._taken) + 1
        return InputError(f"{self.path}, line {line}: {cause}")
