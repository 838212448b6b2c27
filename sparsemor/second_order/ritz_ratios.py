"""The modal damping ratio of each Ritz vector of a Lanczos basis."""

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.modal_damping import ModalLaw, is_moving, lowest_modes
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import InputError
from sparsemor.galerkin.basis import padded
from sparsemor.second_order.modal_model import Projected
from sparsemor.second_order.recognition import SymmetricModel
from sparsemor.second_order.stiffness import Stiffness
from sparsemor.solvers.runtime.products import sparse_product

_WIDTH = 16  # tuned: the basis vectors whose products are held at a time
# Tuned on steps in the ratio: the multiples of a Ritz frequency at which the law is compared.
_FACTORS = np.exp(np.outer([-1, 1], np.geomspace(3e-3, 2, 12))).ravel()
_EQUAL = 1e-7  # tuned: frequencies that are this close belong to one eigenvalue


class RitzRatios:
    """The damping ratios of Ritz vectors, from one number or from a `ModalLaw`.

    A list of ratios needs the mode numbers. The basis lacks the modes that no input or output
    touches, so the listed modes come from an eigenvalue problem of their own.
    """

    def __init__(self, mechanical: SymmetricModel, stiffness: Stiffness, Z: TallMatrix) -> None:
        self._law, self._listed = mechanical.ratio, np.zeros(0)
        self.use(Z)
        if not isinstance(law := self._law, ModalLaw):
            return
        if law.listed:
            rows = is_moving(mechanical.M, mechanical.K, np.abs(mechanical.B).sum(axis=1))
            count = min(law.listed + 1, int(rows.sum()) - 2)
            self._listed = np.sqrt(lowest_modes(mechanical.M, stiffness.solve, count, rows)[0])
            is_split = np.diff(law.at(self._listed, np.arange(count))) != 0
            if (is_split := is_split & (np.diff(self._listed) < _EQUAL * self._listed[1:])).any():
                raise InputError(
                    f"Modes {is_split.argmax() + 1} and {is_split.argmax() + 2} have the same "
                    "frequency, so they need the same damping ratio."
                )

    def use(self, Z: TallMatrix) -> None:
        self._Z, self._loss = Z, np.zeros((0, 0))

    def _given(self, frequencies: Array) -> Array:
        assert isinstance(self._law, ModalLaw)
        between = (self._listed[:-1] + self._listed[1:]) / 2
        return self._law.at(frequencies, np.searchsorted(between, frequencies))

    def doubts(self, frequencies: Array, errors: Array) -> Array:
        """How far the given ratios of the modes in each Ritz vector may be from its own.

        With the relative residual e, at most e²/d² of it lies at the relative distance d. The
        projection is accurate for a constant ratio, and for one that is proportional to ω.
        """
        others = self._given(np.outer(frequencies, _FACTORS).ravel()).reshape(-1, len(_FACTORS))
        own, shares = self._given(frequencies)[:, None], (errors[:, None] / (_FACTORS**-2 - 1)) ** 2
        changes = np.minimum(np.abs(others - own), np.abs(others / _FACTORS - own))
        return np.asarray((changes * shares.clip(0, 1)).max(axis=1))

    def of(self, model: Projected) -> Array:
        """The damping ratio of each elastic mode of this projection."""
        own = model.frequencies
        if not isinstance(law := self._law, ModalLaw):
            return np.full(len(own), law or 0.0)
        return np.asarray(self._given(own) + self.by_strain(model))

    def by_strain(self, model: Projected) -> Array:
        """The part of each ratio that the loss factors give, by modal strain energy."""
        if not (isinstance(law := self._law, ModalLaw) and law.loss.nnz):
            return 0 * model.frequencies
        done, size = len(self._loss), self._Z.columns
        if done < size:
            blocks = self._Z.blocks(done, _WIDTH)
            new = np.hstack([self._Z.inner(sparse_product(law.loss, X)) for _, X in blocks])
            self._loss = np.hstack([np.vstack([self._loss, new[:done].T]), new])
        shapes = padded(model.shapes[:, model.rigid :], size)
        return np.asarray(np.einsum("ij,ij->j", shapes, self._loss @ shapes).clip(0) / 2)
