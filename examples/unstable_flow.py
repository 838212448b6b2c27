"""Vortex shedding in a wake, and a small LQG controller that suppresses it.

The model is the Ginzburg–Landau equation with the coefficients of Bagheri, Henningson, Hœpffner and
Schmid, "Input-Output Analysis and Control Design Applied to a Linear Model of Spatially Developing
Flows". A force acts upstream, and a sensor lies downstream.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import sparsemor as sm

x, h = np.linspace(-60, 60, 1500, retstep=True)
slope = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(len(x), len(x))) / (2 * h)
curvature = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=slope.shape) / h**2
growth = sp.diags_array(0.41 - 0.2**2 - 0.01 * x**2 / 2)
flow = -(2 + 0.4j) * slope + (1 - 1j) * curvature + growth
force, sensor = np.exp(-(((x + 5) / 0.4) ** 2)), h * np.exp(-((x / 0.4) ** 2))

# The states are the real and the imaginary part of the amplitude.
A = sp.block_array([[flow.real, -flow.imag], [flow.imag, flow.real]])
B, C = np.kron(np.eye(2), force).T, np.kron(np.eye(2), sensor)
system = sm.System(A, B, C)

print(sm.lqr(system), "\n")
result = sm.reduce(system, method="lqg")
print(result)

controller = result.controller
feedback, measurement = sp.csr_array(-B) @ sp.csr_array(controller.C), controller.B @ C
closed = sm.System(
    sp.block_array([[A, feedback], [sp.csr_array(measurement), controller.A]]),
    np.vstack([B, np.zeros((controller.n, 2))]),
    np.hstack([C, np.zeros((2, controller.n))]),
)

times = np.linspace(0, 150, 751)
pulse = np.outer(np.exp(-((times - 3) ** 2)), [1, 0])
for name, model in (("open loop", system), (f"closed loop, order {controller.n}", closed)):
    outputs = sm.simulate(model, times, pulse).outputs
    plt.plot(times, outputs[:, 0], label=name)
plt.xlabel("time")
plt.ylabel("velocity at the sensor")
plt.legend()
plt.savefig("unstable_flow.png")
