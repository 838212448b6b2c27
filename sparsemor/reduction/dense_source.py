"""Exact Gramian factors, for models with a few thousand finite poles at most."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import EPS, Array, frobenius, spectral_norm
from sparsemor.equations.dense import FiniteSchurForm
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.poles import check_count
from sparsemor.equations.sensitivity import response_rounding
from sparsemor.equations.tall import TallFactor
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.deflated import DeflatedPencil
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.factors import Factors, Wanted, cancellation
from sparsemor.reduction.parts import unstable_piece
from sparsemor.reduction.spot_checks import take_sample

_SHARP = 1e-6  # damping ratio below which rounding shows in the height of a peak
_SPREAD_SAMPLES, _PEAK_SAMPLES = 6, 3


class DenseSource:
    """The bound is proved up to rounding, which is measured against the sparse model."""

    def __init__(self, problem: Problem, polynomial: Polynomial) -> None:
        self._problem, self._polynomial = problem, polynomial

    def factors(self, wanted: Wanted) -> Factors:
        problem, size = self._problem, self._problem.pencil.size
        finite = problem.pencil.finite_size
        problem.manager.require(160 * size * (size if finite is None else finite), "the dense path")
        form = FiniteSchurForm(problem.pencil, problem.domain).stable_part()
        if not form.poles.size and isinstance(form.pencil, DeflatedPencil):
            check_count(len(form.pencil.poles))  # else the whole model would come back unreduced
        B, C = problem.B, problem.C
        R, L = form.controllability(B), form.observability(C)
        hankel = L.T @ form.T @ R
        unstable = unstable_piece(form.pencil, B, C)
        samples, rounding = [], 0.0
        for point in self._points(form.poles, unstable.poles()):
            try:
                factor = problem.pencil.factor(-point)
                sample = take_sample(problem, self._polynomial, unstable, point, factor)
            except SingularMatrixError:
                continue
            if self._is_resonance(point, form.poles):
                own = response_rounding(problem.pencil, B, C, point, factor)
                sample = replace(sample, slack=sample.slack + own)
            samples.append(sample)
            gap = spectral_norm(form.response(B, C, point) - sample.value)
            rounding = max(rounding, gap - sample.slack)
        largest = float(la.svdvals(hankel).max(initial=0))
        return Factors(
            pencil=form.pencil,
            B=B,
            C=C,
            left=TallFactor.of(form.left @ L),
            right=TallFactor.of(form.right @ R),
            hankel=hankel,
            allowance=4 * rounding + 10 * (len(hankel) + 10) * EPS * largest,
            scale=frobenius(L)
            * frobenius(form.T @ R)
            * cancellation(B, B.T @ form.left)
            * cancellation(C, C @ form.right),
            proved=True,
            discrete=problem.domain.discrete,
            unstable=unstable,
            samples=samples,
            details={"gramians": "dense", "residuals": _residuals(form, problem, R, L)},
        )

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
        resonant = rates[rates.imag > 0]
        peaks = resonant[np.argsort(-resonant.real / resonant.imag)[:_PEAK_SAMPLES]].imag
        points = domain.points(np.concatenate([spread, peaks]))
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
