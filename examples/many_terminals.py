"""The whole field as output: heat in a hollow cylinder, and a chain with every mass observed.

After the two examples of Benner and Schneider, "Balanced Truncation for Descriptor Systems with
Many Terminals". With --full the models have the paper's sizes, 73,920 and 2,000,001 states.
"""

import sys

import numpy as np

import sparsemor as sm

full = "--full" in sys.argv
experiments = {
    "cylinder": (sm.gallery.hollow_cylinder(21 if full else 6), 19 if full else 12, (1e-3, 1e3)),
    "chain": (
        sm.gallery.mass_spring_chain(10**6 if full else 2000, observe_all=True),
        30 if full else 16,
        (1e-2, 1e1),
    ),
}
for name, (system, order, band) in experiments.items():
    result = sm.reduce(system, order=order, method="many-terminal")
    check = sm.verify(system, result, np.geomspace(*band, 25))
    print(f"{name}: {system}\n{result}\n{check}\n")
    sm.plot.overview(result, check, f"many_terminals_{name}.png")
