"""A complex system with no band, by way of the real system of twice its size.

The real form takes (Re u, Im u) to (Re y, Im y). It has the same norm over all frequencies, of
both signs, and each Hankel singular value twice. Its reduced model G̃ gives the complex model
[I, iI] G̃ [I; −iI]/2, whose error is no larger. Half of that model's states are redundant, and a
balanced truncation in complex arithmetic removes them.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse
from sparsemor._util.domain import Domain
from sparsemor.bounds.reference import Reference
from sparsemor.bounds.samples import Sample
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import InputError, SparsemorWarning
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.method_selection import MethodSelector
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import Target
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System
from sparsemor.weights import Weights

# Tuned so that it costs no state: the real model may take this fraction of the tolerance. For a
# given order it gets so many times that order, and then some.
_FRACTION, _ORDER_FACTOR, _SPARE_STATES = 0.05, 4, 8


def through_real_form(job: Job, run: Callable[[Job], Outcome]) -> Outcome:
    """Reduces the real form by `run`, and then the complex model that comes from it."""
    _check(job)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Order \d+ ", SparsemorWarning)
        transformation, selector, checked = run(_real_job(job))
    options = replace(job.options, method="bt", band=None, weights=_halved(transformation))
    real, domain = selector.surrogate, replace(selector.surrogate.domain, is_complex=True)
    whole = _complex_model(checked.model)
    model, hsv = _balanced(whole, domain)
    assert checked.budget is not None
    report = real.report
    if checked.moved is not None:  # a band cannot leave out both sides of zero
        steps = [*report["simplifications"], replace(checked.moved, is_bounded=False).described()]
        missing = f"the bound does not hold for |ω| below {checked.start:.2g}"
        report = report | {"simplifications": steps, "missing_property": missing}
    is_proved = checked.is_proved(real.proved) and checked.moved is None
    surrogate = Surrogate(
        model, hsv, checked.budget, is_proved, domain,
        _without_mirror_images(_complex_model(real.unstable), transformation.coordinates),
        [Sample(s.point, _complex_value(s.value), s.error_margin) for s in real.samples],
        report, lost=real.lost, reference=Reference.of(whole, domain),
        gain=None if real.gain is None else _complex_value(real.gain),
    )  # fmt: skip
    selector = MethodSelector(
        surrogate, selector.valid_band, method=METHODS["bt"](surrogate, options)
    )
    transformation = replace(_complex_transformation(transformation, job.system), options=options)
    return transformation, selector, selector.choose(options.target)


def _check(job: Job) -> None:
    parts, options = job.system.mechanical, job.options
    if parts is not None and "c" in (parts.K.dtype.kind, parts.M.dtype.kind):
        raise InputError(
            "A complex K or M, as of hysteretic damping or an absorbing layer, is not causal and "
            "has no Gramians. Give a finite band (--band LOW HIGH), and leave algorithm as it is."
        )
    if options.method not in (None, "bt") or job.pencil is not None or job.projectors is not None:
        raise InputError("A complex model takes method 'bt' alone, and no pencil or projectors.")


def _real_job(job: Job) -> Job:
    system, options, target = job.system, job.options, job.options.target
    if target.order is not None:
        target = Target(order=_ORDER_FACTOR * target.order + _SPARE_STATES)
    else:
        target = target.tightened(_FRACTION)
    if (weights := options.weights) is not None:
        weights = Weights(np.tile(weights.inputs, 2), np.tile(weights.outputs, 2))
    options = replace(
        options, target=target, method="bt", band=None, match_dc=False, weights=weights
    )
    A, B, C, D, E = (_real_form(getattr(system, name)) for name in "ABCDE")
    return replace(job, system=System(A, B, C, D, E, system.dt), options=options)


def _real_form(matrix: Matrix) -> Sparse:
    matrix = sp.csr_array(matrix)
    return sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _halved(transformation: BackTransformation) -> Weights | None:
    """The weights of the complex terminals, which their real and imaginary parts must share."""
    if (weights := transformation.options.weights) is None:
        return None
    inputs, outputs = np.split(weights.inputs, 2), np.split(weights.outputs, 2)
    if not all(np.array_equal(real, imaginary) for real, imaginary in (inputs, outputs)):
        raise InputError(
            "For this complex model, give weights or a band in place of scale_channels."
        )
    return Weights(inputs[0], outputs[0])


def _inputs(B: Array) -> Array:
    real, imaginary = np.hsplit(B, 2)
    return np.asarray(real - 1j * imaginary) / 2


def _outputs(C: Array) -> Array:
    real, imaginary = np.vsplit(C, 2)
    return np.asarray(real + 1j * imaginary)


def _complex_value(value: Array) -> Array:
    return _outputs(_inputs(value))


def _complex_model(model: Model) -> Model:
    D = _complex_value(model.D) if isinstance(model.D, np.ndarray) and model.D.ndim else 0.0
    return Model(
        model.E + 0j, model.A + 0j, _inputs(model.B), _outputs(model.C), model.left, model.right, D
    )


def _balanced(model: Model, domain: Domain) -> tuple[Model, Array]:
    """The model is nearly balanced already, so its Gramians serve as well as their factors."""
    if not model.order:
        return model, np.zeros(0)
    half_plane = StandardModel.of(model).in_continuous_time(domain.discrete)
    factors = []
    for A, B in ((half_plane.A, half_plane.B), (half_plane.A.T, half_plane.C.T)):
        gramian = la.solve_continuous_lyapunov(A, -B @ B.conj().T)
        sizes = np.sqrt(np.abs(gramian.diagonal())) + 1e-300
        values, vectors = la.eigh(gramian / sizes / sizes[:, None])
        factors.append(sizes[:, None] * vectors * np.sqrt(values.clip(0)))
    return model.balanced(factors[0], la.solve(model.E.T, factors[1]))


def _without_mirror_images(unstable: Model, coordinates: Coordinates) -> Model:
    """The real form has the conjugate of each pole too. Its states leave the complex state zero."""
    if not unstable.order or unstable.right is None:
        return unstable
    states = _outputs(coordinates.lift_right(unstable.right.array()))
    states = states / (np.abs(states).max(axis=1, keepdims=True) + 1e-300)
    V = la.svd(states, full_matrices=False)[2][: (unstable.order + 1) // 2].conj().T
    return unstable.projected(la.solve(unstable.E.T, V.conj()), V)


def _complex_transformation(real: BackTransformation, system: System) -> BackTransformation:
    identity = sp.eye_array(system.n)
    halves = Coordinates(
        sp.hstack([identity, -1j * identity]) / 2, sp.hstack([identity, 1j * identity])
    )
    known, follow = real.polynomial, real.following
    polynomial = Polynomial(
        list(map(_complex_value, known.coefficients)),
        known.noise,
        None if known.states is None else list(map(_inputs, known.states)),
    )
    return replace(
        real,
        report=real.report | {"states": system.n, "inputs": system.m, "outputs": system.p},
        polynomial=polynomial,
        polynomial_realisation=_complex_model(real.polynomial_realisation),
        D=_complex_value(real.D),
        coordinates=halves.then(real.coordinates),
        has_algebraic_states=False,
        following=follow and (lambda U: _outputs(follow(np.vstack([U.real, U.imag])))),
    )
