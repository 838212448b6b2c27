"""From a family and options to a result, by the search on a band."""

from dataclasses import replace

import numpy as np

from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.errors import InputError, NumericalError, SingularMatrixError
from sparsemor.frontend.clean_model import Needs, clean_model
from sparsemor.galerkin.loop import Loop
from sparsemor.parametric.lifting import lifted
from sparsemor.parametric.on_band.coefficients import Coefficients, in_real_parts, joined
from sparsemor.parametric.on_band.fits import warn_if_not_causal
from sparsemor.parametric.on_band.proof import with_proof
from sparsemor.parametric.on_band.result import BandResult
from sparsemor.parametric.on_band.search import BandSearch, typical_coefficients
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.result import described_search, with_worst
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.parametric.system import (
    ParametricSystem,
    family_like,
    has_terms_in_s,
    is_complex,
    terms_of,
)
from sparsemor.progress import Monitor
from sparsemor.reduction.options import Options
from sparsemor.solvers.manager import SolverManager
from sparsemor.terms.coefficients import Table

# Tuned: the bound of a model in discrete time ends at this fraction of the Nyquist frequency, where
# the Cayley transform is still finite.
_NYQUIST = 1 - 1e-6


def needs_band_search(family: ParametricSystem, options: Options) -> bool:
    """For a structure, one factorisation serves the whole band at one value."""
    is_shaped = family.terms and family.system.mechanical and options.has_finite_band
    return bool(is_shaped or has_terms_in_s(family) or is_complex(family) or family.system.dt)


def _domain(family: ParametricSystem, band: tuple[float, float] | None) -> Domain:
    (low, high), dt, has_signs = band or (0.0, np.inf), family.system.dt, is_complex(family)
    if dt is not None:
        high = min(high, _NYQUIST * np.pi / dt)
        low = -high if has_signs and band is None and not has_terms_in_s(family) else low
    if np.isinf(high) or (low < 0 and has_terms_in_s(family)):
        raise InputError(
            "A model with coefficients in s, or a complex one with parameters, needs a finite "
            "band. With coefficients in s, that starts at zero or above. Give band=(low, high), "
            "or --band LOW HIGH."
        )
    return Domain(dt, (low, high), has_signs)


def reduced_on_band(
    family: ParametricSystem, options: Options, manager: SolverManager, monitor: Monitor
) -> BandResult:
    monitor.enter("structure")
    domain, weights = _domain(family, options.band), options.weights
    for term in family.terms:
        if isinstance(term.coefficient, Table):
            warn_if_not_causal(term.coefficient)
    middle, terms = Coefficients(family, Ranges.of(family).middle, domain), terms_of(family)
    model = AffineModel.of(family.system, terms)
    typical = typical_coefficients(middle, in_real_parts(model, family))
    needs = Needs(signals=False, order=True)
    clean = (
        None
        if domain.is_complex
        else clean_model(family.system, needs, manager, terms, typical[: len(terms)])
    )
    model = in_real_parts(model if clean is None else clean.model, family).weighted(weights)
    if not all(any(X.any() for X in side.matrices) for side in (model.B, model.Ct)):
        raise InputError("B or C is zero, so the model has no response to reduce.")
    scaled = ScaledModel.of(model, typical)
    search = BandSearch(family, scaled, domain, options.target, manager)
    if monitor.checkpoint is not None:
        monitor.checkpoint.weigh(weights)
    loop = Loop.resumed(search, monitor, manager, {"algorithm": "greedy on a band"})
    resumed = search.columns
    monitor.enter("gramians")
    try:
        loop.run(search.converge())
    except (SingularMatrixError, np.linalg.LinAlgError):
        raise NumericalError(
            "The model is singular on the band. If it has a pole at zero, start the band above "
            "zero."
        ) from None
    manager.release()
    monitor.enter("projection")
    projection, proof = search.projection, None
    try:
        if family.parameters:
            raise NoProof("the search on a band has no proof for a range of parameters")
        proof = with_proof(projection, search.basis, scaled, middle, manager)
    except NoProof as failure:
        coercivity = replace(projection.coercivity, missing_property=str(failure))
        projection = replace(projection, coercivity=coercivity)
    sizes = len(search.history), resumed, search.columns, len(search.values)
    report = described_search(family, "greedy", projection, clean, *sizes)
    vectors = scaled.scales[:, None] * search.basis.galerkin.V.view()
    small = joined(projection.model, family).weighted(weights and weights.inverse)
    result = BandResult(
        family_like(family, small), report,
        lifted(family, clean, vectors, bool(scaled.is_multiplier.any()), None)[0],
        _projection=projection, _target=options.target, _weights=weights, _proof=proof,
    )  # fmt: skip
    worst = max(search.values, key=lambda value: value.excess).coefficients.values
    return with_worst(result, result._evaluated(worst)) if family.parameters else result
