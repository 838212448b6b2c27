"""The cards that start with a dot: subcircuits, parameters, global nodes and settings."""

import re
from collections import Counter
from dataclasses import dataclass, field

from sparsemor.io.spice.cards import Deck
from sparsemor.io.spice.expressions import FUNCTIONS
from sparsemor.io.spice.parameters import Assignments, parameter_card, subcircuit_card
from sparsemor.io.spice.tokens import Card, CardError, Tokens

MAX_NESTING = 64
GROUND = ("0", "gnd")
_PRINTING = (".print", ".plot", ".probe")
# Analyses, and settings that a linear model does not depend on. An element that names a model is
# refused, and so is an expression that calls a function of the netlist's own.
_IDLE = re.compile(
    r"\.(?:ac|dc|op|tran|noise|tf|pz|sens|disto|four|fourier|fft|sp|pss|net|lin|meas\w*|opt\w*|"
    r"width|title|model|ic|nodeset|save|func|csparam|backanno|temp|(?:un)?prot(?:ect)?|wave|graph|"
    r"savebias|loadbias|watch|stimulus|probe64|preprocess|dcvolt|biaschk|endc|"
    r"wcase|mc|distribution|vector|stmlib|text|tstep|dcmatch|acmatch|sample|lstb|hb\w*)"
)
_OPTIONS = r"\b(?:[rcg]shunt|rseries|resmin)\b"
_CHANGES = re.compile(
    rf"\.(?:if|alter|connect|step|data|del)\b|\.opt.*{_OPTIONS}|"
    rf"\.func (?:{'|'.join(FUNCTIONS)})\b"
)
_GLOBAL_PARAMETERS = re.compile(r"\.opt.*\bparhier\b(?! ?=? ?local\b)")
# Altering a source changes only the input.
_ALTERS = re.compile(rf"(?:\*# ?)?(?:alter(?! @?[vi])|(?:options?|set) .*{_OPTIONS})")
_TEMPERATURE = re.compile(r"\.temp|(?:\*# ?)?(?:\.?opt|set ).*\b(?:temp|tnom)\b")


@dataclass(eq=False)
class Scope:
    """A subcircuit, or the top level. `cards` holds its elements and instances."""

    header: Card
    outer: "Scope | None" = None
    depth: int = 0
    pins: list[str] = field(default_factory=list)
    declared: Assignments = field(default_factory=dict)
    cards: list[Card] = field(default_factory=list)
    inner: dict[str, "Scope"] = field(default_factory=dict)

    def subcircuit(self, name: str) -> "Scope":
        scope: Scope | None = self
        while scope is not None:
            if name in scope.inner:
                return scope.inner[name]
            scope = scope.outer
        raise CardError(f"there is no subcircuit {name!r}.")


class Definitions:
    """What the dot cards of a deck define. Each is read by a rule, or refused."""

    def __init__(self, deck: Deck) -> None:
        self.top = self._scope = Scope([])
        self.globals, self.printed = set(GROUND), list[Card]()
        self.sets_temperature = False
        for card in deck.controls:
            if _ALTERS.match(line := " ".join(card)):
                raise deck.error(card, "this command changes the circuit, and is not run.")
            self.sets_temperature |= bool(_TEMPERATURE.match(line))
        start = 0
        for k in deck.commands:
            self._scope.cards += deck.cards[start:k]
            start = k + 1
            try:
                self._command(deck.cards[k])
            except CardError as failure:
                raise deck.error(deck.cards[k], str(failure)) from None
        if self._scope is not self.top:
            raise deck.error(self._scope.header, "it has no .ends.")
        self.top.cards += deck.cards[start:]
        for card in (deck.cards[k] for k in deck.commands):
            if _GLOBAL_PARAMETERS.match(" ".join(card)) and (name := self._declared_twice()):
                raise deck.error(
                    card, f"it lets an outer {name} replace a subcircuit's. Rename one."
                )

    def _declared_twice(self) -> str | None:
        """A parameter of a subcircuit that is also one of a scope with instances."""
        scopes = [self.top]
        for scope in scopes:
            scopes += scope.inner.values()
        counts = Counter(name for scope in scopes for name in scope.declared)
        callers = (scope for scope in scopes if any(card[0][0] == "x" for card in scope.cards))
        return next((x for scope in callers for x in scope.declared if counts[x] > 1), None)

    def _command(self, card: Card) -> None:
        if card[0] == ".subckt":
            self._open(card)
        elif card[0] == ".ends":
            if self._scope.outer is None or len(card) > 2:
                raise CardError("it must close one subcircuit, and may give only its name.")
            self._scope = self._scope.outer
        elif card[0] in (".param", ".params"):
            self._declare(parameter_card(card))
        elif card[0] == ".global":
            tokens = Tokens(" ".join(card[1:]))
            self.globals.update(tokens.nodes())
            tokens.finish()
        elif card[0].partition("/")[0] in _PRINTING:
            self.printed.append(card)
        elif _CHANGES.match(line := " ".join(card)):
            raise CardError("this card changes the circuit, and is not read.")
        elif _IDLE.fullmatch(card[0]):
            self.sets_temperature |= bool(_TEMPERATURE.match(line))
        else:
            raise CardError("this card is not known, and could change the circuit.")

    def _open(self, card: Card) -> None:
        header, outer = subcircuit_card(card), self._scope
        if header.name in outer.inner:
            raise CardError("a subcircuit of this name is defined already.")
        if outer.depth == MAX_NESTING:
            raise CardError(f"subcircuits may nest {MAX_NESTING} deep.")
        self._scope = Scope(card, outer, outer.depth + 1, header.nodes, header.assigned)
        outer.inner[header.name] = self._scope

    def _declare(self, assigned: Assignments) -> None:
        """The last assignment to a name holds throughout its scope."""
        for name, item in assigned.items():
            if name in self._scope.declared and name in item.expression.names:
                raise CardError(f"simulators differ on {name}, which is redefined by itself.")
        self._scope.declared.update(assigned)
