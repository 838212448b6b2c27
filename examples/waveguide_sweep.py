"""A waveguide with a dielectric post: 1,000 frequencies from a few factorisations."""

import matplotlib.pyplot as plt
import numpy as np

import sparsemor as sm

GHZ = 2e9 * np.pi
system = sm.gallery.waveguide(6)
result = sm.reduce(system, band=(8 * GHZ, 12 * GHZ))
print(result, "\nfactorisations:", result.report["factorisations"])
sm.save("waveguide.s2p", result)

fine, coarse = np.linspace(8, 12, 1000), np.linspace(8, 12, 9)
reduced = sm.frequency_response(result.model, fine * GHZ)
full = sm.frequency_response(system, coarse * GHZ)
for row, name in enumerate(["Z11", "Z21"]):
    (line,) = plt.semilogy(fine, np.abs(reduced[:, row, 0]), label=f"{name}, order {result.order}")
    plt.semilogy(
        coarse, np.abs(full[:, row, 0]), "o", color=line.get_color(), label=f"{name}, full"
    )
plt.xlabel("frequency (GHz)")
plt.ylabel("impedance (Ω)")
plt.legend()
plt.savefig("waveguide_sweep.png")
