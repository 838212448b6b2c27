"""Heat conduction and convection-diffusion, by central differences."""

from collections.abc import Sequence

import numpy as np

from sparsemor._util.scalars import whole_number
from sparsemor.gallery.grids import kronecker_sum, patch, tridiagonal
from sparsemor.system import System


def heat_2d(points: int) -> System:
    """Heat on the unit square, with points² states. See `convection_diffusion`.

    Parameters
    ----------
    points
        Inner grid points on each axis.

    Returns
    -------
    System
        The sparse model.
    """
    return convection_diffusion(points, velocity=(0.0, 0.0))


def heat_3d(points: int) -> System:
    """Heat in the unit cube, with points³ states. See `convection_diffusion`.

    Parameters
    ----------
    points
        Inner grid points on each axis.

    Returns
    -------
    System
        The sparse model.
    """
    return convection_diffusion(points, velocity=(0.0, 0.0, 0.0))


def convection_diffusion(points: int, *, velocity: Sequence[float] = (20.0, 10.0)) -> System:
    """``T' = ΔT − velocity·∇T + b u`` on the unit box, with T = 0 on its boundary.

    The input heats [0.1, 0.4] on every axis, and the output is the mean over [0.35, 0.8].

    Parameters
    ----------
    points
        Inner grid points on each axis.
    velocity
        One entry for each axis of the box.

    Returns
    -------
    System
        The sparse model.
    """
    whole_number("points", points, least=3)
    h = 1 / (points + 1)
    A = kronecker_sum(
        [
            tridiagonal(points, 1 / h**2 + v / (2 * h), -2 / h**2, 1 / h**2 - v / (2 * h))
            for v in velocity
        ]
    )
    axes = [h * np.arange(1, points + 1)] * len(velocity)
    source = patch(axes, h, [(0.1, 0.4)] * len(velocity))
    sensor = patch(axes, h, [(0.35, 0.8)] * len(velocity))
    return System(A, source / source.mean(), sensor / sensor.sum())
