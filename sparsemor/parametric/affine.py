"""A parametric system as G(s, p) = C(s, p) T(s, p)⁻¹B(p), in a form that projections keep.

T is sE − A, or K + sD + s²M bordered by the constraints. Each of T, B and Cᵀ is a sum of fixed
matrices, times a power of s and an entry of θ = (1, p₁, p₂, …).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse, dense, is_symmetric
from sparsemor.errors import InputError
from sparsemor.parametric.system import Parameter, ParametricSystem, matrices_of
from sparsemor.system import System
from sparsemor.weights import Weights

#: The matrices of T with their signs, and those of C, by rising power of s.
_FIRST_ORDER, _SECOND_ORDER = (("A", -1), ("E", 1)), (("K", 1), ("D", 1), ("M", 1))
_OUTPUTS = ("C", "Cv")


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
        theta = np.append(1.0, values)
        return [
            sum((theta[j] * X for j, X in self.terms(k).items()), 0 * self.matrices[0])
            for k in range(self.degree + 1)
        ]

    def terms(self, power: int) -> dict[int, Any]:
        """The matrices of this power, by their index."""
        return {
            j: X for (k, j), X in zip(self.keys.tolist(), self.matrices, strict=True) if k == power
        }

    def mapped(self, change: Callable[[Any], Any]) -> "Affine":
        return replace(self, matrices=tuple(map(change, self.matrices)))


@dataclass(frozen=True)
class AffineModel:
    T: Affine
    B: Affine
    #: The transpose of C.
    Ct: Affine

    @classmethod
    def of(cls, family: ParametricSystem, weights: Weights | None) -> "AffineModel":
        """With sparse matrices in T, and dense ones in B and Cᵀ."""
        parts, T, B, Ct = family.system.mechanical, {}, {}, {}
        G = None if parts is None else parts.G
        border = 0 if G is None else G.shape[0]

        def ports(X: Matrix) -> Array:
            return np.pad(dense(X), [(0, border), (0, 0)])

        sources = [matrices_of(family.system), *(p.terms for p in family.parameters.values())]
        for index, given in enumerate(sources):
            for power, (name, sign) in enumerate(_SECOND_ORDER if parts else _FIRST_ORDER):
                if name in given:
                    X = sign * sp.csr_array(given[name])
                    if G is not None:
                        edge = G * float(power == index == 0)
                        X = sp.block_array([[X, edge.T], [edge, None]], format="csr")
                    X.eliminate_zeros()
                    T[power, index] = X
            if "B" in given:
                B[0, index] = ports(weights.B(given["B"]) if weights else given["B"])
            for power, name in enumerate(_OUTPUTS):
                if name in given and (power == 0 or given[name].nnz):
                    Ct[power, index] = ports((weights.C(given[name]) if weights else given[name]).T)
        # The degree is that of the leading power, so that keeps a matrix even if it is empty.
        T = {key: X for key, X in T.items() if X.nnz or key == (1 + bool(parts), 0)}
        return cls(Affine.of(T), Affine.of(B), Affine.of(Ct))

    def family(self, like: ParametricSystem, weights: Weights | None) -> ParametricSystem:
        """The inverse of `of`, for a small model with the parameters and the names of `like`."""
        back, system = weights and weights.inverse, like.system
        sources: list[dict[str, Array]] = [{} for _ in range(len(like.parameters) + 1)]
        for power, (name, sign) in enumerate(_SECOND_ORDER if system.mechanical else _FIRST_ORDER):
            sources[0][name] = np.zeros((self.size, self.size))
            for index, X in self.T.terms(power).items():
                sources[index][name] = sign * X
        for index, X in self.B.terms(0).items():
            sources[index]["B"] = back.B(X) if back else X
        for power, name in enumerate(_OUTPUTS):
            for index, X in self.Ct.terms(power).items():
                sources[index][name] = back.C(X.T) if back else X.T
        base, parameters = sources[0], {}
        for (name, given), terms in zip(like.parameters.items(), sources[1:], strict=True):
            direct = {"D": given.terms.get("D")} if system.mechanical is None else {}
            parameters[name] = Parameter(given.low, given.high, **terms, **direct)
        if system.mechanical is None:
            small = System(base["A"], base["B"], base["C"], system.D, base["E"], **system.names)
        else:
            small = System.second_order(
                *(base[name] for name in "MDKBC"), velocity_output=base.get("Cv"),
                feedthrough=system.mechanical.feedthrough, **system.names,
            )  # fmt: skip
        return ParametricSystem(small, parameters)

    @property
    def size(self) -> int:
        return len(self.B.matrices[0])

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether T equals its transpose in every bit."""
        return not any((X != X.T).sum() for X in self.T.matrices)

    @cached_property
    def is_collocated(self) -> bool:
        """Whether the dual states are the states."""
        pairs = zip(self.B.matrices, self.Ct.matrices, strict=False)
        is_alike = np.array_equal(self.B.keys, self.Ct.keys)
        return is_alike and self.is_symmetric and all(np.array_equal(*pair) for pair in pairs)

    @cached_property
    def is_dynamic(self) -> Array:
        """False for an unknown of a first-order model that E neither holds nor acts on."""
        if self.T.degree > 1:
            return np.ones(self.size, dtype=bool)
        sizes = (abs(X).sum(axis=0) + abs(X).sum(axis=1) for X in self.T.terms(1).values())
        return np.asarray(sum(sizes) > 0)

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
        return AffineModel(
            replace(self.T, matrices=tuple(T)), self.B.mapped(inner), self.Ct.mapped(inner)
        )


