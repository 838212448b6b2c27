"""The lifted frequency response and the time response of a periodic system."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense, times_columns
from sparsemor._util.validation import real_matrix
from sparsemor.analysis.response import TransferFunction, checked_frequencies
from sparsemor.errors import InputError
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.monodromy import Cycle, is_inside, largest_multiplier, solve_stein
from sparsemor.periodic.semi_explicit import SemiExplicitSplitting
from sparsemor.periodic.splitting import Splitting
from sparsemor.solvers.manager import SolverManager

__all__ = ["checked_frequencies", "checked_inputs", "lifted_response", "simulate"]

# Tuned: the lifted matrix fills like a mesh of one more dimension, so it is factored only up to
# this size.
_LIFTED_LIMIT = 20_000


def lifted_response(system: PeriodicData, manager: SolverManager) -> Callable[[Array], Array]:
    """A function from frequencies to the values of the lifted transfer function."""
    splitting = (
        SemiExplicitSplitting.recognise(system, manager) if sum(system.n) > _LIFTED_LIMIT else None
    )
    if splitting is not None and is_inside(largest_multiplier(splitting)):
        evaluate = _through_monodromy(splitting)
    else:
        evaluate = TransferFunction(system.lifted(), manager)
    return lambda frequencies: np.array([evaluate(z) for z in np.exp(1j * frequencies)])


def _through_monodromy(splitting: Splitting) -> Callable[[complex], Array]:
    """With u[k] = z^k û[k], the periodic state has x[0] = (z^K − Φ)⁻¹ Σ z^j Ψ(K, j+1) B[j] û[j]."""
    system, cycle = splitting.system, Cycle(splitting)
    input_step = np.repeat(cycle.steps, [B.shape[1] for B in system.B])
    output_step = np.repeat(cycle.steps, [len(C) for C in system.C])
    direct = la.block_diag(
        *(system.D[k] - system.C[k] @ splitting.backward(k, system.B[k]) for k in cycle.steps)
    )
    states = np.zeros((cycle.size, 0))
    for k in cycle.steps:
        direct[output_step == k, : states.shape[1]] = system.C[k] @ states
        states = cycle.step(k, states, driven=True)
    V, H, _ = solve_stein(cycle, states, 1e-13)
    entering, outputs = V.T @ states, []
    for k in cycle.steps:
        outputs.append(system.C[k] @ V)
        V = cycle.step(k, V)
    leaving = np.vstack(outputs)

    def evaluate(z: complex) -> Array:
        around = leaving @ np.linalg.solve(z**system.period * np.eye(len(H)) - H, entering)
        return np.asarray((direct + around) * z ** (input_step - output_step[:, None]))

    return evaluate


def checked_inputs(system: PeriodicData, inputs: Any) -> list[Array]:
    if not np.iterable(inputs):
        raise InputError("inputs must list one input vector for each time step.")
    checked = [dense(real_matrix(f"inputs[{t}]", u)).reshape(-1, 1) for t, u in enumerate(inputs)]
    for t, u in enumerate(checked):
        if len(u) != (m := system.B[t % system.period].shape[1]):
            raise InputError(f"inputs[{t}] has {len(u)} entries, but that step has {m} inputs.")
    return checked


def simulate(splitting: Splitting, inputs: list[Array]) -> list[Array]:
    """The causal part runs forward from zero, and the noncausal part backward from zero.

    Each column of the inputs is an experiment of its own.
    """
    system, K = splitting.system, splitting.period
    outputs, x = [], np.zeros((system.n[0], inputs[0].shape[1] if inputs else 0))
    for t, u in enumerate(inputs):
        k = t % K
        outputs.append(system.C[k] @ x + system.D[k] @ u)
        x = splitting.forward(k, times_columns(system.A[k], x) + (u.T @ system.B[k].T).T)
    x = np.zeros_like(x)
    for t in reversed(range(len(inputs) if splitting.depth else 0)):
        k = t % K
        ahead = system.E[k] @ x if splitting.depth > 1 else 0.0
        x = splitting.backward(k, ahead - system.B[k] @ inputs[t])
        outputs[t] += system.C[k] @ x
    return outputs
