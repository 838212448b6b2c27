"""Passive models: balanced truncation, and the least loss that makes it pass the exact test.

The system is passive and the truncation within e of it, so no eigenvalue of its (G + Gᴴ)/2 is below
−e. Adding ν I with ν ≤ e repairs that, and at most doubles the error. Mostly none is needed.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, spectral_norm
from sparsemor.analysis.passivity import judged
from sparsemor.analysis.positive_real import negative_bands, to_half_plane
from sparsemor.errors import InputError
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.steady_state import residualised, valid_model
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.second_order_model import Vibration
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel

_ROUNDING = 1e-13  # of the largest value; a smaller violation cannot be told from none (tuned)
# Tuned: the most times that the added loss is raised, and the factor on each shortfall.
_REPAIRS, _MARGIN = 12, 1.05
_SLOWER = 0.1  # than the slowest pole, is the corner of a loss that spares s = 0 (tuned)


class NotPassive(InputError):
    """No other algorithm would find otherwise."""


def passive_reduction(surrogate: Surrogate, options: Options) -> Approximations:
    models = _PassiveModels(surrogate, options.match_dc)
    if options.band is None or surrogate.found(Vibration) is None:  # else it knows the band alone
        models.require_passive()
    return Approximations(np.zeros(surrogate.valid_order + 1), models, guaranteed=False)


class _PassiveModels:
    def __init__(self, surrogate: Surrogate, match_dc: bool) -> None:
        self._surrogate, self._match_dc, self._discrete = (
            surrogate,
            match_dc,
            surrogate.domain.discrete,
        )
        self._found: dict[int, list[Model]] = {}
        self._kept = kept = StandardModel.of(surrogate.unstable)
        self._fixed = replace(StandardModel.of(surrogate.model.leading(0)), D=surrogate.direct[0])
        # A damped rigid-body mode has a stable pole.
        if len(surrogate.unstable_poles) < len(kept.A):
            slow = 1e-3 * np.abs(la.eigvals(kept.A)).max()
            stable, self._kept = kept.split(-slow)
            self._fixed = replace(stable, D=self._fixed.D)
        self._rounding = _ROUNDING * max(surrogate.largest, spectral_norm(self._fixed.D))

    def _whole(self, model: Model) -> tuple[Array, Array, Array, Array]:
        part = StandardModel.of(model)
        whole = self._fixed.minus(replace(part, C=-part.C, D=-part.D))
        return whole.A, whole.B, whole.C, whole.D

    def require_passive(self) -> None:
        surrogate, kept = self._surrogate, self._kept
        model = valid_model(surrogate, 0)
        level = 2 * (surrogate.error + surrogate.tails[model.order])
        rates = np.abs(surrogate.domain.to_half_plane(model.poles()))
        parts = self._whole(model), (kept.A, kept.B, kept.C), list(surrogate.direct[1:])
        if not (
            found := judged(*parts, surrogate.domain.dt, rates.min() if rates.size else 1.0, level)
        ):
            raise NotPassive(
                f"The system is not passive: {found.reason}, at ω = {found.frequencies[0]:.6g}. "
                "Check the signs of B and C, and that each output is the partner of its input, as "
                "a port's voltage is of its current. Other methods take any system."
            )

    def __call__(self, order: int) -> list[Model]:
        if order not in self._found:
            self._found[order] = self._at_rest(order) if self._match_dc else self._repaired(order)
        return self._found[order]

    def _shortfall(self, model: Model) -> float:
        if not (self._surrogate.domain.margin(model.poles()) > 0).all():
            return np.inf
        A, B, C, D = self._whole(model)
        if self._discrete:
            kept = self._kept
            A, B, C, D = to_half_plane(A, B, C, to_half_plane(kept.A, kept.B, kept.C, D)[3])
        return -float(negative_bands(A, B, C, D, self._rounding).values.min(initial=0))

    def _repaired(self, order: int) -> list[Model]:
        model, loss = self._surrogate.model.leading(order, projection="sr"), 0.0
        for _ in range(_REPAIRS):
            candidate = replace(model, D=loss * np.eye(len(model.C)))
            if not (shortfall := self._shortfall(candidate)):
                return [replace(candidate, report=model.report | {"added_loss": loss})]
            if not np.isfinite(loss := _MARGIN * (loss + shortfall)):
                break
        return []

    def _at_rest(self, order: int) -> list[Model]:
        """The loss ν s/(s + a) I leaves G(0) alone, and takes a state for each input."""
        surrogate, m = self._surrogate, len(self._fixed.D)
        for model in residualised(valid_model(surrogate, order), order, surrogate):
            if not self._shortfall(model):
                return [model]
        for model in (
            residualised(valid_model(surrogate, order), order - m, surrogate) if order > m else ()
        ):
            corner, identity = (
                _SLOWER * np.abs(surrogate.domain.to_half_plane(model.poles())).min(),
                np.eye(m),
            )
            loss = _MARGIN * self._shortfall(model)
            for _ in range(_REPAIRS * bool(np.isfinite(loss))):
                root = np.sqrt(loss * corner) * identity
                lossy = StandardModel(-corner * identity, root, root, -loss * identity)
                both = StandardModel.of(model).minus(lossy.back_in_its_time(self._discrete))
                candidate = Model(
                    np.eye(order), both.A, both.B, both.C, D=both.D, report={"added_loss": loss}
                )
                if not self._shortfall(candidate):
                    return [candidate]
                loss *= 1.5
        return []
