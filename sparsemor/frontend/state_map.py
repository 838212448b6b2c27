"""From the states of a model without boundary rows to those of the model that has them.

A boundary value is known, and a multiplier follows from the equation of the unknown that it fixes.
So the dropped states δ solve the dropped rows of E x′ = A x + B u, in which the derivative of the
other states comes from the clean model. The dual states follow in the same way.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsemor._util.arrays import Array, Sparse, dense, others, row_maxima
from sparsemor.frontend.substitution import MassSolver, Substitution
from sparsemor.pencils.preprocess.scaling import Coordinates, selection
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System


@dataclass(frozen=True)
class StateMap:
    """`kept` has the place in `given` of each state of `clean`, and X u is prescribed.

    No matrix is factored until a basis is asked for, and no factor is kept.
    """

    given: System
    clean: System
    kept: Array
    #: The other states, but for those that no equation holds.
    dropped: Array
    X: Sparse
    is_dual: bool = False

    @classmethod
    def of(
        cls, given: System, clean: System, substitution: Substitution, empty: Array
    ) -> "StateMap":
        kept, X = substitution.free, substitution.X
        if (parts := given.mechanical) is not None:
            # The unknowns are q and λ. The states are q, q′, λ and the outputs' accelerations.
            size, unknowns = parts.M.shape[0], np.arange(X.shape[0])
            X = selection(given.n, np.where(unknowns < size, unknowns, unknowns + size)) @ X
            kept = np.concatenate([kept[kept < size], kept + size])
            accelerations = np.arange(size + len(unknowns), given.n)
            kept = np.append(kept, accelerations[: clean.n - len(kept)])
            empty = np.append(empty[empty < size], empty + size)
        return cls(given, clean, kept, others(given.n, np.append(kept, empty)), X)

    def coordinates(self) -> Coordinates:
        shape, kind = (self.given.n, self.clean.n), complex if self.given.is_complex else float
        sides = (replace(self, is_dual=True).lifted, self.lifted)
        return Coordinates(*(LinearOperator(shape, f, matmat=f, dtype=kind) for f in sides))

    def following(self, inputs: Array) -> Array:
        return self.lifted(np.zeros((self.clean.n, inputs.shape[1])), inputs)

    @cached_property
    def _pencils(self) -> list[Sparse]:
        """E and A of the given model in the dropped rows, and those of the clean model."""
        matrices = self.given.E, self.given.A, self.clean.E, self.clean.A
        E, A, *clean = (sp.csr_array(M.T if self.is_dual else M) for M in matrices)
        return [E[self.dropped], A[self.dropped], *clean]

    def lifted(self, states: Array, inputs: Array | None = None) -> Array:
        states = states.reshape(self.clean.n, -1) if states.ndim < 2 else states
        E, A, clean_E, clean_A = self._pencils
        whole = selection(self.given.n, self.kept) @ states
        loads, forces = np.zeros((len(self.dropped), 1)), clean_A @ states
        if inputs is not None:
            whole, forces = whole + self.X @ inputs, forces + dense(self.clean.B @ inputs)
            loads = dense(self.given.B[self.dropped] @ inputs)
        with managed_solvers() as manager:
            loads = -loads - A @ whole
            if (coupling := E[:, self.kept]).nnz:
                loads = loads + coupling @ MassSolver(clean_E, manager).solve(forces)
            if loads.any():
                block = sp.csr_array(A[:, self.dropped])
                rows = sp.diags_array(1 / row_maxima(block))  # some may hold a penalty
                factor = manager.prepare(MatrixFamily([rows @ block])).factor()
                whole[self.dropped] += factor.solve(rows @ loads)
        return np.asarray(whole)
