"""The two bases for a model with many ports, behind one interface."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense, spectral_norm
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.moved_poles import MovedPoles, whole_change
from sparsemor.errors import MemoryLimitError, counted
from sparsemor.galerkin.loop import Step
from sparsemor.ports.all_modes import COLUMNS_PER_PORT, AllModes
from sparsemor.ports.dissipative import DissipativePencil, StaticParts
from sparsemor.ports.tangential_adi import CEA, TangentialAdi
from sparsemor.ports.unsymmetric import UnsymmetricProjection
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.statespace.modal import ModalForm
from sparsemor.statespace.model import Basis, Model


class PortBasis(Protocol):
    """The response is `constant`, plus that of `at_zero`, plus that of the `projection`."""

    #: Whether the system equals its transpose, up to a factor.
    is_symmetric: bool
    constant: Array
    at_zero: Model
    moved: MovedPoles | None

    @property
    def iteration(self) -> TangentialAdi | UnsymmetricProjection: ...

    def converge(self, level: Callable[[], float]) -> Iterator[Step]:
        """Works until the remainder is below the level, and yields as it goes."""

    def projection(self) -> ModalForm: ...

    def budget(self) -> Budget: ...

    def gain(self) -> Array:
        """The exact value at s = 0 of the part that is projected."""

    def lifted(self, states: Array) -> Array:
        """The unknowns for these modal states of the projection."""

    def direct_states(self) -> Array:
        """The unknowns that follow the inputs with no delay."""


class SymmetricBasis:
    """From tangential ADI or, if that is not demanded and would cost more, from all modes."""

    def __init__(
        self, pencil: DissipativePencil, manager: SolverManager, keeps_basis: bool, iterates: bool
    ) -> None:
        L, self._inputs, self._outputs = pencil.ports()
        self._static = static = StaticParts.of(pencil, L, manager)
        manager.release()
        self.iteration = TangentialAdi(pencil, static, manager, keeps_basis)
        self._source: TangentialAdi | AllModes = self.iteration
        if not iterates and L.shape[0] <= COLUMNS_PER_PORT * L.shape[1]:
            with suppress(la.LinAlgError, MemoryLimitError):
                self._source = AllModes(pencil, static, manager)
        self.is_symmetric, count = L.shape[1] == pencil.B.shape[1], len(static.residues)
        self.constant = self._outputs.T @ static.constant @ self._inputs
        B, C = static.residues @ self._inputs, (static.residues @ self._outputs).T
        self.at_zero = Model(
            np.eye(count), np.zeros((count, count)), B, C, None, Basis(static.null_vectors)
        )
        self.moved = _moved_to_zero(self.at_zero, static.leaks) if static.leaks.any() else None

    def converge(self, level: Callable[[], float]) -> Iterator[Step]:
        if self._source.error or self._source.rounding > level():
            self._source = adi = self.iteration
            yield from adi.converge(lambda: max(level() / CEA, adi.rounding / 10))

    def projection(self) -> ModalForm:
        rates, ports, self._modes = self._source.projection()
        return ModalForm(-rates, ports @ self._inputs, (ports @ self._outputs).T)

    def budget(self) -> Budget:
        error, rounding = max(self._source.error, 0.0), self._source.rounding
        return Budget({Term.REMAINDER: CEA * error, Term.SOLVE_ROUNDING: rounding})

    def gain(self) -> Array:
        return np.asarray(self._outputs.T @ self._static.gain @ self._inputs)

    def lifted(self, states: Array) -> Array:
        return self._source.lifted(self._modes @ states.real)

    def direct_states(self) -> Array:
        return dense(self._static.direct @ self._inputs)


def _moved_to_zero(at_zero: Model, leaks: Array) -> MovedPoles:
    """The floating parts respond as C B/s, and with the leaks as C B/s − C·leaks·B/s² + …"""
    size, distance = spectral_norm(at_zero.C @ leaks @ at_zero.B), spectral_norm(leaks)
    residue = spectral_norm(at_zero.C @ at_zero.B)

    def change(s: Array) -> Array:
        return whole_change(size / np.abs(s) ** 2, distance / np.abs(s), residue / np.abs(s))

    name = f"{counted(len(leaks), 'pole')} within rounding set to zero"
    return MovedPoles(name, change, np.zeros(2), distance)


class UnsymmetricBasis:
    is_symmetric = False
    moved: MovedPoles | None = None

    def __init__(self, pencil: DissipativePencil, manager: SolverManager) -> None:
        self._pencil, self._manager, (n, m), p = pencil, manager, pencil.B.shape, pencil.C.shape[0]
        self.iteration, self.constant = UnsymmetricProjection(pencil, manager), np.zeros((p, m))
        none = np.zeros((0, 0))
        self.at_zero = Model(
            none, none, np.zeros((0, m)), np.zeros((p, 0)), None, Basis(np.zeros((n, 0)))
        )

    def converge(self, level: Callable[[], float]) -> Iterator[Step]:
        return self.iteration.converge(level)

    def projection(self) -> ModalForm:
        return self.iteration.model

    def budget(self) -> Budget:
        return Budget(
            {
                Term.REMAINDER: self.iteration.error,
                Term.PROJECTION_ROUNDING: self.iteration.rounding,
            }
        )

    def gain(self) -> Array:
        factor = self._manager.prepare(MatrixFamily([self._pencil.K])).factor()
        return np.asarray(self._pencil.C @ factor.solve(dense(self._pencil.B)))

    def lifted(self, states: Array) -> Array:
        return self.iteration.lifted(states)

    def direct_states(self) -> Array:
        return np.zeros(self._pencil.B.shape)