@dataclass(frozen=True)
class ScaledModel:
    """A large model in working coordinates: x = scales · unknowns.

    The scales are powers of two, and rows are negated so that the diagonal is positive. A term that
    is symmetric but for rounding is made so, and `skew` bounds the norm of what it has lost.
    """

    model: AffineModel
    scales: Array
    skew: Array
    #: Whether each unknown is the multiplier of a fixed constraint that no port touches.
    is_multiplier: Array

    @classmethod
    def of(cls, model: AffineModel, middle: Array) -> "ScaledModel":
        parts = model.T.coefficients(middle)
        first, last = parts[0].diagonal(), parts[-1].diagonal()
        if not parts[-1].nnz:
            raise InputError("The model has no dynamics: its E or M is zero.")
        ratio = np.abs(first).sum() / (np.abs(last).sum() or 1.0)
        sizes = np.abs(np.where(first != 0, first, ratio * last))
        scales = np.exp2(-np.round(np.log2(np.where(sizes > 0, sizes, 1.0)) / 2))
        signs = np.where(np.where(last != 0, last, first) < 0, -1.0, 1.0)
        is_multiplier = _multipliers(model, signs)
        rows, columns = sp.diags_array(signs * scales), sp.diags_array(scales)
        given = [sp.csr_array(rows @ X @ columns) for X in model.T.matrices]
        T = [sp.csr_array((X + X.T) / 2) if is_symmetric(X) else X for X in given]
        skew = [abs(X - Y).sum(axis=1).max() for X, Y in zip(given, T, strict=True)]
        scaled = AffineModel(
            replace(model.T, matrices=tuple(T)),
            model.B.mapped(rows.__matmul__),
            model.Ct.mapped(columns.__matmul__),
        )
        return cls(scaled, scales, np.array(skew), is_multiplier)


def _multipliers(model: AffineModel, signs: Array) -> Array:
    """Also sets the signs of their rows, so that the border of T is symmetric."""
    constant: Sparse | None = model.T.terms(0).get(0)
    if constant is None:
        return np.zeros(model.size, dtype=bool)
    touched = sum(np.abs(X).sum(axis=1) for X in (*model.B.matrices, *model.Ct.matrices))
    for X in (X for X in model.T.matrices if X is not constant):
        touched = touched + abs(X).sum(axis=0) + abs(X).sum(axis=1)
    rows = np.flatnonzero(is_multiplier := (touched == 0) & (constant.diagonal() == 0))
    below, beside = constant[rows], sp.csr_array((sp.diags_array(signs) @ constant).T)[rows]
    turns = np.where(below.multiply(beside).sum(axis=1) < 0, -1.0, 1.0)
    if not rows.size or below[:, rows].nnz or (sp.diags_array(turns) @ below != beside).nnz:
        return np.zeros(model.size, dtype=bool)
    signs[rows] = turns
    return np.asarray(is_multiplier)
