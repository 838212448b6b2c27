"""The grammar of the cards that assign parameters, and the scopes of those parameters.

parameters = ".param" {assignment}
subcircuit = ".subckt" name nodes ["params:"] {assignment}
instance   = name nodes name ["params:"] {assignment}
assignment = name "=" value [","]
"""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from sparsemor.io.spice import expressions
from sparsemor.io.spice.expressions import Disputed, Expression
from sparsemor.io.spice.tokens import (
    COMMA,
    EQUALS,
    IDENTIFIER,
    NAME,
    NODE,
    OPENING,
    Card,
    CardError,
    Tokens,
    token,
)
from sparsemor.io.spice.values import DisputedSuffix

_PARAMS = token("params:")
_FUNCTION = re.compile(
    r"(?<![^ ,])(\w+) ?\([\w ,]*\) ?=(?!=) ?"
    r"(?:'[^']*',?|\{[^}]*\},?|[^'{]+?(?=[ ,]\w+ ?(?:\([\w ,]*\) ?)?=(?!=)|$))"
)


@dataclass(slots=True)
class Assignment:
    card: Card
    expression: Expression


Assignments = dict[str, Assignment]


@dataclass(slots=True)
class Interface:
    """A .subckt card, or an X card that uses it: `name` is the subcircuit's in both."""

    name: str
    nodes: list[str]
    assigned: Assignments


def parameter_card(card: Card) -> Assignments:
    """A function is passed over, since an expression that calls it is refused."""
    line = _FUNCTION.sub(lambda f: f[0] * (f[1] in expressions.FUNCTIONS), " ".join(card[1:]))
    return _assignments(Tokens(line), card)


def subcircuit_card(card: Card) -> Interface:
    tokens = Tokens(" ".join(card[1:]))
    name, pins = tokens.expect(NAME, "the subcircuit's name"), tokens.nodes()
    if len(set(pins)) < len(pins):
        raise CardError("simulators differ on a pin that is listed twice.")
    return Interface(name, pins, _after_nodes(tokens, card))


def instance_card(card: Card, is_punctuated: bool) -> Interface:
    if not is_punctuated and len(card) > 1 and "params:" not in card:
        return Interface(card[-1], card[1:-1], {})
    tokens = Tokens(" ".join(card))
    tokens.expect(NODE, "a name and a space")
    if not (nodes := tokens.nodes()):
        raise CardError("it names no subcircuit.")
    return Interface(nodes.pop(), nodes, _after_nodes(tokens, card))


def _after_nodes(tokens: Tokens, card: Card) -> Assignments:
    tokens.take(_PARAMS)
    assigned = _assignments(tokens, card)
    for name, item in assigned.items():
        if " " in item.expression.text and not item.expression.is_braced:
            raise CardError(f"simulators differ on the spaces in {name}. Put its value in braces.")
    return assigned


def _assignments(tokens: Tokens, card: Card) -> Assignments:
    assigned: Assignments = {}
    while name := tokens.take(IDENTIFIER):
        if tokens.peek(OPENING):
            raise CardError(f"it defines the function {name}, which is not read here.")
        tokens.expect(EQUALS, f"an = after {name}")
        if name in assigned and not card[0].startswith(".param"):
            raise CardError(f"it gives {name} twice.")
        assigned[name] = Assignment(card, expressions.value(tokens))
        tokens.take(COMMA)
    tokens.finish()
    return assigned


class AssignmentError(CardError):
    """An error in the card of an assignment, and not in the card that is being read."""

    def __init__(self, card: Card, cause: str) -> None:
        super().__init__(cause)
        self.card = card


def evaluated(
    declared: Assignments, given: Assignments, outer: ChainMap[str, float]
) -> ChainMap[str, float]:
    """The parameters within an instance: those it gives, those declared, and its caller's.

    Assignments may refer to each other in any order, and one that refers to itself means the
    caller's parameter. In an instance's values ngspice looks for a name in the subcircuit first,
    and other simulators in the caller alone. Both readings must agree.
    """
    if not declared and not given:
        return outer
    known, assigned = outer.new_child(), declared | given
    for name in _in_order(assigned, given):
        item = assigned[name]
        try:
            known[name] = item.expression.value(known)
            if name in given:
                _check_readings(name, item.expression, name in declared, known, outer)
        except DisputedSuffix as failure:
            known[name] = Disputed(failure)
        except CardError as failure:
            raise AssignmentError(item.card, str(failure)) from None
    return known


def _check_readings(
    name: str,
    expression: Expression,
    is_declared: bool,
    known: Mapping[str, float],
    outer: Mapping[str, float],
) -> None:
    if not is_declared and outer.get(name, known[name]) != known[name]:
        raise CardError(
            f"the subcircuit does not declare {name}, and simulators differ on whether this value "
            "or the outer one holds. Give it a default on the .subckt card."
        )
    for other in expression.names - {name}:
        if other in outer and outer[other] != known[other]:
            raise CardError(
                f"simulators differ on whose {other!r} is meant in {name}, the caller's or the "
                "subcircuit's. Rename one."
            )


def _in_order(assigned: Assignments, given: Assignments) -> list[str]:
    needs = {
        name: [other for other in item.expression.names if other != name and other in assigned]
        for name, item in assigned.items()
    }
    if not any(needs.values()):
        return list(assigned)
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as cycle:
        name = next((name for name in cycle.args[1] if name in given), cycle.args[1][0])
        cause = "its parameters refer to each other in a circle"
        if name in given:
            cause += ", if they are the subcircuit's, on which simulators differ. Rename one"
        raise AssignmentError(assigned[name].card, f"{cause}.") from None
