"""A chip package whose film coefficients are parameters."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.scalars import whole_number
from sparsemor.parametric.system import Parameter, ParametricSystem
from sparsemor.system import System

_SIDE, _HEIGHT = 0.01, 0.002  # m
# Of mould compound, copper and silicon, in W/(m K) and J/(m³ K).
_CONDUCTIVITIES, _CAPACITIES = np.array([0.8, 390.0, 130.0]), np.array([1.8e6, 3.4e6, 1.6e6])
_FILMS = (5.0, 5e4)  # W/(m² K): from still air to a cold plate


def chip_package(cells: int) -> ParametricSystem:
    """Two dies on a copper pad in mould compound, of 10 × 10 × 2 mm, by finite volumes.

    The inputs are the powers of the dies in W, and the outputs their mean temperature rises in K.
    The parameters `top`, `bottom` and `sides` are film coefficients in W/(m² K), which act on the
    outer cells.

    Parameters
    ----------
    cells
        Along each side, and at least 5. There are 0.4 times as many across the height.

    Returns
    -------
    ParametricSystem
        The sparse model, with symmetric E and A and with C = Bᵀ.
    """
    k = whole_number("cells", cells, least=5)
    shape = (k, k, max(4, round(0.4 * k)))
    steps, index = (
        np.array([_SIDE, _SIDE, _HEIGHT]) / shape,
        np.arange(np.prod(shape)).reshape(shape),
    )
    x, y, z = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    near, level = 0.1 + 1e-9, (z > 0.25) & (z < 0.5)
    dies = [level & (abs(y - 0.5) < near) & (abs(x - middle) < near) for middle in (0.3, 0.7)]
    pad = (z <= 0.25) & (abs(x - 0.5) < 0.3) & (abs(y - 0.5) < 0.3)
    materials, volume = (pad + 2 * (dies[0] | dies[1])).ravel(), steps.prod()
    resistivities, unit = 1 / _CONDUCTIVITIES[materials], sp.eye_array(index.size, format="csr")
    A = sp.csr_array(unit.shape)
    for axis, step in enumerate(steps):
        first, second = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        links = sp.diags_array(
            2 * volume / step**2 / (resistivities[first] + resistivities[second])
        )
        A -= (difference := unit[first] - unit[second]).T @ links @ difference

    def film(*faces: tuple[int, int]) -> Parameter:
        areas = np.zeros(index.size)
        for axis, end in faces:
            areas[index.take(end, axis).ravel()] += volume / steps[axis]
        return Parameter(*_FILMS, A=sp.diags_array(-areas))

    B = np.column_stack([die.ravel() / die.sum() for die in dies])
    return ParametricSystem(
        System(A, B, B.T, E=sp.diags_array(volume * _CAPACITIES[materials])),
        {
            "top": film((2, -1)),
            "bottom": film((2, 0)),
            "sides": film((0, 0), (0, -1), (1, 0), (1, -1)),
        },
    )
