"""Conversion to and from python-control, `scipy.signal` and pyMOR. None of them is required."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import dense
from sparsemor.algebra import takes_results
from sparsemor.analysis.decomposition import standard_form
from sparsemor.errors import InputError, warn
from sparsemor.rational import from_fractions
from sparsemor.system import System, require_system

__all__ = ["from_control", "from_pymor", "from_scipy", "to_control", "to_pymor", "to_scipy"]


@takes_results
def to_control(system: System) -> Any:
    """A `control.StateSpace`. It has no E, so the system must be small and proper.

    Parameters
    ----------
    system
        The model.

    Returns
    -------
    control.StateSpace
        With the same transfer function.

    Raises
    ------
    InputError
        If the library is not installed, or the model does not suit it.
    """
    matrices, names = standard_form(system), dict[str, list[str]]()
    for key, labels in (("inputs", system.input_names), ("outputs", system.output_names)):
        if labels and (len(set(labels)) < len(labels) or "." in "".join(labels)):
            warn(
                f"python-control takes no name twice, and none with a dot, so the {key} are "
                "renamed."
            )
            plain = [label.replace(".", "_") for label in labels]
            labels = tuple(f"{x}_{k}" if plain.count(x) > 1 else x for k, x in enumerate(plain))
        names |= {key: list(labels)} if labels else {}
    return _library("control").ss(*matrices, system.dt or 0, **names)


def from_control(model: Any) -> System:
    """From a state-space model or any transfer function. An unspecified dt becomes 1.

    Parameters
    ----------
    model
        A `control.StateSpace` or `TransferFunction`.

    Returns
    -------
    System
        With the same transfer function.

    Raises
    ------
    InputError
        If the library is not installed, or the model does not suit it.
    """
    control = _library("control")
    _require(model, control.LTI)
    dt = float(model.dt or 0)
    if isinstance(model, control.FrequencyResponseData):
        raise InputError(
            "Frequency-response data holds values at some frequencies, and no model to reduce. "
            "Fit a transfer function or a state-space model to it first."
        )
    if isinstance(model, control.TransferFunction):
        own = from_fractions(model.num, model.den, dt)
    else:
        own = System(model.A, model.B, model.C, model.D, dt=dt)
    inputs, outputs = (
        None if labels == [f"{letter}[{k}]" for k in range(len(labels))] else labels
        for letter, labels in (("u", model.input_labels), ("y", model.output_labels))
    )
    return System(own.A, own.B, own.C, own.D, own.E, dt, input_names=inputs, output_names=outputs)


@takes_results
def to_scipy(system: System) -> Any:
    """A `scipy.signal.StateSpace`. It has no E, so the system must be small and proper.

    Parameters
    ----------
    system
        The model.

    Returns
    -------
    scipy.signal.StateSpace
        With the same transfer function.

    Raises
    ------
    InputError
        If the library is not installed, or the model does not suit it.
    """
    matrices = standard_form(system)
    time = {} if system.dt is None else {"dt": system.dt}
    return _library("scipy.signal").StateSpace(*matrices, **time)


def from_scipy(model: Any) -> System:
    """From any `scipy.signal.lti` or `dlti`. An unspecified sampling time becomes 1.

    Parameters
    ----------
    model
        An `lti` or `dlti` in any form.

    Returns
    -------
    System
        With the same transfer function.

    Raises
    ------
    InputError
        If the library is not installed, or the model does not suit it.
    """
    signal = _library("scipy.signal")
    _require(model, signal.lti, signal.dlti)
    dt = float(model.dt or 0)
    if isinstance(model, signal.StateSpace):
        return System(model.A, model.B, model.C, model.D, dt=dt)
    if isinstance(model, signal.ZerosPolesGain):  # `to_tf` would drop small leading coefficients
        zeros = np.atleast_2d(model.zeros)
        gains = np.broadcast_to(model.gain, len(zeros))
        numerators = [gain * np.poly(row) for gain, row in zip(gains, zeros, strict=True)]
        denominator = np.poly(model.poles)
    else:
        numerators, denominator = list(np.atleast_2d(model.num)), model.den
    return from_fractions([[row] for row in numerators], [[denominator]] * len(numerators), dt)


@takes_results
def to_pymor(system: System) -> Any:
    """An `LTIModel` with the same matrices. Most of pyMOR's methods need a regular E.

    Parameters
    ----------
    system
        The model.

    Returns
    -------
    LTIModel
        With the same transfer function.

    Raises
    ------
    InputError
        If the library is not installed, or the model does not suit it.
    """
    require_system(system)
    if system.mechanical is not None and system.mechanical.is_implicit:
        raise InputError("This model's damping ratio has no sparse matrix. Reduce it first.")
    E, A = (sp.csc_matrix(M) if sp.issparse(M) else M.copy() for M in (system.E, system.A))
    B, C, D = (np.array(dense(M)) for M in (system.B, system.C, system.D))
    return _library("pymor.models.iosys").LTIModel.from_matrices(
        A, B, C, D, E, sampling_time=system.dt or 0
    )


def from_pymor(model: Any) -> System:
    """From an `LTIModel` or a `SecondOrderModel` without parameters.

    Parameters
    ----------
    model
        pyMOR's model.

    Returns
    -------
    System
        With the same transfer function.

    Raises
    ------
    InputError
        If the library is not installed, or the model does not suit it.
    """
    models = _library("pymor.models.iosys")
    _require(model, models.LTIModel, models.SecondOrderModel)
    if model.parametric:
        raise InputError("The pyMOR model has parameters. Fix their values first.")
    model = model if isinstance(model, models.LTIModel) else model.to_lti()
    to_matrix = _library("pymor.algorithms.to_matrix").to_matrix
    if (start := model.initial_data) is not None and start.as_range_array().norm().any():
        warn("The initial_data of the pyMOR model is left out. Give it as initial_states.")
    A, B, C, D, E = (to_matrix(getattr(model, name)) for name in "ABCDE")
    return System(A, B, C, D, E, model.sampling_time)


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"This conversion needs the package {name.split('.')[0]}. Install it."
        ) from None


def _require(model: Any, *kinds: type) -> None:
    if not isinstance(model, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"Expected {names}, but got {type(model).__name__}.")
