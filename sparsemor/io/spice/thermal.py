"""A Foster or Cauer network as a subcircuit of resistors and capacitors, or as a table."""

import numpy as np

from sparsemor.analysis.thermal import ThermalNetwork
from sparsemor.io.spice.subcircuits import check_name


def netlist(network: ThermalNetwork, name: str) -> str:
    check_name(name)
    count = len(network.resistances)
    nodes = ["port", *(f"n{k}" for k in range(1, count)), "ambient"]
    lines = [
        f"* A {network.form.title()} network from sparsemor. The current is the heat flow, and the",
        "* voltage the temperature.",
        f".subckt {name} port ambient",
    ]
    stages = zip(network.resistances.tolist(), network.capacitances.tolist(), strict=True)
    for k, (R, C) in enumerate(stages):
        far = nodes[k + 1] if network.form == "foster" else "ambient"
        lines += [f"R{k + 1} {nodes[k]} {nodes[k + 1]} {R!r}"] * bool(np.isfinite(R))
        lines += [f"C{k + 1} {nodes[k]} {far} {C!r}"] * bool(C)
    return "\n".join([*lines, f".ends {name}", ""])


def table(network: ThermalNetwork) -> str:
    rows = np.column_stack([network.resistances, network.capacitances, network.time_constants])
    return "".join(
        f"{line}\n" for line in ["R,C,tau", *(",".join(map(repr, x)) for x in rows.tolist())]
    )
