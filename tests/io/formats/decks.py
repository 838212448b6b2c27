"""Small CalculiX decks of each element family, and the static response that ccx finds for them."""

import re
import subprocess

import numpy as np

MATERIAL = """*MATERIAL,NAME=S
*ELASTIC
2e11,0.3
*DENSITY
7800
*CONDUCTIVITY
50
*SPECIFIC HEAT
460
"""
# The nodes of one element, as steps in a grid that has twice as many points as a linear mesh.
_SQUARE = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0)]
_SIDES = [(1, 0, 0), (2, 1, 0), (1, 2, 0), (0, 1, 0)]
_SHAPES = {
    "line": [[(0, 0, 0), (2, 0, 0)]],
    "quadratic line": [[(0, 0, 0), (1, 0, 0), (2, 0, 0)]],
    "triangle": [_SQUARE[:3], [_SQUARE[0], *_SQUARE[2:]]],
    "quadratic triangle": [
        [*_SQUARE[:3], *_SIDES[:2], (1, 1, 0)],
        [_SQUARE[0], *_SQUARE[2:], (1, 1, 0), *_SIDES[2:]],
    ],
    "square": [_SQUARE],
    "quadratic square": [_SQUARE + _SIDES],
    "cube": [_SQUARE + [(i, j, 2) for i, j, _ in _SQUARE]],
}
_SOLID, _SHELL = "*SOLID SECTION,ELSET=E,MATERIAL=S\n", "*SHELL SECTION,ELSET=E,MATERIAL=S\n0.02\n"
_BEAM = "*BEAM SECTION,ELSET=E,MATERIAL=S,SECTION=RECT\n0.05,0.03\n0,0,1\n"
FAMILIES = {
    "C3D8I": ("cube", _SOLID),
    "CAX4": ("square", _SOLID),
    "CAX8R": ("quadratic square", _SOLID),
    "CPS4": ("square", _SOLID + "0.02\n"),
    "CPE6": ("quadratic triangle", _SOLID + "0.02\n"),
    "S3": ("triangle", _SHELL),
    "S4": ("square", _SHELL),
    "S6": ("quadratic triangle", _SHELL),
    "S8R": ("quadratic square", _SHELL),
    "B31": ("line", _BEAM),
    "B32R": ("quadratic line", _BEAM),
}


def node(i, j=0, k=0):
    return 1 + i + 7 * j + 35 * k


def deck(family, more="", section=None, fold=0.0, held="L,1,6"):
    """Three elements along x and two along y. The sets L and R are the ends; R has node 7."""
    shape, own = FAMILIES[family]
    corners = [(i, j) for i in (0, 2, 4) for j in ((0,) if "line" in shape else (0, 2))]
    cells = [[(i + a, j + b, c) for a, b, c in cell] for i, j in corners for cell in _SHAPES[shape]]
    points = sorted({point for cell in cells for point in cell})
    lines = ["*NODE,NSET=NALL"]
    for i, j, k in points:
        lines.append(f"{node(i, j, k)},{1 + i / 8},{j / 20},{k / 25 + fold * max(i - 4, 0) / 8}")
    lines.append(f"*ELEMENT,TYPE={family},ELSET=E")
    lines += [f"{e}," + ",".join(str(node(*p)) for p in cell) for e, cell in enumerate(cells, 1)]
    for name, end in (("L", 0), ("R", 6)):
        lines += [f"*NSET,NSET={name}", *(str(node(*p)) for p in points if p[0] == end)]
    if family[0] == "C":
        held = held.replace("L,1,6", "L,1,3" if shape == "cube" else "L,1,2")
    return "\n".join(lines) + f"\n{MATERIAL}{section or own}{more}*BOUNDARY\n{held}\n"


def run(folder, job, text, step):
    (folder / f"{job}.inp").write_text(f"{text}*STEP\n{step}\n*END STEP\n")
    subprocess.run(["ccx", job], cwd=folder, capture_output=True, check=False)
    return folder / job


def static_response(folder, text, number, dof):
    """The displacements or the temperature of a node, under a unit load on one of its DOFs."""
    kind = (
        ("*HEAT TRANSFER,STEADY STATE\n1,1", "CFLUX", "NT")
        if dof == 11
        else ("*STATIC", "CLOAD", "U")
    )
    step = f"{kind[0]}\n*{kind[1]}\n{number},{dof},1.\n*NODE PRINT,NSET=NALL\n{kind[2]}"
    printed = run(folder, "static", text, step).with_suffix(".dat").read_text()
    return np.array(re.search(rf"^ +{number}((?: +\S+E\S+)+)", printed, re.M)[1].split(), float)
