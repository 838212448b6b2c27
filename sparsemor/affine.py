"""Any system as G(s, p) = C(s, p) T(s, p)⁻¹B(p) + D(p), in a form that projections keep.

T is sE − A, or K + sD + s²M bordered by the constraints. Each of T, B, Cᵀ and D is a sum of fixed
matrices, times a power of s and an entry of θ = (1, p₁, p₂, …).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse, dense
from sparsemor._util.distributed import compressed
from sparsemor._util.rows import Rows, rows_of
from sparsemor.system import System, matrices_of
from sparsemor.weights import Weights

#: The matrices of T with their signs, and those of C, by rising power of s.
_FIRST_ORDER, _SECOND_ORDER = (("A", -1), ("E", 1)), (("K", 1), ("D", 1), ("M", 1))
_OUTPUTS = ("C", "Cv", "Ca")

#: For each parameter, the matrices that it multiplies, by their names.
Terms = Sequence[Mapping[str, Matrix]]


@dataclass(frozen=True)
class Affine:
    """Σ s^power · θ[index] · matrix, with one row (power, index) of `keys` for each matrix."""

    keys: Array
    matrices: tuple[Any, ...]

    @classmethod
    def of(cls, terms: dict[tuple[int, int], Any]) -> "Affine":
        return cls(np.array(list(terms), dtype=int).reshape(-1, 2), tuple(terms.values()))

    @property
    def degree(self) -> int:
        return int(self.keys[:, 0].max())

    def factors(self, values: Array, point: complex = 1.0) -> Array:
        """What each matrix is multiplied by."""
        return np.asarray(point ** self.keys[:, 0] * np.append(1.0, values)[self.keys[:, 1]])

    def at(self, values: Array, point: complex) -> Any:
        return sum(w * X for w, X in zip(self.factors(values, point), self.matrices, strict=True))

    def coefficients(self, values: Array) -> list[Any]:
        """One matrix for each power of s."""
        sums: dict[int, Any] = {}
        theta = [1.0, *values]
        for (power, index), X in zip(self.keys.tolist(), self.matrices, strict=True):
            sums[power] = sums[power] + theta[index] * X if power in sums else theta[index] * X
        return [sums[k] if k in sums else 0 * self.matrices[0] for k in range(max(sums) + 1)]

    def terms(self, power: int) -> dict[int, Any]:
        """The matrices of this power, by their index."""
        return {j: X for (k, j), X in self.items().items() if k == power}

    def items(self) -> dict[tuple[int, int], Any]:
        """The matrices by their power and index."""
        return dict(zip(map(tuple, self.keys.tolist()), self.matrices, strict=True))

    def __add__(self, other: "Affine") -> "Affine":
        total = self.items()
        for key, X in other.items().items():
            total[key] = total[key] + X if key in total else X
        return Affine.of(total)

    def mapped(self, change: Callable[[Any], Any]) -> "Affine":
        return replace(self, matrices=tuple(map(change, self.matrices)))


@dataclass(frozen=True)
class AffineModel:
    """The four parts of G. `Ct` is the transpose of C, so that each has a row for each unknown."""

    T: Affine
    B: Affine
    Ct: Affine
    #: None in a model that serves only to bound an error, in which D cancels.
    D: Affine | None = None
    #: How many of the last unknowns are the multipliers of a second-order model's constraints.
    constraints: int = 0
    #: Whether T is symmetric but for rounding, if that is known. It spares a test of every entry.
    known_symmetry: bool | None = None

    @classmethod
    def of(cls, system: System, terms: Terms = ()) -> "AffineModel":
        """With sparse matrices in T, B and Cᵀ. A damping ratio has no part in T."""
        if system._operators is not None:
            B, Ct, D = (Affine.of({(0, 0): X}) for X in (system.B, system.C.T, system.D))
            T = Affine.of({(0, 0): -system.A, (1, 0): system.E})
            return cls(T, B, Ct, D, known_symmetry=system._operators.symmetric)
        return cls._of_matrices(system, terms)

    @classmethod
    def _of_matrices(cls, system: System, terms: Terms) -> "AffineModel":
        parts, own = system.mechanical, matrices_of(system)
        T, B, Ct, D = {}, {}, {}, {(0, 0): system.D}
        rows = rows_of(own["K" if parts else "A"])
        G = None if parts is None else parts.G
        border = 0 if G is None else G.shape[0]
        if parts is not None and parts.Ca is not None:
            own["Ca"] = parts.Ca
        if parts is not None and parts.damping_ratio:
            del own["D"]

        def bordered(X: Matrix) -> Matrix:
            X = sp.csr_array(X)
            return sp.vstack([X, sp.csr_array((border, X.shape[1]))], format="csr") if border else X

        for index, given in enumerate([own, *terms]):
            for power, (name, sign) in enumerate(_SECOND_ORDER if parts else _FIRST_ORDER):
                if name in given:
                    X = compressed(given[name] if sign > 0 else -given[name])
                    if G is not None:
                        edge = G * float(power == index == 0)
                        X = sp.block_array([[X, edge.T], [edge, None]], format="csr")
                        X.eliminate_zeros()
                    T[power, index] = X
            if "B" in given:
                B[0, index] = bordered(given["B"])
            for power, name in enumerate(_OUTPUTS):
                if name in given and (power == 0 or rows.any(given[name].nnz)):
                    Ct[power, index] = bordered(given[name].T)
            if parts is None and "D" in given:
                D[0, index] = dense(given["D"])
        # The degree is that of the leading power, so that keeps a matrix even if it is empty.
        T = {key: X for key, X in T.items() if X.nnz or key in ((0, 0), (1 + bool(parts), 0))}
        return cls(Affine.of(T), Affine.of(B), Affine.of(Ct), Affine.of(D), border)

    def system(self, like: System, parameters: int = 0) -> tuple[System, Terms]:
        """The inverse of `of`. The names, the sampling time and a damping ratio are `like`'s."""
        assert self.D is not None
        parts, size = like.mechanical, self.size - self.constraints
        sources: list[dict[str, Matrix]] = [{} for _ in range(parameters + 1)]
        for (power, index), X in self.T.items().items():
            name, sign = (_SECOND_ORDER if parts else _FIRST_ORDER)[power]
            sources[index][name] = sign * X[:size, :size]
        for index, X in self.B.terms(0).items():
            sources[index]["B"] = X[:size]
        for (power, index), X in self.Ct.items().items():
            sources[index][_OUTPUTS[power]] = X[:size].T
        own, feedthrough = sources[0], self.D.terms(0)
        if parts is None:
            for index, X in feedthrough.items():
                sources[index]["D"] = X
            A, B, C, D, E = (own[name] for name in "ABCDE")
            return System(A, B, C, D, E, like.dt, **like.names), sources[1:]
        system = System.second_order(
            own["M"], own.get("D"), own["K"], own["B"], own["C"], velocity_output=own.get("Cv"),
            acceleration_output=own.get("Ca"), feedthrough=feedthrough[0],
            constraints=self.T.terms(0)[0][size:, :size] if self.constraints else None,
            damping_ratio=parts.damping_ratio, **like.names,
        )  # fmt: skip
        return system, sources[1:]

    def changed(self, left: Sparse, right: Sparse | None = None) -> "AffineModel":
        """With leftᵀ T right in place of T, and the same response. None is the identity."""
        T, B = (X.mapped(lambda M: sp.csr_array(left.T @ M)) for X in (self.T, self.B))
        if right is None:
            return replace(self, T=T, B=B)
        Ct = self.Ct.mapped(lambda M: sp.csr_array(right.T @ M))
        return replace(self, T=T.mapped(lambda M: sp.csr_array(M @ right)), B=B, Ct=Ct)

    def weighted(self, weights: Weights | None) -> "AffineModel":
        """With dense B and Cᵀ, under these weights. D stays as it is."""
        B, Ct = self.B.mapped(dense), self.Ct.mapped(dense)
        if weights is not None:
            B, Ct = B.mapped(weights.B), Ct.mapped(lambda X: weights.C(X.T).T)
        return replace(self, B=B, Ct=Ct)

    @property
    def size(self) -> int:
        """The unknowns, or this rank's part of them if T is distributed."""
        return int(self.B.matrices[0].shape[0])

    @property
    def rows(self) -> Rows:
        return rows_of(self.T.matrices[0])

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether T equals its transpose in every bit."""
        if self.known_symmetry is not None:
            return self.known_symmetry
        return not any((X != X.T).sum() for X in self.T.matrices)

    @cached_property
    def is_collocated(self) -> bool:
        """Whether the dual states are the states."""
        pairs = zip(self.B.matrices, self.Ct.matrices, strict=False)
        is_alike = np.array_equal(self.B.keys, self.Ct.keys)
        return (
            is_alike
            and self.is_symmetric
            and self.rows.all([np.array_equal(*pair) for pair in pairs])
        )

    @cached_property
    def is_dynamic(self) -> Array:
        """False for an unknown of a first-order model that E neither holds nor acts on."""
        if self.T.degree > 1:
            return np.ones(self.size, dtype=bool)
        sizes = (abs(X).sum(axis=0) + abs(X).sum(axis=1) for X in self.T.terms(1).values())
        return np.asarray(sum(sizes) > 0)

    def mass_groups(self, may_vanish: Array) -> Array:
        """A label for each unknown, such that those of one label are algebraic at the same values.

        It is −1 for an unknown that is always dynamic, and 0 for one that never is. `may_vanish`
        says which parameters can be zero.
        """
        labels = np.zeros(self.size, dtype=int)
        for index, X in self.T.terms(1).items():
            is_held = abs(X).sum(axis=0) + abs(X).sum(axis=1) > 0
            labels[is_held] |= 1 << index if index and may_vanish[index - 1] else -1
        return labels if self.T.degree == 1 else labels | -1

    def densified(self) -> "AffineModel":
        return replace(self, T=self.T.mapped(dense))

    def projected(self, V: Array) -> "AffineModel":
        """The Galerkin projection of a small model. A symmetric term stays so in every bit."""

        def congruence(X: Array) -> Array:
            Y = V.T @ X @ V
            return np.asarray((Y + Y.T) / 2 if np.array_equal(X, X.T) else Y)

        return self.with_projections([congruence(X) for X in self.T.matrices], V.T.__matmul__)

    def with_projections(
        self, T: Sequence[Array], inner: Callable[[Array], Array]
    ) -> "AffineModel":
        terms = replace(self.T, matrices=tuple(T))
        return AffineModel(terms, self.B.mapped(inner), self.Ct.mapped(inner), self.D)
