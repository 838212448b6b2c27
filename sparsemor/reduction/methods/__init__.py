"""The small stage: each method turns a surrogate into models of every order."""

from sparsemor.reduction.methods.balanced import balanced_truncation
from sparsemor.reduction.methods.band_fit import band_fit
from sparsemor.reduction.methods.band_limited import band_limited_truncation
from sparsemor.reduction.methods.base import Method
from sparsemor.reduction.methods.bounded_real import bounded_real_truncation
from sparsemor.reduction.methods.congruence import passive_projection, second_order_projection
from sparsemor.reduction.methods.cross import cross_gramian_reduction
from sparsemor.reduction.methods.hankel import hankel_approximation
from sparsemor.reduction.methods.irka import h2_optimal
from sparsemor.reduction.methods.modal import modal_truncation
from sparsemor.reduction.methods.passive import passive_reduction
from sparsemor.reduction.methods.second_order import second_order_reduction
from sparsemor.reduction.methods.stochastic import stochastic_truncation

METHODS = {
    "bt": Method(
        balanced_truncation,
        on_band=band_limited_truncation,
        of_interpolant=band_fit,
        matches_dc=True,
    ),
    "cross": Method(cross_gramian_reduction, paired=True, square=True),
    "hankel": Method(hankel_approximation),
    "many-terminal": Method(
        balanced_truncation, one_sided=True, on_band=band_limited_truncation, matches_dc=True
    ),
    "second-order": Method(
        second_order_reduction, structural=True, of_interpolant=second_order_projection
    ),
    "modal": Method(modal_truncation, structural=True, takes_undamped=True),
    # Its attempt makes the superelement itself, with no surrogate in between.
    "craig-bampton": Method(second_order_reduction, structural=True),
    "passive": Method(
        passive_reduction, of_interpolant=passive_projection, matches_dc=True, square=True
    ),
    "irka": Method(h2_optimal),
    "bounded-real": Method(bounded_real_truncation),
    "stochastic": Method(stochastic_truncation),
}
