"""The small stage: each method turns a surrogate into models of every order."""

from sparsemor.reduction.methods.balanced import balanced_truncation
from sparsemor.reduction.methods.base import Method
from sparsemor.reduction.methods.cross import cross_gramian_reduction
from sparsemor.reduction.methods.hankel import hankel_approximation

METHODS = {
    "bt": Method(balanced_truncation),
    "cross": Method(cross_gramian_reduction, paired=True),
    "hankel": Method(hankel_approximation),
    "many-terminal": Method(balanced_truncation, one_sided=True),
}
