"""A small parametric model in first-order form, for simulators that set its parameters."""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor.errors import InputError
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.system import (
    ParametricSystem,
    constant_coefficients,
    first_order_terms,
    has_terms_in_s,
    is_complex,
    named_values,
    terms_of,
)
from sparsemor.terms.coefficients import Expression
from sparsemor.terms.expressions import Tree

_MOST_STATES = 400  # tuned to the size of the file, which holds full matrices for each parameter
_REGULAR = 1e13  # tuned: the condition number up to which a scaled matrix is inverted


def require_formulas(family: ParametricSystem) -> list[Tree]:
    """Those of the terms, which a simulator must be able to evaluate."""
    listed = [term.coefficient for term in family.terms]
    formulas = [own.tree for own in listed if isinstance(own, Expression)]
    if len(formulas) < len(listed) or has_terms_in_s(family) or is_complex(family):
        raise InputError(
            "A simulator takes a real parametric model whose coefficients are expressions with no "
            "s. Store the result as .mat, or write result.at(...) for one value."
        )
    return formulas


@dataclass(frozen=True)
class ExplicitFamily:
    """Each matrix is X[0] + Σ (θᵢ − middleᵢ)·X[i], and E[0] is I on the dynamic states.

    θ is the parameters and then the `formulas`. The `dynamic` states come first.
    The others have empty rows and columns in E.
    """

    ranges: Ranges
    names: list[str]
    formulas: list[Tree]
    middle: Array
    dynamic: int
    E: Array
    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, family: ParametricSystem, what: str) -> "ExplicitFamily":
        """Each state is scaled to be about one under unit inputs, as solvers' tolerances expect."""
        if family.system.dt is not None or family.n > _MOST_STATES:
            raise InputError(
                f"{what} takes a parametric model in continuous time, of up to {_MOST_STATES} "
                "states. Reduce it first."
            )
        ranges, formulas = Ranges.of(family), require_formulas(family)
        middle = family.at(**named_values(family, ranges.middle))
        terms = [first_order_terms(family.system, own) for own in terms_of(family)]
        E, A, B, C, D = (
            np.array([dense(getattr(middle, x)), *(dense(term[x]) for term in terms)])
            for x in "EABCD"
        )
        is_dynamic = np.asarray(E.any(axis=(0, 1)) | E.any(axis=(0, 2)))
        order, count = np.argsort(~is_dynamic, kind="stable"), int(is_dynamic.sum())
        E, A, B, C = E[:, order][:, :, order], A[:, order][:, :, order], B[:, order], C[:, :, order]
        leading = np.eye(len(order))
        leading[:count, :count], leading[count:, count:] = (
            E[0, :count, :count],
            -A[0, count:, count:],
        )
        units = np.sqrt(np.abs(leading).max(axis=1)) + 1e-150
        if not count or np.linalg.cond(leading / units / units[:, None]) > _REGULAR:
            raise InputError(
                f"{what} with parameters needs a model of index 1 at most. Write result.at(...) "
                "for one value."
            )
        E, A, B = (np.linalg.solve(leading, X) for X in (E, A, B))
        E[0] = np.diag(1.0 * is_dynamic[order])
        rates = np.abs(A[0]).max(axis=1)[:count] + 1e-300
        points = np.geomspace(rates.min() / 10, rates.max(), 8) * np.exp(1.1j)
        sizes = np.abs(np.linalg.solve(points[:, None, None] * E[0] - A[0], B[:1] + 0j)).max(
            axis=(0, 2)
        )
        sizes = np.ldexp(1.0, np.frexp(np.maximum(sizes, 1e-3 * sizes.max()))[1])
        E, A = (X / sizes[:, None] * sizes for X in (E, A))
        theta = constant_coefficients(family, ranges.middle)
        return cls(
            ranges,
            list(family.parameters),
            formulas,
            theta,
            count,
            E,
            A,
            B / sizes[:, None],
            C * sizes,
            D,
        )
