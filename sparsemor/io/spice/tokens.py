"""The tokeniser, from which the rules of the grammar take the tokens of a card one by one.

What makes a token depends on its place: `a-b` is one node, or three tokens of an expression. So
each rule names the kind of token that it expects, and `Tokens.finish` refuses whatever is left.
"""

import re

#: The words of a line and of its continuations, in lower case and without comments.
Card = list[str]

#: A card without these characters has one token for each of its words, if its values are numbers.
PUNCTUATION = "(),={}'\""


def token(pattern: str) -> re.Pattern[str]:
    """A kind of token. White space before it is passed over."""
    return re.compile(rf"\s*({pattern})")


WORD = rf"[^\s{PUNCTUATION}]++"
#: The name of an element or a subcircuit.
NAME = token(rf"{WORD}(?![^\s,()])")
#: A node may carry an index, as in a(1). A word before = is a parameter.
NODE = token(rf"(?!params:){WORD}(?:\({WORD}\)(?:{WORD})?)*+(?![^\s,)])(?!\s*=)")
IDENTIFIER = token(r"[a-z_]\w*")
OPENING, CLOSING, COMMA, EQUALS = map(token, (r"\(", r"\)", ",", "=(?!=)"))


class CardError(Exception):
    """A card cannot be read. The message is the cause; whoever catches it adds the line."""


class Tokens:
    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0

    def peek(self, kind: re.Pattern[str]) -> bool:
        return kind.match(self.text, self.position) is not None

    def take(self, kind: re.Pattern[str]) -> str | None:
        """The next token if it is of this kind; otherwise nothing is consumed."""
        if match := kind.match(self.text, self.position):
            self.position = match.end()
            return match[1]
        return None

    def expect(self, kind: re.Pattern[str], what: str) -> str:
        if (found := self.take(kind)) is None:
            place = f"at {self.rest[:30]!r}" if self.rest else "at its end"
            raise CardError(f"{what} is expected {place}.")
        return found

    def since(self, start: int) -> str:
        return self.text[start : self.position].strip()

    @property
    def rest(self) -> str:
        return self.text[self.position :].strip()

    @property
    def done(self) -> bool:
        return self.position == len(self.text)

    def finish(self) -> None:
        if not self.done:
            raise CardError(f"{self.rest[:30]!r} is not understood, and could change the circuit.")

    def nodes(self, count: int | None = None) -> list[str]:
        """Takes `count` nodes, or all that follow. Commas and brackets may set them off."""
        found, is_open = list[str](), False
        while len(found) != count:
            is_open = is_open or bool(self.take(OPENING))
            if (node := self.take(NODE)) is None:
                break
            found.append(node)
            is_open = is_open and not self.take(CLOSING)
            self.take(COMMA)
        if count is not None and len(found) < count:
            self.expect(NODE, "a node or a name")
        if is_open:
            self.expect(CLOSING, "a node or a closing bracket")
        return found
