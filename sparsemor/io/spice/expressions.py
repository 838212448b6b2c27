"""Arithmetic on parameters, by precedence climbing. Nothing is ever executed.

value      = "{" expression "}" | "'" expression "'" | expression
expression = operand {operator operand} ["?" expression ":" expression]
operand    = {"+" | "-" | "!"} primary [("^" | "**") ["+" | "-"] primary]
primary    = number | name | name "(" expression {"," expression} ")" | "(" expression ")"
"""

import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from sparsemor.errors import counted
from sparsemor.io.spice.tokens import (
    CLOSING,
    COMMA,
    IDENTIFIER,
    OPENING,
    CardError,
    Tokens,
    token,
)
from sparsemor.io.spice.values import NUMERAL, DisputedSuffix, number

MAX_LENGTH, MAX_BRACKETS = 1000, 32  # of an expression: its characters, and its depth

Function = Callable[..., float]
#: A step in postfix order: a constant, a parameter, or a function and its number of arguments.
Step = float | str | tuple[Function, int]


class Disputed(float):
    """Stands for a number with a disputed suffix, which is refused when its value is needed."""

    cause: str

    def __new__(cls, failure: DisputedSuffix) -> "Disputed":
        disputed = super().__new__(cls, "nan")
        disputed.cause = str(failure)
        return disputed


def _power(base: float, exponent: float) -> float:
    if base < 0 and exponent % 2:
        raise CardError(
            "simulators differ on the sign of a negative number's power. Write pow(x, y), which "
            "keeps the sign, or use abs."
        )
    return math.pow(base, exponent)


def _choice(condition: float, then: float, otherwise: float) -> float:
    return math.nan if math.isnan(condition) else then if condition else otherwise


#: For each binary operator, its precedence and its function.
_OPERATORS: dict[str, tuple[int, Function]] = {
    "||": (1, lambda a, b: bool(a or b)), "&&": (2, lambda a, b: bool(a and b)),
    "==": (3, operator.eq), "!=": (3, operator.ne), "<=": (3, operator.le), ">=": (3, operator.ge),
    "<": (3, operator.lt), ">": (3, operator.gt), "+": (4, operator.add), "-": (4, operator.sub),
    "*": (5, operator.mul), "/": (5, operator.truediv), "%": (5, math.fmod),
}  # fmt: skip
_SIGNS: dict[str, Function] = {"+": operator.pos, "-": operator.neg, "!": operator.not_}
_OF_ONE: dict[str, Function] = {
    "sqrt": math.sqrt, "sqr": lambda x: x * x, "exp": math.exp, "ln": math.log, "log": math.log,
    "log10": math.log10, "abs": abs, "sgn": lambda x: (x > 0) - (x < 0), "sin": math.sin,
    "cos": math.cos, "tan": math.tan, "asin": math.asin, "acos": math.acos, "atan": math.atan,
    "arctan": math.atan, "sinh": math.sinh, "cosh": math.cosh, "tanh": math.tanh,
    "int": math.trunc, "floor": math.floor, "ceil": math.ceil,
}  # fmt: skip
_OF_TWO: dict[str, Function] = {"min": min, "max": max, "pow": math.pow, "pwr": _power}
FUNCTIONS = _OF_ONE | _OF_TWO

_OPERATOR = token("|".join(map(re.escape, _OPERATORS)))
_NUMERAL, _SIGN, _POWER = token(NUMERAL), token("[-+!]"), token(r"\^|\*\*")
_QUESTION, _COLON, _BRACE = token(r"\?"), token(":"), token("[{']")
_MINUS_BEFORE_NO_NUMBER = token(r"-(?!\s*[\d.])")
_CLOSERS = {"{": token("}"), "'": token("'")}
_SEPARATOR = re.compile(r"[\s,)]|$")


@dataclass
class Expression:
    text: str
    steps: tuple[Step, ...]

    @cached_property
    def names(self) -> set[str]:
        return {step for step in self.steps if isinstance(step, str)}

    @property
    def is_braced(self) -> bool:
        return self.text[0] in _CLOSERS

    def value(self, parameters: Mapping[str, float]) -> float:
        stack: list[float] = []
        for step in self.steps:
            if isinstance(step, float):
                stack.append(step)
            elif isinstance(step, str):
                stack.append(_parameter(step, parameters))
            else:
                function, count = step
                stack[-count:] = [_applied(function, stack[-count:])]
            if isinstance(stack[-1], Disputed):
                raise DisputedSuffix(stack[-1].cause)
        if not math.isfinite(stack[0]):
            raise CardError(f"{self.text[:40]!r} is not a finite number.")
        return stack[0]


