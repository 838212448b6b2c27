"""A reduced second-order model in the terms of an engineer: unit masses, frequencies and shapes."""

from dataclasses import dataclass, replace

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.reduction.assembly import Assembly
from sparsemor.reduction.surrogates.second_order_model import Vibration
from sparsemor.second_order.modal_model import Projected
from sparsemor.system import SecondOrder
from sparsemor.weights import Weights


@dataclass(frozen=True)
class Modes:
    """Undamped modes, by rising frequency. Rigid-body modes come first.

    Attributes
    ----------
    frequencies
        In rad per unit time.
    damping_ratios
        φᵀD φ / 2ω; NaN for a rigid-body mode.
    shapes
        One column of displacements for each, with φᵀM φ = 1.
    """

    frequencies: Array
    damping_ratios: Array
    shapes: Array

    @classmethod
    def of(cls, numbers: Array, assembly: Assembly) -> "Modes":
        vibration = assembly.selector.surrogate.required(Vibration)
        modal = vibration.modal
        chosen = np.append(np.arange(modal.rigid), modal.rigid + numbers).astype(int)
        frequencies = np.sqrt(modal.stiffness / modal.mass)[chosen]
        losses = (modal.damping.diagonal() / modal.mass)[chosen]
        ratios = losses / (2 * np.where(frequencies > 0, frequencies, np.nan))
        return cls(frequencies, ratios, shapes_of(modal, assembly, chosen))


def small_second_order(
    modal: Projected, feedthrough: Array, weights: Weights | None
) -> SecondOrder:
    units = 1 / np.sqrt(modal.mass)
    parts = SecondOrder(
        np.eye(len(units)),
        modal.damping * np.outer(units, units),
        np.diag(modal.stiffness / modal.mass),
        units[:, None] * modal.B,
        modal.Cp * units,
        modal.Cv * units,
    )
    return unweighted(parts, feedthrough, weights)


def unweighted(parts: SecondOrder, feedthrough: Array, weights: Weights | None) -> SecondOrder:
    """The small model in the units of the system, in which the feedthrough is already."""
    if weights is not None:
        back = weights.inverse
        parts = replace(parts, B=back.B(parts.B), Cp=back.C(parts.Cp), Cv=back.C(parts.Cv))
    return replace(parts, feedthrough=feedthrough.copy() if feedthrough.any() else None)


def shapes_of(modal: Projected, assembly: Assembly, chosen: Array | slice = slice(None)) -> Array:
    shapes = (modal.shapes / np.sqrt(modal.mass))[:, chosen]
    padded = np.pad(shapes, [(0, len(shapes) + modal.B.shape[1]), (0, 0)])
    return np.asarray(
        assembly.transformation.coordinates.lift_right(padded)[
            assembly.transformation.displacements
        ]
    )
