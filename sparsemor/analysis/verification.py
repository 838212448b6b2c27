"""The measured error of a reduced model over a frequency sweep."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor.analysis.response import TransferFunction
from sparsemor.arrays import Array, dense, spectral_norm
from sparsemor.domain import Domain
from sparsemor.errors import InputError
from sparsemor.pencils.scaling import typical_rate
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.parallel import in_chunks
from sparsemor.system import System

# The difference of two responses is uncertain by this share of their size.
RESPONSE_ROUNDING = 1e-9
_ALL_POLES = 500  # a full model of up to this size has its own resonances searched as well
_PEAKS = 4
#: For each frequency, the norms of the error, the full and the reduced response.
Measure = Callable[[Array], Array]


@dataclass(frozen=True, repr=False)
class Verification:
    """Spectral norms over a sweep. `float()` of it is the largest error.

    Attributes
    ----------
    frequencies
        In rad per unit time.
    errors, full, reduced
        The norms of G − G_r, G and G_r at each.
    bound
        The bound that the model came with; NaN if there is none.
    rounding
        How much of each error the rounding of the full model can account for.
    """

    frequencies: Array
    errors: Array
    full: Array
    reduced: Array
    bound: float
    rounding: Array

    @property
    def error(self) -> float:
        """The largest error that was found."""
        return float(self.errors.max())

    @property
    def frequency(self) -> float:
        """Where it was found."""
        return float(self.frequencies[np.argmax(self.errors)])

    @property
    def within_bound(self) -> bool:
        """False if an error exceeds the bound by more than the rounding of the response."""
        return not (self.errors - self.rounding > self.bound).any()

    def __float__(self) -> float:
        return self.error

    def __repr__(self) -> str:
        verdict = "none"
        if not np.isnan(self.bound):
            verdict = f"{self.bound:.3e}, {'holds' if self.within_bound else 'BROKEN'}"
        if self.within_bound and self.error > self.bound:
            verdict += " but for rounding, which leaves the full model's response that uncertain"
        return (
            f"largest error: {self.error:.3e} at ω = {self.frequency:.4g}, "
            f"over {len(self.frequencies)} frequencies\nerror bound:   {verdict}"
        )


def verify_invariant(
    system: System,
    model: System,
    bound: float,
    frequencies: Array | None,
    manager: SolverManager,
    executor: Executor | None,
) -> Verification:
    if system.D.shape != model.D.shape:
        raise InputError(
            f"The full model has {system.m} inputs and {system.p} outputs, but the reduced one has "
            f"{model.m} and {model.p}."
        )
    if system.dt != model.dt:
        raise InputError(f"The full model has dt = {system.dt}, but the reduced one {model.dt}.")
    full = cache(partial(TransferFunction, system, manager))
    if executor is None:
        task = partial(_norms, full(), TransferFunction(model, manager))
    else:
        task = partial(_norms_on, executor, system, model, manager.name)
    domain = Domain(system.dt)

    def measure(grid: Array) -> Array:
        return np.array(task(list(domain.points(grid))))

    large = system.n > 100_000
    if frequencies is None:
        found = sweep(measure, _grid(system, model, 2 if large else 8), 2 if large else 6, bound)
    else:
        found = sweep(measure, frequencies, 0, bound)
    # Before a bound is called broken, ask how well the full model itself is defined there.
    for k in np.argsort(found.rounding - found.errors):
        if found.errors[k] - found.rounding[k] > bound:
            found.rounding[k] += full().rounding(complex(domain.points(found.frequencies[k])))
            if found.errors[k] - found.rounding[k] > bound:
                break
    return found


def _norms(
    full: TransferFunction, reduced: TransferFunction, points: list[complex]
) -> list[tuple[float, ...]]:
    with np.errstate(invalid="ignore"):
        pairs = ((full(point), reduced(point)) for point in points)
        return [tuple(map(spectral_norm, (G - H, G, H))) for G, H in pairs]


def _norms_on(
    executor: Executor, system: System, model: System, solver: str, points: list[complex]
) -> list[tuple[float, ...]]:
    return in_chunks(executor, _norms_in_worker, points, system, model, solver)


def _norms_in_worker(
    points: list[complex], system: System, model: System, solver: str
) -> list[tuple[float, ...]]:
    with managed_solvers(solver) as manager:
        return _norms(TransferFunction(system, manager), TransferFunction(model, manager), points)


def sweep(measure: Measure, grid: Array, refinements: int, bound: float) -> Verification:
    """Measure on a grid, then halve the intervals beside the highest peaks of the error."""
    table = np.zeros((0, 4))
    for _ in range(refinements + 1):
        table = np.vstack([table, np.column_stack([grid, measure(grid)])])
        table = table[np.isfinite(table[:, 2])]  # at a pole of the full model there is no error
        table = table[np.argsort(table[:, 0], kind="stable")]
        if not len(table):
            raise InputError("Every frequency of the sweep is a pole of the full model.")
        known, errors = table[:, 0], table[:, 1] - RESPONSE_ROUNDING * table[:, 2]
        padded = np.pad(errors, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((errors >= padded[:-2]) & (errors >= padded[2:]))
        peaks = peaks[np.argsort(-errors[peaks])[:_PEAKS]]
        peaks = peaks[errors[peaks] >= errors.max() / 3]
        sides = np.clip(np.concatenate([peaks - 1, peaks + 1]), 0, len(known) - 1)
        grid = np.setdiff1d((np.tile(known[peaks], 2) + known[sides]) / 2, known)
        if not grid.size:
            break
    frequencies, errors, full, reduced = table.T
    return Verification(frequencies, errors, full, reduced, bound, RESPONSE_ROUNDING * full)


def _grid(system: System, model: System, per_decade: int) -> Array:
    """Zero, a logarithmic range around the poles, and the resonances."""
    domain = Domain(system.dt)
    own = _rates(model, domain)
    rates = np.concatenate([own, _rates(system, domain)]) if system.n <= _ALL_POLES else own
    sizes = np.sort(np.abs(own))
    if len(sizes) > 1:  # poles that stand six decades below all others are at the origin
        sizes = sizes[np.max(np.flatnonzero(sizes[:-1] <= 1e-6 * sizes[1:]), initial=-1) + 1 :]
    if not sizes.any():
        sizes = np.array([1e-5, 1]) * typical_rate(sp.csr_array(system.E), sp.csr_array(system.A))
    low, high = sizes.min() / 30, sizes.max() * 100
    if system.dt is not None:
        high = np.pi / system.dt
        low = min(low, high / 100)
    resonant = rates[(rates.imag > 2 * np.abs(rates.real)) & (rates.imag < high)]
    resonant = resonant[np.argsort(np.abs(resonant.real) / resonant.imag)][: 40 * per_decade]
    spread = np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 2)
    grid = np.unique(np.concatenate([[0.0], spread, resonant.imag]))
    # Beside a pole on the boundary both responses are all rounding error.
    boundary = own[np.abs(own.real) <= 1e-6 * np.maximum(np.abs(own), sizes.min())]
    distance = np.abs(1j * grid[:, None] - boundary).min(axis=1, initial=np.inf)
    return np.asarray(grid[distance > 1e-3 * np.maximum(grid, low)])


def _rates(system: System, domain: Domain) -> Array:
    """The finite poles, as continuous-time rates."""
    if not 0 < system.n <= 4 * _ALL_POLES:
        return np.zeros(0, dtype=complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        poles = la.eigvals(dense(system.A), dense(system.E))
    return domain.rates(poles[np.isfinite(poles)])
