"""A reduced second-order model in the terms of an engineer: unit masses, frequencies and shapes."""

from dataclasses import dataclass, replace

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.reduction.assembly import Assembly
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
        vibration = assembly.selector.surrogate.vibration
        assert vibration is not None
        structure = vibration.structure
        chosen = np.append(np.arange(structure.rigid), structure.rigid + numbers).astype(int)
        frequencies = np.sqrt(structure.stiffness / structure.mass)[chosen]
        losses = (structure.damping.diagonal() / structure.mass)[chosen]
        ratios = losses / (2 * np.where(frequencies > 0, frequencies, np.nan))
        return cls(frequencies, ratios, shapes_of(structure, assembly, chosen))


def small_structure(
    structure: Projected, feedthrough: Array, weights: Weights | None
) -> SecondOrder:
    if weights is not None:
        back = weights.inverse
        B, Cp, Cv = back.B(structure.B), back.C(structure.Cp), back.C(structure.Cv)
        structure = replace(structure, B=B, Cp=Cp, Cv=Cv)
    units = 1 / np.sqrt(structure.mass)
    return SecondOrder(
        np.eye(len(units)),
        structure.damping * np.outer(units, units),
        np.diag(structure.stiffness / structure.mass),
        units[:, None] * structure.B,
        structure.Cp * units,
        structure.Cv * units,
        feedthrough=feedthrough.copy() if feedthrough.any() else None,
    )


def shapes_of(
    structure: Projected, assembly: Assembly, chosen: Array | slice = slice(None)
) -> Array:
    shapes = (structure.shapes / np.sqrt(structure.mass))[:, chosen]
    padded = np.pad(shapes, [(0, len(shapes) + structure.B.shape[1]), (0, 0)])
    return np.asarray(
        assembly.transformation.coordinates.lift_right(padded)[
            assembly.transformation.displacements
        ]
    )
