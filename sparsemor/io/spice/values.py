"""Numbers with SPICE's suffixes, and arithmetic on parameters. Nothing is ever executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsemor.arrays import Array

_SCALES = {
    "t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "mil": 25.4e-6, "m": 1e-3, "u": 1e-6, "µ": 1e-6,
    "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15, "a": 1e-18, "": 1.0,
}  # fmt: skip
_NUMBER = rf"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)({'|'.join(_SCALES)})[^\W\d_]*"
_SIGNED, _WITHIN = (
    re.compile(rf"([+-]?){_NUMBER}"),
    re.compile(rf"(?<![\w.]){_NUMBER}(?![\w.])|([a-z_]\w*)"),
)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "sqrt": math.sqrt, "exp": math.exp, "ln": math.log, "log10": math.log10, "abs": abs,
    "min": min, "max": max, "pow": math.pow, "sin": math.sin, "cos": math.cos,
    "int": math.trunc, "floor": math.floor, "ceil": math.ceil,
}  # fmt: skip
_LONGEST = 1000  # characters of an expression


class NoValue(Exception):
    """Its message is the cause."""


def value_of(word: str, parameters: Mapping[str, float]) -> float:
    """Letters after the suffix are a unit, as in 10uF. So 1F is a femtofarad, and 1M a milliohm."""
    if match := _SIGNED.fullmatch(word):
        value = float(match[1] + match[2]) * _SCALES[match[3]]
    elif re.fullmatch(r"\d+[a-zµμ]\d+", word):
        raise NoValue(f"simulators differ on {word!r}. Write it with a decimal point, as 4.7k.")
    elif re.search(r"(?:\^|\*\*)\s*-?[\w.]+\s*(?:\^|\*\*)", word):
        raise NoValue(
            f"simulators differ on the order of the powers in {word[:40]!r}. Add brackets."
        )
    else:
        text = _WITHIN.sub(_pythonic, word.strip("{}'")[:_LONGEST].replace("^", "**"))
        try:
            value = _evaluated(ast.parse(text.strip(), mode="eval").body, parameters)
        except (SyntaxError, ArithmeticError, ValueError, TypeError, RecursionError, MemoryError):
            value = math.nan
    if not math.isfinite(value) or len(word) > _LONGEST:
        raise NoValue(f"{word[:40]!r} is not a finite number.")
    return value


def plain_values(words: list[str]) -> Array | None:
    """The same for very many words, if each is a number with at most a one-letter suffix."""
    text = " ".join([*words, ""])
    for suffix in "tgkunpfam":
        if suffix in text:
            text = text.replace(f"{suffix} ", f"e{round(math.log10(_SCALES[suffix]))} ")
    try:
        values = np.fromiter(map(float, text.split()), float, len(words))
    except ValueError:
        return None
    return values if np.isfinite(values).all() and "_" not in text else None


def _pythonic(match: re.Match[str]) -> str:
    return f"_{match[3]}" if match[3] else repr(float(match[1]) * _SCALES[match[2]])


def _evaluated(node: Any, parameters: Mapping[str, float]) -> float:
    if isinstance(node, ast.Constant) and isinstance(node.value, float):
        return node.value
    if isinstance(node, ast.Name):
        if (name := node.id[1:]) in parameters or name == "pi":
            return parameters.get(name, math.pi)
        raise NoValue(f"{name!r} is no number and no parameter. Models are not read.")
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        function, arguments = _OPERATORS[type(node.op)], [node.left, node.right]
    elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        function, arguments = _OPERATORS[type(node.op)], [node.operand]
    elif isinstance(node, ast.Call) and getattr(node.func, "id", "_")[1:] in _FUNCTIONS:
        function, arguments = _FUNCTIONS[vars(node.func)["id"][1:]], node.args
    else:
        raise NoValue("its value is not constant arithmetic, so the element may be nonlinear.")
    return float(function(*(_evaluated(argument, parameters) for argument in arguments)))
