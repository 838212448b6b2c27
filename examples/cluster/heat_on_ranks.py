"""Heat in a cube, of which each rank assembles its own elements with scikit-fem.

mpirun -n 2 python heat_on_ranks.py [POINTS ALONG AN EDGE]
"""

import sys

import numpy as np
import skfem
from petsc4py import PETSc
from skfem.models import laplace, mass, unit_load

import sparsemor as sm

comm, points = PETSc.COMM_WORLD, int(sys.argv[1]) if sys.argv[1:] else 30
mesh = skfem.MeshHex.init_tensor(*[np.linspace(0, 1, points)] * 3)
own = np.array_split(np.arange(mesh.nelements), comm.size)[comm.rank]
basis = skfem.Basis(mesh, skfem.ElementHex1(), elements=own)


def matrix(form: skfem.BilinearForm) -> PETSc.Mat:
    """PETSc sends each entry to the rank that owns its row."""
    part, whole = form.assemble(basis).tocoo(), PETSc.Mat().createAIJ(basis.N)
    whole.setPreallocationCOO(part.row, part.col)
    whole.setValuesCOO(part.data)
    return whole


K, E = matrix(laplace), matrix(mass)
cold = np.flatnonzero(mesh.p[0] == 0).astype(PETSc.IntType)
K.zeroRows(cold, diag=1.0)
E.zeroRows(cold, diag=0.0)
heater, share = K.createVecLeft(), unit_load.assemble(basis) * (mesh.p[0] > 0.8)
nodes = np.flatnonzero(share).astype(PETSc.IntType)
heater.setValues(nodes, share[nodes], addv=True)
heater.assemble()

system = sm.System(-K, heater, heater, E=E)
result = sm.reduce(system, rtol=1e-5)
verification = sm.verify(system, result)
if comm.rank == 0:
    print(result, verification, sep="\n")
    sm.save("rom.mat", result)
