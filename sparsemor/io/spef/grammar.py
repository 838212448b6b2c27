"""The header and the detailed nets of a SPEF file. Every token is read by a rule, or is refused."""

import re
from dataclasses import dataclass, field

from sparsemor.io.spef.words import Words

_TEXTS = ("*SPEF", "*DESIGN", "*DATE", "*VENDOR", "*PROGRAM", "*VERSION", "*DESIGN_FLOW")
_UNITS = {
    "*T_UNIT": {"NS": 1e-9, "PS": 1e-12},
    "*C_UNIT": {"PF": 1e-12, "FF": 1e-15},
    "*R_UNIT": {"OHM": 1.0, "KOHM": 1e3},
    "*L_UNIT": {"HENRY": 1.0, "MH": 1e-3, "UH": 1e-6},
}
_INDEX = re.compile(r"(?<!\\)\*(\d+)")
_NEEDLESS_ESCAPE = re.compile(r"(\\[\\*./:|\[\]{}()<>])|\\")
_REFUSED = {
    "*R_NET": "a reduced net has no parasitic network. Extract detailed nets.",
    "*R_PNET": "a reduced net has no parasitic network. Extract detailed nets.",
    "*DEFINE": "the parasitics of another file are not read. Write a flat file.",
    "*PDEFINE": "the parasitics of another file are not read. Write a flat file.",
    "*VARIATION_PARAMETERS": "sensitivities are not read. Extract one corner.",
    "*SC": "sensitivities are not read. Extract one corner.",
}

#: Two nodes and a value in SI units. The second node of a capacitor to ground is None.
Element = tuple[str, str | None, float]


@dataclass
class Net:
    name: str
    total: float
    pins: list[str] = field(default_factory=list)
    capacitors: list[Element] = field(default_factory=list)
    resistors: list[Element] = field(default_factory=list)
    inductors: list[Element] = field(default_factory=list)


class Parasitics:
    r"""Names have the name map applied, and keep an escape only where it tells two names apart.

    a\/b is one identifier, while a/b is b inside a.
    """

    def __init__(self, words: Words) -> None:
        self._words, self._names, self._units = words, dict[int, str](), dict[str, float]()
        self.delimiter, self.nets = ":", dict[str, Net]()
        while words.next:
            self._section(words.take())

    def _section(self, keyword: str) -> None:
        words = self._words
        if keyword in _TEXTS:
            while words.next.startswith('"'):
                words.take()
        elif keyword in ("*DIVIDER", "*DELIMITER"):
            character = words.one_of(keyword, *"./:|")
            self.delimiter = character if keyword == "*DELIMITER" else self.delimiter
        elif keyword == "*BUS_DELIMITER":
            if words.one_of(keyword, *"[{(<:.", "[]", "{}", "()", "<>") in "[{(<:.":
                words.skip(*"]})>")
        elif keyword in _UNITS:
            if not (factor := words.value("a number")) > 0:
                raise words.error("a unit must be positive.")
            self._units[keyword] = factor * _UNITS[keyword][words.one_of(keyword, *_UNITS[keyword])]
        elif keyword == "*NAME_MAP":
            self._name_map()
        elif keyword in ("*POWER_NETS", "*GROUND_NETS"):
            while not words.at_keyword:
                self._name()
        elif keyword in ("*PORTS", "*PHYSICAL_PORTS"):
            while not words.at_keyword:
                self._pin()
        elif keyword in ("*D_NET", "*D_PNET"):
            self._net()
        else:
            raise words.error(
                _REFUSED.get(keyword, f"{keyword!r} is no keyword that can stand here.")
            )

    def _name_map(self) -> None:
        words = self._words
        while not words.at_keyword:
            if (
                not (match := re.fullmatch(r"\*(\d{1,18})", words.take()))
                or int(match[1]) in self._names
            ):
                raise words.error("an entry of the name map starts with a new index, such as *17.")
            self._names[int(match[1])] = self._name()

    def _name(self) -> str:
        words = self._words
        if words.at_keyword or words.next.startswith('"'):
            raise words.error(f"{words.next!r} stands where a name is due.", at_next=True)

        def mapped(match: re.Match[str]) -> str:
            if len(match[1]) > 18 or int(match[1]) not in self._names:
                raise words.error(f"{match[0]} is not in the name map.")
            return self._names[int(match[1])]

        return _INDEX.sub(mapped, _NEEDLESS_ESCAPE.sub(r"\1", words.take()))

    def _quantity(self, unit: str, what: str) -> float:
        value = self._words.value(what)
        if unit not in self._units:
            raise self._words.error(f"the header gives no {unit}.")
        return value * self._units[unit]

    def _pin(self) -> str:
        """The load, the slews and the driving cell describe the gate, and no part of the net."""
        words, name = self._words, self._name()
        words.one_of("a direction", "I", "O", "B")
        while (attribute := words.next) in ("*C", "*L", "*S", "*D"):
            words.take()
            if attribute == "*D":
                self._name()
                continue
            for _ in range(1 if attribute == "*L" else 2):
                words.value("a number")
            if attribute == "*S" and words.at_value:  # the thresholds of the slews
                words.value("a threshold")
                words.value("a threshold")
        return name

    def _net(self) -> None:
        words = self._words
        net = Net(self._name(), self._quantity("*C_UNIT", "the total capacitance"))
        if self.nets.setdefault(net.name, net) is not net:
            raise words.error(f"the net {net.name} is described twice.")
        if words.skip("*V"):
            words.value("a routing confidence")
        if words.skip("*CONN"):
            while words.skip("*P", "*I"):
                net.pins.append(self._pin())
            while words.skip("*N"):
                self._name()
                words.one_of("what follows a node", "*C")
                words.value("a coordinate")
                words.value("a coordinate")
        for keyword, unit, elements in (
            ("*CAP", "*C_UNIT", net.capacitors),
            ("*RES", "*R_UNIT", net.resistors),
            ("*INDUC", "*L_UNIT", net.inductors),
        ):
            if words.skip(keyword):
                while not words.at_keyword:
                    elements.append(self._element(unit))
        if not words.skip("*END"):
            cause = f"the net {net.name} has no *END. The file may be truncated."
            cause = f"{words.next!r} cannot stand here in a net." if words.next else cause
            raise words.error(_REFUSED.get(words.next, cause), at_next=True)

    def _element(self, unit: str) -> Element:
        words = self._words
        if not (words.take().isdecimal()):
            raise words.error("an element starts with its number.")
        first = self._name()
        second = None if unit == "*C_UNIT" and words.at_value else self._name()
        return first, second, self._quantity(unit, "a value")
