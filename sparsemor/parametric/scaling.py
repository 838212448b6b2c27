"""An affine model in the coordinates in which its basis is built."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, is_symmetric
from sparsemor.affine import AffineModel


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
        ratio = np.abs(first).sum() / (np.abs(last).sum() or 1.0)
        sizes = np.abs(np.where(first != 0, first, ratio * last))
        scales = np.exp2(-np.round(np.log2(np.where(sizes > 0, sizes, 1.0)) / 2))
        signs = np.where(np.where(last != 0, last, first) < 0, -1.0, 1.0)
        is_multiplier = _multipliers(model, signs)
        rows, columns = sp.diags_array(signs * scales), sp.diags_array(scales)
        given = [sp.csr_array(rows @ X @ columns) for X in model.T.matrices]
        T = [sp.csr_array((X + X.T) / 2) if is_symmetric(X) else X for X in given]
        skew = [abs(X - Y).sum(axis=1).max() for X, Y in zip(given, T, strict=True)]
        scaled = replace(
            model,
            T=replace(model.T, matrices=tuple(T)),
            B=model.B.mapped(rows.__matmul__),
            Ct=model.Ct.mapped(columns.__matmul__),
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