def _parameter(name: str, parameters: Mapping[str, float]) -> float:
    try:
        return parameters[name]
    except KeyError:
        if name == "pi":
            return math.pi
        raise CardError(f"{name!r} is no number and no parameter. Models are not read.") from None


def _applied(function: Function, arguments: list[float]) -> float:
    """What is undefined becomes NaN, since it may lie in the branch that is not chosen."""
    if function is not _choice and any(map(math.isnan, arguments)):
        return math.nan
    try:
        return float(function(*arguments))
    except (ArithmeticError, ValueError):
        return math.nan


def value(tokens: Tokens) -> Expression:
    """Takes a value from the tokens. One without braces ends before the first foreign token."""
    start, parser = tokens.position, _Parser(tokens)
    if tokens.peek(_BRACE):
        parser.primary()
    else:
        parser.expression()
    if not _SEPARATOR.match(tokens.text, tokens.position):
        raise CardError(
            f"{tokens.rest[:20]!r} follows the value {tokens.since(start)[:40]!r}. "
            "Put the whole value in one pair of braces."
        )
    return Expression(tokens.since(start), tuple(parser.steps))


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.steps = tokens, list[Step]()
        self._depth, self._last = 0, tokens.position + MAX_LENGTH

    def expression(self, is_branch: bool = False) -> None:
        self._depth += 1
        if self._depth > MAX_BRACKETS:
            raise CardError(f"brackets may nest {MAX_BRACKETS} deep.")
        self._operand(is_first=not is_branch)
        waiting: list[tuple[int, Function]] = []
        while sign := self.tokens.take(_OPERATOR):
            while waiting and waiting[-1][0] >= _OPERATORS[sign][0]:
                self.steps.append((waiting.pop()[1], 2))
            waiting.append(_OPERATORS[sign])
            self._operand(is_first=False)
        self.steps += [(function, 2) for _, function in reversed(waiting)]
        if self.tokens.take(_QUESTION):
            if is_branch:
                raise CardError("simulators differ on a choice within a choice. Add brackets.")
            self.expression(is_branch=True)
            self.tokens.expect(_COLON, "a colon")
            self.expression(is_branch=True)
            self.steps.append((_choice, 3))
        self._depth -= 1

    def _operand(self, is_first: bool) -> None:
        signs = self._signs(is_first)
        self.primary()
        if self.tokens.take(_POWER):
            of_exponent = self._signs(is_first=False)
            self.primary()
            self.steps += [*of_exponent, (_power, 2)]
            if (signs and not is_first) or len(signs) > 1 or self.tokens.peek(_POWER):
                raise CardError(
                    "simulators differ on the order of the powers, or of a power and a sign. "
                    "Add brackets."
                )
        self.steps += signs

    def _signs(self, is_first: bool) -> list[Step]:
        if not is_first and self.tokens.peek(_MINUS_BEFORE_NO_NUMBER):
            raise CardError(
                "simulators differ on a minus between an operator and a name or a bracket. "
                "Write 2*(-x) for 2*-x."
            )
        signs: list[Step] = []
        while self.tokens.position <= self._last and (sign := self.tokens.take(_SIGN)):
            signs.append((_SIGNS[sign], 1))
        return signs[::-1]

    def primary(self) -> None:
        tokens = self.tokens
        if word := tokens.take(_NUMERAL):
            if re.search(r"[\d.]mil", word):
                raise CardError(f"simulators differ on {word!r} in a parameter or an expression.")
            try:
                self.steps.append(number(word))
            except DisputedSuffix as failure:
                self.steps.append(Disputed(failure))
        elif name := tokens.take(IDENTIFIER):
            if tokens.take(OPENING):
                self._call(name)
            else:
                self.steps.append(name)
        elif brace := tokens.take(_BRACE):
            self.expression()
            tokens.expect(_CLOSERS[brace], "an operator or the end of the expression")
        elif tokens.position <= self._last:
            tokens.expect(OPENING, "a number or a parameter")
            self.expression()
            tokens.expect(CLOSING, "an operator or a closing bracket")
        if tokens.position > self._last:
            raise CardError(f"an expression may have {MAX_LENGTH:,} characters.")

    def _call(self, name: str) -> None:
        if name in ("v", "i"):
            raise CardError("its value depends on a signal, so the element may be nonlinear.")
        if name not in FUNCTIONS:
            raise CardError(f"the function {name} is not read; nor is any that .func defines.")
        count = 0
        while not count or self.tokens.take(COMMA):
            self.expression()
            count += 1
        self.tokens.expect(CLOSING, "an operator or a closing bracket")
        needed = 1 if name in _OF_ONE else 2
        if count != needed:
            raise CardError(
                f"{name} takes {counted(needed, 'argument')}; simulators differ on any more."
            )
        self.steps.append((FUNCTIONS[name], count))
