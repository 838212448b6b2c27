"""Damping that is given mode by mode: its law, and its matrix where that is small enough."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Matrix, Sparse, random_block
from sparsemor._util.scalars import positive_number, require_one_argument
from sparsemor._util.validation import square_matrix
from sparsemor.errors import InputError

_DENSE = 1000  # degrees of freedom, up to which the matrix is formed (tuned)
_ASYMMETRY = 1e-9  # of the largest entry (tuned)


@dataclass(frozen=True, eq=False)
class ModalLaw:
    """ζ = ratio + φᵀ·loss·φ/(2ω²) for each elastic mode φ of unit mass, beside a `viscous` D.

    `ratios` is a function of ω, or a list by mode whose last entry applies to all higher modes.
    """

    ratios: tuple[float, ...] | Callable[[float], float]
    loss: Sparse
    viscous: Sparse

    def __str__(self) -> str:
        return "by mode"

    def mapped(self, change: Callable[[Sparse], Sparse]) -> "ModalLaw":
        return replace(self, loss=change(self.loss), viscous=change(self.viscous))

    @property
    def listed(self) -> int:
        """How many of the lowest modes have a ratio of their own."""
        return 0 if callable(self.ratios) else len(self.ratios) - 1

    def at(self, frequencies: Array, numbers: Array) -> Array:
        """The ratios of modes with these frequencies and numbers from 0, without the loss."""
        if callable(self.ratios):
            return np.array([_checked(self.ratios(w), f"({w:.6g})") for w in frequencies.tolist()])
        return np.asarray(np.array(self.ratios)[np.minimum(numbers, self.listed)])


def _checked(ratio: Any, place: str) -> float:
    """A ratio that grows with the frequency may pass 1, as that of Rayleigh damping does."""
    ratio = ratio.item() if isinstance(ratio, np.ndarray) and ratio.size == 1 else ratio
    return positive_number(f"damping_ratio{place}", ratio) if ratio != 0 else 0.0


def checked_damping(ratio: Any, loss_factors: Any, D: Sparse) -> float | ModalLaw:
    """One ratio for all modes, with nothing beside it, stays a number."""
    if isinstance(ratio, ModalLaw):
        return ratio
    ratios = (0.0,) if ratio is None else ratio
    if callable(ratio):
        require_one_argument("damping_ratio", ratio)
    elif ratio is not None:
        is_list = np.iterable(ratio) and not isinstance(ratio, str | dict | set)
        listed = list(ratio) if is_list else [ratio]
        if len(listed) < 2:
            listed = [positive_number("damping_ratio", listed[0] if listed else ratio)]
        ratios = tuple(_checked(one, f"[{k}]") for k, one in enumerate(listed))
        if max(ratios) >= 1:
            raise InputError(
                f"damping_ratio must be below 1, as 0.02 is for 2%, but it is {max(ratios)!r}."
            )
        if len(set(ratios)) == 1 and ratios[0] and loss_factors is None and not D.nnz:
            return ratios[0]
    return ModalLaw(ratios, _loss_matrix(loss_factors, D.shape[0]), D)


def _loss_matrix(loss_factors: Any, size: int) -> Sparse:
    loss = sp.csr_array((size, size))
    pairs = [] if loss_factors is None else loss_factors
    if not isinstance(pairs, list | tuple) or any(
        not isinstance(pair, list | tuple) or len(pair) != 2 or np.ndim(pair[0]) for pair in pairs
    ):
        raise InputError(
            "loss_factors must be a list of pairs: a loss factor, and the stiffness matrix of its "
            "material."
        )
    for k, (factor, part) in enumerate(pairs):
        name = f"the matrix of loss_factors[{k}]"
        matrix = sp.csr_array(square_matrix(name, part, like=("M", size)))
        if matrix.dtype.kind == "c" or not _is_symmetric(matrix) or (matrix.diagonal() < 0).any():
            raise InputError(
                f"Like any stiffness, {name} must be real, symmetric and semidefinite."
            )
        if not np.array_equal(factor, 0):
            loss = loss + positive_number(f"loss_factors[{k}]", factor) * matrix
    return sp.csr_array(loss)


def _is_symmetric(matrix: Sparse) -> bool:
    return bool(abs(matrix - matrix.T).max() <= _ASYMMETRY * abs(matrix).max())


def is_moving(M: Sparse, K: Sparse, loads: Array) -> Array:
    """False on supports: rows with no load and no entry off the diagonal, in a coupled model."""
    counts = np.asarray(sum(np.diff(X.indptr) - (X.diagonal() != 0) for X in (M, K)))
    return np.asarray(counts + loads > 0) | ~counts.any()


def lowest_modes(
    M: Sparse, solve: Callable[[Array], Array], count: int, rows: Array
) -> tuple[Array, Array]:
    """The least eigenvalues of (K, M) on these rows, and modes of unit mass; `solve` is K⁻¹."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    inverse = LinearOperator(M.shape, lambda x: rows * solve(x.reshape(-1, 1))[:, 0], dtype=float)
    start = inverse @ (M @ random_block(len(rows), 1)[:, 0])
    values, modes = eigsh(inverse, count, M, sigma=0.0, OPinv=inverse, v0=start, tol=1e-10)
    return np.sort(values), modes[:, np.argsort(values)]


