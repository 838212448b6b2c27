"""Terms as they are stored, in format version 6.

They are numbered on from the parameters. `coefficient_3` is an expression, or a table with the
columns ω, real part and imaginary part; `term_A_3` is its matrix in A, and so on.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from sparsemor._util.arrays import dense
from sparsemor.errors import InputError
from sparsemor.io.assembling import Variables
from sparsemor.io.contents import as_text
from sparsemor.system import System, matrices_of
from sparsemor.terms.coefficients import Expression, Table
from sparsemor.terms.term import Term

FORMAT_VERSION = 6


def can_be_stored(terms: Sequence[Term]) -> bool:
    return all(isinstance(term.coefficient, Expression | Table) for term in terms)


def term_variables(terms: Sequence[Term], first: int = 1) -> dict[str, Any]:
    variables: dict[str, Any] = {"sparsemor_format": FORMAT_VERSION} if terms else {}
    for k, term in enumerate(terms, first):
        if isinstance(own := term.coefficient, Expression):
            variables[f"coefficient_{k}"] = (own.text,)
        elif isinstance(own, Table):
            variables[f"coefficient_{k}"] = np.column_stack(
                [own.frequencies, own.values.real, own.values.imag]
            )
        else:
            raise InputError(
                f"The coefficient {own.label} cannot be stored. Give an expression or a table."
            )
        variables |= {f"term_{name}_{k}": X for name, X in term.matrices.items()}
    return variables


def stored_matrices(variables: Variables, system: System, k: int) -> dict[str, Any]:
    return {key: variables.matrix(f"term_{key}_{k}") for key in matrices_of(system)}


def stored_terms(variables: Variables, system: System, first: int = 1) -> list[Term]:
    terms = []
    for k in count(first) if variables.key("sparsemor_format") else ():
        if (value := variables.raw(f"coefficient_{k}")) is None:
            break
        is_table = getattr(value, "dtype", np.dtype(str)).kind == "f"
        coefficient = dense(value) if is_table else "".join(as_text(value))
        terms.append(Term(coefficient, **stored_matrices(variables, system, k)))
    return terms
