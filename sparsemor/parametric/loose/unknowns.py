"""What loose solves must know of a model, from its diagonals and products with random vectors."""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array, Matrix
from sparsemor._util.rows import Rows
from sparsemor.affine import AffineModel
from sparsemor.errors import NumericalError

_PENALTY = 1e6  # tuned: of a diagonal entry over the rest of its row
_ASYMMETRY = 100 * ACCUMULATED_ROUNDING  # tuned: of the terms of yᵀA x


class NotForLooseSolves(NumericalError):
    """The model lacks a property that loose solves need."""


@dataclass(frozen=True)
class Unknowns:
    """Masks of this rank's unknowns. One that is neither free nor a multiplier stays zero."""

    is_free: Array
    is_multiplier: Array
    #: For each matrix of T, whether it is symmetric on the free unknowns.
    is_symmetric: list[bool]
    #: The free unknowns whose diagonal stiffness dwarfs the rest of their row.
    is_penalised: Array

    @classmethod
    def of(cls, model: AffineModel) -> "Unknowns":
        rows, constant = model.rows, model.T.terms(0)[0]
        diagonals = [X.diagonal() for X in model.T.matrices]
        is_driven, is_read = (np.hstack(X.matrices).any(axis=1) for X in (model.B, model.Ct))
        is_multiplier = ~np.any(diagonals, axis=0)
        is_free = ~is_multiplier & ~_fixed(model, diagonals, ~is_multiplier & ~is_driven)
        if rows.any(is_multiplier & (is_driven | is_read | (model.T.degree > 1))):
            raise NotForLooseSolves(
                "Loose solves take constraints only in first-order form, with no input or output "
                "at their multipliers."
            )
        x, y = rows.random(2).T
        for X in model.T.matrices if rows.any(is_multiplier) else ():
            forces, held = X @ (x * is_multiplier), X @ (x * is_free)
            is_other = X is not constant and (forces.any() or held[is_multiplier].any())
            if rows.any(is_other or forces[is_multiplier].any()):
                raise NotForLooseSolves(
                    "Loose solves need a diagonal entry in every equation that is no constraint."
                )
        for (_, index), diagonal in zip(model.T.keys, diagonals, strict=True):
            if not index and rows.any(diagonal[is_free] < 0):
                raise NotForLooseSolves("Loose solves need positive masses and stiffnesses.")
        is_symmetric = [_is_symmetric(X, x * is_free, y * is_free, rows) for X in model.T.matrices]
        return cls(is_free, is_multiplier, is_symmetric, _penalised(model, is_free))


def _fixed(model: AffineModel, diagonals: list[Array], is_candidate: Array) -> Array:
    """Boundary rows: equations with no input that hold no unknown outside their own set.

    Their unknowns stay zero from rest. Only rows with nothing beside their diagonal are tried.
    """
    rows, x = model.rows, model.rows.random(1)[:, 0]
    for X, diagonal in zip(model.T.matrices, diagonals, strict=True):
        is_candidate = is_candidate & (X @ x == diagonal * x)
    while rows.any(is_candidate):  # a penalty hides the other entries of its row from that test
        is_coupled = np.any([X @ (x * ~is_candidate) for X in model.T.matrices], axis=0)
        if not rows.any(is_coupled & is_candidate):
            break
        is_candidate &= ~is_coupled
    return is_candidate


def _penalised(model: AffineModel, is_free: Array) -> Array:
    """The free unknowns with a penalty on the diagonal. They stay in the model."""
    rows, K = model.rows, model.T.terms(0)[0]
    diagonal = K.diagonal()
    # Among a million rows, a single product would vanish by chance in some.
    rest = sum(np.abs(K @ x - diagonal * x) for x in rows.random(3).T * is_free)
    is_penalised = is_free & (_PENALTY * rest < diagonal)
    if 2 * rows.sum(is_penalised.sum()) > rows.sum(is_free.sum()):
        return np.zeros_like(is_free)
    for side in (model.B, model.Ct):
        energies = np.hstack(side.matrices) ** 2 / np.where(diagonal > 0, diagonal, np.inf)[:, None]
        own, others = (rows.sum(energies[mask].sum()) for mask in (is_penalised, ~is_penalised))
        if own > _PENALTY * others:
            raise NotForLooseSolves(
                "An input or an output acts through a penalty, which hides the rest of the "
                "response from loose solves. Eliminate those unknowns."
            )
    return np.asarray(is_penalised)


def _is_symmetric(matrix: Matrix, x: Array, y: Array, rows: Rows) -> bool:
    """Compares yᵀA x with xᵀA y. The rows are scaled, so that a penalty hides no other row."""
    sizes = np.sqrt(np.abs(matrix.diagonal()) + np.abs(matrix @ x) + np.abs(matrix.T @ x))
    x, y = (np.divide(z, sizes, out=np.zeros(len(z)), where=sizes > 0) for z in (x, y))
    first, second = y * (matrix @ x), x * (matrix @ y)
    size = rows.norm(first) + rows.norm(second)
    return bool(abs(rows.sum((first - second).sum())) <= _ASYMMETRY * size)
