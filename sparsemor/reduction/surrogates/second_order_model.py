"""A projected second-order model as the models that the small stage works with."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.bounds.reference import Reference
from sparsemor.second_order.modal_model import FirstOrder, Projected
from sparsemor.statespace.model import Basis, Model


@dataclass(frozen=True)
class Vibration:
    """The first `undamped` modes are kept exactly. `errors` is each mode's relative residual."""

    modal: Projected
    undamped: int
    errors: Array
    #: Whether the model has no damping at all.
    is_lossless: bool

    def models(self, modal: Projected) -> tuple[Model, Model]:
        """The part that is kept, and the rest, for this model or a projection of it."""
        kept, rest = modal.split(self.undamped)
        size, count, m = len(modal.mass), len(kept.A), modal.B.shape[1]
        states = np.hstack([kept.states, rest.states])
        # The left basis takes the form q′ = v, M v′ = −K q − D v to these two, at any one point.
        rate = float(np.exp(np.mean(np.log(modal.frequencies)))) if size > modal.rigid else 1.0
        own = la.block_diag(*(rate * part.E - part.A for part in (kept, rest)))
        plain = np.block([
            [rate * np.eye(size), -np.eye(size)],
            [np.diag(modal.stiffness), rate * np.diag(modal.mass) + modal.damping],
        ])  # fmt: skip
        tests = np.linalg.solve((plain @ states).T, own.T) if size else states
        shapes = np.pad(la.block_diag(modal.shapes, modal.shapes), [(0, m), (0, 0)])

        def model(part: FirstOrder, columns: slice) -> Model:
            bases = (Basis(shapes @ X[:, columns]) for X in (tests, states))
            return Model(part.E, part.A, part.B, part.C, *bases)  # type: ignore[arg-type]

        return model(kept, slice(count)), model(rest, slice(count, None))

    def reference(self, rest: Model, domain: Domain) -> Reference:
        """From the modal form where it has nothing to subtract, which is quick and accurate."""
        modal = self.modal
        if modal.rigid or self.undamped or not modal.is_loosely_coupled:
            return Reference.of(rest, domain)
        return Reference(modal.responses, modal.poles, domain, modal.B.size)
