"""A plate with a polymer core, whose modulus depends on the frequency."""

import matplotlib.pyplot as plt
import numpy as np

import sparsemor as sm

HZ = 2 * np.pi
system = sm.gallery.damped_sandwich(3)
result = sm.reduce(system, band=(10 * HZ, 2000 * HZ))
print(system, result, f"factorisations: {result.report['factorisations']}", sep="\n")

fine, coarse = np.geomspace(10, 2000, 1000), np.geomspace(10, 2000, 15)
reduced = sm.frequency_response(result.model, fine * HZ)[:, 0, 0]
full = sm.frequency_response(system, coarse * HZ)[:, 0, 0]
plt.loglog(fine, np.abs(reduced), label=f"order {result.order}")
plt.loglog(coarse, np.abs(full), "o", label="full")
plt.axhline(result.error_bound, linestyle=":", label="error bound")
plt.xlabel("frequency (Hz)")
plt.ylabel("compliance at the corner (m/N)")
plt.legend()
plt.savefig("viscoelastic_sandwich.png")
