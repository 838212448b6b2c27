"""Foster and Cauer networks of a thermal impedance Z(s) = Σ rᵢ/(s + λᵢ) + D.

The ladder comes from the Golub–Kahan bidiagonalisation of diag(√λ), started with √r. Its entries
are √(1/RᵢCᵢ) and √(1/RᵢCᵢ₊₁). Unlike the continued fraction, it forms no polynomial.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor.algebra import takes_results
from sparsemor.analysis.decomposition import standard_form
from sparsemor.analysis.response import frequency_response
from sparsemor.errors import InputError, NumericalError, warn
from sparsemor.system import System, require_system

_ROUNDING = 1e-13  # tuned: a term below this fraction of the impedance is rounding error
_AGREEMENT = 1e-7  # tuned: the relative error that the network may have against the model


@dataclass(frozen=True)
class ThermalNetwork:
    """Resistors and capacitors with the impedance of a model. `save` writes it as .cir or .csv.

    Attributes
    ----------
    form
        "foster": each resistor is parallel to its capacitor, and the pairs are in series.
        "cauer": from the port on, each capacitor goes to ground, and its resistor to the next node.
    resistances, capacitances
        In K/W and J/K for a model in SI units, from the fastest stage on. A feedthrough is a first
        stage with no capacitor. An insulated body has an infinite last resistance.
    """

    form: str
    resistances: Array
    capacitances: Array

    @property
    def time_constants(self) -> Array:
        """R·C of each stage. In the Foster form, those are the time constants of the model."""
        return np.asarray(self.resistances * self.capacitances)

    def impedance(self, frequencies: Array) -> Array:
        """The impedance of the network itself.

        Parameters
        ----------
        frequencies
            In rad per unit time.
        """
        s, Z = 1j * np.asarray(frequencies), np.zeros(np.shape(frequencies), complex)
        for R, C in zip(self.resistances[::-1], self.capacitances[::-1], strict=True):
            if self.form == "foster":
                Z = Z + 1 / (1 / R + s * C)
            else:
                Z = 1 / (s * C + (0 if np.isinf(R) else 1 / (R + Z)))
        return Z

    def __str__(self) -> str:
        stages = enumerate(zip(self.resistances, self.capacitances, strict=True), 1)
        rows = (f"{k:5} {R:13.6e} {C:13.6e} {R * C:13.6e}" for k, (R, C) in stages)
        return "\n".join([f"stage {'R':>13} {'C':>13} {'R·C':>13}", *rows])


@takes_results
def foster(system: System) -> ThermalNetwork:
    """The Foster network of a small model with one input and one output.

    Parameters
    ----------
    system
        From the heat flow to the temperature rise. If those are at different places, some elements
        may be negative, with a warning.

    Returns
    -------
    ThermalNetwork
        One stage for each pole.

    Raises
    ------
    InputError
        If a pole is complex or unstable.

    Examples
    --------
    >>> foster(System([[-4]], [1], [2])).resistances.tolist()
    [0.5]
    """
    rates, residues, D = _partial_fractions(system)
    if D < 0 or (residues < 0).any():
        warn("The Foster network has negative elements. It has the right impedance all the same.")
    with np.errstate(divide="ignore"):
        return _checked("foster", residues / rates, 1 / residues, D, system, rates)


@takes_results
def cauer(system: System) -> ThermalNetwork:
    """The Cauer ladder of a small model with one input and one output.

    Parameters
    ----------
    system
        From the heat flow to the temperature rise at the same place.

    Returns
    -------
    ThermalNetwork
        One stage for each pole.

    Raises
    ------
    InputError
        If no ladder of positive elements has this impedance.

    Examples
    --------
    >>> cauer(System([[-4]], [1], [2])).capacitances.round(9).tolist()
    [0.5]
    """
    rates, residues, D = _partial_fractions(system)
    if D < 0 or (residues < 0).any():
        raise InputError(
            "No Cauer ladder has this impedance, as its Foster form has negative elements. Measure "
            "the temperature where the heat enters, with C = Bᵀ, and reduce with no band."
        )
    roots, R, C = np.sqrt(rates), np.full(len(rates), np.inf), np.zeros(len(rates))
    U, V = np.zeros((2, len(rates), len(rates)))
    v = np.sqrt(residues)
    for k in range(len(rates)):
        v = _orthogonal(v, V)
        V[:, k], C[k] = v / la.norm(v), 1 / (v @ v * (R[k - 1] if k else 1.0))
        if k < np.count_nonzero(rates):
            u = _orthogonal(roots * V[:, k], U)
            U[:, k], R[k] = u / la.norm(u), 1 / (u @ u * C[k])
            v = roots * U[:, k]
    return _checked("cauer", R, C, D, system, rates)


def _orthogonal(x: Array, basis: Array) -> Array:
    for _ in range(2):
        x = x - basis @ (basis.T @ x)
    return x


def _partial_fractions(system: System) -> tuple[Array, Array, float]:
    """The falling λ, the r, and D. Equal poles are joined, and terms of rounding size left out."""
    require_system(system)
    if system.dt is not None:
        raise InputError("A thermal network needs a model in continuous time.")
    if system.D.shape != (1, 1):
        raise InputError("A thermal network has one input and one output, as result[0, 0] has.")
    A, B, C, D = standard_form(system)
    poles, X = np.linalg.eig(A)
    poles = np.where(np.abs(poles) > _ROUNDING * np.abs(poles).max(initial=0), poles, 0)
    if (poles.real > 0).any() or (np.abs(poles.imag) > _AGREEMENT * np.abs(poles)).any():
        raise InputError(
            "The model has a complex or an unstable pole, which no network of resistors and "
            "capacitors has. A symmetric model with C = Bᵀ gives real poles."
        )
    rates, places = np.unique(poles.real.astype(np.float32), return_inverse=True)
    rates = np.abs(np.bincount(places, poles.real) / np.bincount(places))
    residues = np.bincount(places, ((C @ X)[0] * np.linalg.solve(X, B)[:, 0]).real)
    sizes = np.abs(residues) / rates.clip(
        rates[rates > 0].min(initial=np.inf) if rates.any() else 1
    )
    is_kept = sizes > _ROUNDING * sizes.sum()
    return rates[is_kept], residues[is_kept], D.item() * (abs(D.item()) > _ROUNDING * sizes.sum())


def _checked(
    form: str, R: Array, C: Array, D: float, system: System, rates: Array
) -> ThermalNetwork:
    network = ThermalNetwork(form, *((np.append(D, R), np.append(0, C)) if D else (R, C)))
    frequencies = np.append(rates[rates > 0], 1.0)
    exact = frequency_response(system, frequencies).ravel()
    if not np.abs(network.impedance(frequencies) - exact).max() <= _AGREEMENT * np.abs(exact).max():
        raise NumericalError(f"Double precision cannot hold the {form.title()} form of this model.")
    return network
