"""Runs the front end for a job, and puts the outcome back into the terms of the given model."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.modal_damping import ModalLaw
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.improper import Polynomial
from sparsemor.frontend.clean_model import Needs, clean_model
from sparsemor.pencils.preprocess.working import COORDINATES_VERSION
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.attempts.polynomial import realisation
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.methods import METHODS
from sparsemor.statespace.model import Basis, Model


def cleaned(job: Job, with_penalties: bool = True, may_grow: bool = False) -> Job:
    """The job on the clean model.

    A pencil or projectors of the user's belong to the given matrices, and so does an older
    checkpoint. A minimal or balanced realisation must see every state.
    """
    options, checkpoint = job.options, job.monitor.checkpoint
    is_older = checkpoint is not None and checkpoint.version < COORDINATES_VERSION
    if is_older or options.exhaustive or job.pencil is not None or job.projectors is not None:
        return job
    if (parts := job.system.mechanical) and isinstance(parts.damping_ratio, ModalLaw):
        return job  # its matrices would not follow a change of the unknowns
    method = METHODS[options.method or "bt"]
    needs = Needs(
        signals=not method.square,  # moving a port into B and C would hide that it is passive
        penalties=with_penalties,
        may_grow=may_grow
        and job.system.mechanical is None
        and max(job.system.D.shape) <= FEW_TERMINALS
        and not method.one_sided,
        symmetry=method.structural or options.keep is not None or options.algorithm == "lanczos",
        protected=options.keep or (),
        top=options.band[1] if options.band else np.inf,
    )
    if (clean := clean_model(job.system, needs, job.manager)) is None:
        return job
    if options.keep is not None:
        keep = np.searchsorted(clean.substitution.free, options.keep)
        options = replace(options, keep=tuple(keep.tolist()))
    # Double precision cannot hold the resonance of a penalty that a signal goes through.
    must_go = any(form.must_go for form in clean.found)
    may_limit_band = bool(clean.eliminations) and (must_go or clean.system.mechanical is not None)
    return replace(
        job, system=clean.system, options=options, clean=clean, may_limit_band=may_limit_band
    )


def restored(job: Job, outcome: Outcome) -> Outcome:
    """The outcome of a job on the clean model, as that of the given one."""
    if (clean := job.clean) is None:
        return outcome
    own, selector, checked_model = outcome
    clean.warn_of_dropped_rows()
    transformation = replace(
        own,
        report=clean.described(own.report),
        polynomial=_with_constant(own, clean.system.D, clean.given.D),
        coordinates=clean.coordinates.then(own.coordinates),
        displacements=clean.displacements(own.displacements),
        following=clean.following,
    )
    if (slope := clean.substitution.slope) is not None:
        transformation = _with_slope(transformation, slope)
    return transformation, selector, checked_model


def _with_slope(own: BackTransformation, slope: Array) -> BackTransformation:
    """Adds s·slope to the response, by states that have no part in the bases."""
    slope = slope if own.options.weights is None else own.options.weights.D(slope)
    added, known = Polynomial([0 * slope, slope], [0.0, 0.0], None), own.polynomial_realisation
    E, B, C, _ = realisation(added)
    bases = (
        x and Basis(np.pad(x.array(), [(0, 0), (0, len(E))])) for x in (known.left, known.right)
    )
    joined = Model(
        la.block_diag(known.E, E), la.block_diag(known.A, np.eye(len(E))), np.vstack([known.B, B]),
        np.hstack([known.C, C]), next(bases), next(bases), known.D,
    )  # fmt: skip
    pairs = zip_longest(own.polynomial.coefficients, added.coefficients, fillvalue=0.0)
    polynomial = replace(
        own.polynomial,
        coefficients=[np.add(*pair) for pair in pairs],
        noise=[*own.polynomial.noise, 0.0, 0.0],
    )
    return replace(own, polynomial=polynomial, polynomial_realisation=joined)


def _with_constant(own: BackTransformation, clean: Array, given: Array) -> Polynomial:
    """What the front end has moved into D belongs to the polynomial part of the given model."""
    polynomial, weights = own.polynomial, own.options.weights
    is_unchanged = clean.strides == given.strides == (0, 0) or np.array_equal(clean, given)
    if is_unchanged or own.directions is not None or own.outputs is not None:
        return polynomial
    added = clean - given if weights is None else weights.D(clean - given)
    coefficients = list(polynomial.with_feedthrough(added.T if own.transposed else added))
    return replace(polynomial, coefficients=coefficients, noise=polynomial.noise or [0.0])
