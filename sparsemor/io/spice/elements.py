"""The linear elements: each card brought to the form "name, nodes and references, value"."""

import re
from collections.abc import Mapping

from sparsemor.io.spice.cards import Card, words
from sparsemor.io.spice.values import NoValue, value_of

#: For each kind, how many nodes follow its name, and then how many other elements.
SHAPES = {
    "r": (2, 0), "c": (2, 0), "l": (2, 0), "k": (0, 2), "v": (2, 0), "i": (2, 0),
    "e": (4, 0), "g": (4, 0), "f": (2, 1), "h": (2, 1),
}  # fmt: skip
_NONLINEAR = {
    "d": "diode", "q": "bipolar transistor", "m": "MOSFET", "j": "JFET", "z": "MESFET",
    "b": "behavioural source", "s": "switch", "w": "switch",
}  # fmt: skip
_BEHAVIOURAL = {"poly", "value", "vol", "cur", "table", "laplace", "freq", "pwl", "q", "flux"}
# These change nothing at the nominal temperature, in a model of small signals.
_IDLE = {"ic", "tc", "tc1", "tc2", "noisy"}
_PLAIN_SOURCE = re.compile(r"(?:[^\s=(),]+ ){3}[^=]*")
_PARALLEL = {"r": -1, "l": -1, "c": 1, "g": 1, "f": 1}  # the power of m in the value


def assignments(parts: Card) -> tuple[Card, dict[str, str]]:
    """The words before the first name=value, and those pairs."""
    signs = [k for k, word in enumerate(parts) if word == "="]
    if signs and (signs[0] < 2 or signs[-1] == len(parts) - 1):
        raise NoValue("an = lacks its name or its value.")
    ends = [k - 1 for k in signs[1:]] + [len(parts)]
    pairs = {
        parts[k - 1]: " ".join(parts[k + 1 : end]) for k, end in zip(signs, ends, strict=False)
    }
    return [word for word in parts[: signs[0] - 1 if signs else None] if word != "params:"], pairs


def normalised(card: Card, parameters: Mapping[str, float]) -> Card:
    """A source's own value and waveform are its input, and are dropped."""
    kind = card[0][0]
    if kind in "vi" and len(card) > 2 and _PLAIN_SOURCE.fullmatch(" ".join(card)):
        return card[:3]
    if kind in _NONLINEAR:
        raise NoValue(
            f"a {_NONLINEAR[kind]} is nonlinear. Put its small-signal model in its place."
        )
    if kind not in SHAPES:
        raise NoValue(
            "only R, L, C, K, V, I, E, F, G, H and X are read; lines and code models are not."
        )
    count = 1 + sum(SHAPES[kind])
    parts, options = assignments(words(card))
    keyword = [] if len(parts) == 4 and parts[3] in parameters else parts[3:4]
    if kind not in "vi" and _BEHAVIOURAL & {*keyword, *options}:
        raise NoValue("it is a nonlinear or behavioural element. Give it a constant value.")
    value = options.pop(kind, None) or options.pop("gain", None)
    parts += [value] if value and kind not in "vi" else []
    if len(parts) < count + (kind not in "vi") or (len(parts) > count + 1 and kind not in "vi"):
        raise NoValue(f"it must have {count - 1} nodes or names and then its value, and no model.")
    known = (
        _IDLE
        | ({"m"} if kind in _PARALLEL else set())
        | ({"dc", "ac", "r", "td"} if kind in "vi" else set())
    )
    if unknown := options.keys() - known:
        raise NoValue(f"its parameter {unknown.pop()} is not read, and could change the circuit.")
    if kind in "vi":
        return parts[:count]
    copies = value_of(options.get("m", "1"), parameters)
    if copies <= 0:
        raise NoValue("m must be positive.")
    return [
        *parts[:count],
        repr(value_of(parts[count], parameters) * copies ** _PARALLEL.get(kind, 0)),
    ]
