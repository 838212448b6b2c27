"""Models whose coefficients are functions of s."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.scalars import positive_number, whole_number
from sparsemor.gallery.diffusion import heat_2d
from sparsemor.gallery.solids import brick_mesh
from sparsemor.system import System
from sparsemor.terms.term import SystemWithTerms, Term

_LENGTH, _WIDTH = 0.3, 0.06  # m
#: The thickness, Young's modulus, Poisson's ratio and the density. The core's modulus is a factor.
_LAYERS = (3e-3, 70e9, 0.33, 2700.0), (0.5e-3, 1.0, 0.45, 1100.0), (1e-3, 210e9, 0.3, 7850.0)
_ZENER = "(2e6 + 9e7*(2e-5*s)**0.7)/(1 + (2e-5*s)**0.7)"


def damped_sandwich(cells: int) -> SystemWithTerms:
    """A clamped plate of 300 × 60 mm: aluminium, a polymer core and a steel cover, in SI units.

    The core has a fractional Zener modulus, and is the only damping. The input is a force at a free
    corner, and the outputs are the deflections there and at the middle of the other edge.

    Parameters
    ----------
    cells
        Across the plate. There are five times as many along it, and one in each layer.

    Returns
    -------
    SystemWithTerms
        The sparse second-order model, with the core's stiffness as its term.
    """
    k = whole_number("cells", cells, least=1)
    masses, stiffnesses = [], []
    for place, (thickness, *material) in enumerate(_LAYERS):
        rows = sp.kron(
            sp.eye_array(5 * k * (k + 1)), sp.eye_array(6, 12, k=3 * place), format="csr"
        )
        M, K = brick_mesh((5 * k, k, 1), (_LENGTH, _WIDTH, thickness), False, material)
        masses.append(rows.T @ M @ rows)
        stiffnesses.append(rows.T @ K @ rows)
    deflections = 12 * np.arange(5 * k * (k + 1)).reshape(-1, k + 1) + 2
    C = sp.eye_array(masses[0].shape[0], format="csr")[deflections[[-1, 5 * k // 2], [0, -1]]]
    elastic = System.second_order(sum(masses), None, stiffnesses[0] + stiffnesses[2], C[[0]].T, C)
    return elastic.with_terms(Term(_ZENER, K=stiffnesses[1]))


def delayed_heat(cells: int, *, gain: float = 10.0, delay: float = 0.3) -> SystemWithTerms:
    """The plate of `heat_2d`, cooled everywhere in proportion to its temperature some time before.

    Parameters
    ----------
    cells
        Along each side.
    gain, delay
        Of the cooling. With the default delay, the plate is unstable from a gain of about 22.

    Returns
    -------
    SystemWithTerms
        The sparse model, with the term −gain·exp(−delay·s) E in A.
    """
    plate, late = heat_2d(cells), f"exp(-{positive_number('delay', delay)!r}*s)"
    return plate.with_terms(Term(late, A=-positive_number("gain", gain) * plate.E))
