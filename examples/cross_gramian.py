"""Cross-Gramian reduction against balanced truncation on Stokes flow.

After Lin, "Cross-Gramian-Based Model Reduction for Descriptor Systems", on our own grid of about
the same size: one input and output at orders 9 and 11, then two of each at 16, 21 and 36.
"""

import numpy as np
from matplotlib import pyplot

import sparsemor as sm

single = sm.gallery.stokes(27)
B = np.column_stack([single.B, np.ones(single.n)])
C = np.vstack([single.C, np.eye(1, single.n, single.n - 1)])
double = sm.System(single.A, B, C, E=single.E)

frequencies = np.geomspace(1e-4, 1e6, 60)
figure, panels = pyplot.subplots(2, 3, figsize=(14, 7), layout="constrained")
panels[0, 2].remove()
for system, orders, row in ((single, (9, 11), panels[0]), (double, (16, 21, 36), panels[1])):
    full = sm.frequency_response(system, frequencies)
    for order, axes in zip(orders, row, strict=False):
        for method, style in (("bt", "-"), ("cross", "--")):
            result = sm.reduce(system, order=order, method=method)
            error = np.abs(full - sm.frequency_response(result.model, frequencies))[:, 0, 0]
            axes.loglog(frequencies, error, style, label=f"{method}, order {result.order}")
            print(f"{system.m}×{system.m}, {method}, order {result.order}: {error.max():.2e}")
        axes.set(title=f"Error of entry (1, 1), {system.m}×{system.m} system", xlabel="ω")
        axes.legend()
figure.savefig("cross_gramian.png")
