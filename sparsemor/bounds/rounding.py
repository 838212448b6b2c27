"""The rounding term of the bound: what the last digit of a model's own entries is worth."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.linalg.resolvent import responses
from sparsemor.statespace.model import Model

# Derived: once for storing an entry, once for solving with it, and twice that for a peak between
# points.
_ROUNDINGS = 4
_WORK = 2e8  # cubed states times points (tuned)


def model_rounding(model: Model, poles: Array, domain: Domain) -> float:
    """The largest first-order effect, at s = 0 and beside the poles; the sharpest come first."""
    if not model.order:
        return 0.0
    poles = domain.to_half_plane(poles)
    poles = poles if domain.is_complex else poles[poles.imag >= 0]
    peaks = np.where(np.abs(poles.imag) > -poles.real, poles.imag, np.abs(poles))
    peaks = peaks[np.argsort(-poles.real)][: max(4, int(_WORK / model.order**3))]
    peaks = np.append(peaks, 0.0)
    if domain.band is not None:
        peaks = peaks.clip(*domain.limits)
    points = domain.from_half_plane(1j * np.unique(peaks))
    B, C = _square(model.B.T).T, _square(model.C)
    return _ROUNDINGS * float(responses(model.E, model.A, B, C, points, False).rounding.max())


def _square(C: Array) -> Array:
    """As few rows as give every output its norm."""
    if len(C) <= C.shape[1]:
        return C
    gram = C.conj().T @ C
    norms = np.sqrt(gram.diagonal().real) + 1e-300
    values, vectors = la.eigh(gram / norms / norms[:, None])
    return np.asarray(np.sqrt(values.clip(0))[:, None] * vectors.conj().T * norms)
