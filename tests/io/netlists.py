"""Random linear netlists in the spellings that ngspice accepts, judged by ngspice's response.

The writer does not know what its netlists mean: ngspice alone gives the right answer. A few
netlists in a hundred take a spelling on which simulators differ, and those may be refused.
"""

import random
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import sparsemor as sm

CONTROL = ".control\nset numdgt=15\nac dec 1 1k 1meg\nwrdata found v(out)\nquit\n.endc"
SUFFIXES = {"t": 12, "g": 9, "meg": 6, "k": 3, "": 0, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
TYPICAL = {"r": 1e3, "c": 1e-8, "l": 1e-2, "g": 1e-4, "e": 0.3, "f": 0.3, "h": 100.0, "k": 0.3}
UNITS = {"r": "ohm", "c": "f", "l": "h", "g": "s", "e": "v", "h": "ohms"}
KEYWORDS = {"r": ["r", "resistance"], "c": ["c", "capacitance"], "l": ["l", "inductance"]}
NODES = [
    "a", "b", "q", "n1", "12", "007", "n+", "n-", "a.b", "x/y", "d[0]", "d<1>", "n_1", "a$b",
    "net#1", "p:1", "dc", "ac", "r", "1k", "flux", "vdd!", "pwl", "u", "1e3",
]  # fmt: skip
PARAMETERS = ["u", "w", "r", "k", "len", "p_1", "gain2", "c", "e1", "x", "_t"]
COMMENTS = [" $ note", " $w=0.1 $l=2", " ; m=3", ";r=1", " // 1k", "\t$(a,b) 'c", " ;{"]
BETWEEN = ["", "* r9 in out 1", "   ", "*", "$ note", "  * indented"]
# Each has a value between 1/4 and 4 or so if its operands have.
FORMS = [
    "({0}+{1})/2", "{0}*{1}/({0}+1)", "sqrt({0})", "max({0},{1})", "min({0},{1})", "{0}^0.5",
    "{0}**2/{0}", "2-1/({0}+1)", "1+log(1+{0})", "1+ln({0}+1)/2", "1+log10(1+{0})", "abs(-{0})",
    "exp(-{0})+1", "pow({0},0.3)", "pwr({0},-0.5)", "{0}>{1}?{0}:{1}/2", "2+sin({0})*cos({1})",
    "-{0}+2*{0}", "{0}--1", "1+int({0})", "1+floor({0})/ceil({1})", "{0}/2/0.5", "1+tanh({0})",
    "-2^2+5+{0}/9", "2^-1+{0}", "3+{0}*-0.1", "(-{0})^2/{0}", "1+sqr({0})/9", "1+atan({0})",
    "1+({0}<={1})", "1+({0}>0&&{1}>9)", "1+{0}%0.7", "2+sgn({0}-9)", "{0}",
]  # fmt: skip
DOUBTFUL = [
    "2^3^0.1",
    "9+(-2)^3",
    "6+-2^2",
    "4e4mil",
    "nint(2.5)",
    "1a",
    "1x",
    "2.5d+0",
    "1k5/1k",
    "2*-(1)+3",
    "min(3,1,2)",
]


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick, self.files, self.count = self.random.choice, {}, 0
        self.doubts = 0.05 * self.chance(0.02)
        self.has_lone_brackets = self.chance(0.5)
        may_clash = self.doubts or not self.has_lone_brackets
        self.nodes = [name for name in NODES if may_clash or name not in PARAMETERS]

    def chance(self, probability):
        return self.random.random() < probability

    def number(self, value, unit="", is_plain=False):
        if is_plain and self.chance(0.03):
            return f"{value / 25.4e-6:.4f}mil"
        near = [name for name, power in SUFFIXES.items() if 1e-4 < value / 10.0**power < 1e5]
        suffix = self.pick(near)
        digits = self.pick(["{:.4g}", "{:.3e}", "{:.6f}", "{:#.5g}"]).format(
            value / 10.0 ** SUFFIXES[suffix]
        )
        digits = digits.removeprefix("0") if self.chance(0.3) else digits
        return digits + suffix + (unit if suffix and self.chance(0.3) else "")

    def factor(self, known, depth=2):
        if self.chance(self.doubts):
            return self.pick(DOUBTFUL)
        if not depth or self.chance(0.3):
            if known and self.chance(0.7):
                return self.pick(known)
            return self.number(self.random.uniform(0.5, 2))
        operands = (self.factor(known, depth - 1) for _ in range(2))
        return self.pick(FORMS).format(*(x if x in known else f"({x})" for x in operands))

    def braced(self, text):
        if self.chance(0.3):
            for sign in (",", "/", "(", "?"):
                text = text.replace(
                    sign, self.pick([f" {sign} ", f"{sign} "]) if sign != "(" else "( "
                )
        return self.pick(["{%s}", "{%s}", "'%s'", "{ %s }"]) % text

    def assignment(self, name, known):
        text = self.factor(known)
        is_bare = self.chance(0.4) and not set(text) & set("<>?&")
        return name + self.pick(["=", "=", " = ", "= "]) + (text if is_bare else self.braced(text))

    def value(self, kind, known, may_be_bare):
        size = TYPICAL[kind] * self.random.uniform(0.5, 1.5)
        if kind != "k" and self.chance(0.4):
            text = self.braced(f"{self.number(size)}*({self.factor(known)})")
        elif kind == "r" and known and may_be_bare and self.chance(0.1):
            text = self.pick(known)
        else:
            sign = self.pick(["", "", "", "+", "" if kind in "rcl" else "-"])
            text = sign + self.number(size, UNITS.get(kind, ""), is_plain=True)
        if kind in KEYWORDS and self.chance(0.15):
            return self.pick(KEYWORDS[kind]) + self.pick(["=", " = "]) + text
        return text

    def pair(self, a, b):
        forms = ["%s %s"] * 6 + ["(%s %s)", "(%s,%s)", "%s, %s"]
        return self.pick(forms + ["( %s , %s )"] * self.has_lone_brackets) % (a, b)

    def name(self, kind):
        self.count += 1
        return f"{kind}{self.pick(['', '', '_', 'load', 'x'])}{self.count}"

    def element(self, kind, nodes, known, *, name=None, is_simple=False):
        may_be_bare = self.doubts or "," not in nodes[0]
        words = [name or self.name(kind), *nodes, self.value(kind, known, may_be_bare)]
        if kind in "rclg" and not is_simple and self.chance(0.15):
            words.append(
                self.pick(["m=2", "m = 3", "m=0.5", f"m={self.braced(self.factor(known))}"])
            )
        if kind in "rc" and self.chance(0.1):
            words.append(self.pick(["tc1=0.01", "tc2=1m", "scale=2", "temp=50", "dtemp=5"]))
        if kind in "cl" and self.chance(0.1):
            words.append("ic=0.1")
        return " ".join(words)

    def circuit(self, pins, known, subcircuits, is_simple=False):
        """Each node has a resistor to an earlier one, so that the equations are regular."""
        ground, cards = self.pick(["0", "0", "gnd"]), []
        nodes = [*pins, *self.random.sample([x for x in self.nodes if x not in pins], 2)]

        def add(kind, *ends, **options):
            options.setdefault("is_simple", is_simple)
            cards.append(self.element(kind, ends, known, **options))

        def two():
            return self.pair(*self.random.sample([*nodes, ground], 2))

        def behind_a_resistor():
            add("r", self.pair(inner := self.name("m"), self.pick(nodes)))
            return self.pair(inner, ground)

        for k, node in enumerate([*nodes[1:], ground], 1):
            add("r", self.pair(node, self.pick(nodes[:k])))
        for kind in self.random.choices("rcclgekfh" if not is_simple else "rcclge", k=4):
            if kind in "rc":
                add(kind, two())
            elif kind == "l":
                add(kind, behind_a_resistor())
            elif kind in "ge":
                add(kind, two() if kind == "g" else behind_a_resistor(), two())
            elif kind == "k":
                coils = self.name("l"), self.name("l")
                for coil in coils:
                    add("l", behind_a_resistor(), name=coil, is_simple=True)
                add(kind, *coils)
            else:
                waveform = self.pick(["0", "dc 0", "dc=1", "dc 0 sin(0 1 1k)", "0 ac 0"])
                waveform *= not self.chance(0.2 if ground == "0" else self.doubts)
                cards.append(f"{(sensor := self.name('v'))} {behind_a_resistor()} {waveform}")
                add(kind, two() if kind == "f" else behind_a_resistor(), sensor)
        for subcircuit in self.random.choices(subcircuits, k=2) if subcircuits else ():
            cards.append(self.instance(nodes, known, *subcircuit))
        return cards

    def instance(self, nodes, known, name, own, declared, is_simple):
        given = self.random.sample(declared, self.random.randint(0, len(declared)))
        if self.chance(self.doubts):
            given.append(self.pick([x for x in PARAMETERS if x not in given]))
        usable = known if self.chance(self.doubts) else [x for x in known if x not in own]
        words = [self.assignment(x, [*usable, *[x] * (x in known)]) for x in given]
        if self.chance(0.3 if is_simple else self.doubts):
            words.insert(self.random.randint(0, len(words)), self.pick(["m=2", "m={1+2}"]))
        ends = self.pick(["%s %s", "%s %s", "(%s %s)"]) % tuple(self.random.sample(nodes, 2))
        lead = self.pick(["", "", "params: ", "params:"]) if words else ""
        return f"{self.name('x')} {ends} {name} {lead}{' '.join(words)}"

    def parameters(self, names, known):
        """Each refers only to those before it, but the cards are shuffled later."""
        usable = [x for x in known if x not in names]
        return [self.assignment(x, usable + names[:k]) for k, x in enumerate(names)]

    def parameter_cards(self, assignments):
        if len(assignments) > 1 and self.chance(0.4):
            return [".param " + " ".join(assignments)]
        return [f".param {text}" for text in assignments]

    def subcircuit(self, known, others, may_nest=True):
        name, is_simple = self.name(self.pick(["s", "cell_", "2x"])), self.chance(0.4)
        pins, own = self.random.sample(self.nodes, 2), self.random.sample(PARAMETERS, 3)
        assignments, cut = self.parameters(own, known), self.random.randint(0, 3)
        lead = self.pick(["", "params: "]) if cut else ""
        ends = self.pick(["%s %s", "%s %s", "(%s %s)"]) % tuple(pins)
        known, blocks = sorted({*known, *own}), self.parameter_cards(assignments[cut:])
        if may_nest and not is_simple and self.chance(0.3):
            block, inner = self.subcircuit(known, [], may_nest=False)
            blocks, others = [*blocks, block], [inner]
        blocks += self.circuit(pins, known, [] if is_simple else others, is_simple)
        if self.chance(0.2):
            blocks.append(self.element("r", [self.pair(pins[0], "rail")], known, is_simple=True))
        self.random.shuffle(blocks)
        header = f".subckt {name} {ends} {lead}{' '.join(assignments[:cut])}"
        return [header, *blocks, self.pick([".ends", f".ends {name}"])], (
            name,
            own,
            own[:cut],
            is_simple,
        )

    def spelt(self, card):
        card = self.pick([str, str, str.upper, str.title])(card)
        words, text = card.split(" "), self.pick(["", "", "", "  "])
        for word in words[:-1]:
            gap = self.pick([" ", " ", " ", "  ", "\t"])
            if self.chance(0.04):
                comment = self.pick(COMMENTS) if self.chance(0.3) else ""
                between = self.pick(BETWEEN) + "\n" if self.chance(0.3) else ""
                gap = f"{comment}\n{between}{self.pick(['+ ', '+', ' + '])}"
            text += word + (gap if word else "")
        return text + words[-1] + (self.pick(COMMENTS) if self.chance(0.15) else "")

    def text(self, blocks, folder="", depth=0):
        lines = []
        while blocks:
            if depth < 2 and self.chance(0.03):
                cut = self.random.randint(1, 4)
                lines.append(self.included(blocks[:cut], folder, depth))
                blocks = blocks[cut:]
                continue
            block, *blocks = blocks
            if isinstance(block, str):
                lines.append(self.spelt(block))
            else:
                lines += [self.spelt(block[0]), self.text(block[1:-1], folder, 2), block[-1]]
            lines += [self.pick(BETWEEN)] * self.chance(0.1)
        return "\n".join(lines)

    def included(self, blocks, folder, depth):
        name = self.pick(["", "Parts/"]) + self.name("Part") + ".inc"
        is_library = not depth and self.chance(0.4)
        inner = folder + name.rpartition("Part")[0]
        text, quoted = self.text(blocks, inner, depth + 1), self.pick(["%s", '"%s"', "'%s'"])
        if is_library:
            other = ".lib ff\nRff in out 1\n.endl ff"
            self.files[folder + name] = f"* corners\n{other}\n.LIB tt\n{text}\n.endl\n"
            return f".lib {quoted % name} {self.pick(['tt', 'TT', quoted % 'tt'])}"
        self.files[folder + name] = self.pick(["%s\n", "%s\n.end\n", ".end\n%s\n"]) % text
        return f"{self.pick(['.include', '.inc', '.INCLUDE'])} {quoted % name}"

    def netlist(self):
        known = self.random.sample(PARAMETERS, self.random.randint(0, 4))
        blocks, subcircuits = self.parameter_cards(self.parameters(known, [])), []
        for _ in range(self.random.randint(0, 2)):
            block, subcircuit = self.subcircuit(known, subcircuits[:])
            blocks.append(block)
            subcircuits.append(subcircuit)
        blocks += self.circuit(["in", "out"], known, subcircuits)
        drive = self.pick(["dc 0 ac 1", "ac 1", "0 ac 1 0", "dc 1 ac 1 pulse(0, 1, 1n)", "ac=1"])
        source = self.pick(["vin " + self.pair("in", "0"), "iin " + self.pair("0", "in")])
        copies = " m=2" if source[0] == "i" and self.chance(0.2) else ""
        blocks += [f"{source} {drive}{copies}", ".global rail", "rrail rail out 2k"]
        blocks += self.random.sample([".op", ".options noacct", ".tran 1n 1u", ".save all"], 1)
        self.random.shuffle(blocks)
        title = self.pick(["A title", "* a title", "R and C, in a title", ""])
        self.files["net.cir"] = f"{title}\n{self.text(blocks)}\n{CONTROL}\n.end\n"
        return source[:3]


def write(seed, folder):
    """The name of the netlist's input."""
    writer = Writer(seed)
    source, newline = writer.netlist(), writer.pick(["\n", "\n", "\r\n"])
    for name, text in writer.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, newline=newline)
    return source


def simulated(folder):
    """The frequencies and v(out), or None if ngspice does not accept the netlist."""
    try:
        subprocess.run(["ngspice", "-b", "net.cir"], cwd=folder, capture_output=True, timeout=20)
        table = np.loadtxt(folder / "found", ndmin=2)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return 2 * np.pi * table[:, 0], table[:, 1] + 1j * table[:, 2]


def judge(seed, corrupt=lambda folder: None):
    with tempfile.TemporaryDirectory() as name:
        source = write(seed, folder := Path(name))
        if (reference := simulated(folder)) is None:
            return "ngspice refuses", ""
        corrupt(folder)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                system = sm.load(folder / "net.cir", inputs=[source], outputs=["v(out)"])
        except sm.InputError as error:
            return "refused", str(error).replace(name, "")
    frequencies, expected = reference
    found = sm.frequency_response(system, frequencies).ravel()
    # ngspice writes each parameter's value back into its cards with 15 digits or so.
    error = np.abs(found - expected).max() / np.abs(expected).max()
    return ("right", "") if error < 1e-7 else ("differs", f"by {error:.1e}")
