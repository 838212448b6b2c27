"""The grammar of the linear elements.

element = name nodes {reference} [value] {option ["="] value}
source  = name nodes {value | analysis | waveform | option "=" value}
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from sparsemor.io.spice import expressions
from sparsemor.io.spice.expressions import Expression
from sparsemor.io.spice.tokens import (
    COMMA,
    EQUALS,
    IDENTIFIER,
    NODE,
    WORD,
    Card,
    CardError,
    Tokens,
    token,
)
from sparsemor.io.spice.values import NUMERAL, number

#: For each kind, how many nodes follow its name, and then how many other elements.
SHAPES = {
    "r": (2, 0), "c": (2, 0), "l": (2, 0), "k": (0, 2), "v": (2, 0), "i": (2, 0),
    "e": (4, 0), "g": (4, 0), "f": (2, 1), "h": (2, 1),
}  # fmt: skip
#: The power to which the number of copies in parallel, m, enters the value.
PARALLEL = {"r": -1, "l": -1, "c": 1, "g": 1, "f": 1, "i": 1}
_NONLINEAR = {
    "d": "diode", "q": "bipolar transistor", "m": "MOSFET", "j": "JFET", "z": "MESFET",
    "b": "behavioural source", "s": "switch", "w": "switch",
}  # fmt: skip
_VALUE_NAMES = {
    "r": ("r", "resistance"), "c": ("c", "cap", "capacitance"), "l": ("l", "inductance"),
    "k": ("k", "coefficient"), **{kind: (kind, "gain") for kind in "efgh"},
}  # fmt: skip
_COEFFICIENTS, _TEMPERATURES = {"tc", "tc1", "tc2"}, {"temp", "dtemp"}
# These change nothing at the nominal temperature, in a model of small signals.
_IDLE = {"ic", "noisy", *_COEFFICIENTS, *_TEMPERATURES}
_OPTIONS = {kind: _IDLE | {"m"} if kind in PARALLEL else _IDLE for kind in SHAPES}
_OPTIONS |= {kind: _IDLE | {"m", "scale"} for kind in "rcl"}

_BEHAVIOURAL = token(
    r"(?:poly|value|vol|cur|table|laplace|freq|pwl|q|flux)\s*(?:[={']|\((?!\w+\) \S+ \S+$))"
)
#: A name and two nodes that are words of their own, in one step.
_PLAIN_START = token(rf"{WORD} {WORD} {WORD}(?= [^=,)]|$)")
_TYPE = token(r"(?:vcvs|vccs)(?=\s+\(|(?:[\s,]+\S+){3})|(?:cccs|ccvs)(?= v)")
_OPTION = token(rf"[a-z_]\w*(?=\s*=)|(?:m|scale|{'|'.join(_IDLE)})(?=\s)")
_NUMBER = token(rf"[-+]?{NUMERAL}(?![^\s,)])|\(\s*[-+]?{NUMERAL}\s*\)(?![^\s,])")
#: The commonest form with punctuation, in one step: r=1k, or 1p ic=0.
_NUMBER_AND_IDLE = re.compile(rf"(?:([rcl])=)?([-+]?{NUMERAL})(?: ic=[-+]?{NUMERAL})?")
_UNBRACED = token(r"[-+(\s]*[\d.]|[-+(]")

# A source's value and waveform are its input. They are checked for their form, and not kept.
_SETTINGS = (
    "pulse|dc|ac|pwl|sin|sine|exp|sffm|am|pu|pl|trnoise|trrandom|tran|distof[12]|acmag|acphase|r|"
    "td|repeat|for|forever|endrepeat|external|pi"
)
_SETTING = token(rf"(?:{_SETTINGS})\b(?:\s*=)?|[(),]")
#: All that follows the nodes of a source that has no parameters, in one step.
PLAIN_WAVEFORM = rf"(?:[-+.0-9 (),]*+(?:(?<=[0-9.])[a-z]++|(?:{_SETTINGS})\b|$))*+"
_BRACED, _ANY_NUMBER = token(r"\{[^{}]*\}|'[^']*'"), token(rf"[-+*/]|{NUMERAL}")


@dataclass(slots=True)
class Values:
    """What follows the nodes. `names` must be parameters, though their values are not needed."""

    value: Expression
    options: Mapping[str, Expression]
    names: frozenset[str] = frozenset()

    @property
    def depends_on_temperature(self) -> bool:
        return not _COEFFICIENTS.isdisjoint(self.options)

    def evaluated(self, kind: str, parameters: Mapping[str, float], copies: float) -> float:
        for name in self.names:
            if name not in parameters:
                raise CardError(f"{name!r} is not read on a source, and could change the circuit.")
        value = self.value.value(parameters)
        if "scale" in self.options:
            value *= self.options["scale"].value(parameters)
        if "m" in self.options:
            copies *= positive_copies(self.options["m"].value(parameters))
        return value * float(copies ** PARALLEL.get(kind, 0))


def positive_copies(copies: float) -> float:
    if not copies > 0:
        raise CardError("m must be positive.")
    return copies


def element(card: Card, is_punctuated: bool) -> tuple[list[str], Values]:
    """The nodes and the references, and what follows them."""
    kind = card[0][0]
    if kind in _NONLINEAR:
        raise CardError(
            f"a {_NONLINEAR[kind]} is nonlinear. Put its small-signal model in its place."
        )
    if kind not in SHAPES:
        raise CardError(
            "only R, L, C, K, V, I, E, F, G, H and X are read; lines and code models are not."
        )
    if kind == "v" and re.search(r"(?:^|,)gnd$", card[-1]):
        raise CardError("simulators differ on gnd at the end of a card. Give the source a value.")
    count = sum(SHAPES[kind])
    if not is_punctuated and len(card) == count + 2:
        return card[1:-1], _values(kind, card[-1])
    tokens = Tokens(" ".join(card))
    if tokens.take(_PLAIN_START):
        nodes = card[1:3]
    else:
        tokens.expect(NODE, "a name and a space")
        nodes = tokens.nodes(2)
    if kind not in "vi" and tokens.peek(_BEHAVIOURAL):
        raise CardError("it is a nonlinear or behavioural element. Give it a constant value.")
    if count > 2:
        tokens.take(_TYPE)
        nodes += tokens.nodes(count - 2)
    return nodes, _values(kind, tokens.rest)


@lru_cache(maxsize=1024)
def _values(kind: str, text: str) -> Values:
    tokens = Tokens(text)
    if kind in "vi":
        return _source(kind, tokens)
    if (match := _NUMBER_AND_IDLE.fullmatch(text)) and match[1] in (None, kind):
        return Values(_constant(match[2], kind), {})
    value = None if tokens.done or tokens.peek(_OPTION) else _value(tokens, kind)
    options: dict[str, Expression] = {}
    while not tokens.done and (name := tokens.take(_OPTION)):
        tokens.take(EQUALS)
        if name in options or (name in _VALUE_NAMES[kind] and value):
            raise CardError(f"it gives {name if name in options else 'its value'} twice.")
        if name in _VALUE_NAMES[kind]:
            value = _value(tokens, kind)
        elif name == "ic" and tokens.take(_NUMBER):  # an initial current may be written as 2A
            tokens.take(COMMA)
        elif name in _OPTIONS[kind]:
            options[name] = _value(tokens)
            if name == "tc" and not (tokens.done or tokens.peek(_OPTION)):
                options["tc2"] = _value(tokens)
        else:
            raise CardError(f"its parameter {name} is not read, and could change the circuit.")
    tokens.finish()
    if value is None:
        raise CardError(f"it must have {sum(SHAPES[kind])} nodes or names and then its value.")
    if options and _COEFFICIENTS & options.keys() and _TEMPERATURES & options.keys():
        raise CardError("it has a temperature coefficient and a temperature.")
    return Values(value, options)


def _value(tokens: Tokens, kind: str = "") -> Expression:
    if word := tokens.take(_NUMBER):
        found = _constant(word.strip("( )"), kind)
    else:
        starts_with_no_name = tokens.peek(_UNBRACED)
        found = expressions.value(tokens)
        if not found.is_braced and (starts_with_no_name or " " in found.text):
            raise CardError(f"simulators differ on {found.text[:40]!r}. Put it in braces.")
    tokens.take(COMMA)
    return found


def _constant(word: str, kind: str) -> Expression:
    return Expression(word, (number(word, is_capacitance=kind == "c"),))


def _source(kind: str, tokens: Tokens) -> Values:
    """Its value is the factor 1, by which its input is multiplied."""
    options, names = dict[str, Expression](), set[str]()
    while not tokens.done:
        if tokens.take(_SETTING) or tokens.take(_ANY_NUMBER) or tokens.take(_BRACED):
            continue
        name = tokens.expect(IDENTIFIER, "a value or a waveform")
        if name in ("portnum", "z0", "rser", "cpar"):
            raise CardError(
                f"{name} gives the source an impedance (z0 for a port), which is not read. "
                "Write it as an element."
            )
        if not tokens.take(EQUALS):
            names.add(name)
        elif name == "m" and kind in PARALLEL and not options:
            options[name] = _value(tokens)
        else:
            raise CardError(f"its parameter {name} is not read, and could change the circuit.")
    return Values(Expression("1", (1.0,)), options, frozenset(names))
