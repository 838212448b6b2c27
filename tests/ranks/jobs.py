"""What each rank runs in the tests of PETSc: python -m tests.ranks.jobs NAME [ARGUMENT]."""

import os
import signal
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import sparsemor as sm
from sparsemor import gallery
from sparsemor.io.by_rows import reading_on
from tests.ranks import volumes

RANK, RANKS = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size


def own_rows(size):
    """PETSc's own division, which may split the degrees of freedom of a node."""
    return slice(*PETSc.Vec().createMPI(size).getOwnershipRange())


def matrix(X):
    own = sp.csr_array(X)[own_rows(X.shape[0])]
    pattern = (part.astype(PETSc.IntType) for part in (own.indptr, own.indices))
    return PETSc.Mat().createAIJ(X.shape, csr=(*pattern, own.data))


def vectors(X):
    own = sp.csr_array(X)[own_rows(X.shape[0])].toarray()
    return [PETSc.Vec().createWithArray(x.copy(), (len(x), X.shape[0])) for x in own.T]


def of_petsc(system):
    """With the terminals in each of the forms that are taken."""
    if isinstance(system, sm.ParametricSystem):
        return sm.ParametricSystem(of_petsc(system.system), system.parameters)
    if (parts := system.mechanical) is None:
        return sm.System(matrix(system.A), vectors(system.B), matrix(system.C), E=matrix(system.E))
    return sm.System.second_order(
        *map(matrix, (parts.M, parts.D, parts.K)), parts.B[own_rows(parts.B.shape[0])],
        vectors(parts.Cp.T), velocity_output=parts.Cv, coordinates=system.coordinates,
    )  # fmt: skip


def models():
    for name, (build, band) in volumes.MODELS.items():
        system = of_petsc(build())
        result = sm.reduce(system, band=band, rtol=1e-3)
        assert result.report["solver"] == "petsc" and not result.report["factorisations"]
        assert len(result.report["rows_per_rank"]) == RANKS
        if name in ("heat", "parameters"):
            assert len(result.right) == result.report["rows_per_rank"][RANK]
            full, small = map(volumes.middle, (system, result))
            assert sm.verify(full, small).outcome == "holds"
        if name == "heat":
            C = MPI.COMM_WORLD.allreduce(system.C @ result.right)
            np.testing.assert_allclose(C, result.model.C, atol=1e-9 * abs(C).max())
        if not RANK:
            sm.save(f"{name}.npz", result)


def refusals():
    heat, block = gallery.heat_2d(12), gallery.steel_block(3)
    parts, A = block.mechanical, sp.lil_array(heat.A)
    A[143, 143] = np.nan
    differing = sm.System((1 + RANK) * heat.A, heat.B, heat.C)
    penalty = 1e20 * np.eye(144)[0]
    driven = sm.System(heat.A - sp.diags_array(penalty), penalty, heat.C)
    undamped = sm.System.second_order(parts.M, None, parts.K, parts.B, parts.Cp)
    for cause, call in {
        "sampling time.*mumps": lambda: sm.reduce(
            sm.System(heat.A, heat.B, heat.C, dt=1), solver="petsc"
        ),
        "option method.*mumps": lambda: sm.reduce(of_petsc(heat), method="hankel"),
        "needs solver 'petsc'": lambda: sm.reduce(of_petsc(heat), solver="superlu"),
        "does not take this model.*mumps": lambda: sm.reduce(
            gallery.rlc_network(40), solver="petsc"
        ),
        "through a penalty": lambda: sm.reduce(driven, solver="petsc"),
        "damping at every unknown": lambda: sm.reduce(undamped, band=(0, 1e4), solver="petsc"),
        "only be reduced and verified": lambda: sm.frequency_response(of_petsc(heat), [1.0]),
        "only reduces and verifies": lambda: sm.lqr(heat, solver="petsc"),
        "NaN or infinity at unknown 143": lambda: sm.System(matrix(A), heat.B, heat.C),
        "B needs 144 rows": lambda: sm.System(matrix(heat.A), heat.B[:5], heat.C),
        "the same model": lambda: sm.reduce(differing, solver="petsc"),
    }.items():
        with pytest.raises(sm.InputError, match=cause):
            call()
    with pytest.raises(sm.NumericalError, match="mumps"):
        sm.reduce(volumes.heat(volumes.insulated), solver="petsc")


def reading(*paths):
    for path in paths:
        with reading_on(MPI.COMM_WORLD):
            part = sm.load(path)
        whole, own = sm.load(path), part._rows.own
        assert own.stop - own.start < whole.n
        for name in "EA":
            assert not (getattr(part, name).some_rows(own) != getattr(whole, name)[own]).nnz
        assert np.array_equal(part.B, whole.B[own]) and np.array_equal(part.C, whole.C[:, own])


def disturbed(kind):
    """The last rank alone meets an error, or gets a signal, in the second round."""

    def progress(now):
        if RANK == RANKS - 1 and now.steps == 2:
            if kind == "error":
                raise ValueError("a fault of the last rank")
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(sm.Interrupted), sm.stop_on_signals():
        sm.reduce(sm.load("model.h5"), solver="petsc", checkpoint="saved", progress=progress)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
