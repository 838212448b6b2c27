"""From a finite-element assembly to a simulated reduced model. Needs scikit-fem."""

import numpy as np
import scipy.sparse as sp
import skfem
from matplotlib import pyplot
from skfem.helpers import ddot, div, dot, grad

import sparsemor as sm

# Taylor-Hood elements in a closed box. The pressure is left free up to a constant.
mesh = skfem.MeshTri().refined(4)
velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
pressure = velocity.with_element(skfem.ElementTriP1())
inner = velocity.complement_dofs(velocity.get_dofs())
mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)[inner][:, inner]
viscous = skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v))).assemble(velocity)
divergence = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(velocity, pressure)[:, inner]


def horizontal_patch(x: float, y: float) -> np.ndarray:
    form = skfem.LinearForm(
        lambda v, w: v[0] * np.exp(-50 * ((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2))
    )
    return np.append(form.assemble(velocity)[inner], np.zeros(pressure.N))


system = sm.System(
    A=sp.block_array([[-viscous[inner][:, inner], divergence.T], [divergence, None]]),
    B=1e3 * horizontal_patch(0.5, 0.8),
    C=horizontal_patch(0.5, 0.25),
    E=sp.block_diag([mass, sp.csr_array((pressure.N, pressure.N))]),
)
result = sm.reduce(system, rtol=1e-4)
print(result)

times = np.linspace(0, 0.3, 121)
force = np.sin(40 * times) * (times < 0.16)
full, reduced = (sm.simulate(model, times, force, states=True) for model in (system, result.model))
print(f"largest difference of the outputs: {np.abs(full.outputs - reduced.outputs).max():.1e}")

field = np.zeros(velocity.N)
field[inner] = result.lift(reduced.states[20], force[20])[: len(inner)]
figure, (curves, box) = pyplot.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
curves.plot(times, full.outputs, label=f"{system.n} states")
curves.plot(times, reduced.outputs, "--", label=f"{result.order} states")
curves.set(title="Output", xlabel="time")
curves.legend()
box.quiver(*mesh.p, *field[velocity.nodal_dofs])
box.set(title=f"Velocity lifted from the reduced model, t = {times[20]:.2f}", aspect="equal")
figure.savefig("stokes_from_scikit_fem.png")
