"""Acceleration outputs for the Lanczos algorithm, as velocities that are differentiated afterwards.

With the top Ω of the band, the output Ω·Ca q′ is reduced. The acceleration is s/Ω times that, and
|s|/Ω ≤ 1 on the band, so the bound carries over.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.errors import InputError, NumericalError, warn
from sparsemor.reduction.differentiation import Differentiation
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.options import Target
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.second_order.recognition import recognise
from sparsemor.system import SecondOrder, System

_METHODS = (None, "bt", "modal", "second-order", "many-terminal")
_AGAIN = 0.7  # tuned: a second pass follows if `rtol` refers to less than this fraction


def _rows(*matrices: sp.csr_array) -> Array:
    return np.asarray(sum(abs(X).sum(axis=1) for X in matrices)) > 0


def _with_velocities(system: System, top: float) -> System:
    parts = system.mechanical
    assert parts is not None and parts.Ca is not None
    direct = system.D * ~_rows(parts.Ca)[:, None]
    return replace(parts, Cv=parts.Cv + top * parts.Ca, Ca=None, feedthrough=direct).system()


def with_accelerations(job: Job, run: Callable[[Job], Outcome]) -> Outcome:
    """Velocities stand in for a model that only Lanczos takes, or after all else has failed."""
    system, options, parts = job.system, job.options, job.system.mechanical
    if parts is None or parts.Ca is None:
        return run(job)
    fits = options.has_finite_band and options.method in _METHODS and not options.match_dc
    fits &= options.algorithm in ("auto", "lanczos") and not options.scale_channels
    fits &= not (_rows(parts.Ca) & _rows(parts.Cp, parts.Cv)).any()
    if parts.is_implicit or options.method == "modal":
        if not fits:
            raise InputError(
                "With this damping or method, acceleration outputs need a finite band and the "
                "method 'bt', 'modal' or 'second-order'. They take no match_dc or scale_channels, "
                "and no output may mix an acceleration with a position or a velocity."
            )
        return _through_velocities(job, run)
    fits &= system.m <= FEW_TERMINALS and parts.D.nnz > 0
    if not (fits and recognise(_with_velocities(system, 1.0), system.p > FEW_TERMINALS)):
        return run(job)
    if system.p > FEW_TERMINALS and system.n > 2 * DENSE_CHOICE:
        with suppress(NumericalError):
            return _through_velocities(job, run)
        return run(job)
    try:
        return run(job)
    except NumericalError:
        with suppress(NumericalError):
            return _through_velocities(job, run)
        raise


def _through_velocities(job: Job, run: Callable[[Job], Outcome]) -> Outcome:
    parts: SecondOrder | None = job.system.mechanical
    assert parts is not None and parts.Ca is not None and job.options.band is not None
    top, rows, target = job.options.band[1], _rows(parts.Ca), job.options.target
    if job.monitor.checkpoint is not None:
        warn("With these acceleration outputs no checkpoint is written.")
    own = replace(
        job, system=_with_velocities(job.system, top), monitor=job.monitor.without_checkpoint(),
        options=replace(job.options, algorithm="lanczos"),
    )  # fmt: skip
    transformation, selector, checked_model = run(own)
    step = Differentiation(rows / top, job.system.D * rows[:, None])
    scale = min(
        _peak(selector.surrogate, rows, top, transformation.outputs), selector.surrogate.largest
    )
    if target.rtol and 0 < scale < _AGAIN * selector.surrogate.largest:
        closer = replace(own.options, target=Target(tol=target.rtol * scale))
        transformation, selector, checked_model = run(replace(own, options=closer))
    selector = replace(selector, surrogate=replace(selector.surrogate, scale=scale))
    report = transformation.report | {"states": job.system.n}
    return replace(transformation, report=report, differentiation=step), selector, checked_model


def _peak(
    surrogate: Surrogate, rows: Array, top: float, outputs: Callable[[Array], Array] | None
) -> float:
    """That of the true outputs. Very many are held in other coordinates, and all count as such."""
    if not surrogate.model.order:
        return 0.0
    points, values = surrogate.own_reference[0].table
    is_acceleration = rows if outputs is None and len(rows) == values.shape[1] else np.ones(1, bool)
    factors = np.where(is_acceleration, points[:, None] / top, 1.0)
    return float(largest_singular_values(factors[:, :, None] * values).max())
