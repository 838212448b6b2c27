"""The validated data of a system with parameters."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util import distributed_checks as spread
from sparsemor._util.arrays import Array, Matrix, Sparse, dense
from sparsemor._util.distributed import DistributedMatrix, wrapped
from sparsemor._util.rows import Rows
from sparsemor._util.validation import finite_matrix, real_matrix
from sparsemor.affine import AffineModel, Terms
from sparsemor.algebra import model_of
from sparsemor.analysis.transient import varying
from sparsemor.errors import InputError, counted
from sparsemor.parametric.affine_fit import affine_fit
from sparsemor.parametric.sample_coefficients import sample_coefficients
from sparsemor.system import System, matrices_of, require_system
from sparsemor.terms.coefficients import coefficient_of
from sparsemor.terms.term import SystemWithTerms, Term, fitted_matrix, fitted_terms, require_matrix

MOST_PARAMETERS = 20  # tuned: a search among random values says little in more dimensions


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Parameter:
    """A range of values p, and the matrices that p multiplies: A(p) = A + p·terms["A"].

    Parameters
    ----------
    low, high
        The ends of the range.
    **terms
        Any of E, A, B, C and D. For a second-order system, any of M, D, K, B, C and Cv.

    Raises
    ------
    InputError
        If the range is empty, or a matrix is not finite.
    """

    low: float
    high: float
    terms: dict[str, Matrix]

    def __init__(self, low: float, high: float, **terms: Any) -> None:
        are_numbers = isinstance(low, numbers.Real) and isinstance(high, numbers.Real)
        if not (are_numbers and -math.inf < low < high < math.inf):
            raise InputError(
                f"A parameter's range is two finite numbers, low < high, not {low!r} and {high!r}."
            )
        checked = {
            name: finite_matrix(name, wrapped(name, X))
            for name, X in terms.items()
            if X is not None
        }
        for name, value in (("low", float(low)), ("high", float(high)), ("terms", checked)):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"Parameter({self.low:g} to {self.high:g}, in {', '.join(self.terms) or 'nothing'})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ParametricSystem:
    """A system whose matrices are sums of fixed ones, times functions of named parameters.

    Parameters
    ----------
    system
        The matrices when every parameter is zero. It need not be regular or stable itself.
    parameters
        A `Parameter` for each name. A name has letters, digits and _, and starts with a letter.
    terms
        A `Term` for each coefficient that is not a parameter itself, such as "1/t" or "exp(-s*t)".

    Raises
    ------
    InputError
        If a term does not fit the system.

    Examples
    --------
    >>> family = ParametricSystem(System([[-1]], [1], [1]), {"h": Parameter(0, 5, A=[[-1]])})
    >>> family.at(h=2).A.item()
    -3.0
    """

    system: System
    parameters: dict[str, Parameter]
    terms: tuple[Term, ...]
    #: If `from_samples` has interpolated the coefficients: how far a sample that it held out was
    #: from the others' law, relative to the rows of its matrices. Otherwise None.
    held_out_error: float | None = None

    def __init__(
        self,
        system: System | SystemWithTerms,
        parameters: Mapping[str, Parameter],
        terms: Sequence[Term] = (),
    ) -> None:
        if isinstance(system, SystemWithTerms) and isinstance(terms, Sequence):
            system, terms = system.system, [*system.terms, *terms]
        require_system(
            system := model_of(system), may_be_complex=True, may_be_distributed=not terms
        )
        assert isinstance(system, System)
        if not (isinstance(parameters, Mapping) and 0 < len(parameters) <= MOST_PARAMETERS):
            raise InputError(f"parameters must map 1 to {MOST_PARAMETERS} names to a Parameter.")
        self._set(system, parameters, terms)

    @classmethod
    def _with(
        cls, system: System, parameters: Mapping[str, Parameter], terms: Sequence[Term] = ()
    ) -> "ParametricSystem":
        """As the constructor, but there may be no parameter."""
        (family := cls.__new__(cls))._set(system, parameters, terms)
        return family

    def _set(
        self, system: System, parameters: Mapping[str, Parameter], terms: Sequence[Term]
    ) -> None:
        own, parts = matrices_of(system), system.mechanical
        fitted = {
            name: _fitted(name, parameter, own, system._rows)
            for name, parameter in parameters.items()
        }
        vars(self).update(system=system, parameters=fitted, terms=fitted_terms(terms, own, fitted))
        has_accelerations = parts and parts.Ca is not None and not has_terms_in_s(self)
        if has_accelerations or (parts and parts.damping_ratio):
            raise InputError(
                "A parametric system, and any system for a greedy search, has no "
                "acceleration output and no damping ratio. Give the damping as a matrix, such as "
                "αM + βK."
            )

    @classmethod
    def from_samples(
        cls,
        samples: Sequence[tuple[Mapping[str, float], System]],
        ranges: Mapping[str, tuple[float, float]] | None = None,
        *,
        coefficients: Sequence[Any] | None = None,
        tolerance: float = 1e-9,
    ) -> "ParametricSystem":
        """The terms, from systems that were exported at a few values.

        Parameters
        ----------
        samples
            Pairs of the values by name and the system. For d coefficients, d + 1 fix the terms,
            and each further one tests them.
        ranges
            (low, high) by name. By default, those of the samples.
        coefficients
            As in `Term`, such as ["t", "1/t"]. By default they are the parameters; or else powers
            of those; or else they are interpolated, and `held_out_error` says how well.
        tolerance
            By how much an entry may miss that law, relative to the largest of its row. Raise
            it for exports with few digits.

        Returns
        -------
        ParametricSystem
            The family through the samples.

        Raises
        ------
        InputError
            If the samples do not fix the terms, or do not follow the coefficients.
        """
        try:
            values, systems = zip(*((dict(at), system) for at, system in samples), strict=True)
        except (TypeError, ValueError):
            raise InputError("samples must be pairs such as ({'h': 10.0}, system).") from None
        for system in systems:
            require_system(system)
        names, ranges = list(values[0]), dict(ranges or {})
        if any(set(at) != set(names) for at in values) or not set(ranges) <= set(names):
            raise InputError(f"Each sample, and ranges, must use the names {', '.join(names)}.")
        table = np.array([[_number(name, at[name]) for name in names] for at in values])
        matrices, error = list(map(_fixed_form(systems[0]), systems)), None
        if coefficients is None:
            coefficients, error = sample_coefficients(names, table, matrices, tolerance)
        if isinstance(coefficients, str) or not isinstance(coefficients, Sequence):
            raise InputError("coefficients must be a list, such as ['t', '1/t'].")
        listed = [own for given in coefficients if (own := coefficient_of(given).over(names)).names]
        if not listed or any(own.names.difference(names) for own in listed):
            raise InputError(
                "The coefficients of exports must depend on the parameters, and not on s."
            )
        rows = [dict(zip(names, row, strict=True)) for row in table.tolist()]
        theta = real_matrix(
            "A coefficient", [[own(np.zeros(1), at)[0] for own in listed] for at in rows]
        )
        # Interpolated coefficients are made to fit every sample.
        base, *parts = affine_fit(theta, matrices, tolerance if error is None else None)
        found = list(zip(listed, parts, strict=True))
        plain = {getattr(own, "tree", None): X for own, X in found}
        parameters = {
            name: Parameter(*ranges.get(name, (column.min(), column.max())), **plain.get(name, {}))
            for name, column in zip(names, table.T, strict=True)
        }
        terms = [Term(own, **X) for own, X in found if getattr(own, "tree", None) not in names]
        family = cls(with_matrices(systems[0], base), parameters, terms)
        vars(family)["held_out_error"] = error
        return family

    @property
    def n(self) -> int:
        """The number of states."""
        return self.system.n

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.system.m

    @property
    def p(self) -> int:
        """The number of outputs."""
        return self.system.p

    def at(self, /, **values: float) -> Any:
        """The system for one value of each parameter.

        Parameters
        ----------
        **values
            By name.

        Returns
        -------
        System or SystemWithTerms
            Of the same kind and size; the latter if a coefficient depends on s.

        Raises
        ------
        InputError
            If a value is missing, unknown, or outside its range.
        """
        named, matrices = (
            named_values(self, row := checked_values(self, values)),
            matrices_of(self.system),
        )
        for value, own in zip(constant_coefficients(self, row), terms_of(self), strict=True):
            matrices |= {name: matrices[name] + value * X for name, X in own.items()}
        system = with_matrices(self.system, matrices)
        left = [term for term in self.terms if "s" in term.coefficient.names]
        terms = [Term(term.coefficient.at(named), **term.matrices) for term in left]
        return system.with_terms(*terms) if terms else system

    def derivative(self, name: str, /, **values: float) -> Any:
        """A system of twice the size, whose response is ∂G/∂p at these values.

        Parameters
        ----------
        name
            Of the parameter p.
        **values
            As in `at`.

        Returns
        -------
        System or SystemWithTerms
            Its frequency response and its step response are the derivatives of those of `at`.

        Raises
        ------
        InputError
            As `at` does, or if there is no such parameter.
        """
        _require_known(self, [name])
        require_system(self.system, may_be_complex=True)
        own, named = self.at(**values), named_values(self, checked_values(self, values))
        span = self.parameters[name].high - self.parameters[name].low
        base = own if isinstance(own, System) else own.system
        change = first_order_terms(base, self.parameters[name].terms)
        terms = []
        for term in self.terms:
            X, slope = (
                first_order_terms(base, term.matrices),
                term.coefficient.slope(name, named, span),
            )
            if "s" in term.coefficient.names:
                none = first_order_terms(base, {})
                terms.append(Term(term.coefficient.at(named), **_doubled(X, none)))
                terms += [Term(slope, **_doubled(none, X))] * (name in term.coefficient.names)
            else:
                change = {key: change[key] + slope(np.zeros(1), {})[0] * X[key] for key in X}
        matrices = _doubled({key: sp.csr_array(getattr(base, key)) for key in "EABC"}, change)
        E, A, B, C = (
            matrices[key] if sp.issparse(base.A) else dense(matrices[key]) for key in "EABC"
        )
        system = System(A, B, C, dense(matrices["D"]), E, base.dt, **base.names)
        return system.with_terms(*terms) if terms else system

    def _in_time(self, times: Array, parameters: Any) -> varying.Matrices:
        """For `simulate`. Each parameter is linear between the times."""
        require_system(self.system)
        if has_terms_in_s(self) or is_complex(self):
            raise InputError("A simulation needs a real system with no coefficient in s.")
        courses = varying.checked_courses(parameters, times)
        for end in np.min, np.max:
            checked_values(self, {name: float(end(own)) for name, own in courses.items()})

        def coefficients(time: float) -> Array:
            values = [np.interp(time, times, courses[name]) for name in self.parameters]
            return constant_coefficients(self, np.array(values))

        terms = [first_order_terms(self.system, own) for own in terms_of(self)]
        stacks = [[getattr(self.system, x), *(term[x] for term in terms)] for x in "EABCD"]
        return varying.combinations(stacks, coefficients)

    def __repr__(self) -> str:
        sizes = [counted(self.n, "state"), counted(self.m, "input"), counted(self.p, "output")]
        terms = f"; {counted(len(self.terms), 'term')}" if self.terms else ""
        return f"ParametricSystem({', '.join(sizes)}; {listed_ranges(self)}{terms})"


def listed_ranges(family: ParametricSystem) -> str:
    return ", ".join(f"{name} {p.low:g} to {p.high:g}" for name, p in family.parameters.items())


def listed_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def named_values(family: ParametricSystem, values: Array) -> dict[str, float]:
    return dict(zip(family.parameters, values.tolist(), strict=True))


def checked_values(family: ParametricSystem, values: Mapping[str, Any]) -> Array:
    """The values in the order of the parameters."""
    _require_known(family, list(values))
    if missing := [name for name in family.parameters if name not in values]:
        raise InputError(f"Give a value for {', '.join(missing)} too.")
    for name, parameter in family.parameters.items():
        if not parameter.low <= (value := _number(name, values[name])) <= parameter.high:
            raise InputError(
                f"{name} = {value!r} is outside its range, {parameter.low:g} to {parameter.high:g}."
            )
    return np.array([values[name] for name in family.parameters], dtype=float)


def _doubled(own: Mapping[str, Sparse], change: Mapping[str, Sparse]) -> dict[str, Sparse]:
    """The matrices for the state and its derivative, from the matrices and their derivatives."""
    return {key: sp.block_array([[own[key], None], [change[key], own[key]]]) for key in "EA"} | {
        "B": sp.vstack([own["B"], change["B"]]),
        "C": sp.hstack([change["C"], own["C"]]),
        "D": change["D"],
    }


def terms_of(family: ParametricSystem) -> Terms:
    """The matrices that each parameter multiplies, and then those of each term."""
    return [p.terms for p in family.parameters.values()] + [t.matrices for t in family.terms]


def has_terms_in_s(family: ParametricSystem) -> bool:
    return any("s" in term.coefficient.names for term in family.terms)


def constant_coefficients(family: ParametricSystem, values: Array) -> Array:
    """For each of `terms_of`, its coefficient at these values; zero if that depends on s."""
    named = named_values(family, values)
    own = [
        0.0 if "s" in term.coefficient.names else term.coefficient(np.zeros(1), named)[0]
        for term in family.terms
    ]
    theta = np.append(values, own)
    return theta if theta.imag.any() else theta.real


def is_complex(family: ParametricSystem) -> bool:
    """Whether a matrix is, or a coefficient with no s at an end of the ranges."""
    matrices = (X for own in terms_of(family) for X in own.values())
    ends = np.array([(p.low, p.high) for p in family.parameters.values()]).reshape(-1, 2).T
    constants = (constant_coefficients(family, values) for values in ends)
    return family.system.is_complex or any(map(np.iscomplexobj, (*matrices, *constants)))


def family_like(like: ParametricSystem, model: AffineModel) -> ParametricSystem:
    """This model as a family with the parameters, the coefficients and the names of `like`."""
    system, matrices = model.system(like.system, len(terms_of(like)))
    pairs = zip(like.parameters.items(), matrices, strict=False)
    parameters = {name: Parameter(p.low, p.high, **own) for (name, p), own in pairs}
    rest = zip(like.terms, matrices[len(parameters) :], strict=True)
    terms = [Term(term.coefficient, **own) for term, own in rest]
    return ParametricSystem._with(system, parameters, terms)


def with_matrices(system: System, X: Mapping[str, Matrix]) -> System:
    """A system like this one, with others in place of `matrices_of(system)`."""
    if (parts := system.mechanical) is None:
        return System(X["A"], X["B"], X["C"], dense(X["D"]), X["E"], system.dt, **system.names)
    structure = System.second_order(
        X["M"], X["D"], X["K"], X["B"], X["C"], velocity_output=X["Cv"], constraints=parts.G,
        acceleration_output=parts.Ca, feedthrough=parts.feedthrough, **system.names,
    )  # fmt: skip
    vars(structure)["coordinates"] = system.coordinates
    return structure


def first_order_terms(system: System, given: Mapping[str, Matrix]) -> dict[str, Sparse]:
    """What these matrices of a term add to E, A, B, C and D."""
    X = {key: sp.csr_array(given.get(key, own.shape)) for key, own in matrices_of(system).items()}
    if system.mechanical is None:
        return X
    size = X["M"].shape[0]
    q, v = (sp.eye_array(system.n, size, k=-offset, format="csr") for offset in (0, size))
    return {
        "E": v @ X["M"] @ v.T,
        "A": -v @ (X["K"] @ q.T + X["D"] @ v.T),
        "B": v @ X["B"],
        "C": X["C"] @ q.T + X["Cv"] @ v.T,
        "D": sp.csr_array(system.D.shape),
    }


def _fixed_form(first: System) -> Any:
    """`matrices_of`, for samples that must agree with the first in all else."""

    def fixed(system: System) -> list[Any]:
        parts = system.mechanical
        others = (parts.G, parts.feedthrough) if parts else ()
        return [system.dt, *(X if X is None else sp.csr_array(X).todok().items() for X in others)]

    def matrices(system: System) -> dict[str, Matrix]:
        if (system.n, system.m, system.p) != (first.n, first.m, first.p):
            raise InputError(f"The samples differ in size: {first} and {system}.")
        if fixed(system) != fixed(first):
            raise InputError(
                "The samples differ in their kind, sampling time, constraints or feedthrough."
            )
        return matrices_of(system)

    return matrices


def _fitted(
    name: str, parameter: Parameter, own: dict[str, Matrix], rows: Rows | None
) -> Parameter:
    """The parameter with each term in the shape and the storage of the system's own matrix."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.A)):
        raise InputError(f"A parameter's name has a letter, then letters, digits or _: {name!r}.")
    if not isinstance(parameter, Parameter):
        raise InputError(f"{name} must be a Parameter(low, high, A=...), not {parameter!r}.")
    terms: dict[str, Matrix] = {}
    for key, X in parameter.terms.items():
        require_matrix(name, key, own)
        if rows is not None and isinstance(own[key], DistributedMatrix):
            terms[key] = spread.square_like(f"The term of {name} in {key}", X, rows)
            continue
        if rows is not None and key != "D":
            X = spread.own_terminals(f"The term of {name} in {key}", X, rows, key != "B")
        if isinstance(X, DistributedMatrix):
            raise InputError(f"The term of {name} in {key} is distributed, but the system is not.")
        terms[key] = fitted_matrix(name, key, X, own)
    return Parameter(parameter.low, parameter.high, **terms)


def _require_known(family: ParametricSystem, names: list[str]) -> None:
    if unknown := [name for name in names if name not in family.parameters]:
        raise InputError(
            f"There is no parameter {unknown[0]!r}. The model has {', '.join(family.parameters)}."
        )


def _number(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, but it is {value!r}.")
    return float(value)
