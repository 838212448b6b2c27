"""An estimate of how many resonances show in a response, from the poles near a few frequencies."""

from contextlib import suppress

import numpy as np

from sparsemor._util.arrays import Array, Matrix
from sparsemor._util.domain import Domain
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.preprocess.scaling import typical_rate
from sparsemor.spectrum.resonances import mixture, nearby_resonances

# Tuned on lines, panels and rotors: the frequencies over a typical rate of the pencil, and the
# width of the interval that each stands for, over the frequency itself.
_PLACES, _WIDTHS = (1.0, 0.25, 0.06), (1.0, 1.5, 1.5)
_STEPS = 40  # tuned on the same: about half as many poles converge
_CONVERGED = 0.02  # tuned: the error of a Ritz value that counts, over its distance from the point
# Tuned on damped rods: resonances that are wider than so many spacings share their states.
_OVERLAP = 1.0


def count_resonances(
    pencil: Pencil, B: Array, C: Matrix, domain: Domain, rtol: float, tol: float
) -> int:
    """About how many separate peaks are above `tol`, and above `rtol` times the highest of them."""
    pair = pencil.sparse_pair()
    if pair is None:
        return 0
    top = typical_rate(*pair) if domain.dt is None else np.pi / 2 / domain.dt
    found = []
    for place, width in zip(_PLACES, _WIDTHS, strict=True):
        point = complex(domain.points(np.array(place * top)))
        with suppress(SingularMatrixError):
            near = nearby_resonances(pencil, pencil.factor(-point), point, mixture(B), C, _STEPS)
            distances, margins = np.abs(near.poles - point), np.abs(domain.margin(near.poles))
            if (is_known := near.errors < _CONVERGED * distances).sum() < 2:
                continue
            span = 2 * distances[is_known].max()
            is_separate = is_known & (margins < _OVERLAP * span / is_known.sum())
            heights = (near.residues / (margins + near.errors + 1e-300))[is_separate]
            found.append((heights, width * place * top * (domain.dt or 1.0) / span))
    level = max([tol, *(rtol * heights.max(initial=0) for heights, _ in found)])
    return int(sum(weight * np.count_nonzero(heights > level) for heights, weight in found))
