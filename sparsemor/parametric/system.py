"""The validated data of a system that is affine in its parameters."""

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
from sparsemor._util.validation import real_matrix
from sparsemor.affine import AffineModel, Terms, matrices_of
from sparsemor.errors import InputError, counted
from sparsemor.parametric.affine_fit import affine_fit
from sparsemor.system import System, require_system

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
        If the range is empty, or a matrix is not real and finite.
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
            name: real_matrix(name, wrapped(name, X)) for name, X in terms.items() if X is not None
        }
        for name, value in (("low", float(low)), ("high", float(high)), ("terms", checked)):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"Parameter({self.low:g} to {self.high:g}, in {', '.join(self.terms) or 'nothing'})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ParametricSystem:
    """A system whose matrices are affine in named parameters.

    Parameters
    ----------
    system
        The matrices when every parameter is zero. It need not be regular or stable itself.
    parameters
        A `Parameter` for each name. A name has letters, digits and _, and starts with a letter.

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

    def __init__(self, system: System, parameters: Mapping[str, Parameter]) -> None:
        require_system(system, may_be_complex=True, may_be_distributed=True)
        if not (isinstance(parameters, Mapping) and 0 < len(parameters) <= MOST_PARAMETERS):
            raise InputError(f"parameters must map 1 to {MOST_PARAMETERS} names to a Parameter.")
        self._set(system, parameters)

    @classmethod
    def _with(cls, system: System, parameters: Mapping[str, Parameter]) -> "ParametricSystem":
        """As the constructor, but there may be no parameter."""
        (family := cls.__new__(cls))._set(system, parameters)
        return family

    def _set(self, system: System, parameters: Mapping[str, Parameter]) -> None:
        parts = system.mechanical
        if system.is_complex or (parts and (parts.damping_ratio or parts.Ca is not None)):
            raise InputError(
                "A parametric system, and any system for a greedy search, is real and has no "
                "acceleration output and no damping ratio. Give the damping as a matrix, such as "
                "αM + βK."
            )
        own = matrices_of(system)
        fitted = {
            name: _fitted(name, parameter, own, system._rows)
            for name, parameter in parameters.items()
        }
        object.__setattr__(self, "system", system)
        object.__setattr__(self, "parameters", fitted)

    @classmethod
    def from_samples(
        cls,
        samples: Sequence[tuple[Mapping[str, float], System]],
        ranges: Mapping[str, tuple[float, float]] | None = None,
        *,
        tolerance: float = 1e-9,
    ) -> "ParametricSystem":
        """The terms, from systems that were exported at a few values.

        Parameters
        ----------
        samples
            Pairs of the values by name and the system. For d parameters, d + 1 fix the terms, and
            each further one tests them.
        ranges
            (low, high) by name. By default, those of the samples.
        tolerance
            By how much an entry may miss the affine law, relative to the largest of its row. Raise
            it for exports with few digits.

        Returns
        -------
        ParametricSystem
            The affine family through the samples.

        Raises
        ------
        InputError
            If the samples do not fix the terms, or are not affine.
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
        base, *terms = affine_fit(table, list(map(_fixed_form(systems[0]), systems)), tolerance)
        parameters = {
            name: Parameter(*ranges.get(name, (column.min(), column.max())), **own)
            for name, column, own in zip(names, table.T, terms, strict=True)
        }
        return cls(with_matrices(systems[0], base), parameters)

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

    def at(self, /, **values: float) -> System:
        """The system for one value of each parameter.

        Parameters
        ----------
        **values
            By name.

        Returns
        -------
        System
            Of the same kind and size.

        Raises
        ------
        InputError
            If a value is missing, unknown, or outside its range.
        """
        matrices = matrices_of(self.system)
        for value, parameter in zip(
            checked_values(self, values), self.parameters.values(), strict=True
        ):
            matrices |= {name: matrices[name] + value * X for name, X in parameter.terms.items()}
        return with_matrices(self.system, matrices)

    def derivative(self, name: str, /, **values: float) -> System:
        """A system of twice the size, whose response is ∂G/∂p at these values.

        Parameters
        ----------
        name
            Of the parameter p.
        **values
            As in `at`.

        Returns
        -------
        System
            Its frequency response and its step response are the derivatives of those of `at`.

        Raises
        ------
        InputError
            As `at` does, or if there is no such parameter.
        """
        _require_known(self, [name])
        require_system(self.system)
        own, term = self.at(**values), first_order_terms(self, name)
        E, A = (
            sp.block_array([[X := sp.csr_array(getattr(own, key)), None], [term[key], X]])
            for key in "EA"
        )
        B = sp.vstack([sp.csr_array(own.B), term["B"]])
        C = sp.hstack([term["C"], sp.csr_array(own.C)])
        if not sp.issparse(own.A):
            E, A, B, C = map(dense, (E, A, B, C))
        return System(A, B, C, dense(term["D"]), E, own.dt, **own.names)

    def __repr__(self) -> str:
        sizes = [counted(self.n, "state"), counted(self.m, "input"), counted(self.p, "output")]
        return f"ParametricSystem({', '.join(sizes)}; {listed_ranges(self)})"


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


def terms_of(family: ParametricSystem) -> Terms:
    return [parameter.terms for parameter in family.parameters.values()]


def family_like(like: ParametricSystem, model: AffineModel) -> ParametricSystem:
    """This model as a family with the parameters and the names of `like`."""
    system, terms = model.system(like.system, len(like.parameters))
    pairs = zip(like.parameters.items(), terms, strict=True)
    parameters = {name: Parameter(p.low, p.high, **own) for (name, p), own in pairs}
    return ParametricSystem._with(system, parameters)


def with_matrices(system: System, X: Mapping[str, Matrix]) -> System:
    """A system like this one, with others in place of `matrices_of(system)`."""
    if (parts := system.mechanical) is None:
        return System(X["A"], X["B"], X["C"], dense(X["D"]), X["E"], system.dt, **system.names)
    structure = System.second_order(
        X["M"], X["D"], X["K"], X["B"], X["C"], velocity_output=X["Cv"], constraints=parts.G,
        feedthrough=parts.feedthrough, **system.names,
    )  # fmt: skip
    vars(structure)["coordinates"] = system.coordinates
    return structure


def first_order_terms(family: ParametricSystem, name: str) -> dict[str, Sparse]:
    """The derivatives of E, A, B, C and D with respect to this parameter."""
    system, given = family.system, family.parameters[name].terms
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
        if key not in own:
            raise InputError(
                f"{name} has a term in {key}, but this system is made of {', '.join(own)}."
            )
        if rows is not None and isinstance(own[key], DistributedMatrix):
            terms[key] = spread.square_like(f"The term of {name} in {key}", X, rows)
            continue
        if rows is not None and key != "D":
            X = spread.own_terminals(f"The term of {name} in {key}", X, rows, key != "B")
        if isinstance(X, DistributedMatrix):
            raise InputError(f"The term of {name} in {key} is distributed, but the system is not.")
        shape = own[key].shape
        X = X.reshape(shape) if X.ndim < 2 and 1 in shape and X.size == math.prod(shape) else X
        if X.shape != shape:
            raise InputError(f"The term of {name} in {key} has shape {X.shape}, not {shape}.")
        terms[key] = sp.csr_array(X) if sp.issparse(own[key]) else dense(X)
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
