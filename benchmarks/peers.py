"""The peers' own examples, beside pyMOR at the same order or beside SciPy. Prints a Markdown table.

python -m benchmarks.peers [EXAMPLE ...]

An error is the largest over a sweep by SciPy's solves, as a fraction of the largest response. For a
feedback it is the relative residual of the Riccati equation. Short runs are the best of three.
"""

import logging
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparsemor as sm
from benchmarks.peer_examples import EXAMPLES, Example
from sparsemor._util.arrays import dense

COLUMNS = ("Example", "States", "Order", "Algorithm", "Seconds", "Peer", "Lead", "Error", "Peer's")


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    times: list[float] = []
    while len(times) < 3 and sum(times) < 3:
        start, outcome = time.perf_counter(), job()
        times.append(time.perf_counter() - start)
    return min(times), outcome


def by_pymor(system: sm.System, example: Example) -> sm.System:
    from pymor.models.iosys import LTIModel
    from pymor.reductors import bt

    A, E = (sp.csc_matrix(X) for X in (system.A, system.E))
    E = E if (sp.eye_array(system.n) != E).nnz else None
    model = LTIModel.from_matrices(A, dense(system.B), dense(system.C), E=E)
    small = getattr(bt, example.reductor)(model).reduce(example.order)
    return sm.System(*small.to_abcde_matrices())


def errors(system: sm.System, *models: sm.System) -> list[float]:
    """The sweep covers the poles of the models, and has a point at each of their resonances."""
    poles = np.concatenate([la.eigvals(dense(model.A), dense(model.E)) for model in models])
    spread = np.geomspace(
        abs(poles).min() / 10, 10 * abs(poles).max(), 3_000_000 // max(system.n, 3000)
    )
    points = 1j * np.concatenate([[0], spread, poles.imag[poles.imag > 0]])

    def responses(one: sm.System) -> Any:
        E, A, B = sp.csc_array(one.E), sp.csc_array(one.A), dense(one.B) + 0j
        return np.array([one.C @ splu(s * E - A).solve(B) + one.D for s in points])

    full = responses(system)
    sizes = [la.norm(X, 2, axis=(1, 2)).max() for X in (full - responses(m) for m in models)]
    return list(sizes / la.norm(full, 2, axis=(1, 2)).max())


def reductions(system: sm.System, example: Example) -> tuple[Any, float, float, list[float]]:
    ours, result = timed(lambda: sm.reduce(system, order=example.order))
    theirs, model = timed(lambda: by_pymor(system, example))
    return result, ours, theirs, errors(system, result.model, model)


def feedbacks(system: sm.System, _: Example) -> tuple[Any, float, float, list[float]]:
    A, B, C = map(dense, (system.A, system.B, system.C))
    ours, result = timed(lambda: sm.lqr(system))
    theirs, X = timed(lambda: la.solve_continuous_are(A, B, C.T @ C, np.eye(system.m)))
    residuals = (A.T @ Y + Y @ A - Y @ B @ B.T @ Y + C.T @ C for Y in (result.Z @ result.Z.T, X))
    return result, ours, theirs, [la.norm(R, 2) / la.norm(C, 2) ** 2 for R in residuals]


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name in names or EXAMPLES:
        system = (example := EXAMPLES[name]).build()
        try:
            job = reductions if example.order else feedbacks
            result, ours, theirs, (error, other) = job(system, example)
        except sm.SparsemorError as refusal:
            print(f"| {name} | refused: {refusal} |", flush=True)
            continue
        print(
            f"| {name} | {system.n:,} | {example.order or ''} | {result.report['algorithm']} | "
            f"{ours:.2f} | {theirs:.2f} | {theirs / ours:.1f} | {error:.2e} | {other:.2e} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
