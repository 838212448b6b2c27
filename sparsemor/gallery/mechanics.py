"""The constrained mass-spring chain."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.scalars import whole_number
from sparsemor.gallery.grids import tridiagonal
from sparsemor.system import System


def mass_spring_chain(masses: int, *, observe_all: bool = False) -> System:
    """A damped chain whose first and last mass are joined by a rigid bar; index 3.

    It has 2·masses + 1 states. The input is a force on the first mass. The outputs are the
    positions of the first, the second and the last but one, or with `observe_all` every position
    and velocity. Each mass is 100, and has a spring of 2 and a damper of 5 to each neighbour and
    to the ground, as in Benner and Werner, "Hankel-Norm Approximation of Large-Scale Descriptor
    Systems".

    Parameters
    ----------
    masses
        The length of the chain.
    observe_all
        Whether every position and velocity is an output.

    Returns
    -------
    System
        The sparse model.
    """
    whole_number("masses", masses, least=3)
    coupling = tridiagonal(masses, -1, 3, -1)
    identity = sp.eye_array(masses, format="csr")
    none = sp.csr_array((masses, masses))
    return System.second_order(
        100 * identity,
        5 * coupling,
        2 * coupling,
        np.eye(1, masses)[0],
        sp.vstack([identity, none]) if observe_all else identity[[0, 1, masses - 2]],
        velocity_output=sp.vstack([none, identity]) if observe_all else None,
        constraints=identity[[0]] - identity[[masses - 1]],
    )
