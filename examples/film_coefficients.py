"""Two film coefficients of a chip package are fitted to a noisy step response."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import sparsemor as sm

package = sm.gallery.chip_package(10)
result = sm.reduce(package, rtol=1e-3)
print(result)

# The measurement is simulated with the full model: one watt in the first die, and 10 mK of noise.
TRUE, NAMES = {"top": 3000.0, "bottom": 400.0, "sides": 20.0}, ("top", "bottom")
times = np.linspace(0, 10, 81)
watts = np.tile([1.0, 0.0], (len(times), 1))
measured = sm.simulate(package.at(**TRUE), times, watts).outputs
measured += 0.01 * np.random.default_rng(0).standard_normal(measured.shape)


def values(logarithms: np.ndarray) -> dict[str, float]:
    return TRUE | dict(zip(NAMES, np.exp(logarithms), strict=True))


def misfit(logarithms: np.ndarray) -> np.ndarray:
    model = result.model.at(**values(logarithms))
    return (sm.simulate(model, times, watts).outputs - measured).ravel()


def jacobian(logarithms: np.ndarray) -> np.ndarray:
    at = values(logarithms)
    slopes = [sm.simulate(result.derivative(name, **at), times, watts).outputs for name in NAMES]
    return np.column_stack([slope.ravel() for slope in slopes]) * np.exp(logarithms)


fit = least_squares(misfit, np.log([1000.0, 1000.0]), jacobian, bounds=np.log([6, 4e4]))
found = values(fit.x)
for name in NAMES:
    print(f"{name}: {found[name]:.0f} W/(m² K), and the true value is {TRUE[name]:.0f}")
print(f"The bound at those values is {result.at(**found).error_bound:.1e} K/W.")

plt.plot(times, measured, ".", color="grey")
plt.plot(times, measured + fit.fun.reshape(measured.shape), label=["heated die", "other die"])
plt.xlabel("time (s)")
plt.ylabel("temperature rise (K)")
plt.legend()
plt.savefig("film_coefficients.png")
