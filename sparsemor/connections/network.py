"""Parts side by side, whose inputs are u = K y + P w, with the outputs z = Q y + F w.

An output y that feeds some input becomes an algebraic unknown. It is substituted instead, if it is
in no algebraic loop and the matrices stay sparse.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, dense
from sparsemor.algebra import model_of
from sparsemor.errors import InputError
from sparsemor.system import System, require_explicit_damping, require_system

_FILL = 250_000  # tuned: the entries that substitution may add, beyond as many as A has


def checked_part(part: Any) -> System:
    require_system(system := model_of(part), may_be_complex=True)
    return system


def static(gain: Array, dt: float | None = None, **names: Any) -> System:
    p, m = gain.shape
    return System(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), gain, dt=dt, **names)


def network(parts: Sequence[System], K: Any, P: Any, Q: Any, F: Any, names: Any) -> System:
    """The states are those of the parts in turn, and then the signals that remain."""
    if len(times := {part.dt for part in parts if part.n or part.dt}) > 1:
        raise InputError(
            "The parts differ in their sampling time. Bring them to one with sample(dt) first."
        )
    for part in parts:
        require_explicit_damping(part)
    E, A, B, C, D = (
        sp.block_diag([sp.csr_array(getattr(part, name)) for part in parts], format="csr")
        for name in "EABCD"
    )
    K, P, Q = map(sp.csr_array, (K, P, Q))
    n, inner = A.shape[0], np.flatnonzero(abs(K).sum(axis=0))
    loop = K[:, inner]
    # The rows give E x′, the inner signals and z. The columns take x, the inner signals and w.
    outputs = sp.hstack([C, D @ loop, D @ P], format="csr")
    direct = sp.hstack([sp.csr_array((Q.shape[0], n + len(inner))), sp.csr_array(F)])
    whole = sp.vstack([sp.hstack([A, B @ loop, B @ P]), outputs[inner], Q @ outputs + direct])
    whole, kept = _substituted(sp.csr_array(whole), n, len(inner), _FILL + A.nnz)
    size, inner = n + len(kept), inner[kept]
    rows = sp.block_diag([sp.eye_array(n), _mirroring(parts, K, inner)], format="csr")
    signals = sp.diags_array(1.0 * (np.arange(size) >= n))
    matrices: list[Any] = [
        rows @ (whole[:size, :size] - signals), rows @ whole[:size, size:], whole[size:, :size],
        dense(whole[size:, size:]), sp.block_diag([E, sp.csr_array((len(kept), len(kept)))]),
    ]  # fmt: skip
    is_sparse = any(sp.issparse(part.A) for part in parts)
    A, B, C, D, E = matrices if is_sparse else map(dense, matrices)
    return System(A, B, C, D, E, next(iter(times), None), **names)


def _substituted(whole: Sparse, n: int, count: int, allowed: int) -> tuple[Sparse, Array]:
    """In each round, the signals go that depend on no signal. Returns those that remain."""
    kept = np.arange(count)
    while len(kept):
        whole.eliminate_zeros()
        own = slice(n, n + len(kept))
        rows, columns = whole[own], sp.csc_array(whole[:, own])
        fill = 1.0 * np.diff(rows.indptr) * np.diff(columns.indptr)
        ready = np.flatnonzero(np.diff(rows[:, own].indptr) == 0)
        ready = ready[np.argsort(fill[ready])]
        if not (ready := ready[np.cumsum(fill[ready]) <= allowed]).size:
            break
        whole = sp.csr_array(whole + columns[:, ready] @ rows[ready])
        others = (np.delete(np.arange(size), n + ready) for size in whole.shape)
        whole, kept = whole[next(others)][:, next(others)], np.delete(kept, ready)
    return whole, kept


def _mirroring(parts: Sequence[System], K: Sparse, inner: Array) -> Sparse:
    """The order and the signs of the signals' equations that make a lossless coupling skew."""
    if all(part.m == part.p for part in parts):
        coupling = K[inner][:, inner]
        if not (coupling + coupling.T).nnz and (np.diff(coupling.indptr) == 1).all():
            return sp.csr_array(coupling)
    return sp.eye_array(len(inner), format="csr")
