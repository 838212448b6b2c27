"""Heat with periodic coefficients and algebraic boundary conditions, stepped in time."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.scalars import whole_number
from sparsemor.gallery.diffusion import heat_2d
from sparsemor.periodic.system import PeriodicSystem

_PERIOD_LENGTH = 0.1


def periodic_heat(points: int, *, period: int = 10) -> PeriodicSystem:
    """`heat_2d` by implicit Euler steps, with a conductivity that swings over the period; index 1.

    It has points² + `points` states per step. The extra ones are the heat fluxes through one
    wall, which algebraic equations tie to the temperatures. They partly flow back, and they are
    the second output.

    Parameters
    ----------
    points
        Inner grid points on each axis.
    period
        The number of steps in a period.

    Returns
    -------
    PeriodicSystem
        The sparse model.
    """
    whole_number("period", period, least=1)
    heat, step = heat_2d(points), _PERIOD_LENGTH / period
    identity, wall = sp.eye_array(heat.n), sp.eye_array(points, heat.n)
    C = np.block(
        [
            [heat.C, np.zeros((1, points))],
            [np.zeros((1, heat.n)), np.full((1, points), 0.1 / points)],
        ]
    )
    B = np.vstack([step * heat.B, np.zeros((points, 1))])
    A, E = [], []
    for k in range(period):
        conductivity = 1 + 0.5 * np.sin(2 * np.pi * k / period)
        flux = conductivity * (points + 1) * wall
        A.append(
            sp.block_array(
                [[identity, 0.2 * step * (points + 1) * wall.T], [flux, -sp.eye_array(points)]]
            )
        )
        E.append(
            sp.block_diag([identity - step * conductivity * heat.A, sp.csr_array((points, points))])
        )
    return PeriodicSystem(A, [B] * period, [C] * period, E=E)
