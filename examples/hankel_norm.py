"""Hankel-norm approximation against balanced truncation: the first has a nearly flat error.

After Benner and Werner, "Hankel-Norm Approximation of Large-Scale Descriptor Systems": Stokes flow
on an 80×80 grid at order 4, and the chain of 1,500 masses at order 6. The paper's Stokes model has
other terminals than ours; give its file as an argument to use it.
"""

import sys

import numpy as np
from matplotlib import pyplot

import sparsemor as sm

stokes = sm.load(sys.argv[1]) if len(sys.argv) > 1 else sm.gallery.stokes(80)
experiments = [
    ("Stokes", stokes, 4, np.geomspace(1e-1, 1e6, 30)),
    ("chain", sm.gallery.mass_spring_chain(1500), 6, np.geomspace(1e-3, 1e2, 100)),
]
figure, panels = pyplot.subplots(2, 3, figsize=(15, 8), layout="constrained")
for (name, system, order, frequencies), row in zip(experiments, panels, strict=True):
    result = sm.reduce(system, order=order, method="hankel")
    sm.plot.convergence(result, row[0])
    sm.plot.hankel_values(result, row[1])
    sm.plot.error(sm.verify(system, result, frequencies), row[2])
    truncated = sm.verify(system, sm.reduce(system, order=order), frequencies)
    row[2].plot(frequencies, truncated.errors, ":", color="C1", label="balanced truncation")
    row[2].set_title(f"Error, {name}")
    row[2].legend()
    print(
        f"{name}: Hankel-norm error {result.hankel_error:.4e}, next value {result.hsv[order]:.4e}"
    )
figure.savefig("hankel_norm.png")
