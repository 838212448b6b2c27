"""The effect on the response of taking out the states that a penalty holds.

The formula is in `elimination`. Its states come from the bases of the sparse stage, so it
is a small rational function, and costs one product with the eliminated rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, dense
from sparsemor.linalg.supremum import Phase
from sparsemor.pencils.preprocess.elimination import Elimination, Residual
from sparsemor.statespace.model import Model

# Derived: between two points of the phase grid the numerator can be 1.37 times its values at them.
# Tuned on consistent mass matrices: their coupling of the constrained states adds a factor below 3.
SAFETY = 4.0
# Derived: this far beyond the last pole, every term has reached its limit to 1%.
_BEYOND = 100.0
_BATCH = 2**22  # entries that are held at a time (tuned)


@dataclass(frozen=True)
class StateResponse:
    """x(s) = basis · coefficients(s) + Σ s^k polynomial[k], with one column for each terminal."""

    #: The rows of the basis at these positions.
    rows_at: Callable[[Array], Array]
    #: One matrix for each point.
    coefficients: Callable[[Array], Array]
    poles: Array
    polynomial: tuple[Array, ...] = ()
    #: The model whose states the coefficients are, if there is one.
    model: Model | None = None

    @classmethod
    def of(cls, rows_at: Callable[[Array], Array], model: Model, poles: Array) -> "StateResponse":
        return cls(rows_at, model.quick_states, poles, model=model)

    def tested(self, rows: Array) -> Callable[[Array], Array]:
        """rows @ coefficients(points). For fewer rows than terminals, the dual model is solved."""
        if (model := self.model) is None or len(rows) >= self.columns:
            return lambda points: rows @ self.coefficients(points)
        dual = Model(model.E.T, model.A.T, rows.T, model.B.T)
        responses = dual.rough_responses if dual.has_modal_form else dual.quick_responses
        return lambda points: responses(points).swapaxes(1, 2)

    @cached_property
    def columns(self) -> int:
        if self.model is not None:
            return int(self.model.B.shape[1])
        return int(self.coefficients(np.array([1j])).shape[2])

    @property
    def are_known(self) -> bool:
        return self.columns > 0


@dataclass(frozen=True)
class Effect:
    """`heights[k]` limits the effect between `frequencies[k]` and the next one."""

    frequencies: Array
    heights: Array
    #: The fastest pole of an eliminated state.
    fastest: float

    def up_to(self, level: float) -> tuple[float, float]:
        """The frequency up to which the effect is within the level, and the effect up to there."""
        exceeding = np.flatnonzero(~(self.heights <= level))
        count = exceeding[0] if exceeding.size else len(self.heights)
        return float(self.frequencies[count]), float(self.heights[:count].max(initial=0))


def elimination_effect(
    elimination: Elimination,
    states: StateResponse,
    dual_states: StateResponse,
    limits: tuple[float, float],
) -> Effect:
    """On the band with these limits, interval by interval."""
    own = elimination.diagonal.T
    stiffness, damping, mass = own
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.array([stiffness / damping, damping / mass, np.sqrt(stiffness / mass)])
    rates = np.where(np.isfinite(rates), rates, 0.0)
    fastest = float(np.where(mass > 0, rates[1:].max(axis=0), rates[0]).max())
    grid = _grid(np.append(states.poles, dual_states.poles), max(fastest, rates[2].max()), limits)
    primal, dual = _norms(elimination.primal, states), _norms(elimination.dual, dual_states)
    width = len(stiffness) * max(states.columns, dual_states.columns, 1)
    heights = []
    for starts in np.array_split(np.arange(len(grid) - 1), 1 + len(grid) * width // _BATCH):
        if not starts.size:
            continue
        ends = grid[starts[0] : starts[-1] + 2]
        products = primal(1j * ends) * dual(1j * ends)
        low, high = ends[:-1, None], ends[1:, None]
        # Within an interval, |t_i| is least at an end or at its resonance.
        least = np.minimum(_diagonal_at(own, low), _diagonal_at(own, high))
        at_resonance = (low < rates[2]) & (rates[2] <= high)
        least = np.where(at_resonance, np.minimum(least, damping * rates[2]), least)
        largest = np.maximum(products[:-1], products[1:])
        with np.errstate(divide="ignore"):
            fractions = np.divide(largest, least, out=np.zeros_like(largest), where=largest != 0)
        heights.append(SAFETY * fractions.sum(axis=1))
    return Effect(np.append(grid[:-1], limits[1]), np.concatenate(heights), fastest)


def _diagonal_at(coefficients: Array, frequencies: Array) -> Array:
    stiffness, damping, mass = coefficients
    return np.asarray(np.hypot(stiffness - frequencies**2 * mass, frequencies * damping))


def _grid(poles: Array, fastest: float, limits: tuple[float, float]) -> Array:
    """The phase grid of the poles, and then every octave up to beyond the eliminated states."""
    grid = Phase(poles).grid() if poles.size else np.array([0.0, 1e-16 * fastest or 1.0])
    octaves = int(np.log2(max(_BEYOND * fastest / grid[-1], 1.0))) + 2
    grid = np.append(grid, grid[-1] * 2.0 ** np.arange(1, octaves))
    top = min(limits[1], max(grid[-1], 2 * limits[0]))
    return np.unique(np.append(grid.clip(limits[0], top), top))


def _norms(residual: Residual, states: StateResponse) -> Callable[[Array], Array]:
    """The norm of each row of the residual, as a function of the points."""
    touched = np.unique(np.concatenate([X.indices for X in residual.couplings]))
    basis = states.rows_at(touched)
    tested = states.tested(np.vstack([X[:, touched] @ basis for X in residual.couplings]))
    constants: dict[int, Sparse | Array] = {}
    terms = list(enumerate(residual.terminals))
    for k, coupling in enumerate(residual.couplings):
        terms += [(k + j, coupling @ block) for j, block in enumerate(states.polynomial)]
    for power, term in terms:
        constants[power] = constants[power] + term if power in constants else term

    def norms(points: Array) -> Array:
        s = points[:, None, None]
        if not states.are_known:  # a side with very many terminals, whose states are not known
            rows = (sp.linalg.norm(sp.csr_array(X), axis=1) for X in constants.values())
            pairs = zip(constants, rows, strict=True)
            return np.asarray(sum((abs(s[:, 0]) ** k * row for k, row in pairs), 0 * abs(s[:, 0])))
        products = np.split(tested(points), len(residual.couplings), axis=1)
        values = sum(s**k * X for k, X in enumerate(products))
        values = sum((s**k * dense(X) for k, X in constants.items()), values)
        return np.asarray(np.linalg.norm(values, axis=2))

    return norms


def unknown_states() -> StateResponse:
    """For a side with too many terminals to solve for."""
    return StateResponse(
        lambda rows: np.zeros((len(rows), 0)), lambda s: np.zeros((len(s), 0, 0)), np.zeros(0)
    )
