"""Conversion to and from python-control, `scipy.signal` and pyMOR. None of them is required."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor.analysis.small import standard_form
from sparsemor.arrays import dense
from sparsemor.errors import InputError
from sparsemor.system import System, require_system

__all__ = ["from_control", "from_pymor", "from_scipy", "to_control", "to_pymor", "to_scipy"]


def to_control(system: System) -> Any:
    """A `control.StateSpace`. It has no E, so the system must be small and proper."""
    return _library("control").ss(*standard_form(system), system.dt or 0)


def from_control(model: Any) -> System:
    """From any linear model of python-control. An unspecified sampling time becomes 1."""
    control = _library("control")
    _require(model, control.LTI)
    model = control.ss(model)
    return System(model.A, model.B, model.C, model.D, dt=float(model.dt or 0))


def to_scipy(system: System) -> Any:
    """A `scipy.signal.StateSpace`. It has no E, so the system must be small and proper."""
    matrices = standard_form(system)
    time = {} if system.dt is None else {"dt": system.dt}
    return _library("scipy.signal").StateSpace(*matrices, **time)


def from_scipy(model: Any) -> System:
    """From any `scipy.signal.lti` or `dlti`. An unspecified sampling time becomes 1."""
    signal = _library("scipy.signal")
    _require(model, signal.lti, signal.dlti)
    try:
        model = model.to_ss()
    except ValueError as error:
        raise InputError(f"SciPy has no state-space form of this model: {error}") from None
    return System(model.A, model.B, model.C, model.D, dt=float(model.dt or 0))


def to_pymor(system: System) -> Any:
    """An `LTIModel` with the same matrices. Most of pyMOR's methods need a regular E."""
    require_system(system)
    E, A = (sp.csc_matrix(M) if sp.issparse(M) else M.copy() for M in (system.E, system.A))
    B, C, D = (np.array(dense(M)) for M in (system.B, system.C, system.D))
    return _library("pymor.models.iosys").LTIModel.from_matrices(
        A, B, C, D, E, sampling_time=system.dt or 0
    )


def from_pymor(model: Any) -> System:
    """From an `LTIModel` or a `SecondOrderModel` without parameters."""
    models = _library("pymor.models.iosys")
    _require(model, models.LTIModel, models.SecondOrderModel)
    if model.parametric:
        raise InputError("The pyMOR model has parameters. Fix their values first.")
    model = model if isinstance(model, models.LTIModel) else model.to_lti()
    to_matrix = _library("pymor.algorithms.to_matrix").to_matrix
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
