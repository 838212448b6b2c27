"""Square-root against balancing-free truncation of Stokes flow, with a pressure as output.

After the second example of Stykel, "Gramian based model reduction for descriptor systems": two
random inputs and order 7, on our own grid. The paper does not give the matrices of its truck.
"""

import numpy as np
from matplotlib import pyplot

import sparsemor as sm

flow = sm.gallery.stokes(12)
velocities = flow.E.nnz
B = np.zeros((flow.n, 2))
B[:velocities] = np.random.default_rng(0).random((velocities, 2))
system = sm.System(flow.A, B, np.eye(flow.n)[velocities], E=flow.E)

figure, (values, errors) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
frequencies = np.geomspace(1e-1, 1e6, 80)
for projection, style in (("sr", "-"), ("bfsr", "--")):
    result = sm.reduce(system, order=7, projection=projection)
    check = sm.verify(system, result, frequencies)
    errors.loglog(frequencies, check.errors, style, label=projection)
    print(f"{projection}: error {check.error:.2e}, bound {result.error_bound:.2e}")
errors.axhline(result.error_bound, color="grey", label="bound")
errors.set(title="Error at order 7", xlabel="ω")
errors.legend()
sm.plot.hankel_values(result, values)
figure.savefig("balanced_truncation.png")