def modal_damping(
    M: Sparse, K: Sparse, G: Sparse, B: Sparse, law: float | ModalLaw
) -> Matrix | None:
    """Σ 2ζω (Mφ)(Mφ)ᵀ over the modes, and the viscous part; None if the model is too large."""
    if any(X.dtype.kind == "c" for X in (M, K, G)):
        raise InputError("A damping ratio needs real M and K. It takes the place of a loss factor.")
    moving = is_moving(M, K, np.diff(B.indptr))
    free, supported = (sp.diags_array(1.0 * mask) for mask in (moving, ~moving))
    M, K = (sp.csr_array(X @ free + supported @ X) for X in (M, K))  # those columns have no effect
    if not (_is_symmetric(M) and _is_symmetric(K)):
        raise InputError("A damping ratio needs symmetric M and K, whose modes are real.")
    if M.shape[0] > _DENSE:
        return None
    units = 1 / np.sqrt(np.abs(K.diagonal()) + 1e-300)
    free = units[:, None] * (
        la.null_space(G.toarray() * units) if G.shape[0] else np.eye(len(units))
    )
    mass, stiffness = free.T @ (M @ free), free.T @ (K @ free)
    shift = 1e-8 * np.trace(stiffness) / (np.trace(mass) or 1.0)  # for a free body
    try:
        # The slow modes matter, and those are accurate as the large values of this inverse problem.
        inverse, shapes = la.eigh(mass, stiffness + shift * mass)
    except la.LinAlgError:
        return None
    massive = inverse > 100 * EPS * inverse.max()
    shapes = shapes[:, massive] / np.sqrt(inverse[massive])
    squares = np.einsum("ij,ij->j", shapes, stiffness @ shapes)
    noise = 8 * EPS * np.einsum("ij,ij->j", np.abs(shapes), np.abs(stiffness) @ np.abs(shapes))
    is_elastic = squares > noise
    shapes, own = (free @ shapes)[:, is_elastic][:, ::-1], np.sqrt(squares[is_elastic][::-1])
    forces = M @ shapes * np.sqrt(2 * own)
    if not isinstance(law, ModalLaw):
        return law * forces @ forces.T
    is_counted = la.norm(forces[moving], axis=0) > la.norm(forces[~moving], axis=0)
    ratios = law.at(own, np.cumsum(is_counted) - 1)
    ratios = ratios + np.einsum("ij,ij->j", shapes, law.loss @ shapes).clip(0) / (2 * own**2)
    forces = forces * np.sqrt(ratios)
    return forces @ forces.T + law.viscous
