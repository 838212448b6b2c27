"""Small closed loops, their norms, and controllers of lower order."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.analysis.norms import peak_by_slicot
from sparsemor.errors import NumericalError
from sparsemor.linalg.balancing import Balancing
from sparsemor.linalg.hammarling import standard_factor
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel


def closed(plant: StandardModel, controller: StandardModel) -> StandardModel:
    """With u = −controller(y) from the last outputs to the last inputs. Its states come last."""
    (m, p), n, k = controller.D.shape, len(plant.A), len(controller.A)
    (Bw, Bu), (Cz, Cy) = np.hsplit(plant.B, [-m]), np.vsplit(plant.C, [-p])
    (Dzw, Dzu), (Dyw, Dyu) = (np.hsplit(rows, [-m]) for rows in np.vsplit(plant.D, [-p]))
    # These rows take the states of both, and then w.
    y = np.hstack([Cy, np.zeros((p, k)), Dyw])
    u = controller.D @ y + np.pad(controller.C, [(0, 0), (n, Bw.shape[1])])
    u = -np.linalg.solve(np.eye(m) + controller.D @ Dyu, u)
    rates = np.hstack([la.block_diag(plant.A, controller.A), np.pad(Bw, [(0, k), (0, 0)])])
    rates += np.vstack([Bu @ u, controller.B @ (y + Dyu @ u)])
    z = np.hstack([Cz, np.zeros((len(Cz), k)), Dzw]) + Dzu @ u
    return StandardModel(*np.hsplit(rates, [n + k]), *np.hsplit(z, [n + k]))


def is_stable(model: StandardModel, domain: Domain) -> bool:
    return bool(np.isfinite(model.A).all() and (domain.margin(la.eigvals(model.A)) > 0).all())


def peak_gain(model: StandardModel, domain: Domain) -> float:
    """The H∞ norm of a stable model."""
    if not (model.B.any() and model.C.any()):
        return float(la.norm(model.D, 2))
    # AB13DD can miss a peak of a stiff loop, so the frequencies of the poles are tried too.
    rates = np.abs(domain.rates(la.eigvals(model.A)))
    points = domain.points(np.unique(np.append(rates, 0.0)))
    values = Model(np.eye(len(model.A)), model.A, model.B, model.C, D=model.D).responses(points)
    sampled = largest_singular_values(values).max() if np.isfinite(values).all() else np.inf
    return max(peak_by_slicot(model.A, model.B, model.C, model.D, domain.discrete), float(sampled))


def truncations(
    controller: StandardModel, loop: StandardModel, domain: Domain, may_be_static: bool
) -> Iterator[StandardModel]:
    """By rising order, and at last the controller itself.

    They are balanced by the controller's blocks of the Gramians of the closed loop, as in Ceton,
    Wortelboer and Bosgra, "Frequency weighted closed-loop balanced reduction". If `may_be_static`,
    each is followed by the one in which the other states are at rest.
    """
    own = slice(len(loop.A) - len(controller.A), None)
    try:
        R, L = (
            standard_factor(A, C, domain)[own] for A, C in ((loop.A.T, loop.B.T), (loop.A, loop.C))
        )
    except NumericalError:
        yield controller
        return
    W, T = Balancing.of(L.T @ R).bases(L, R) if controller.A.size else (L, R)
    A, B, C = W.T @ controller.A @ T, W.T @ controller.B, controller.C @ T
    for order in range(min(len(A) + 1, len(controller.A))):
        kept, rest = slice(order), slice(order, None)
        yield StandardModel(A[kept, kept], B[kept], C[:, kept], controller.D)
        if may_be_static and order < len(A):
            with suppress(la.LinAlgError):
                block = A[rest, rest] - domain.discrete * np.eye(len(A) - order)
                X, U = (np.linalg.solve(block, load) for load in (A[rest, kept], B[rest]))
                yield StandardModel(
                    A[kept, kept] - A[kept, rest] @ X, B[kept] - A[kept, rest] @ U,
                    C[:, kept] - C[:, rest] @ X, controller.D - C[:, rest] @ U,
                )  # fmt: skip
    yield controller
