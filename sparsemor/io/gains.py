"""What `lqr` and `lqe` return, as it is stored."""

from functools import partial
from typing import Any

from sparsemor._util.domain import Domain
from sparsemor._util.scalars import positive_number
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.feedback.finite_horizon import FiniteRegulator
from sparsemor.feedback.gains import Estimator, Regulator
from sparsemor.io.assembling import Variables, required_matrix

Gain = Regulator | FiniteRegulator | Estimator
_FINITE = "Asmall", "Bsmall", "Hsmall", "Fsmall", "Yfinal", "Kbasis", "Koffset", "Kweight"


def stored_gain(variables: Variables) -> Gain:
    if variables.key("Kbasis"):
        return _stored_finite_regulator(variables)
    is_regulator = variables.key("L") is None
    gain = required_matrix(variables, "K" if is_regulator else "L")
    Z = None
    if variables.key("Z"):
        states, stored = gain.shape[is_regulator], variables.matrix("Z")
        Z = required_matrix(variables, "Z", (states, 0 if stored is None else stored.shape[-1]))
    residual = variables.scalar("riccati_residual") or 0.0
    if is_regulator:
        return Regulator(gain, Z=Z, residual=residual)
    update = (
        required_matrix(variables, "Lupdate", (len(gain), gain.shape[1]))
        if variables.key("Lupdate")
        else None
    )
    return Estimator(gain, update, Z=Z, residual=residual)


def _stored_finite_regulator(variables: Variables) -> FiniteRegulator:
    basis, offset = (required_matrix(variables, name) for name in ("Kbasis", "Koffset"))
    B, r, m = required_matrix(variables, "Bsmall"), basis.shape[1], offset.shape[1]
    shapes = (
        (r, r),
        (r, B.shape[1]),
        (r, m),
        (B.shape[1], m),
        (r, r),
        (len(basis), r),
        (len(basis), m),
        (m, m),
    )
    A, B, H, F, final, basis, offset, normaliser = map(
        partial(required_matrix, variables), _FINITE, shapes
    )
    horizon, dt = positive_number("horizon", variables.scalar("horizon")), variables.scalar("dt")
    return FiniteRegulator(
        horizon, variables.scalar("riccati_residual") or 0.0, {},
        _small=SmallRiccati(A, B, H, F, Domain(positive_number("dt", dt) if dt else None)),
        _final=final, _basis=basis, _offset=offset, _normaliser=normaliser,
    )  # fmt: skip


def gain_variables(item: Gain) -> dict[str, Any]:
    if isinstance(item, FiniteRegulator):
        small = item._small
        arrays = (
            small.A,
            small.B,
            small.H,
            small.F,
            item._final,
            item._basis,
            item._offset,
            item._normaliser,
        )
        own = {"horizon": item.horizon, "riccati_residual": item.change, "sparsemor_format": 7}
        return dict(zip(_FINITE, arrays, strict=True)) | own | {"dt": small.domain.dt or 0.0}
    variables: dict[str, Any] = {"K": item.K} if isinstance(item, Regulator) else {"L": item.L}
    variables |= {} if item.Z is None else {"Z": item.Z}
    variables |= {"Lupdate": item.M} if isinstance(item, Estimator) and item.M is not None else {}
    return variables | {"riccati_residual": item.residual, "sparsemor_format": 5}
