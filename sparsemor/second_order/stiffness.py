"""Solves with K on the elastic motions that the constraints allow, to full accuracy."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse, random_block
from sparsemor.errors import GIVE_A_BAND, NumericalError, SingularMatrixError, ToleranceError
from sparsemor.linalg import compensated, near_zero
from sparsemor.linalg.compensated import SplitProduct
from sparsemor.second_order.recognition import SymmetricModel
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import sparse_product

# Tuned: beside rigid-body modes, the first elastic one must be this many times its own uncertainty.
_CLEAR = 100.0
# Tuned: the shift under which rigid-body modes are sought, over the fastest squared frequency.
_LIFT = 1e-12
_ACCURATE, _HOPELESS = 1e-10, 0.1  # tuned: relative errors of a solve in the energy norm
# Tuned on `benchmarks.relative`: with fewer entries in K, a further solve costs next to nothing.
_SMALL, _ACCURATE_IF_SMALL = 5000, 1e-12
NOT_SEMIDEFINITE = (
    "The stiffness matrix is not semidefinite, as after a preload or an export with few digits. "
    "Leave the method to the default, with a larger tolerance or a band that starts above zero."
)


class TooFine(ToleranceError):
    """Double precision cannot hold this stiffness matrix."""

    def __init__(self, accuracy: float) -> None:
        super().__init__(
            "The model is too fine for double precision: the last digits of K change its lowest "
            f"frequency by about {min(accuracy, 1):.0%}, and that is the accuracy that can be had. "
            "Use fewer or stiffer elements."
        )


class LargeNullSpace(NumericalError):
    """K has more rigid-body modes than a reduced model could keep."""


class Stiffness:
    """`rigid` holds the rigid-body modes, orthonormal in M.

    `cancellation` is eps·|x|ᵀ|K||x| / xᵀK x for the slowest elastic motion, and `accuracy` that
    of `solve`. K is `definite` on the elastic motions if a Cholesky factorisation has shown it.
    """

    def __init__(self, mechanical: SymmetricModel, manager: SolverManager) -> None:
        self._manager, self._M, self._G, K = manager, mechanical.M, mechanical.G, mechanical.K
        self._plain, self._product, self._skew = K, K, mechanical.skew[0]
        if self._G.shape[0]:  # this changes no allowed motion, and makes K definite beyond them
            G = sp.diags_array(1 / np.sqrt(self._G.multiply(self._G).sum(axis=1))) @ self._G
            self._G, K = G, sp.csr_array(K + G.T @ G)
        self.rigid = self._momenta = np.zeros((mechanical.size, 0))
        self._passes, self._sizes, self._constrained = 0, abs(K), K
        try:
            self._factor_of(K)
            slowest = self._slowest(1, 2)
            is_free = not (self._factor.definite or (K.diagonal() < 0).any())
        except SingularMatrixError:
            is_free = True
        if is_free or abs(self._energy_fractions(slowest)[0]) <= near_zero.ASSEMBLED:
            self._find_rigid_body_modes(K, mechanical.most_rigid_modes, mechanical.precision)
            slowest = self._slowest(1, 2)
        self.definite = self._factor.definite
        #: The relative error that a solve or a product may keep.
        self.aim = _ACCURATE_IF_SMALL if self._plain.nnz < _SMALL else _ACCURATE
        self.cancellation = EPS / abs(self._energy_fractions(slowest)[0])
        if self.cancellation > 1e-12:
            self._product = SplitProduct(self._plain, sparse_product)
        #: How far `times` may be off in the energy of the slowest motion.
        self.product_error = self.cancellation * (1.0 if self._product is self._plain else 1e-6)
        self._measure(slowest)
        del self._sizes

    def _factor_of(self, K: Sparse) -> None:
        vars(self).pop("_factor", None)
        solver = self._manager.prepare(MatrixFamily([K], symmetric=True), "main")
        # Only pivots can tell a free body from a supported one.
        solver.use_direct("one factorisation serves every solve")
        self._factor: Factor = solver.factor()
        if self._G.shape[0]:
            self._yielding = self._factor.solve(self._G.T.toarray())
            self._reactions = la.pinvh(self._G @ self._yielding)

    def lower_bound(self) -> Array | None:
        """A positive diagonal that lies below K on the allowed motions, if one is found."""
        return definite.diagonal_lower_bound(self._manager, self._constrained, self._factor)

    def times(self, X: Array, exactly: bool = False) -> Array:
        """The symmetric part of K times X, without the cancellation of a smooth motion."""
        product = (
            compensated.product(self._plain, X) if exactly else sparse_product(self._product, X)
        )
        return product - self._skew @ X if self._skew.nnz else product

    def elastic(self, X: Array) -> Array:
        """The motion without the rigid-body and constrained parts that rounding has left in it."""
        if self._G.shape[0]:
            X = X - self._yielding @ (self._reactions @ (self._G @ X))
        return X - self.rigid @ (self._momenta.T @ X) if self.rigid.size else X

    def _once(self, F: Array) -> Array:
        F = F - self._momenta @ (self.rigid.T @ F) if self.rigid.size else F
        return self.elastic(self._factor.solve(F))

    def solve(self, F: Array) -> Array:
        """The elastic motion under these forces, less their part that accelerates the body."""
        X = self._once(F)
        for _ in range(self._passes):
            X = X + self._once(F - self.times(X))
        return X

    def _measure(self, x: Array) -> None:
        load = self._M @ x
        x = self._once(load)
        step = self._once(load - self.times(x))
        error = float(np.sqrt(abs((step.T @ self.times(step)).item() / (x.T @ load).item())))
        if not error < _HOPELESS:
            raise TooFine(error)
        self._passes = int(np.log(self.aim) / np.log(error + 1e-300))
        self.accuracy = max(error ** (self._passes + 1), 1e-6 * self.cancellation)

    def _slowest(self, count: int, sweeps: int) -> Array:
        """Ritz vectors, the slowest first and orthonormal in M."""
        X = random_block(self._M.shape[0], count)
        for _ in range(sweeps):
            X = la.qr(self._once(self._M @ X), mode="economic")[0]
        masses, vectors = la.eigh(X.T @ (self._M @ X))
        keep = masses > 1e-13 * masses[-1]
        X = X @ (vectors[:, keep] / np.sqrt(masses[keep]))
        return np.asarray(X @ la.eigh(X.T @ (self._plain @ X))[1])

    def _energies(self, X: Array) -> tuple[Array, Array]:
        """xᵀK x and |x|ᵀ|K||x| for each column."""
        sizes = np.abs(X)
        return (X * (self._plain @ X)).sum(axis=0), (sizes * (self._sizes @ sizes)).sum(axis=0)

    def _energy_fractions(self, X: Array) -> Array:
        return np.asarray(np.divide(*self._energies(X)) + 1e-300)

    def _find_rigid_body_modes(self, K: Sparse, most: int, precision: float) -> None:
        """Finds the rigid-body modes, and grounds a statically determinate set of DOFs.

        Self-equilibrated loads cause no reaction there (inertia relief).
        """
        mass = self._M.diagonal()
        typical = np.median(np.abs(K.diagonal())[mass > 0] / mass[mass > 0])
        self._factor_of(K + _LIFT * typical * self._M)
        width = 10
        while True:
            X = self._slowest(min(width, len(mass)), 4)
            if not (is_rigid := near_zero.rigid_body_modes(*self._energies(X), precision)).all():
                break
            if width >= min(most, len(mass)):
                raise LargeNullSpace(
                    f"The model has {X.shape[1]} or more rigid-body modes, as the null "
                    f"space of a curl–curl matrix has. {GIVE_A_BAND} It must start above zero."
                )
            width *= 3
        fractions, count = self._energy_fractions(X), int(is_rigid.sum())
        if (least := fractions[~is_rigid].min()) < 0:
            raise NumericalError(NOT_SEMIDEFINITE)
        if not count or least < _CLEAR * near_zero.ASSEMBLED:
            values, sensitivities = self._energies(X)
            if near_zero.cluster(np.abs(values), near_zero.SLOW * sensitivities).sum() > count:
                raise NumericalError(
                    "The body is nearly free: what holds it is only just stiffer than the last "
                    "digits of K. Export K with all its digits, remove any suspension, or "
                    "leave the method to the default."
                )
            raise TooFine(EPS / np.abs(fractions).min())
        pins = la.qr(X[:, is_rigid].T, mode="r", pivoting=True)[1][:count]
        springs = sp.csr_array((np.ones(count), (pins, pins)), shape=K.shape)
        self._factor_of(sp.csr_array(K + springs))
        exact = SplitProduct(self._plain, sparse_product)

        def correction(R: Array) -> Array:
            self._set_rigid(R)
            return self._once(exact @ R)

        # With the pins moved and no other force, the body moves nearly rigidly. Only eigenvectors
        # are free of any coupling to the elastic modes, which would shift their resonances.
        self._set_rigid(near_zero.refined_basis(self._once(springs[:, pins].toarray()), correction))

    def _set_rigid(self, R: Array) -> None:
        self.rigid = la.solve_triangular(la.cholesky(R.T @ (self._M @ R)), R.T, trans="T").T
        self._momenta = self._M @ self.rigid
