"""Generated models that scale to millions of states.

Each function takes the size of its grid. `generate` takes a name and a number of states.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from sparsemor._util.scalars import whole_number
from sparsemor.errors import InputError
from sparsemor.gallery.boards import circuit_board
from sparsemor.gallery.circuits import power_grid, rlc_network
from sparsemor.gallery.coupled import eddy_currents, poroelasticity
from sparsemor.gallery.cylinder import hollow_cylinder
from sparsemor.gallery.diffusion import convection_diffusion, heat_2d, heat_3d
from sparsemor.gallery.flow import stokes
from sparsemor.gallery.mechanics import mass_spring_chain
from sparsemor.gallery.packages import chip_package
from sparsemor.gallery.solids import cantilever
from sparsemor.gallery.stepped import periodic_heat
from sparsemor.gallery.volumes import power_module, steel_block, stokes_box
from sparsemor.gallery.waves import rotor, vibroacoustic_panel, waveguide
from sparsemor.gallery.with_terms import damped_sandwich, delayed_heat

__all__ = [
    "NAMES",
    "cantilever",
    "chip_package",
    "circuit_board",
    "convection_diffusion",
    "damped_sandwich",
    "delayed_heat",
    "eddy_currents",
    "generate",
    "heat_2d",
    "heat_3d",
    "hollow_cylinder",
    "mass_spring_chain",
    "periodic_heat",
    "poroelasticity",
    "power_grid",
    "power_module",
    "rlc_network",
    "rotor",
    "steel_block",
    "stokes",
    "stokes_box",
    "vibroacoustic_panel",
    "waveguide",
]

# The generator of each name, and the grid size that gives about n states.
_MODELS: dict[str, tuple[Callable[[int], Any], Callable[[int], float]]] = {
    "heat2d": (heat_2d, lambda n: n ** (1 / 2)),
    "heat3d": (heat_3d, lambda n: n ** (1 / 3)),
    "convection-diffusion": (convection_diffusion, lambda n: n ** (1 / 2)),
    "stokes": (stokes, lambda n: (1 + (4 + 3 * n) ** (1 / 2)) / 3),
    "mass-spring": (mass_spring_chain, lambda n: (n - 1) / 2),
    "mass-spring-full": (partial(mass_spring_chain, observe_all=True), lambda n: (n - 1) / 2),
    "cylinder": (hollow_cylinder, lambda n: (n / 8) ** (1 / 3)),
    "periodic-heat": (periodic_heat, lambda n: (n + 0.25) ** (1 / 2) - 0.5),
    "rlc": (rlc_network, lambda n: (n / 2) ** (1 / 2)),
    "cantilever": (cantilever, lambda n: (n / 30) ** (1 / 3) - 2 / 3),
    "poroelasticity": (poroelasticity, lambda n: (n / 3) ** (1 / 2) + 1 / 3),
    "eddy-currents": (eddy_currents, lambda n: (n / 3) ** (1 / 3) + 2 / 3),
    "power-grid": (power_grid, lambda n: (n / 2) ** (1 / 2)),
    "waveguide": (waveguide, lambda n: (n / 72) ** (1 / 3) + 0.3),
    "panel": (vibroacoustic_panel, lambda n: (n / 2) ** (1 / 3) - 1 / 3),
    "circuit-board": (circuit_board, lambda n: (n / 2) ** (1 / 2)),
    "rotor": (rotor, lambda n: n / 8 - 1),
    "steel-block": (steel_block, lambda n: (n / 6) ** (1 / 3) - 2 / 3),
    "power-module": (power_module, lambda n: (n ** (1 / 3) - 1) / 2),
    "stokes-box": (stokes_box, lambda n: (n / 4) ** (1 / 3) + 0.25),
    "sandwich": (damped_sandwich, lambda n: (n / 120 + 0.25) ** (1 / 2) - 0.5),
    "delayed-heat": (delayed_heat, lambda n: n ** (1 / 2)),
}
NAMES = tuple(_MODELS)


def generate(name: str, size: int) -> Any:
    """The model of this name, with as close to `size` states as its grid allows.

    Parameters
    ----------
    name
        One of `NAMES`.
    size
        The number of states to aim at.

    Returns
    -------
    System, SystemWithTerms or PeriodicSystem
        The model.

    Raises
    ------
    InputError
        If the gallery has no such model.

    Examples
    --------
    >>> generate("heat2d", 10_000)
    System(10,000 states, 1 input, 1 output, sparse, continuous time)
    """
    if name not in _MODELS:
        raise InputError(f"The gallery has no model {name!r}. Choose from {', '.join(NAMES)}.")
    build, grid = _MODELS[name]
    return build(max(3, round(grid(whole_number("size", size, least=1)))))
