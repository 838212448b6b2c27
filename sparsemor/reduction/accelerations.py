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
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.errors import InputError, NumericalError, warn
from sparsemor.linalg.supremum import band_points
from sparsemor.reduction.differentiation import Differentiation
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.options import Target
from sparsemor.second_order.recognition import recognise
from sparsemor.statespace.model import Model
from sparsemor.system import SecondOrder, System

_METHODS = (None, "bt", "modal", "second-order", "many-terminal", "craig-bampton")
_BESIDE_ZERO = 1e-6  # tuned: of the top of the band; a superelement has poles at zero
_AGAIN = 0.7  # tuned: a second pass follows if `rtol` refers to less than this fraction


def _rows(*matrices: sp.csr_array) -> Array:
    return np.asarray(sum(abs(X).sum(axis=1) for X in matrices)) > 0


def _with_velocities(system: System, top: float) -> System:
    parts = system.mechanical
    assert parts is not None and parts.Ca is not None
    direct = system.D * ~_rows(parts.Ca)[:, None]
    changed = replace(parts, Cv=parts.Cv + top * parts.Ca, Ca=None, feedthrough=direct).system()
    vars(changed).update(dofs=system.dofs, coordinates=system.coordinates)
    return changed


def with_accelerations(job: Job, run: Callable[[Job], Outcome]) -> Outcome:
    """Velocities stand in for a model that only Lanczos takes, or after all else has failed."""
    system, options, parts = job.system, job.options, job.system.mechanical
    if parts is None or parts.Ca is None:
        return run(job)
    fits = options.has_finite_band and options.method in _METHODS and not options.match_dc
    fits &= options.algorithm in ("auto", "lanczos") and not options.scale_channels
    fits &= not (_rows(parts.Ca) & _rows(parts.Cp, parts.Cv)).any()
    fits &= options.keep is None or bool(parts.M.diagonal().all())
    if parts.is_implicit or options.method in ("modal", "craig-bampton"):
        if not fits:
            raise InputError(
                "With this damping or method, acceleration outputs need a finite band and the "
                "method 'bt', 'modal' or 'second-order'; or 'craig-bampton' with no massless "
                "unknown. They take no match_dc or scale_channels, and no output may mix an "
                "acceleration with a position or a velocity."
            )
        return _through_velocities(job, run)

    def suits_lanczos() -> bool:
        if not (fits and system.m <= FEW_TERMINALS and parts.D.nnz):
            return False
        return recognise(_with_velocities(system, 1.0), system.p > FEW_TERMINALS) is not None

    if system.p > FEW_TERMINALS and system.n > 2 * DENSE_CHOICE:
        if suits_lanczos():
            with suppress(NumericalError):
                return _through_velocities(job, run)
        return run(job)
    try:
        return run(job)
    except NumericalError:
        if suits_lanczos():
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
        options=replace(job.options, algorithm="lanczos" if job.options.keep is None else "auto"),
    )  # fmt: skip
    transformation, selector, checked_model = run(own)
    step = Differentiation(rows / top, job.system.D * rows[:, None])
    peak = _peak(
        checked_model.model, selector.surrogate.domain, rows, transformation.outputs is None
    )
    scale = min(peak or np.inf, selector.surrogate.largest)
    if target.rtol and 0 < scale < _AGAIN * selector.surrogate.largest:
        closer = replace(own.options, target=Target(tol=target.rtol * scale))
        transformation, selector, checked_model = run(replace(own, options=closer))
    selector = replace(selector, surrogate=replace(selector.surrogate, scale=scale))
    report = transformation.report | {"states": job.system.n}
    return replace(transformation, report=report, differentiation=step), selector, checked_model


def _peak(model: Model, domain: Domain, rows: Array, has_all_rows: bool) -> float:
    """The peak of the differentiated response. Compressed outputs all count as accelerations."""
    points = band_points(model.poles(), domain)
    points = points[np.abs(points) > _BESIDE_ZERO * domain.limits[1]]
    factors = np.where(rows if has_all_rows else True, points[:, None] / domain.limits[1], 1.0)
    return float(largest_singular_values(factors[:, :, None] * model.quick_responses(points)).max())
