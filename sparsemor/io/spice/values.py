"""Numbers with SPICE's suffixes."""

import math
import re

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import warn
from sparsemor.io.spice.tokens import CardError

_SCALES = {
    "t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "mil": 25.4e-6, "m": 1e-3, "u": 1e-6, "µ": 1e-6,
    "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15, "a": 1e-18, "": 1.0,
}  # fmt: skip
_NUMBER = re.compile(
    rf"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)({'|'.join(_SCALES)})([^\W\d_]*)", re.U
)
#: All that belongs to an unsigned number, including the forms that `number` refuses.
NUMERAL = r"\.?\d[\d.]*+(?:[ed][+-]\d)?[\w.]*+"


class DisputedSuffix(CardError):
    """A number such as 2A. It does no harm in a parameter that only a source's input uses."""


def number(word: str, *, is_capacitance: bool = False) -> float:
    """Letters after the suffix are a unit, as in 10uF. So 1F is a femtofarad, and 1M a milliohm."""
    if not (match := _NUMBER.fullmatch(word)):
        if re.fullmatch(r"[+-]?[\d.]+d[+-]?\d+", word):
            raise CardError(f"simulators differ on {word!r}. Write its exponent with an e.")
        if re.fullmatch(r"\d+[a-zµμ]+\d+", word):
            raise CardError(f"simulators differ on {word!r}. Write a decimal point, as in 4.7k.")
        raise CardError(f"{word[:40]!r} is not a number. Arithmetic belongs in braces.")
    digits, suffix, unit = match.groups()
    if suffix == "a" and is_capacitance:
        warn("The suffix a of a capacitance is read as 1e-18, but ngspice 39 takes it for a unit.")
    elif suffix == "a" or (not suffix and unit.startswith("x")):
        raise DisputedSuffix(
            f"simulators differ on whether {word!r} has a suffix or a unit. Write an exponent."
        )
    if not math.isfinite(value := float(digits) * _SCALES[suffix]):
        raise CardError(f"{word[:40]!r} is not a finite number.")
    return value


def plain_values(words: list[str]) -> Array | None:
    """The values of very many words, if each is a number with at most a one-letter suffix."""
    text = " ".join([*words, ""])
    for suffix in "tgkunpfm":
        if suffix in text:
            text = text.replace(f"{suffix} ", f"e{round(math.log10(_SCALES[suffix]))} ")
    try:
        values = np.fromiter(map(float, text.split()), float, len(words))
    except ValueError:
        return None
    return values if np.isfinite(values).all() and "_" not in text else None
