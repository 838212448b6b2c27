"""H∞ controllers of small plants, by SLICOT. Each is for u = −controller(y).

A plant in discrete time goes through the bilinear transform, which keeps every H∞ norm.
"""

import numpy as np
import scipy.linalg as la

from sparsemor._util.domain import Domain
from sparsemor.errors import InputError, NumericalError
from sparsemor.feedback.coprime import LqgBalancing
from sparsemor.feedback.loops import closed, is_stable, peak_gain
from sparsemor.statespace.standard import StandardModel

# Tuned: γ starts this far above the largest entry of the plant, and falls by the second factor
# until it is infeasible, but at most so many times.
_START, _FALL, _MOST_FALLS = 1e6, 4.0, 40
_NOT_REGULAR = {
    1: "From the controls to the performance outputs, the plant has a zero on the stability "
    "boundary, or a pole there that those outputs do not see. Add an output that does.",
    2: "From the disturbances to the measurements, the plant has a zero on the stability boundary, "
    "or a pole there that no disturbance excites. Add a disturbance that does.",
    3: "Some control has no direct weight, so its optimal gain is unbounded. Add a performance "
    "output for each control.",
    4: "Some measurement has no noise, so its optimal gain is unbounded. Add a disturbance to "
    "each measurement.",
}


def _fortran(model: StandardModel) -> list[np.ndarray]:
    """Copies, with the states scaled so that the rows and columns of the matrices are alike."""
    rows, columns = la.norm(model.B, axis=1), la.norm(model.C, axis=0)
    bordered = np.block([[model.A, rows[:, None]], [columns, 0]])
    scales = la.matrix_balance(bordered, permute=False, separate=True)[1][0]
    units = (scales[:-1] / scales[-1])[:, None]
    matrices = model.A * units.T / units, model.B / units, model.C * units.T, model.D
    return [np.array(X, order="F") for X in matrices]


def _with_a_state(model: StandardModel) -> StandardModel:
    """SLICOT does nothing for a static plant, so that gets a state which nothing touches."""
    p, m = model.D.shape
    idle = StandardModel(-np.eye(1), np.zeros((1, m)), np.zeros((p, 1)), model.D)
    return model if model.A.size else idle


def hinf_controller(
    plant: StandardModel, domain: Domain, controls: int, measurements: int, rtol: float
) -> tuple[StandardModel, float]:
    """A controller within rtol/2 of the optimal γ, and a γ that was found to be infeasible.

    See Glover and Doyle, "State-space formulae for all stabilizing controllers that satisfy an
    H∞-norm bound and relations to risk sensitivity".
    """
    import ctrlsys

    (p, m), model = plant.D.shape, _with_a_state(plant.in_continuous_time(domain.discrete))
    direct = model.D[:-measurements, -controls:], model.D[-measurements:, :-controls].T
    for status, block in zip((3, 4), direct, strict=True):
        if np.linalg.matrix_rank(block / (la.norm(block, axis=0) + 1e-300)) < block.shape[1]:
            raise InputError(_NOT_REGULAR[status])
    matrices = _fortran(model)
    sizes = len(model.A), m, p, controls, measurements

    def attempt(gamma: float) -> tuple[StandardModel | None, float]:
        """The controller, if its loop is stable and has about this norm or less; and that norm."""
        A, B, C, D, _, status = ctrlsys.sb10fd(*sizes, gamma, *(X.copy("F") for X in matrices))
        if status in _NOT_REGULAR:
            raise InputError(_NOT_REGULAR[status])
        controller = StandardModel(A, B, -C, -D)
        if status or not is_stable(loop := closed(model, controller), Domain()):
            return None, np.inf
        norm = peak_gain(loop, Domain())
        return controller if norm <= (1 + rtol / 20) * gamma else None, norm

    scale = max(
        la.norm(model.D),
        la.norm(matrices[1]) * la.norm(matrices[2]) / (la.norm(matrices[0]) or 1.0),
    )
    for gamma in (scale or 1.0) * _START ** np.array([1, 2, 0.5]):
        best, high = attempt(gamma)
        if best is not None:
            break
    else:
        raise NumericalError(
            "No controller was found that stabilises the plant. Check that the controls reach each "
            "unstable pole, and that the measurements see it."
        )
    low, floor = 0.0, high / _FALL**_MOST_FALLS
    while high > max((1 + rtol / 5) * low, floor):
        controller, norm = attempt(gamma := np.sqrt(low * high) if low else high / _FALL)
        best, low, high = (
            (best, gamma, high) if controller is None else (controller, low, min(norm, gamma))
        )
    # Close to the optimum the gains grow without limit.
    return (attempt((1 + rtol / 2) * low)[0] or best if low else best).back_in_its_time(
        domain.discrete
    ), low or high


def coprime_controller(
    plant: StandardModel, domain: Domain, factor: float
) -> tuple[StandardModel, float]:
    """The controller for this factor times the least γ, and that γ = √(1 + ρ(X Y)).

    See McFarlane and Glover, "A loop-shaping design procedure using H∞ synthesis".
    """
    import ctrlsys

    model = _with_a_state(plant.in_continuous_time(domain.discrete))
    least = np.hypot(1, LqgBalancing.of(model, Domain()).values.max(initial=0))
    *matrices, order, _, status = ctrlsys.sb10id(
        *model.B.shape, len(model.C), *_fortran(model), factor
    )
    if status:
        raise NumericalError(f"The loop-shaping controller was not found (SLICOT status {status}).")
    A, B, C, D = matrices
    controller = StandardModel(A[:order, :order], B[:order], -C[:, :order], -D)
    return controller.back_in_its_time(domain.discrete), float(least)
