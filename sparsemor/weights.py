"""Positive factors on the inputs and the outputs, which make diag(w_out) G diag(w_in)."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.validation import real_matrix
from sparsemor.errors import InputError, counted
from sparsemor.system import System


@dataclass(frozen=True, eq=False)
class Weights:
    inputs: Array
    outputs: Array

    @classmethod
    def checked(cls, inputs: Any, outputs: Any, m: int, p: int) -> "Weights | None":
        if inputs is None and outputs is None:
            return None
        return cls(_checked("input", inputs, m), _checked("output", outputs, p))

    @property
    def inverse(self) -> "Weights":
        return Weights(1 / self.inputs, 1 / self.outputs)

    @property
    def is_symmetric(self) -> bool:
        if len(self.inputs) != len(self.outputs):
            return False
        ratios = self.inputs / self.outputs
        return bool(np.allclose(ratios, ratios[0], rtol=1e-14, atol=0))

    def times(self, other: "Weights | None") -> "Weights":
        return Weights(self.inputs * other.inputs, self.outputs * other.outputs) if other else self

    def B(self, B: Matrix) -> Matrix:
        return B @ sp.diags_array(self.inputs)

    def C(self, C: Matrix) -> Matrix:
        return sp.diags_array(self.outputs) @ C

    def D(self, D: Array) -> Array:
        """The weighted feedthrough, or each of a stack of weighted values of G."""
        is_implicit_zero = D.strides == (0, 0) and not D.flat[0]
        return D if is_implicit_zero else np.asarray(self.outputs[:, None] * D * self.inputs)

    def system(self, system: System) -> System:
        """The weighted system, which shares E and A with the given one."""
        weighted, parts = copy.copy(system), system.mechanical
        if parts is not None:
            direct = None if parts.feedthrough is None else self.D(parts.feedthrough)
            terminals = {"B": self.B(parts.B), "Cp": self.C(parts.Cp), "Cv": self.C(parts.Cv)}
            accelerations = None if parts.Ca is None else self.C(parts.Ca)
            parts = replace(parts, feedthrough=direct, Ca=accelerations, **terminals)
        values = {"B": self.B(system.B), "C": self.C(system.C), "D": self.D(system.D)}
        vars(weighted).update(values, mechanical=parts)
        return weighted


def channel_bounds(bound: float, weights: Weights | None, shape: tuple[int, ...]) -> Array:
    """No entry of the weighted error is above its norm."""
    bounds = np.broadcast_to(bound, shape)
    return bounds if weights is None else bound / np.outer(weights.outputs, weights.inputs)


def _checked(side: str, value: Any, count: int) -> Array:
    if value is None:
        return np.ones(count)
    weights = dense(real_matrix(f"{side}_weights", value))
    if weights.size != count or max(weights.shape, default=1) != count:
        raise InputError(
            f"{side}_weights needs one number for each {side}: the model has "
            f"{counted(count, side)}, but its shape is {weights.shape}."
        )
    if not (weights > 0).all():
        raise InputError(f"{side}_weights must be positive. To ignore an {side}, take it out.")
    return weights.ravel()
