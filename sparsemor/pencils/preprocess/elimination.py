"""What taking out the states that a penalty holds does to the transfer function.

Let x̃(s) and ỹ(s) be the state and the dual state of the simplified model. They leave a residual
r_i(s) in the given equation of each such state, and c_i(s) in its dual equation. With t_i(s) the
diagonal entry of that equation, to first order in the couplings over the penalty,

    G − G̃ = Σ c_i(s) r_i(s) / t_i(s).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse


@dataclass(frozen=True)
class Residual:
    """Σ s^k (terminals[k] + couplings[k] · x(s)), with one row for each eliminated state."""

    terminals: tuple[Matrix, ...]
    couplings: tuple[Sparse, ...]

    def in_basis(self, basis: Sparse | None) -> "Residual":
        """For x = basis · x_new. None is the identity."""
        if basis is None:
            return self
        return replace(self, couplings=tuple(sp.csr_array(X @ basis) for X in self.couplings))

    def with_terminals(self, change: Callable[[Matrix], Matrix]) -> "Residual":
        return replace(self, terminals=tuple(map(change, self.terminals)))


@dataclass(frozen=True)
class Elimination:
    """`primal` is r and `dual` is c. Row i of `diagonal` has t_i, by rising powers of s."""

    #: The step, in words for the report.
    name: str
    primal: Residual
    dual: Residual
    diagonal: Array

    @property
    def T(self) -> "Elimination":
        return replace(self, primal=self.dual, dual=self.primal)

    def in_bases(self, left: Sparse | None, right: Sparse | None) -> "Elimination":
        return replace(self, primal=self.primal.in_basis(right), dual=self.dual.in_basis(left))

    def in_first_order_form(self, states: int) -> "Elimination":
        """From the displacements q of a second-order model to its states (q, q′, …)."""
        size = self.primal.couplings[0].shape[1]
        q, v = (sp.eye_array(size, states, k=offset, format="csr") for offset in (0, size))
        K, D, M = self.primal.couplings
        primal = replace(self.primal, couplings=(sp.csr_array(K @ q + D @ v), sp.csr_array(M @ v)))
        return replace(self, primal=primal, dual=self.dual.in_basis(v))

    def with_terminals(
        self, inputs: Callable[[Matrix], Matrix], outputs: Callable[[Matrix], Matrix]
    ) -> "Elimination":
        """For the model with inputs(B) in place of B, and outputs(C) in place of C."""
        dual = self.dual.with_terminals(lambda Ct: outputs(Ct.T).T)
        return replace(self, primal=self.primal.with_terminals(inputs), dual=dual)
