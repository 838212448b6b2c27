"""Modal truncation of a model that is no symmetric structure.

The model is G_m + R_r. G_m has true poles of the system with their residues. R_r is a balanced
truncation of G₀ − G_m, for a close model G₀ of the system, and corrects for the other modes. The
bound is the sum of those of the two reductions, however accurate the eigenvectors are.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor.analysis.pole_search import Eigentriples, PoleSearch
from sparsemor.errors import InputError, NumericalError, ToleranceError, counted, warn
from sparsemor.reduction.derived import DerivedResult, Run, pass_on, quietly, reduce_alone
from sparsemor.reduction.modes import Modes
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.result import Result
from sparsemor.solvers.manager import SolverManager
from sparsemor.statespace.modal import ModalForm
from sparsemor.system import System

# Tuned on heat flow and a power grid: G₀ takes the first fraction of the tolerance, or for a given
# order the second `rtol`. A mode whose peak is below the third fraction of that is left out.
_CLOSE, _FOR_AN_ORDER, _NEGLIGIBLE = 0.1, 1e-6, 1e-2
_SAME = 1e-9  # tuned: of the largest pole, the distance within which a pole is one that G₀ keeps
_CANCELLING = 1e4  # tuned on convection: a mode whose peak is so many times σ1 is ill-conditioned
# Tuned: the modes that are sought first, and the most, which take about a minute.
_FIRST, _MOST = 20, 640


@dataclass(frozen=True)
class _Candidates:
    """The stable modes, by falling `peaks`. Each complex pole is followed by its conjugate."""

    form: ModalForm
    shapes: Array
    peaks: Array
    options: Options


@dataclass(frozen=True, eq=False, repr=False)
class ModalResult(DerivedResult):
    """`_source` is G₀. The first states are the modes, and the others those of `_rest`."""

    _candidates: _Candidates = field(kw_only=True)
    _form: ModalForm = field(kw_only=True)
    _rest: Result = field(kw_only=True)

    @classmethod
    def of(cls, close: Result, modes: _Candidates, target: Target, match_dc: bool) -> "ModalResult":
        surrogate, poles = close._assembly.selector.surrogate, modes.form.poles
        kept, tolerance = surrogate.unstable.order, target.tolerance(np.array([surrogate.largest]))
        if tolerance is None:
            count = min(max((target.order or 0) - kept, 0), len(poles))
            count -= bool(count and poles[count - 1].imag > 0)
            own = Target(order=min(kept, target.order or 0))
        elif (left := tolerance - close.error_bound) > 0:
            count, own = int((modes.peaks > _NEGLIGIBLE * tolerance).sum()), Target(tol=left)
        else:
            raise ToleranceError("This result holds no model for that tolerance. Reduce again.")
        form = ModalForm(poles[:count], modes.form.B[:count], modes.form.C[:, :count])
        real = form.real_form()
        modal = System(real.A, real.B, real.C, dt=close.model.dt, **close.model.names)
        options = Options(own, band=close.band, match_dc=match_dc, weights=close._weights)
        options = replace(options, unit_mass=modes.options.unit_mass)
        rest = reduce_alone(close.model - modal, options)
        if tolerance is None:  # the static response of the other modes is kept if that is closer
            with suppress(NumericalError):
                rest = min(
                    rest, rest.truncate(own.order, match_dc=True), key=lambda x: x.error_bound
                )
        if rest.error_bound > (tolerance or np.inf):
            raise ToleranceError("The terms of the modes cancel beyond rounding. Use method 'bt'.")
        if count and rest.error_bound > 2 * surrogate.hsv.sum():
            warn(
                "With these modes the error is as large as the response, since other modes cancel "
                "them. Give a tolerance and a band, or use method 'bt'."
            )
        if target.order not in (None, order := count + rest.order):
            warn(
                f"Order {target.order} splits a pair of poles, or exceeds the modes that were "
                f"found; the model has order {order}."
            )
        terms = {"truncation": rest.error_bound, "surrogate": close.error_bound}
        kind = "proved" if close.bound_kind == rest.bound_kind == "proved" else "estimated"
        report = {"method": "modal", "projection": "modal", "modes": count}
        report |= {"bound_terms": terms, "bound_kind": kind, "match_dc": rest.report["match_dc"]}
        return cls._from(
            close, report, model=modal + rest.model, order=order,
            error_bound=sum(terms.values()), bound_kind=kind, _band=rest.band,
            _candidates=modes, _form=form, _rest=rest,
        )  # fmt: skip

    @cached_property
    def modes(self) -> Modes:
        rates = self._source._assembly.selector.surrogate.domain.rates(self._form.poles)
        upper = np.flatnonzero(self._form.poles.imag >= 0)
        chosen = upper[np.argsort(np.abs(rates[upper]))]
        sizes = np.abs(rates[chosen])
        return Modes(sizes, -rates[chosen].real / sizes, self._candidates.shapes[:, chosen])

    @cached_property
    def right(self) -> Array | None:
        if self._source.right is None or self._rest.right is None:
            return None
        shapes = (
            self._candidates.shapes[:, : len(self._form.poles)] @ self._form.real_states()
        ).real
        return np.hstack([shapes, np.hstack([self._source.right, -shapes]) @ self._rest.right])

    left = second_order = displacements = None

    def _direct_states(self, inputs: Array) -> Array:
        assert self.right is not None and self._source.right is not None
        own, modes = np.split(self._rest._direct_states(inputs), [self._source.model.n])
        rest = self._source.right @ own - self.right[:, : len(modes)] @ modes
        return np.asarray(self._source._direct_states(inputs) + rest)

    def _for_target(
        self, tol: float | None, rtol: float | None, order: int | None, match_dc: bool | None
    ) -> Result:
        match_dc = self._candidates.options.match_dc if match_dc is None else match_dc
        return self.of(self._source, self._candidates, Target.of(tol, rtol, order), match_dc)


def reduce_to_modes(run: Run, system: System, options: Options, manager: SolverManager) -> Result:
    target = options.target
    aim = target.tightened(_CLOSE) if target.order is None else Target(rtol=_FOR_AN_ORDER)
    close, messages = quietly(run, system, replace(options, method=None, target=aim))
    pass_on(messages)
    weighted = close._weights.system(system) if close._weights else system
    search = PoleSearch(weighted, manager, with_left=True)
    if options.band is not None and options.has_finite_band:
        found = _in_band(search, options.band[1])
    else:
        search.dominant(close.model, target.order or _FIRST // 2)
        found = search.whole()
    # The poles that G₀ keeps exactly stay in the rest.
    kept = close._assembly.selector.surrogate.unstable.poles()
    distances = np.abs(found.values[:, None] - kept).min(axis=1, initial=np.inf)
    floor = _SAME * np.abs(found.values).max(initial=0)
    found = found[(search.domain.margin(found.values) > 0) & (distances > floor)]
    peaks = search.dominance(found)
    peaks[1:] = np.where(found.values[1:].imag < 0, peaks[:-1], peaks[1:])
    order = np.argsort(-peaks, kind="stable")
    if (is_huge := peaks[order] > _CANCELLING * close.hsv.max(initial=0)).any():
        order = order[~is_huge]
        warn(
            f"The terms of {counted(int(is_huge.sum()), 'pole')} nearly cancel, as at a multiple "
            "pole or under strong convection, so those were not kept as modes."
        )
    if not options.has_finite_band and target.order is None:
        order = order[: _FIRST // 2 + (found.values[order][_FIRST // 2 - 1 :][:1].imag > 0).sum()]
    found = found[order]
    form = ModalForm(found.values, dense(system.B.T @ found.left).T, dense(system.C @ found.right))
    candidates = _Candidates(form, found.right, peaks[order], options)
    return ModalResult.of(close, candidates, target, options.match_dc)


def _in_band(search: PoleSearch, top: float) -> Eigentriples:
    """All poles whose modulus, as a rate in continuous time, is at most the top of the band."""
    origin, count = search.domain.from_half_plane(0.0), _FIRST
    reach = top if search.domain.dt is None else min(top * search.domain.dt, 2.0)
    while not search.covers(origin - reach):
        if count > _MOST:
            raise InputError(
                f"The band holds more than {_MOST} poles. Give method 'modal' a narrower band, or "
                "an order and no band."
            )
        search.near(origin, count)
        count *= 2
    found = search.whole()
    return found[np.abs(search.domain.rates(found.values)) <= top]
