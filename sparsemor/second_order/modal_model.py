"""A small second-order model in its undamped modes, and its first-order forms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, real_times

_NEGLIGIBLE = 1e-11  # tuned: a coupling of two modes, relative to their own damping
# Tuned: from so many points on, an eigendecomposition costs less than a dense solve at each. Its
# refined solutions must have the backward error of such a solve.
_MANY_POINTS, _CONVERGED = 100, 4 * EPS
_BATCH = 2**21  # entries that are held at a time (tuned)
# Derived: the rounding of K leaves about √ε of a coupling between a rigid-body and an elastic mode.
_TIED = 1e-7
_LEAST_MASS = 1e-13  # keeps the fastest pole within this many times the slowest (tuned)


@dataclass(frozen=True)
class FirstOrder:
    """E x′ = A x + B u, y = C x, with (q, q′) = states·x."""

    E: Array
    A: Array
    B: Array
    C: Array
    states: Array


@dataclass(frozen=True)
class Projected:
    """diag(mass) q″ + damping q′ + diag(stiffness) q = B u, y = Cp q + Cv q′.

    The first `rigid` modes are rigid-body ones, with unit mass. The others have unit stiffness, and
    come by rising frequency. `shapes` holds them in the coordinates of the basis.
    """

    mass: Array
    damping: Array
    B: Array
    Cp: Array
    Cv: Array
    rigid: int
    shapes: Array
    #: α and β of the part of the damping that couples no modes.
    rayleigh: tuple[float, float] = (0.0, 0.0)
    #: How far rounding may have moved each elastic mass.
    mass_errors: Array | float = 0.0
    #: What was added to each elastic mass, to keep its pole within the range of double precision.
    added_mass: Array | float = 0.0

    @classmethod
    def of(
        cls, M: Array, D: Array, B: Array, Cp: Array, Cv: Array, rigid: int, shapes: Array
    ) -> "Projected":
        """From the matrices on rigid-body modes, and on elastic ones that are orthonormal in K."""
        masses, modes = la.eigh(M[rigid:, rigid:])
        errors = 4 * np.abs((modes * (M[rigid:, rigid:] @ modes)).sum(axis=0) - masses)
        errors += 16 * EPS * (np.sqrt(np.abs(M.diagonal()[rigid:])) @ np.abs(modes)) ** 2
        T = la.block_diag(np.eye(rigid), modes[:, ::-1])
        D, masses = T.T @ D @ T, masses[::-1]
        # A dashpot can give a mode any damping, so no more than the slowest period counts here.
        period = np.sqrt(masses.max(initial=0))
        least = _LEAST_MASS * period * np.clip(D.diagonal()[rigid:], 1e-3 * period, period)
        return cls(
            np.append(np.ones(rigid), np.maximum(masses, least)),
            (D + D.T) / 2,
            T.T @ B,
            Cp @ T,
            Cv @ T,
            rigid,
            shapes @ T,
            mass_errors=errors[::-1],
            added_mass=np.maximum(least - masses, 0),
        )

    def on(self, V: Array) -> "Projected":
        """The Galerkin projection on the rigid-body modes and on these orthonormal elastic ones."""
        T = la.block_diag(np.eye(self.rigid), V)
        M, D = T.T * self.mass @ T, T.T @ self.damping @ T
        small = self.of(M, D, T.T @ self.B, self.Cp @ T, self.Cv @ T, self.rigid, self.shapes @ T)
        return replace(small, rayleigh=self.rayleigh)

    @property
    def stiffness(self) -> Array:
        return 1.0 * (np.arange(len(self.mass)) >= self.rigid)

    @property
    def frequencies(self) -> Array:
        """The frequencies of the undamped elastic modes."""
        return np.asarray(self.mass[self.rigid :] ** -0.5)

    @cached_property
    def _coupling(self) -> tuple[Array, Array, Array]:
        """The damping as diag(own) + U diag(signs) Uᵀ, with as few columns as that takes."""
        own = self.damping.diagonal()
        sizes = np.sqrt(np.abs(own) + 1e-12 * np.abs(own).max(initial=0)) + 1e-150
        scaled = self.damping / sizes / sizes[:, None]
        if np.abs(scaled - np.diag(scaled.diagonal())).max(initial=0) < _NEGLIGIBLE:
            return own, scaled[:, :0], np.zeros(0)
        own = self.rayleigh[0] * self.mass + self.rayleigh[1] * self.stiffness
        values, vectors = la.eigh(scaled - np.diag(own / sizes**2))
        keep = np.abs(values) > 100 * _NEGLIGIBLE
        return (
            own,
            sizes[:, None] * vectors[:, keep] * np.sqrt(np.abs(values[keep])),
            np.sign(values[keep]),
        )

    def states(self, points: Array, load: Array) -> Array:
        """(s²M + sD + K)⁻¹ load at each point."""
        own, U, _ = self._coupling
        if not U.size:
            s = points[:, None]
            return np.asarray(load / (self.stiffness + s * own + s**2 * self.mass)[:, :, None])
        if not (self.is_loosely_coupled or self.rigid) and len(points) > _MANY_POINTS:
            parts = np.array_split(points, 1 + len(points) * 8 * load.size // _BATCH)
            return np.concatenate([self._by_complex_modes(part, load) for part in parts])
        solve = self._by_woodbury if self.is_loosely_coupled else self._by_elimination
        parts = np.array_split(points, 1 + len(points) * 3 * U.size // _BATCH)
        return np.concatenate([solve(part[:, None, None], load) for part in parts if part.size])

    @property
    def is_loosely_coupled(self) -> bool:
        """Whether `states` is much quicker than a dense solve."""
        return 3 * self._coupling[1].shape[1] < len(self.mass)

    @cached_property
    def _complex_modes(self) -> tuple[Array, Array, Array]:
        """λ, X and Y with (s²M + sD + I)⁻¹ = X (I + s diag λ)⁻¹ Y."""
        roots, size = np.diag(np.sqrt(self.mass)), len(self.mass)
        times, X = np.linalg.eig(np.block([[self.damping, roots], [-roots, 0 * roots]]))
        return times, X[:size], np.linalg.inv(X)[:, :size]

    def _by_complex_modes(self, points: Array, load: Array) -> Array:
        """Refined with the matrices themselves; a point where that fails gets a dense solve."""
        (times, X, Y), s = self._complex_modes, np.repeat(points, load.shape[1])
        loads, undamped = np.tile(load, len(points)), 1 + s**2 * self.mass[:, None]
        x, residual = np.zeros(loads.shape, complex), loads
        for _ in range(2):
            x += X @ (Y @ residual / (1 + s * times[:, None]))
            residual = loads - undamped * x - s * real_times(self.damping, x)
        terms = (1 + np.abs(s) ** 2 * self.mass[:, None]) * np.abs(x)
        terms += np.abs(s) * (np.abs(self.damping) @ np.abs(x))
        is_off = ~(la.norm(residual, axis=0) <= _CONVERGED * la.norm(terms, axis=0))
        states = x.reshape(len(x), len(points), -1).swapaxes(0, 1)
        for k in np.flatnonzero(is_off.reshape(len(points), -1).any(axis=1)):
            states[k] = self._by_elimination(points[k].reshape(1, 1, 1), load)[0]
        return states

    def _by_elimination(self, s: Array, load: Array) -> Array:
        matrices = s * self.damping
        own = np.arange(len(self.mass))
        matrices[:, own, own] += self.stiffness + s[:, 0] ** 2 * self.mass
        return np.linalg.solve(matrices, load[None])

    def _by_woodbury(self, s: Array, load: Array) -> Array:
        """Close the loop of the dashpots, and refine with the damping as it is."""
        own, U, signs = self._coupling
        undamped = self.stiffness[:, None] + s**2 * self.mass[:, None]
        # An undamped mode has a pole on the axis, which only the closed loop moves off it.
        diagonal = (
            undamped
            + s * own[:, None]
            + 1e-9j * (own == 0)[:, None] * np.abs(s) ** 2 * self.mass[:, None]
        )
        core = np.linalg.inv(np.diag(signs) + s * real_times(U.T, U / diagonal))
        x, residual = np.zeros((len(s), *load.shape), complex), load[None]
        for _ in range(2 if own.all() else 3):
            y = residual / diagonal
            x += y - real_times(U, s * (core @ real_times(U.T, y))) / diagonal
            residual = load - undamped * x - s * real_times(self.damping, x)
        return x

    def responses(self, points: Array) -> Array:
        states = self.states(points, self.B)
        return np.asarray(self.Cp @ states + points[:, None, None] * (self.Cv @ states))

    def _tied_modes(self) -> tuple[Array, int]:
        """A rotation that puts last the rigid-body modes that a dashpot ties to elastic ones."""
        size, rho, D = len(self.mass), self.rigid, self.damping
        turn = np.eye(size)
        if not 0 < rho < size:
            return turn, 0
        strength = np.sqrt(np.abs(D.diagonal()[rho:]) * np.abs(D[:rho, :rho]).max()) + 1e-300
        U, values, _ = la.svd(D[:rho, rho:] / strength)
        ties = int((values > _TIED).sum())
        turn[:rho, :rho] = np.hstack([U[:, ties:], U[:, :ties]])
        return turn, ties

    def untied_damping(self) -> Array:
        """The couplings of rigid-body and elastic modes that are too weak for `split` to keep."""
        (turn, ties), rho = self._tied_modes(), self.rigid
        free, coupling = turn[:rho, : rho - ties], np.zeros(self.damping.shape)
        coupling[:rho, rho:] = free @ (free.T @ self.damping[:rho, rho:])
        return np.asarray(coupling + coupling.T)

    def terminal_states(self, points: Array) -> tuple[Array, Array]:
        """The displacements for each input, and the dual ones for each output, at these points."""
        m, p = self.B.shape[1], len(self.Cp)
        x = self.states(points, np.hstack([self.B, self.Cp.T, self.Cv.T]))
        return x[..., :m], x[..., m : m + p] + points[:, None, None] * x[..., m + p :]

    def split(self, undamped: int = 0) -> tuple[FirstOrder, FirstOrder]:
        """The part that is kept exactly, and the rest, which has A = −I.

        Kept are the rigid-body modes, and so many `undamped` modes. The rest is in terms of q, √M
        q′ and the velocities of the rigid-body modes that a dashpot ties to it. Its E is then well
        scaled for the slow poles, and has a semidefinite symmetric part.
        """
        size, rho, D = len(self.mass), self.rigid, self.damping
        turn, ties = self._tied_modes()
        D, B, free = turn.T @ D @ turn, turn.T @ self.B, rho - ties
        exact, r, e = (
            np.r_[:free, rho : rho + undamped],
            slice(free, rho),
            slice(rho + undamped, size),
        )
        roots = np.sqrt(self.mass[e])
        k, count = len(roots), len(exact)
        top = (
            la.solve(D[r, r], np.hstack([D[r, e], np.eye(ties), np.zeros((ties, k)), B[r]]))
            if ties
            else np.zeros((0, 2 * k + B.shape[1]))
        )
        first = np.hstack([D[e, e], np.zeros((k, ties)), np.diag(roots), B[e]]) - D[e, r] @ top
        last = np.hstack([-np.diag(roots), np.zeros((k, ties + k + B.shape[1]))])
        E, inputs = np.hsplit(np.vstack([first, top, last]), [2 * k + ties])
        q, v = np.zeros((2, size, len(E)))
        q[e, :k], q[r], v[r, k : k + ties], v[e, k + ties :] = (
            np.eye(k),
            -E[k : k + ties],
            np.eye(ties),
            np.diag(1 / roots),
        )
        rest = self._form(E, -np.eye(len(E)), inputs, turn @ q, turn @ v)
        # Each kept mode has the states q and q′; each tied motion adds its integrator.
        A = np.zeros((2 * count + ties,) * 2)
        A[:count, count : 2 * count] = np.eye(count)
        A[count : 2 * count, :count] = -np.diag((self.stiffness / self.mass)[exact])
        A[count : count + free, count : count + free] = -D[:free, :free]
        inputs = np.vstack([0 * B[exact], B[exact] / self.mass[exact, None], inputs[k : k + ties]])
        q, v = np.zeros((2, size, len(A)))
        q[exact, :count], v[exact, count : 2 * count], q[r, 2 * count :] = (
            np.eye(count),
            np.eye(count),
            np.eye(ties),
        )
        return self._form(np.eye(len(A)), A, inputs, turn @ q, turn @ v), rest

    def _form(self, E: Array, A: Array, B: Array, q: Array, v: Array) -> FirstOrder:
        return FirstOrder(E, A, B, self.Cp @ q + self.Cv @ v, np.vstack([q, v]))

    @cached_property
    def poles(self) -> Array:
        """All but those that the rigid-body modes have at the origin."""
        own, coupled, _ = self._coupling
        if coupled.size:
            kept, rest = self.split()
            poles = np.append(-1 / la.eigvals(rest.E), kept.A.diagonal())
        else:
            larger = -(own + np.sqrt(own**2 - 4 * self.mass * self.stiffness + 0j)) / 2
            poles = np.append(larger / self.mass, self.stiffness / (larger + 1e-300))
        return np.asarray(poles[poles != 0])
