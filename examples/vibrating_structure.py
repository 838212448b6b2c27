"""From exported M and K to a small second-order model, and its frequency response."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import sparsemor as sm

# These files stand in for the export of a finite-element program.
bar = sm.gallery.cantilever(4).mechanical
for name, matrix in {"M": bar.M, "K": bar.K, "B": bar.B, "C": bar.Cp}.items():
    scipy.io.mmwrite(f"bar_{name}.mtx", matrix)

system = sm.load("bar.mtx", damping_ratio=0.01)
result = sm.reduce(system, method="modal", band=(0, 2 * np.pi * 5000))
print(result, "\nmodes in Hz:", (result.modes.frequencies / (2 * np.pi)).round())
sm.save("bar_rom.mat", result)

hertz = np.linspace(10, 5000, 1000)
response = sm.frequency_response(result.model, 2 * np.pi * hertz)
plt.semilogy(hertz, np.abs(response[:, 0, 0]))
plt.xlabel("frequency (Hz)")
plt.ylabel("tip deflection per force (m/N)")
plt.savefig("vibrating_structure.png")
