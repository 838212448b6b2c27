"""A small model as x' = A x + B u, y = C x + Σ M_k u⁽ᵏ⁾, for simulators that take no E."""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.analysis.decomposition import decompose
from sparsemor.errors import InputError
from sparsemor.system import System

MAX_STATES = 2000  # the matrices are written in full


@dataclass(frozen=True)
class Explicit:
    A: Array
    B: Array
    C: Array
    coefficients: tuple[Array, ...]

    @classmethod
    def of(cls, system: System, what: str) -> "Explicit":
        """Each state is scaled to be about one under unit inputs, as solvers' tolerances expect."""
        if system.dt is not None:
            raise InputError(
                f"{what} runs in continuous time, but this model has dt = {system.dt:g}."
            )
        if system.n > MAX_STATES:
            raise InputError(
                f"{what} takes up to {MAX_STATES:,} states, and this model has {system.n:,}. "
                "Reduce it first."
            )
        parts = decompose(system, what)
        A, B, C, rates = parts.A, parts.B, parts.C, np.abs(parts.form.poles)
        sizes = np.ones(len(A))
        if rates.any():
            points = np.geomspace(
                max(rates.min(), 1e-9 * np.median(rates[rates > 0])), rates.max(), 6
            ) * np.exp(1.1j)
            states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None] + 0j)
            sizes = np.abs(states).max(axis=(0, 2))
            sizes = np.ldexp(1.0, np.frexp(np.maximum(sizes, 1e-6 * sizes.max()))[1])
        coefficients = parts.polynomial.with_feedthrough(system.D)
        return cls(A / sizes[:, None] * sizes, B / sizes[:, None], C * sizes, coefficients)


def signal_names(system: System) -> tuple[list[str], list[str]]:
    inputs = system.input_names or [f"u{k + 1}" for k in range(system.m)]
    return list(inputs), list(system.output_names or [f"y{k + 1}" for k in range(system.p)])
