"""H∞ controllers of small plants, by SLICOT. Each is for u = −controller(y).

A plant in discrete time goes through the bilinear transform, which keeps every H∞ norm.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain
from sparsemor.errors import InputError, NumericalError
from sparsemor.feedback.coprime import LqgBalancing
from sparsemor.feedback.loops import closed, is_stable, peak_gain
from sparsemor.statespace.standard import StandardModel

# Tuned: γ starts this far above the largest entry of the plant, and falls by the second factor
# until it is infeasible, but at most so many times.
_START, _FALL, _MOST_FALLS = 1e6, 4.0, 40
_OFF_CENTRE = 1.37  # tuned: any factor that keeps the transform from a lone unstable pole
_AT_AN_END = 1e-6  # tuned: the bilinear transform takes no pole that is this close to −1
_NOT_REGULAR = {
    1: "From the controls to the performance outputs, the plant has a zero on the stability "
    "boundary, or a pole there that those outputs do not see. Add one, or move a weight's pole.",
    2: "From the disturbances to the measurements, the plant has a zero on the stability boundary, "
    "or a pole there that no disturbance excites. Add one, or move a weight's pole.",
    3: "Some control has no direct weight, so its optimal gain is unbounded. Add a performance "
    "output for each control.",
    4: "Some measurement has no noise, so its optimal gain is unbounded. Add a disturbance to "
    "each measurement.",
}


def _fortran(model: StandardModel) -> list[Array]:
    return [np.array(X, order="F") for X in (model.A, model.B, model.C, model.D)]


def _continuous(
    plant: StandardModel, domain: Domain
) -> tuple[StandardModel, Callable[[StandardModel], StandardModel]]:
    """The plant for SLICOT, and the way back for a controller. A pole at −1 takes z to −z first."""
    (p, m), poles = plant.D.shape, la.eigvals(plant.A)
    near = [np.abs(poles - z).min(initial=1.0) < _AT_AN_END for z in (-1, 1)]
    if domain.discrete and all(near):
        raise InputError("A plant with poles at both z = 1 and z = −1 takes lqg only.")
    sign = -1 if domain.discrete and near[0] else 1

    def turned(model: StandardModel) -> StandardModel:
        return StandardModel(sign * model.A, model.B, sign * model.C, model.D)

    model = turned(plant).in_continuous_time(domain.discrete).scaled()
    if not model.A.size:  # SLICOT does nothing without a state
        model = StandardModel(-np.eye(1), np.zeros((1, m)), np.zeros((p, 1)), model.D)
    return model, lambda controller: turned(controller.back_in_its_time(domain.discrete)).scaled()


def _in_continuous_time(
    model: StandardModel, controls: int, measurements: int, gamma: float
) -> StandardModel | None:
    import ctrlsys

    sizes = *model.B.shape, len(model.C), controls, measurements
    A, B, C, D, _, status = ctrlsys.sb10fd(*sizes, gamma, *_fortran(model))
    if status in _NOT_REGULAR:
        raise InputError(_NOT_REGULAR[status])
    return None if status else StandardModel(A, B, -C, -D)


def _in_discrete_time(
    model: StandardModel, controls: int, measurements: int, gamma: float
) -> StandardModel | None:
    """The same by the routine for discrete time, which is more accurate for a stiff plant.

    If the poles span the ratio κ, the bilinear transform about their geometric mean leaves none
    closer to the boundary than about 1/√κ.
    """
    import ctrlsys

    rates = np.abs(la.eigvals(model.A))
    if not (rates := rates[rates > EPS * rates.max()]).size:
        return None
    rate, D = _OFF_CENTRE * np.sqrt(rates.min() * rates.max()), np.zeros(model.D.shape)
    discrete = replace(model, A=model.A / rate, B=model.B / rate).back_in_its_time(True).scaled()
    direct = D[-measurements:, -controls:] = discrete.D[-measurements:, -controls:]
    sizes = *model.B.shape, len(model.C), controls, measurements
    A, B, C, D, *_, status = ctrlsys.sb10dd(
        *sizes, gamma, *_fortran(replace(discrete, D=discrete.D - D))
    )
    if status:
        return None
    # That controller is for the measurement less its direct part, which is taken off here.
    output = np.linalg.solve(np.eye(controls) + D @ direct, np.hstack([C, D]))
    dynamics = np.hstack([A, B]) - B @ direct @ output
    own = StandardModel(*np.hsplit(dynamics, [len(A)]), *np.hsplit(-output, [len(A)]))
    own = own.in_continuous_time(True)
    return replace(own, A=own.A * rate, B=own.B * rate)


def hinf_controller(
    plant: StandardModel, domain: Domain, controls: int, measurements: int, rtol: float
) -> tuple[StandardModel, float]:
    """A controller within rtol/2 of the optimal γ, if rounding allows; and that optimum.

    See Glover and Doyle, "State-space formulae for all stabilizing controllers that satisfy an
    H∞-norm bound and relations to risk sensitivity".
    """
    model, back = _continuous(plant, domain)
    direct = model.D[:-measurements, -controls:], model.D[-measurements:, :-controls].T
    for status, block in zip((3, 4), direct, strict=True):
        if np.linalg.matrix_rank(block / (la.norm(block, axis=0) + 1e-300)) < block.shape[1]:
            raise InputError(_NOT_REGULAR[status])

    tried: list[tuple[float, StandardModel]] = []
    # Only a feasible γ gives a stable loop, even if rounding has raised its norm above that γ.
    stabilising = [np.inf]

    def is_feasible(gamma: float) -> bool:
        """Whether a controller of SLICOT's gives a stable loop with about this norm or less."""
        for solve in _in_continuous_time, _in_discrete_time:
            with suppress(la.LinAlgError):
                controller = solve(model, controls, measurements, gamma)
                if controller and is_stable(loop := closed(model, controller).scaled(), Domain()):
                    tried.append((peak_gain(loop, Domain()), controller))
                    stabilising.extend([gamma] * (solve is _in_continuous_time))
                    if tried[-1][0] <= (1 + rtol / 20) * gamma:
                        return True
        return False

    scale = la.norm(model.B) * la.norm(model.C) / (la.norm(model.A) or 1.0)
    starts = (max(scale, la.norm(model.D)) or 1.0) * _START ** np.array([1, 2, 0.5])
    if not any(map(is_feasible, starts)):
        raise NumericalError(
            "No controller was found that stabilises the plant. Check that the controls reach each "
            "unstable pole, and that the measurements see it."
        )
    low, floor = 0.0, tried[-1][0] / _FALL**_MOST_FALLS
    while (high := min(norm for norm, _ in tried)) > max((1 + rtol / 5) * low, floor):
        gamma = np.sqrt(low * high) if 0 < low < high else high / _FALL
        low = low if is_feasible(gamma) else gamma
    # Close to the optimum the gains grow without limit.
    is_mild = low > 0 and is_feasible((1 + rtol / 2) * min(low, high))
    controller = tried[-1][1] if is_mild else min(tried, key=lambda pair: pair[0])[1]
    return back(controller), min(low or high, high, *stabilising)


def coprime_controller(
    plant: StandardModel, domain: Domain, factor: float
) -> tuple[StandardModel, float]:
    """The controller for this factor times the least γ, and that γ = √(1 + ρ(X Y)).

    See McFarlane and Glover, "A loop-shaping design procedure using H∞ synthesis".
    """
    import ctrlsys

    model, back = _continuous(plant, domain)
    try:
        least = np.hypot(1, LqgBalancing.of(model, Domain()).values.max(initial=0))
    except NumericalError:
        raise NumericalError(
            "The shaped plant cannot be stabilised. It has an unstable pole that the controls do "
            "not reach or the measurements do not see, perhaps where a weight cancels a zero."
        ) from None
    *matrices, order, _, status = ctrlsys.sb10id(
        *model.B.shape, len(model.C), *_fortran(model), factor
    )
    if status:
        raise NumericalError(f"The loop-shaping controller was not found (SLICOT status {status}).")
    A, B, C, D = matrices
    controller = StandardModel(A[:order, :order], B[:order], -C[:, :order], -D)
    return back(controller), float(least)
