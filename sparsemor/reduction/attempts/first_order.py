"""The attempts of the papers: detect the pencil's structure, and solve for Gramian factors."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.bounds.budget import Simplification
from sparsemor.equations.adi.iteration import AdiSettings
from sparsemor.equations.improper import Polynomial, polynomial_part
from sparsemor.equations.schur import DENSE_LIMIT
from sparsemor.errors import InputError, NumericalError, warn
from sparsemor.linalg.near_zero import precision
from sparsemor.pencils.problem import STAIRCASE_LIMIT, Problem, prepare
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.attempts.channels import with_weights
from sparsemor.reduction.attempts.polynomial import polynomial_model
from sparsemor.reduction.attempts.stages import two_stages
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import Options
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.simplifications import Changes
from sparsemor.reduction.surrogates.adi import MAX_COLUMNS, MAX_ORDER, AdiAlgorithm
from sparsemor.reduction.surrogates.base import Algorithm, channel_noise
from sparsemor.reduction.surrogates.dense import DenseAlgorithm
from sparsemor.reduction.surrogates.krylov import KrylovAlgorithm, KrylovFailure
from sparsemor.reduction.surrogates.one_sided import OneSidedAlgorithm
from sparsemor.reduction.surrogates.quadrature import QuadratureAlgorithm
from sparsemor.reduction.surrogates.sampling import SampledAdi
from sparsemor.reduction.surrogates.terminals import combined, input_directions
from sparsemor.spectrum.poles import MAX_KEPT
from sparsemor.weights import Weights

# Tuned: the size up to which a pencil without a closed form is split by dense rank decisions.
_STAIRCASE_LIMITS = {"auto": STAIRCASE_LIMIT, "dense": DENSE_LIMIT, "adi": 300}
MOST_ADI_TERMINALS = 200  # tuned: each step of ADI adds as many columns to a Gramian factor
_PEAK_TOLERANCE = 1e-8  # of the static solve, whose result only chooses powers of two (tuned)


class TooManyTerminals(InputError):
    """A Gramian that the method needs has no low-rank factor."""


@dataclass(frozen=True)
class _Oriented:
    """A problem with few inputs. If `transposed`, it is the dual of the user's.

    If there are `directions`, its inputs are those combinations of the given ones.
    """

    problem: Problem
    transposed: bool = False
    directions: Array | None = None


class FirstOrderAttempts:
    """The attempts on one job. They share its pencil, which is detected once."""

    def __init__(self, job: Job) -> None:
        job.monitor.enter("structure")
        limit = _STAIRCASE_LIMITS.get(job.options.algorithm, _STAIRCASE_LIMITS["adi"])
        version = job.monitor.checkpoint.version if job.monitor.checkpoint else None
        self._job = job
        problem = prepare(
            job.system, job.manager, job.pencil, job.projectors, version, limit, job.keep_penalties
        )
        order, steps, own = job.options.target.order, job.eliminations, problem.coordinates
        if job.system.mechanical is not None:
            steps = tuple(step.in_first_order_form(job.system.n) for step in steps)
        steps = tuple(step.in_bases(own.left, own.right) for step in steps)
        self.problem = replace(
            problem,
            eliminations=(*steps, *problem.eliminations),
            precision=0.0 if job.system._operators else precision(job.system.A),
            most_slow_poles=0 if job.options.exhaustive else MAX_KEPT if order is None else order,
        )
        #: What a failed Krylov attempt leaves for ADI: the same start, under these weights.
        self._start: tuple[Weights | None, SampledAdi] | None = None

    def run(self, algorithm: str, *, method: str, may_go_dense: bool) -> Outcome:
        options = replace(self._job.options, method=method, algorithm=algorithm)
        # Factors with half as many columns as the dense ones would not pay.
        limit = max(self.problem.dynamic_size // 2, MAX_ORDER) if may_go_dense else MAX_COLUMNS
        first_weights = self._start[0] if self._start is not None else None
        attempt = partial(self._weighted, options, limit)
        return with_weights(self._job, attempt, self._static_peaks, first_weights)

    def _static_peaks(self) -> Array | None:
        """|G(0)|, from the factor that the iteration starts with."""
        problem = self.problem
        pencil, shift = problem.pencil, -problem.domain.from_half_plane(0.0)
        if max(problem.D.shape) > FEW_TERMINALS or pencil.size <= STAIRCASE_LIMIT:
            return None
        with suppress(NumericalError), problem.manager.first_attempts():
            factor = pencil.factor(shift)
            states = factor.solve(dense(problem.B), tolerance=_PEAK_TOLERANCE)
            pencil.keep(shift, factor)
            gains = np.abs(problem.C @ states)
            return np.asarray(gains * (gains > channel_noise(problem.C, states)))
        return None

    def _weighted(self, options: Options, column_limit: int, weights: Weights | None) -> Outcome:
        job, given, options = self._job, self.problem, replace(options, weights=weights)
        start, self._start = self._start[1] if self._start is not None else None, None
        if weights is not None:
            given = replace(given.with_terminals(weights.B, weights.C), D=weights.D(given.D))
        oriented = self._oriented(given, options)
        problem, pencil = oriented.problem, oriented.problem.pencil
        polynomial = start.polynomial if start else polynomial_part(pencil, problem.B, problem.C)
        job.monitor.enter("gramians")
        with job.beside_solver(options.algorithm != "dense"):
            direct = polynomial.with_feedthrough(problem.D) if oriented.directions is None else ()
            steps = tuple(Simplification(name) for name in problem.rank_decisions)
            changes = Changes(problem.eliminations, steps, problem, job.may_limit_band)
            if start is not None:
                sparse_stage: Algorithm = self._adi(start, column_limit)
            else:
                sparse_stage = self._sparse_stage(problem, polynomial, options, column_limit)
            try:
                selector, checked_model = two_stages(
                    sparse_stage, options, job.monitor, direct, changes
                )
            except KrylovFailure:
                assert isinstance(sparse_stage, KrylovAlgorithm)
                self._start = weights, sparse_stage.start
                raise
        # A raised diagonal is refined away, so the samples are those of the given matrices.
        is_tested = pencil.redundant and not problem.coordinates.rank_decisions
        transformation = BackTransformation(
            options,
            describe_model(job.system, pencil.structure, pencil.index),
            polynomial,
            polynomial_model(polynomial, problem, METHODS[options.method or "bt"].paired),
            problem.D,
            problem.coordinates,
            oriented.transposed,
            oriented.directions,
            has_algebraic_states=pencil.index > 0,
            untested_decisions=() if is_tested else problem.rank_decisions,
        )
        return transformation, selector, checked_model

    def _sparse_stage(
        self, problem: Problem, polynomial: Polynomial, options: Options, column_limit: int
    ) -> Algorithm:
        algorithm, monitor = options.algorithm, self._job.monitor
        if algorithm == "dense":
            return DenseAlgorithm(problem, polynomial)
        method, is_smith = METHODS[options.method or "bt"], algorithm == "smith"
        if method.one_sided:
            is_quadrature = algorithm == "quadrature"
            settings = AdiSettings(options.shifts, is_smith, not is_quadrature)
            missing = "the error of a quadrature is only estimated" if is_quadrature else None
            inputs = OneSidedAlgorithm(
                problem, polynomial, settings, monitor, missing, options.bases
            )
            return QuadratureAlgorithm(inputs, options.executor) if is_quadrature else inputs
        # A paired method relies on each step adding one column for each input and each output.
        settings = AdiSettings(options.shifts, is_smith, method.paired and algorithm != "krylov")
        start = SampledAdi(problem, polynomial, [problem.B, problem.C.T], settings, monitor)
        return KrylovAlgorithm(start) if algorithm == "krylov" else self._adi(start, column_limit)

    def _adi(self, start: SampledAdi, column_limit: int) -> AdiAlgorithm:
        """ADI advises a band for resonant models, unless it has taken over from Lanczos."""
        asked, earlier = self._job.options, [x["algorithm"] for x in self._job.monitor.attempts]
        advises_band = asked.band is None and asked.algorithm == "auto" and "lanczos" not in earlier
        return AdiAlgorithm(start, column_limit, advises_band)

    def _oriented(self, problem: Problem, options: Options) -> _Oriented:
        p, m = problem.D.shape
        if options.algorithm == "dense":
            return _Oriented(problem)
        if METHODS[options.method or "bt"].one_sided:
            oriented = _with_few_inputs(problem)
            if self._job.options.method is None and options.algorithm != "quadrature":
                warn(
                    f"Using method 'many-terminal': {m:,} inputs and {p:,} outputs are too many "
                    "for ADI."
                )
            return oriented
        if max(p, m) > MOST_ADI_TERMINALS:
            raise TooManyTerminals(
                f"Method '{options.method}' needs low-rank factors of both Gramians, which {m:,} "
                f"inputs and {p:,} outputs do not allow. Use method 'many-terminal'."
            )
        return _Oriented(problem)


def _with_few_inputs(problem: Problem) -> _Oriented:
    p, m = problem.D.shape
    sides = [_Oriented(problem), _Oriented(problem.T, transposed=True)]
    if m > p:
        sides.reverse()
    if min(p, m) <= FEW_TERMINALS:
        return sides[0]
    for side in sides:
        if (directions := input_directions(side.problem.B)) is not None:
            return replace(side, problem=combined(side.problem, directions), directions=directions)
    if min(p, m) <= MOST_ADI_TERMINALS:
        return sides[0]
    raise TooManyTerminals(
        f"The model has both many inputs ({m:,}) and many outputs ({p:,}), and neither B nor C "
        f"has low rank ({FEW_TERMINALS} or less), so neither Gramian has a low-rank factor. Only "
        "dissipative models and symmetric structures take so many. Select or combine them."
    )
