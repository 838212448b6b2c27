"""Balanced truncation of heat conduction whose conductivity swings with period 6."""

import numpy as np

import sparsemor as sm

system = sm.gallery.periodic_heat(30, period=6)
result = sm.reduce(system, rtol=1e-3)
check = sm.verify(system, result)
print(f"{system}\n{result}\n{check}")

inputs = np.sin(0.3 * np.arange(40))
difference = np.array(system.simulate(inputs)) - np.array(result.model.simulate(inputs))
print(f"error gain in a simulation: {np.linalg.norm(difference) / np.linalg.norm(inputs):.3e}")
sm.plot.overview(result, check, "periodic_heat.png")
