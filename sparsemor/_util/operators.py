"""Checks of operators that users give in place of matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsemor._util.arrays import frobenius, random_block
from sparsemor.errors import InputError

_ASYMMETRY = 1e-10  # tuned: of the terms of yᵀA x, which products in double precision stay below


@dataclass(frozen=True)
class Declared:
    """The user's solver, and the properties that the user has declared."""

    factor: Callable[[complex], Any]
    symmetric: bool
    dissipative: bool

    @property
    def properties(self) -> list[str]:
        return [name for name in ("symmetric", "dissipative") if getattr(self, name)]

    def checked(self, name: str, value: Any, size: int | None = None) -> LinearOperator:
        """A or E as an operator, after random vectors have tested what is declared of it."""
        try:
            operator = aslinearoperator(value)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} must be a matrix or a LinearOperator, but it is {type(value).__name__}."
            ) from None
        if operator.shape != (size := size or operator.shape[0], size):
            raise InputError(f"{name} must be {size}×{size}, but its shape is {operator.shape}.")
        # Random vectors show the fast modes, and the constant one often shows the slowest.
        X = np.hstack([random_block(size, 2), np.ones((size, 1))])
        if (images := np.asarray(operator @ X)).dtype.kind == "c" or not np.isfinite(images).all():
            raise InputError(f"The products with {name} must be real and finite.")
        forms, level = X.T @ images, _ASYMMETRY * frobenius(images) * np.sqrt(size)
        if self.symmetric:
            mirrored = forms.T
        else:
            try:
                mirrored = (operator.T @ X).T @ X
            except (NotImplementedError, TypeError):
                raise InputError(
                    f"{name} needs rmatvec, unless it is declared symmetric."
                ) from None
        if np.abs(forms - mirrored).max() > level:
            fault = "is not symmetric" if self.symmetric else "has an rmatvec that is no transpose"
            raise InputError(f"Random vectors show that {name} {fault}.")
        if self.dissipative and (forms.diagonal() * (1 if name == "E" else -1) < -level).any():
            raise InputError(f"The system is not dissipative: xᵀ{name} x has the wrong sign.")
        if not self.symmetric:
            return operator
        product, products = operator.matvec, operator.matmat
        return LinearOperator(operator.shape, product, product, products, float, products)
