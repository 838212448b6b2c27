"""`hinf`, `loop_shaping` and `lqg`: small controllers for a large plant."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor._util.scalars import positive_number, whole_number
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.algebra import model_of
from sparsemor.checkpoints.session import working_session
from sparsemor.connections.network import static
from sparsemor.errors import InputError, counted, without_numerical_warnings
from sparsemor.feedback.certified import ControlDesign, Method, as_system, designed
from sparsemor.feedback.cost import checked_weight, weight_factor
from sparsemor.feedback.gains import lqe, lqr
from sparsemor.feedback.loops import closed
from sparsemor.feedback.synthesis import coprime_controller, hinf_controller
from sparsemor.pencils.operators import pencil_of
from sparsemor.progress import Monitor, Progress
from sparsemor.reduction.job import Job
from sparsemor.reduction.options import Options, Target
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System, require_system


def hinf(
    plant: Any,
    controls: int = 1,
    measurements: int = 1,
    *,
    rtol: float = 0.01,
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> ControlDesign:
    """A small controller that makes the H∞ norm from the disturbances to the errors least.

    Parameters
    ----------
    plant
        A real model of any size, from the disturbances and the controls to the performance outputs
        and the measurements. Each control needs a direct weight, and each measurement noise.
    controls, measurements
        How many of the last inputs, and of the last outputs, belong to the controller.
    rtol
        How far `gamma` may be above the optimum. More allows a controller of lower order.
    solver, threads, max_memory, progress
        As in `reduce`.

    Returns
    -------
    ControlDesign
        The full closed loop is stable, and its norm is at most `gamma`.

    Raises
    ------
    InputError
        If the problem is not regular. The message says what to add.
    NumericalError
        If no stabilising controller is found.

    Examples
    --------
    >>> D = [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    >>> round(hinf(System([[-1]], [[1, 0, 1]], [[1], [0], [1]], D)).gamma, 1)
    0.7
    """
    plant, rtol = _checked(plant), positive_number("rtol", rtol)
    counts = (
        ("controls", controls, plant.m, "input"),
        ("measurements", measurements, plant.p, "output"),
    )
    for name, count, total, noun in counts:
        if whole_number(name, count, least=1) >= total:
            raise InputError(f"The plant has {counted(total, noun)}, so {name} must be fewer.")

    def synthesise(model: StandardModel) -> tuple[StandardModel, float, float]:
        controller, least = hinf_controller(model, Domain(plant.dt), controls, measurements, rtol)
        return controller, least, (1 + 0.95 * rtol) * least

    method = Method("hinf", lambda system: system, synthesise)
    return _designed(plant, method, progress, solver, threads, max_memory)


def loop_shaping(
    plant: Any,
    before: Any = 1.0,
    after: Any = 1.0,
    *,
    rtol: float = 0.1,
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> ControlDesign:
    """Glover and McFarlane's controller, the most robust one for the loop after·plant·before.

    Parameters
    ----------
    plant
        A real model of any size, from the controls to the measurements.
    before, after
        The weights that shape the loop: numbers, diagonals, or square matrices or systems.
    rtol
        How far `gamma` may be above the optimum.
    solver, threads, max_memory, progress
        As in `reduce`.

    Returns
    -------
    ControlDesign
        Its controller includes the weights. The shaped loop tolerates any change of its normalised
        coprime factors below 1/`gamma`. Up to about 4, the shape of the loop is kept well.

    Raises
    ------
    InputError, NumericalError
        If the weights do not fit, or the shaped plant cannot be stabilised.

    Examples
    --------
    >>> round(loop_shaping(System([[0]], [1], [1]), rtol=1e-3).gamma, 2)
    1.41
    """
    plant, rtol = _checked(plant), positive_number("rtol", rtol)
    (p, m), weights = plant.D.shape, []
    for name, weight, size in ("before", before, m), ("after", after, p):
        own = model_of(weight)
        shape = own.D.shape if isinstance(own, System) else np.shape(own)
        weight = np.diag(own) if shape == (size,) else own
        if shape in ((), (size,), (size, size)):
            weights.append(static(np.eye(size), plant.dt) * weight)
        if shape not in ((), (size,), (size, size)) or weights[-1].is_complex:
            raise InputError(
                f"{name} must be real, with {counted(size, 'input')} and as many outputs."
            )

    def generalised(system: System) -> System:
        shaped = _beside(system.p - p, weights[1]) * system * _beside(system.m - m, weights[0])
        return _four_blocks(shaped, [np.eye(size) for size in (p, m, m, p)], has_noise=True)

    def synthesise(model: StandardModel) -> tuple[StandardModel, float, float]:
        shaped = model.channels(slice(-p, None), slice(-m, None))
        controller, least = coprime_controller(shaped, Domain(plant.dt), 1 + rtol / 2)
        return controller, least, (1 + 0.95 * rtol) * least

    method = Method("loop shaping", generalised, synthesise, lambda K: weights[0] * K * weights[1])
    return _designed(plant, method, progress, solver, threads, max_memory)


def lqg(
    plant: Any,
    Q: Any = None,
    R: Any = None,
    *,
    input_noise: Any = None,
    output_noise: Any = None,
    rtol: float = 1e-3,
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> ControlDesign:
    """A small controller with nearly the least mean of yᵀQ y + uᵀR u under white noise.

    Parameters
    ----------
    plant
        A real model of any size, from the controls to the measurements.
    Q, R
        The weights of the outputs and of the inputs, as in `lqr`.
    input_noise, output_noise
        The covariances that `lqe` takes as Q and R.
    rtol
        How far the root of the cost may be above its least value, for a controller of lower order.
    solver, threads, max_memory, progress
        As in `reduce`.

    Returns
    -------
    ControlDesign
        In discrete time, the controller has the one-step predictor.

    Raises
    ------
    UnstableError, InputError
        As in `lqr`.

    Examples
    --------
    >>> round(lqg(System([[0]], [1], [1])).controller.A.item(), 8)
    -2.0
    """
    plant, rtol = _checked(plant), positive_number("rtol", rtol)
    p, m = plant.D.shape
    Q, R = checked_weight("Q", Q, "output", p), checked_weight("R", R, "input", m)
    V = checked_weight("input_noise", input_noise, "input", m)
    W = checked_weight("output_noise", output_noise, "output", p)

    if plant.dt is None and not plant.D.any() and not W.diagonal().all():
        raise InputError(
            "output_noise must be positive definite, or the filter's gain is unbounded."
        )

    def generalised(system: System) -> System:
        return _four_blocks(system, [weight_factor(X) for X in (Q, R, V, W)], has_noise=False)

    def synthesise(model: StandardModel) -> tuple[StandardModel, float, float]:
        own = model.channels(slice(-p, None), slice(-m, None))
        small = as_system(own, plant.dt)
        K, L = lqr(small, Q, R).K, lqe(small, V, W).L
        A = own.A - own.B @ K - L @ (own.C - own.D @ K)
        controller = StandardModel(A, L, K, np.zeros((m, p)))
        least = closed(model, controller).h2_norm(plant.dt is not None)
        return controller, least, (1 + rtol) * least

    method = Method("lqg", generalised, synthesise, is_h2=True)
    return _designed(plant, method, progress, solver, threads, max_memory)


def _checked(plant: Any) -> System:
    require_system(system := model_of(plant), may_be_operators=True)
    if max(system.m, system.p) > FEW_TERMINALS:
        raise InputError(
            f"A controller is designed for at most {FEW_TERMINALS} inputs and outputs."
        )
    return system


def _beside(count: int, weight: System) -> System:
    """diag(I, weight), with an identity of this size."""
    place = np.eye(count + weight.m, weight.m, -count)
    return place * weight * place.T + np.diag(1 - place.sum(axis=1))


def _four_blocks(system: System, factors: list[Array], has_noise: bool) -> System:
    """From (e, d, n, u) to (v, outputsᵀy, controlsᵀu, y + noise·n), with u + loads·d as the input.

    With `has_noise`, the first y includes the noise too.
    """
    outputs, controls, loads, noise = factors
    p, m = len(outputs), len(controls)
    drives, sensed = (
        system.p - p,
        np.vstack([outputs.T, np.zeros((controls.shape[1], p)), np.eye(p)]),
    )
    left = la.block_diag(np.eye(drives), sensed)
    right = la.block_diag(
        np.eye(system.m - m), np.hstack([loads, np.zeros((m, noise.shape[1])), np.eye(m)])
    )
    direct, noisy = np.zeros((len(left), right.shape[1])), slice(-m - noise.shape[1], -m)
    direct[drives:, noisy] = (
        sensed if has_noise else np.eye(len(sensed), p, p - len(sensed))
    ) @ noise
    direct[-p - controls.shape[1] : -p, -m:] = controls.T
    return left * system * right + direct


def _designed(
    plant: System, method: Method, progress: Any, solver: str, threads: int | None, max_memory: Any
) -> ControlDesign:
    with (
        working_session(plant, solver, threads, max_memory, None) as session,
        without_numerical_warnings(),
    ):
        if session is None:
            return None  # type: ignore[return-value]
        manager, options = session[0], Options(Target())
        job = Job(plant, options, manager, Monitor(progress, None), pencil_of(plant, None, manager))
        return designed(job, method)
