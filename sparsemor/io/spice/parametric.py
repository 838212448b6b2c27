"""A small parametric model as a subcircuit that has the same parameters."""

from collections.abc import Iterator

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.io.parametric.explicit_family import ExplicitFamily
from sparsemor.io.spice.expressions import FUNCTIONS
from sparsemor.io.spice.subcircuits import framed
from sparsemor.parametric.system import ParametricSystem
from sparsemor.terms.expressions import written

# Names that a simulator's expressions give a meaning of their own.
_RESERVED = {
    *FUNCTIONS, "m", "time", "temper", "hertz", "pi", "e", "table", "value", "limit", "nint",
    "asin", "acos", "arctan", "asinh", "acosh", "atanh", "agauss", "gauss", "unif", "aunif",
    "ternary_fcn",
}  # fmt: skip


def check_names(family: ParametricSystem) -> None:
    lower = [name.lower() for name in family.parameters]
    for name in family.parameters:
        if name.lower() in _RESERVED or lower.count(name.lower()) > 1:
            raise InputError(
                f"SPICE reserves the name {name}, or cannot tell it from another. Rename it."
            )


def parametric_subcircuit(family: ParametricSystem, ports: str, name: str) -> str:
    """Each parameter is at the middle of its range unless the instance sets it."""
    check_names(family)
    model = ExplicitFamily.of(family, "A subcircuit")
    remarks = [f"{n} may be from {p.low!r} to {p.high!r}." for n, p in family.parameters.items()]
    defaults = [
        f"{n}={x!r}" for n, x in zip(model.names, model.ranges.middle.tolist(), strict=True)
    ]
    return framed(family.system, ports, name, remarks, _dynamics(model), defaults)


def _dynamics(model: ExplicitFamily) -> Iterator[str]:
    """Each state is the voltage of a node. Where E varies, inductors give the derivatives."""
    own = dict(zip(model.names, model.names, strict=True))
    for name, formula in zip(_names(model)[len(own) :], model.formulas, strict=True):
        yield f".param {name}={{{written(formula, own, 'ln')}}}"
    rates = np.abs(model.A[0]).max(axis=1) + 1e-30
    A, B, E = (X / rates[:, None] for X in (model.A, model.B, model.E))
    for k, rate in enumerate(rates.tolist(), 1):
        yield f"Rx{k} x{k} 0 1"
        if k <= model.dynamic:
            yield f"Cx{k} x{k} 0 {1 / rate!r}"
        if E[1:, :, k - 1].any():
            yield from (f"Gd{k} 0 d{k} x{k} 0 1", f"Ld{k} d{k} 0 {1 / rate!r}")
    A[0] += np.eye(len(rates))  # which makes up for the resistors
    E[0] = 0
    for gains, into, source in zip(
        (A, -E * rates, B, model.C, model.D), "xxxyy", "xduxu", strict=True
    ):
        for i, j in np.argwhere(gains.any(axis=0)) + 1:
            gain = _expression(model, gains[:, i - 1, j - 1])
            yield f"G{into}{i}{source}{j} 0 {into}{i} {source}{j} 0 {gain}"


def _names(model: ExplicitFamily) -> list[str]:
    """Those of the parameters, and longer ones for the coefficients."""
    stem = "coefficient".ljust(max(map(len, model.names)), "_")
    return [*model.names, *(f"{stem}{k + 1}" for k in range(len(model.formulas)))]


def _expression(model: ExplicitFamily, gains: Array) -> str:
    constant, *slopes = gains.tolist()
    parts = zip(slopes, _names(model), model.middle.tolist(), strict=True)
    terms = [f"+({slope!r})*({name}-({middle!r}))" for slope, name, middle in parts if slope]
    return f"{{({constant!r}){''.join(terms)}}}" if terms else repr(constant)
