"""Formulas in s and the parameters. They are parsed into trees, and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sparsemor.errors import InputError

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
#: A name, but not the letter within a number such as 1e5 or 2j.
NAME = re.compile(r"(?<![\w.])[A-Za-z]\w*", re.A)
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_DEEPEST = 150  # derived: each level takes a few of the 1,000 frames that Python allows
_MOST_FACTORS = 16  # tuned: a whole power up to this one is written out as a product

#: A number, a name, or a tuple of an operation and its operands.
Tree = Any
Operations = Mapping[str, Callable[..., Any]]

ARITHMETIC: Operations = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "**": operator.pow,
}  # fmt: skip
#: For complex numbers and arrays, with the principal branches.
ON_NUMBERS: Operations = {
    **ARITHMETIC, "number": np.complex128, **{name: getattr(np, name) for name in FUNCTIONS}
}  # fmt: skip


def parsed(text: str) -> Tree:
    try:
        if not re.fullmatch(r"[\w\s.+\-*/^()]*", text, re.A) or re.search(r"\b_", text):
            raise ValueError
        # The prefix lets a parameter have the name of a keyword, such as lambda.
        marked = NAME.sub(r"_\g<0>", " ".join(text.split()).replace("^", "**"))
        return _tree(ast.parse(marked, mode="eval").body, 0)
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        raise InputError(
            f"Cannot read the coefficient {text[:200]!r}. It may have numbers, s, parameters, pi, "
            f"brackets, + - * / ** and the functions {', '.join(FUNCTIONS)}."
        ) from None


def _tree(node: ast.expr, depth: int) -> Tree:
    below = partial(_tree, depth=depth + 1)
    match node if depth < _DEEPEST else None:
        case ast.Constant(value=int() | float() | complex() as number) if np.isfinite(number + 0j):
            return number if isinstance(number, complex) else float(number)
        case ast.Name(id=name) if NAME.fullmatch(name[1:]):
            return np.pi if name == "_pi" else name[1:]
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return below(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            inner = below(operand)
            return -inner if isinstance(inner, float) else ("-", 0.0, inner)
        case ast.BinOp(left=left, op=symbol, right=right) if type(symbol) in _SYMBOLS:
            return _SYMBOLS[type(symbol)], below(left), below(right)
        case ast.Call(func=ast.Name(id=name), args=[operand]) if name[1:] in FUNCTIONS:
            return name[1:], below(operand)
    raise ValueError


def names_in(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def evaluated(tree: Tree, names: Mapping[str, Any], operations: Operations) -> Any:
    if isinstance(tree, tuple):
        return operations[tree[0]](*(evaluated(part, names, operations) for part in tree[1:]))
    return names[tree] if isinstance(tree, str) else operations["number"](tree)


def written(tree: Tree, names: Mapping[str, str], logarithm: str) -> str:
    """A real formula for C or SPICE, which differ in their name of the natural logarithm."""
    if not isinstance(tree, tuple):
        return names[tree] if isinstance(tree, str) else f"({tree!r})"
    symbol, operands = tree[0], [written(part, names, logarithm) for part in tree[1:]]
    if symbol == "**" and tree[2] in range(-_MOST_FACTORS, _MOST_FACTORS + 1):
        # SPICE's power drops the sign of its base.
        product = "*".join(operands[:1] * abs(int(tree[2]))) or "1.0"
        return f"({product})" if tree[2] >= 0 else f"(1.0/({product}))"
    if symbol in ("**", *FUNCTIONS):
        return f"{ {'**': 'pow', 'log': logarithm}.get(symbol, symbol) }({','.join(operands)})"
    return f"({symbol.join(operands)})"
