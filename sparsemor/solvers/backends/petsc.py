"""`Cycles` from PETSc's preconditioners and Krylov methods, which its options database chooses."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsemor._util import stopping
from sparsemor._util.arrays import Array
from sparsemor._util.distributed import DistributedMatrix, petsc
from sparsemor._util.rows import Rows
from sparsemor.errors import InputError
from sparsemor.solvers import conjugate_gradients as cg
from sparsemor.solvers.rigid_modes import RigidModes

# Tuned on the steel block and the power module. Each yields to the user's option of that name.
_DEFAULTS = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.7,
}
#: With PETSc's own triple product, GAMG's set-up on several ranks takes twice the memory.
_WITH_HYPRE = {"matptap_via": "hypre"}
#: Other preconditioners are too weak for a norm, or not symmetric.
_FOR_NORMS = ("gamg", "hypre", "lu", "cholesky")


class PetscCycles:
    """Each cycle has a set-up of its own, which costs dozens of cycles. So several are kept.

    `rows` are those of the vectors that `solve` takes.
    """

    name, kept = "petsc", 4

    def __init__(
        self,
        terms: Sequence[DistributedMatrix],
        modes: RigidModes | None,
        is_symmetric: bool,
        rows: Rows,
    ) -> None:
        self._terms, self._modes, self._is_symmetric, self._rows = terms, modes, is_symmetric, rows
        self._has_hypre = petsc().Sys.hasExternalPackage("hypre")
        self._default = "hypre" if self._has_hypre and modes is None else "gamg"
        self._chosen = petsc().Options().getString("pc_type", self._default)

    def product(self, matrix: DistributedMatrix) -> cg.Action:
        return matrix.__matmul__

    def for_norm(self) -> cg.Action:
        return self._norm

    @cached_property
    def _norm(self) -> cg.Action:
        first = self._terms[0]
        matrix = first if self._is_symmetric else 0.5 * (first + first.T)
        return self._cycle(matrix, self._chosen if self._chosen in _FOR_NORMS else self._default)

    def for_solves(self, weights: Array, transposed: bool) -> cg.Action:
        if self._is_symmetric and self._chosen in _FOR_NORMS and not weights[1:].any():
            return self._norm
        matrix: Any = sum(w * X for w, X in zip(weights, self._terms, strict=True) if w)
        return self._cycle(matrix.T if transposed else matrix, self._chosen)

    def _cycle(self, matrix: DistributedMatrix, kind: str) -> cg.Action:
        PETSc, mat = petsc(), matrix.copy()
        mat.setOption(PETSc.Mat.Option.SPD, self._is_symmetric)
        mat.setBlockSize(self._modes.width if self._modes else 1)
        mat.setNearNullSpace(self._null_space(mat, matrix.rows))
        pc, options = PETSc.PC().create(mat.getComm()), PETSc.Options()
        pc.setOperators(mat)
        defaults = _DEFAULTS | (_WITH_HYPRE if self._has_hypre and mat.getComm().size > 1 else {})
        given = {name: options.getString(name, "") for name in (*defaults, "pc_type")}
        changes = {name: value for name, value in defaults.items() if not given[name]}
        changes |= {} if given["pc_type"] == kind else {"pc_type": kind}
        try:
            for name, value in changes.items():
                options[name] = value
            _apply_options(pc)
            pc.setUp()
        except PETSc.Error as error:
            raise cg.PoorPreconditioner(
                f"PETSc could not set up the preconditioner '{kind}': {error}"
            ) from None
        finally:
            for name in changes:  # the database is left as it was
                del options[name]
                if given[name]:
                    options[name] = given[name]
        load, image = mat.createVecs()

        def cycle(x: Array) -> Array:
            load.array[:] = x
            pc.apply(load, image)
            return np.array(image.array_r)

        return cycle

    def _null_space(self, mat: Any, rows: Rows) -> Any:
        """The near null space for multigrid: the rigid-body modes, orthonormal, or a constant."""
        if self._modes is None:
            return petsc().NullSpace().create(constant=True, comm=mat.getComm())
        _, sizes, Vt = np.linalg.svd(rows.triangle(self._modes.vectors), full_matrices=False)
        is_independent, vectors = sizes > 1e-8 * sizes[0], []
        for direction in Vt[is_independent] / sizes[is_independent, None]:
            vectors.append(mat.createVecLeft())
            vectors[-1].array[:] = self._modes.vectors @ direction
        return petsc().NullSpace().create(vectors=vectors, comm=mat.getComm())

    def solve(self, times: cg.Action, inverse: cg.Action, rhs: Array, tolerance: float) -> Array:
        """By conjugate gradients, unless those do not apply or the options name a KSP."""
        PETSc, rows = petsc(), self._rows
        is_definite = self._is_symmetric and self._chosen in _FOR_NORMS
        if is_definite and not any(name.startswith("ksp_") for name in PETSc.Options().getAll()):
            return cg.solve(times, inverse, rhs, tolerance, rows=rows)
        shape = (rows.count, rows.size)
        mat = PETSc.Mat().createPython((shape, shape), _Shell(times), comm=rows.comm)
        ksp = PETSc.KSP().create(rows.comm)
        ksp.setType("cg" if is_definite else "gmres")
        ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=cg.MOST_STEPS)
        _apply_options(ksp)
        ksp.setPC(pc := PETSc.PC().createPython(_Shell(inverse), comm=rows.comm))
        ksp.setOperators(mat.setUp())
        solution, given = mat.createVecs()
        given.array[:] = rhs
        try:
            with stopping.deferred():  # PETSc would report a signal as a fault in a shell
                ksp.solve(given, solution)
        except PETSc.Error as error:
            raise error.__cause__ or cg.PoorPreconditioner(f"PETSc has failed: {error}") from None
        result, reason, steps = np.array(solution.array_r), ksp.getConvergedReason(), ksp.its
        for item in (ksp, pc, mat, solution, given):
            item.destroy()
        is_cut_short = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and steps < cg.MOST_STEPS
        if reason < 0 and not is_cut_short:
            raise cg.PoorPreconditioner(
                f"PETSc's iteration has failed after {steps} steps, with the KSPConvergedReason "
                f"{reason}. Choose another with -ksp_type and -pc_type; strong convection may need "
                "-pc_type lu."
            )
        return result


def _apply_options(item: Any) -> None:
    try:
        item.setFromOptions()
    except petsc().Error as error:
        raise InputError(f"PETSc has refused one of its options: {error}") from None


class _Shell:
    """A function of this rank's rows, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, action: cg.Action) -> None:
        self._action = action

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._action(x.array_r)

    apply = mult
