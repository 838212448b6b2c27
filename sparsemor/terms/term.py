"""A coefficient with its matrices, and a system to which such terms are added."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.validation import finite_matrix
from sparsemor.errors import InputError, counted
from sparsemor.terms.coefficients import Coefficient, Values, coefficient_of

MOST_TERMS = 30  # tuned: the residuals take memory for each term times each basis vector


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Term:
    """A coefficient f, and the matrices that it multiplies: A(s, p) = A + f(s, p)·matrices["A"].

    Parameters
    ----------
    coefficient
        An expression in s and the parameters, such as "exp(-0.3*s)" or "1/t". Or a table
        (frequencies, values) of f(iω), with ω in rad/s. Or a function of one complex s, of
        parameters by their names, or of s and then those.
    **matrices
        Any of E, A, B, C and D. For a second-order system, any of M, D, K, B, C and Cv.

    Raises
    ------
    InputError
        If the coefficient cannot be read, or a matrix is not finite.

    Examples
    --------
    >>> Term("exp(-0.3*s)", A=[[-1]])
    Term('exp(-0.3*s)', in A)
    """

    coefficient: Coefficient
    matrices: dict[str, Matrix]

    def __init__(self, coefficient: Any, /, **matrices: Any) -> None:
        checked = {name: finite_matrix(name, X) for name, X in matrices.items() if X is not None}
        vars(self).update(coefficient=coefficient_of(coefficient), matrices=checked)

    def __repr__(self) -> str:
        return f"Term({self.coefficient.label}, in {', '.join(self.matrices) or 'nothing'})"


@dataclass(frozen=True, eq=False, repr=False)
class SystemWithTerms:
    """What `System.with_terms` returns. It has a frequency response, but no pencil.

    Attributes
    ----------
    system
        The matrices to which the terms are added.
    terms
        Each `Term`.
    """

    system: Any
    terms: tuple[Term, ...]

    def with_terms(self, *terms: Term) -> "SystemWithTerms":
        """This system with further terms.

        Parameters
        ----------
        terms
            As in `System.with_terms`.
        """
        joined: SystemWithTerms = self.system.with_terms(*self.terms, *terms)
        return joined

    @property
    def n(self) -> int:
        """The number of states of `system`."""
        return int(self.system.n)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.system.m)

    @property
    def p(self) -> int:
        """The number of outputs."""
        return int(self.system.p)

    def __repr__(self) -> str:
        return (
            f"{self.system!r} with {counted(len(self.terms), 'term')}: {listed_terms(self.terms)}"
        )


def listed_terms(terms: Sequence[Term]) -> str:
    return "; ".join(repr(term).removeprefix("Term(")[:-1] for term in terms)


def coefficients_at(terms: Sequence[Term], s: Array, values: Values) -> Array:
    """One row for each point, and one column for each term."""
    return np.reshape([term.coefficient(s, values) for term in terms], (len(terms), len(s))).T


def fitted_terms(
    terms: Any, own: Mapping[str, Matrix], parameters: Collection[str]
) -> tuple[Term, ...]:
    """The terms for a system with these matrices and these parameters."""
    if not (isinstance(terms, Sequence) and all(isinstance(term, Term) for term in terms)):
        raise InputError("Each term must be a Term, such as Term('exp(-0.3*s)', A=matrix).")
    if len(terms) > MOST_TERMS:
        raise InputError(f"A model takes {MOST_TERMS} terms at most. Add up those that are alike.")
    if terms and (taken := {"s", "pi"}.intersection(parameters)):
        raise InputError(f"In a coefficient, {taken.pop()} is no parameter. Rename the parameter.")
    fitted = []
    for term in terms:
        owner = f"the coefficient {term.coefficient.label}"
        matrices = {key: fitted_matrix(owner, key, X, own) for key, X in term.matrices.items()}
        fitted.append(Term(term.coefficient.over(parameters), **matrices))
    return tuple(fitted)


def require_matrix(owner: str, key: str, own: Mapping[str, Matrix]) -> None:
    if key not in own:
        raise InputError(
            f"There is a term of {owner} in {key}, but this system is made of {', '.join(own)}."
        )


def fitted_matrix(owner: str, key: str, X: Matrix, own: Mapping[str, Matrix]) -> Matrix:
    """A term in the shape and the storage of the system's own matrix."""
    require_matrix(owner, key, own)
    shape = own[key].shape
    X = X.reshape(shape) if X.ndim < 2 and 1 in shape and X.size == math.prod(shape) else X
    if X.shape != shape:
        raise InputError(f"The term of {owner} in {key} has shape {X.shape}, not {shape}.")
    return sp.csr_array(X) if sp.issparse(own[key]) else dense(X)
