"""The affine terms of matrices that are known at a few parameter values."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Matrix, Sparse, entry_rows, row_maxima
from sparsemor._util.scalars import positive_number
from sparsemor.errors import InputError, warn

_INDEPENDENT = 1e-8  # derived: values closer to a hyperplane would cost half the digits of a term
# Tuned on assembled matrices: an entry below this fraction of the entries that it is the difference
# of is their rounding error.
_ROUNDING = 16 * EPS


class NotAffine(InputError):
    """A sample misses the law of the others."""


def affine_fit(
    values: Array, samples: list[dict[str, Matrix]], tolerance: float | None
) -> list[dict[str, Sparse]]:
    """The constant matrices, and then the terms of each coefficient. `values` has a row per sample.

    With a tolerance, the samples that are not needed test the terms.
    """
    count = values.shape[1]
    widths = np.ptp(values, axis=0)
    steps = (values - values[0]) / np.where(widths > 0, widths, 1.0)
    triangle, order = la.qr(steps.T, mode="r", pivoting=True)
    if len(values) <= count or not abs(triangle[count - 1, count - 1]) > _INDEPENDENT:
        raise InputError(
            f"These samples do not fix the terms: that takes {count + 1} or more, in which each "
            "parameter or coefficient varies independently of the others."
        )
    if len(values) == count + 1 and tolerance is not None:
        warn("No further sample tests whether the matrices are affine. Give one more.")
    used = [0, *order[:count].tolist()]
    slopes = la.inv(steps[used[1:]]) / widths[:, None]
    slopes = np.column_stack([-slopes.sum(axis=1), slopes])
    # Row j holds the weights of the used samples in the matrix at zero (j = 0), or in term j.
    weights = np.vstack([np.eye(1, count + 1) - values[0] @ slopes, slopes])
    fit: list[dict[str, Sparse]] = [{} for _ in weights]
    for name in samples[0]:
        matrices = [sp.csr_array(sample[name]) for sample in samples]
        for j, row in enumerate(weights):
            term = _combined(float(j == 0), row, [matrices[k] for k in used])
            if term.nnz or j == 0:
                fit[j][name] = term
        for k in sorted(set(range(len(values))) - set(used)) if tolerance is not None else ():
            mixture, level = (
                np.append(1.0, values[k]) @ weights,
                positive_number("tolerance", tolerance),
            )
            _require_affine(name, k, matrices[k], mixture, [matrices[j] for j in used], level)
    return fit


def _combined(total: float, weights: Array, matrices: list[Sparse]) -> Sparse:
    """Σ weight·matrix for weights that add up to `total`. Entries that never change stay exact."""
    result, sizes = total * matrices[0], 0 * matrices[0]
    for weight, matrix in zip(weights[1:], matrices[1:], strict=True):
        change = matrix - matrices[0]
        result = result + weight * change
        sizes = sizes + abs(weight) * (abs(matrix) + abs(matrices[0])).multiply(change != 0)
    result = sp.csr_array(result.multiply(abs(result) - _ROUNDING * sizes > 0))
    result.eliminate_zeros()
    return result


def _require_affine(
    name: str, number: int, given: Sparse, mixture: Array, used: list[Sparse], tolerance: float
) -> None:
    misfit = sp.csr_array(abs(given - _combined(1.0, mixture, used)))
    sizes = sum(abs(w) * row_maxima(X) for w, X in zip(mixture, used, strict=True))
    fractions = misfit.data / (sizes + row_maxima(given))[rows := entry_rows(misfit)]
    if fractions.max(initial=0) > tolerance:
        raise NotAffine(
            f"{name} is not affine in the parameters or coefficients: in sample {number + 1}, row "
            f"{rows[fractions.argmax()] + 1} misses the law of the others by {fractions.max():.1e} "
            "of its size. Give coefficients in which it is, such as ['t', '1/t'], or more samples. "
            "If the exports have few digits, raise tolerance."
        )
