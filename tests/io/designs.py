"""Random SPEF designs with coupling, floating nets and nodes without capacitance."""

import tempfile
from pathlib import Path

import numpy as np

import sparsemor as sm
from tests.bounds import near_zero

HEADER = '*SPEF "IEEE 1481-1998"\n*DELIMITER :\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n'


def design(seed):
    """The text, and the capacitances, conductances and pins, by nodal analysis."""
    rng = np.random.default_rng(seed)
    count, size = rng.integers(2, 9), rng.choice([4, 8, 13, 25, 60], p=[0.2, 0.2, 0.3, 0.2, 0.1])
    bare, pins = rng.choice([0.1, 0.3, 0.6]), rng.integers(2, 4)
    names = [
        f"u{net}_{k}:A" if k in (0, *range(size - pins + 1, size)) else f"n{net}:{k}"
        for net in range(count)
        for k in range(size)
    ]
    (C, G), text = np.zeros((2, len(names), len(names))), HEADER

    def stamp(matrix, a, b, value):
        matrix[np.ix_([a, b], [a, b])] += [[value, -value], [-value, value]]

    pairs = {tuple(sorted(pair)) for pair in rng.integers(len(names), size=(3 * count, 2))}
    couplings = {
        (a, b): round(rng.uniform(0.01, 0.3), 3) for a, b in pairs if a // size < b // size
    }
    for (a, b), value in couplings.items():
        stamp(C, a, b, 1e-15 * value)
    for net in range(count):
        own = np.arange(size) + net * size
        values = rng.uniform(0.1, 2, size).round(2) * ((rng.random(size) > bare) | (own == own[1]))
        C[own, own] += 1e-15 * values
        capacitors = [f"{names[k]} {value}" for k, value in zip(own, values, strict=True)]
        capacitors += [
            f"{names[a]} {names[b]} {x}" for (a, b), x in couplings.items() if a in own or b in own
        ]
        resistors = []
        for k in own[1:]:
            parent = k - 1 if rng.random() < 0.8 else rng.integers(own[0], k)
            stamp(G, parent, k, 1 / (value := round(rng.uniform(1, 40), 1)))
            resistors.append(f"{names[parent]} {names[k]} {value}")
        text += f"*D_NET n{net} {values.sum():.2f}\n*CONN\n"
        text += "".join(f"*I {names[k]} B\n" for k in own if names[k][0] == "u")
        for keyword, lines in (("*CAP", capacitors), ("*RES", resistors)):
            text += keyword + "".join(f"\n{k} {line}" for k, line in enumerate(lines, 1)) + "\n"
        text += "*END\n"
    return text, C, G, np.eye(len(names))[:, [name[0] == "u" for name in names]]


def judge(seed):
    text, C, G, B = design(seed)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "design.spef").write_text(text)
        system = sm.load(Path(folder, "design.spef"))
    expected = B.T @ np.linalg.solve(1e12j * C + G, B)
    if not np.allclose(sm.frequency_response(system, [1e12])[0], expected, rtol=1e-8):
        return "misread", ""
    try:
        result = sm.reduce(system)
    except sm.SparsemorError as error:
        return "refused", str(error)
    frequencies = np.append(np.geomspace(1e7, 1e19, 25), (result.band or [1e7])[0] or 1e7)
    frequencies = frequencies[frequencies >= (result.band or [0])[0]]
    ratio = near_zero.largest_error(system, result, frequencies) / result.error_bound
    return f"{'right' if ratio <= 1 else 'broken'}, {result.bound_kind}", f"{ratio:.2g}"
