"""Exact Gramian factors, for models with a few thousand finite poles at most."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import EPS, Array, dense, frobenius, spectral_norm
from sparsemor.equations.dense import FiniteSchurForm
from sparsemor.equations.expansion import accurate_poles, expand, is_tiny
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.iterate import realisation
from sparsemor.equations.poles import check_count
from sparsemor.equations.residual import true_residual
from sparsemor.equations.sensitivity import response_rounding
from sparsemor.equations.tall import TallFactor
from sparsemor.errors import NumericalError, SingularMatrixError, StructureError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.cayley import CayleyPencil
from sparsemor.pencils.deflated import DeflatedPencil
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.exact_response import ExactResponse
from sparsemor.reduction.factors import Factors, Wanted, cancellation
from sparsemor.reduction.parts import Piece, project, unstable_piece
from sparsemor.reduction.spot_checks import Sample, is_lost, take_sample

_SHARP = 1e-6  # damping ratio below which rounding shows in the height of a peak
_SPREAD_SAMPLES, _PEAK_SAMPLES = 6, 3
_BEYOND = 100.0 ** np.arange(1, 8)  # times the fastest pole
_ACCURATE = 1e-12  # of the largest Hankel value; no other route would do better


class DenseSource:
    """A Schur form comes first. If rounding spoils it, a small model is expanded by solves."""

    def __init__(self, problem: Problem, polynomial: Polynomial) -> None:
        self._problem, self._polynomial, self._tried = problem, polynomial, False

    def factors(self, wanted: Wanted) -> Factors:
        problem, size = self._problem, self._problem.pencil.size
        finite = problem.pencil.finite_size
        problem.manager.require(160 * size * (size if finite is None else finite), "the dense path")
        form = FiniteSchurForm(problem.pencil, problem.domain).stable_part()
        if not form.poles.size and isinstance(form.pencil, DeflatedPencil):
            check_count(len(form.pencil.poles))  # else the whole model would come back unreduced
        unstable = unstable_piece(form.pencil, problem.B, problem.C)
        if not (form.poles.size and is_tiny(size, *problem.D.shape)):
            return self._by_schur(form, unstable, self._samples(form, unstable), None, wanted)
        poles = accurate_poles(form.pencil, problem.domain, form.poles)
        exact = ExactResponse.of(problem, self._polynomial, unstable, poles)
        samples, tried, self._tried = exact.samples(), self._tried, True
        with suppress(NumericalError):
            first = self._by_schur(form, unstable, samples, exact, wanted)
            values = la.svdvals(first.hankel)
            enough = max(wanted(values, unstable.order), _ACCURATE * values[0])
            if first.lost or (not tried and first.allowance <= enough):
                return replace(first, improvable=not first.lost)
        expansion = expand(form.pencil, problem.domain, dense(problem.B), dense(problem.C), poles)
        A, B = realisation(expansion.shifts, problem.B.shape[1], problem.domain.discrete)
        model = Piece(np.eye(len(A)), A, B, dense(problem.C @ expansion.Z))
        residuals = {
            name: true_residual(view, TallFactor.of(Z), view.project_left(dense(rhs)))
            for working in [CayleyPencil(form.pencil) if problem.domain.discrete else form.pencil]
            for name, view, Z, rhs in (
                ("controllability", working, expansion.Z, problem.B),
                ("observability", working.T, expansion.Y, problem.C.T),
            )
        }
        bases = (expansion.Y, expansion.Z, expansion.hankel)
        factors = self._bundle(form.pencil, bases, 0.0, unstable, samples, exact, residuals)
        return replace(factors, input_normal=model)

    def _by_schur(
        self,
        form: FiniteSchurForm,
        unstable: Piece,
        samples: list[Sample],
        exact: ExactResponse | None,
        wanted: Wanted,
    ) -> Factors:
        B, C = self._problem.B, self._problem.C
        R, L = form.controllability(B), form.observability(C)
        gaps = [spectral_norm(form.response(B, C, s.point) - s.value) - s.slack for s in samples]
        bases = (form.left @ L, form.right @ R, L.T @ form.T @ R)
        values = la.svdvals(bases[2]) if form.poles.size else np.zeros(1)
        limit = max(50 * wanted(values, unstable.order), 1e-6 * values[0])
        for sample, gap in zip(samples, gaps, strict=True):
            far = abs(sample.point) > 100 * np.abs(form.poles).max() + self._problem.domain.discrete
            if far and form.pencil.accuracy and gap > limit:
                raise StructureError(
                    f"The rank of E is in doubt: a part of it that was taken as zero changes the "
                    f"response by {gap:.1e} at ω = {abs(sample.point):.1e}, beyond the fastest "
                    "pole. It may be a tiny parasitic element, or digits that an export has lost. "
                    "Remove the element, or export the matrices with all their digits."
                )
        residuals = _residuals(form, self._problem, R, L)
        factors = self._bundle(
            form.pencil, bases, 4 * max([0.0, *gaps]), unstable, samples, exact, residuals
        )
        scale = frobenius(L) * frobenius(form.T @ R)
        scale *= cancellation(B, B.T @ form.left) * cancellation(C, C @ form.right)
        tiny = spectral_norm(factors.hankel) <= 100 * EPS * scale
        return replace(factors, scale=scale, lost=tiny and is_lost(self._problem, samples))

    def _bundle(
        self,
        pencil: Pencil,
        bases: tuple[Array, Array, Array],
        gap: float,
        unstable: Piece,
        samples: list[Sample],
        exact: ExactResponse | None,
        residuals: dict[str, float],
    ) -> Factors:
        problem, (left, right, hankel), whole = self._problem, bases, None
        if exact is not None and pencil.finite_size == pencil.size:
            identity = np.eye(pencil.size)
            whole = replace(
                project(pencil, problem.B, problem.C, identity, identity), projection="none"
            )
        return Factors(
            pencil=pencil,
            B=problem.B,
            C=problem.C,
            left=TallFactor.of(left),
            right=TallFactor.of(right),
            hankel=hankel,
            allowance=gap + 10 * (min(len(hankel), pencil.size) + 10) * EPS * spectral_norm(hankel),
            scale=0.0,
            proved=True,
            discrete=problem.domain.discrete,
            unstable=unstable,
            samples=samples,
            details={"gramians": "dense", "residuals": residuals},
            exact=exact,
            whole=whole,
        )

    def _samples(self, form: FiniteSchurForm, unstable: Piece) -> list[Sample]:
        problem, samples = self._problem, []
        fastest = np.abs(form.poles).max(initial=0)
        for point in self._points(form.poles, unstable.poles()):
            with suppress(SingularMatrixError):
                factor = problem.pencil.factor(-point)
                sample = take_sample(problem, self._polynomial, unstable, point, factor)
                if abs(point) > 2 * fastest + 1 * problem.domain.discrete or self._is_resonance(
                    point, form.poles
                ):
                    own = response_rounding(problem.pencil, problem.B, problem.C, point, factor)
                    sample = replace(sample, slack=sample.slack + own)
                    if abs(point) > 2 * fastest + problem.domain.discrete and own > spectral_norm(
                        sample.value + self._polynomial(point)
                    ):
                        break
                samples.append(sample)
        return samples

    def _is_resonance(self, point: complex, poles: Array) -> bool:
        return bool(np.abs(poles - point).min() < _SHARP * abs(point))

    def _points(self, poles: Array, kept: Array) -> list[complex]:
        """Points of the boundary that span the poles, and the sharpest resonances."""
        domain = self._problem.domain
        rates = domain.rates(poles)
        if not len(rates):
            return []
        sizes = np.abs(rates)
        spread = np.geomspace(sizes.min() / 10, sizes.max(), _SPREAD_SAMPLES)
        if self._problem.pencil.accuracy and not domain.discrete:  # a rank decision may show there
            spread = np.append(spread, sizes.max() * _BEYOND)
        resonant = rates[rates.imag > 0]
        peaks = resonant[np.argsort(-resonant.real / resonant.imag)[:_PEAK_SAMPLES]].imag
        points = domain.points(np.concatenate([peaks, spread]))
        # Beside a pole that is kept, the stable part drowns in that pole's rounding errors.
        clear = np.abs(points[:, None] - kept).min(axis=1, initial=np.inf) > 1e-3 * np.abs(points)
        return [complex(point) for point in points[clear]]


def _residuals(form: FiniteSchurForm, problem: Problem, R: Array, L: Array) -> dict[str, float]:
    residuals = {}
    for name, S, T, Z, rhs in (
        ("controllability", form.S, form.T, R, (problem.B.T @ form.left).T),
        ("observability", form.S.T, form.T.T, L, (problem.C @ form.right).T),
    ):
        SZ, TZ, source = S @ Z, T @ Z, rhs @ rhs.T
        operator = SZ @ SZ.T - TZ @ TZ.T if problem.domain.discrete else SZ @ TZ.T + TZ @ SZ.T
        residuals[name] = frobenius(operator + source) / (frobenius(source) or 1.0)
    return residuals
