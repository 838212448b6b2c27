"""Rigid, averaging and polynomial interfaces, each as a change of unknowns q = T q̃.

The columns of R are the shapes of an interface, and u holds their amplitudes. A rigid interface
sets the displacements of its nodes to R u. An averaging one takes u as their least-squares fit,
and solves that equation for as many displacements as there are shapes.
"""

from dataclasses import KW_ONLY, dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, dense, is_symmetric
from sparsemor._util.dofs import scalar_points
from sparsemor._util.modal_damping import is_moving
from sparsemor._util.scalars import one_of, whole_number
from sparsemor._util.validation import real_matrix
from sparsemor.algebra import takes_results
from sparsemor.errors import InputError
from sparsemor.pencils.preprocess.penalties import penalised
from sparsemor.system import System, require_system, row_positions

KINDS = ("rigid", "averaging")
_HIGHEST_DEGREE = 8  # tuned: higher monomials are nearly dependent
# Tuned to coordinates with six digits: a shape with a smaller new part depends on the earlier ones.
_DEPENDENT = 1e-4


@dataclass(frozen=True, eq=False)
class Interface:
    """Nodes of a structure that one new node stands for.

    Parameters
    ----------
    nodes
        Their numbers in the system's `dofs`. If it has none, their rows in `coordinates`, from 0.
    node
        The number of the new node. Its DOFs 1 to 6 are the translations and the rotations.
    kind
        "rigid" ties the nodes to the new one, as RBE2 does. With "averaging" the new node follows
        their mean motion and adds no stiffness, as with RBE3.
    degree
        From 1 on, the new node has further DOFs from 7, for the deformations that are polynomials
        of the coordinates up to this degree.
    position
        Of the new node; the centroid of the nodes if left out.
    weights
        For the mean, one positive number for each node, such as its area. Equal if left out.
    """

    nodes: Any
    node: int
    kind: str = "rigid"
    _: KW_ONLY
    degree: int = 0
    position: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        listed = list(self.nodes) if np.iterable(self.nodes) else []
        nodes = np.array(listed if all(map(np.isscalar, listed)) else [])
        if nodes.ndim != 1 or nodes.dtype.kind not in "iu" or len(set(nodes)) < max(len(nodes), 1):
            raise InputError("The nodes of an interface must be a list of different whole numbers.")
        one_of("kind", self.kind, KINDS)
        whole_number("node", self.node, least=1)
        if whole_number("degree", self.degree, least=0) > _HIGHEST_DEGREE:
            raise InputError(f"The degree of an interface is at most {_HIGHEST_DEGREE}.")
        weights = np.ones(len(nodes)) if self.weights is None else self.weights
        weights = dense(real_matrix("weights", weights)).ravel()
        if len(weights) != len(nodes) or not (weights > 0).all():
            raise InputError("An interface needs one positive weight for each of its nodes.")
        vars(self).update(nodes=nodes.copy(), weights=weights / weights.sum())


@takes_results
def with_interfaces(system: System, *interfaces: Interface) -> System:
    """The structure with a new node for each interface, which a superelement can keep.

    Parameters
    ----------
    system
        A second-order system with `coordinates`.
    interfaces
        Each is an `Interface`. No two may share a node.

    Returns
    -------
    System
        With the same inputs and outputs. The new DOFs are its last rows, and `dofs` names them. A
        rigid interface changes the model, and the bound of a reduction refers to the changed one.

    Raises
    ------
    InputError
        If a node is unknown or supported, or the nodes of an interface lie on one line.

    Examples
    --------
    >>> from sparsemor import gallery
    >>> with_interfaces(gallery.cantilever(1), Interface([16, 17, 18, 19], 900)).dofs[-1].tolist()
    [900, 6]
    """
    require_system(system, may_be_complex=True)
    if (parts := system.mechanical) is None or (places := row_positions(system)) is None:
        raise InputError("An interface needs a second-order system with coordinates.")
    if not (interfaces and all(isinstance(one, Interface) for one in interfaces)):
        raise InputError("After the system, give one Interface or more.")
    size = parts.M.shape[0]
    labels = scalar_points(size) if system.dofs is None else system.dofs
    units, is_kept, is_taken = sp.eye_array(size, format="csc"), *np.zeros((2, size), bool)
    is_kept[:], following, columns = True, sp.csr_array((size, size)), []
    for interface in interfaces:
        if interface.node in labels[:, 0]:
            raise InputError(
                f"The number {interface.node} is taken. Give the new node one above "
                f"{labels[:, 0].max()}."
            )
        rows, R, fit, numbers, position = _shapes(system, interface)
        if is_taken[rows].any():
            raise InputError(f"Interface {interface.node} shares a node with an earlier one.")
        is_taken[rows] = True
        if interface.kind == "averaging":
            dependent, free = np.split(la.qr(fit, pivoting=True, mode="r")[1], [len(fit)])
            R = la.inv(fit[:, dependent])
            own = sp.csr_array(R @ fit[:, free])
            following = following - units[:, rows[dependent]] @ own @ units[:, rows[free]].T
            rows = rows[dependent]
        is_kept[rows] = False
        columns.append(units[:, rows] @ sp.csr_array(R))
        labels = np.vstack([labels, [[interface.node, number] for number in numbers]])
        places = np.vstack([places, *[position] * len(numbers)])
    T = sp.hstack([sp.csc_array(units + following)[:, is_kept], *columns], format="csr")
    labels, places = (np.vstack([X[:size][is_kept], X[size:]]) for X in (labels, places))

    def projected(X: Any) -> Sparse:
        Y = T.T @ X @ T  # the rounding of entries that cancel must not spoil a symmetry
        return sp.csr_array((Y + Y.T) / 2 if is_symmetric(sp.csr_array(X)) else Y)

    changes = {name: projected(getattr(parts, name)) for name in "MDK"} | {"B": T.T @ parts.B}
    for name in ("Cp", "Cv", "Ca", "G"):
        changes |= {} if (X := getattr(parts, name)) is None else {name: X @ T}
    damping = parts._law.mapped(projected) if parts._law else parts.damping_ratio
    changed = replace(parts, **changes, damping_ratio=damping).system(**system.names)
    vars(changed).update(dofs=labels, coordinates=places)
    return changed


def _shapes(system: System, interface: Interface) -> tuple[Array, Array, Array, list[int], Array]:
    """The rows of the interface, R and its least-squares inverse, and the new DOFs and position."""
    rows, directions, places, weights = _rows(system, interface)
    dimension, is_translation = places.shape[1], directions <= 3
    weights = weights * is_translation
    centre = weights @ places / weights.sum()
    position = centre if interface.position is None else interface.position
    if (position := dense(real_matrix("position", position)).ravel()).shape != centre.shape:
        raise InputError(f"The position of an interface needs {dimension} coordinates.")
    numbers = [[1], [1, 2, 6], [1, 2, 3, 4, 5, 6]][dimension - 1]
    translations, rotations = np.hsplit(np.eye(6)[directions - 1], 2)
    arms = np.pad(places - position, [(0, 0), (0, 3 - dimension)])
    R = np.hstack([translations, np.cross(arms, translations) + rotations])
    R, radius = R[:, np.subtract(numbers, 1)], la.norm(places - centre, axis=1).max() or 1.0
    # The nodes of beams and shells have rotations, which a rigid interface can take from anywhere.
    roots = np.sqrt(weights + ~is_translation * radius**2 * (interface.kind == "rigid"))[:, None]
    sizes = np.abs(la.qr(roots * R, mode="economic")[1].diagonal())
    if len(sizes) < len(numbers) or (sizes[dimension:] < _DEPENDENT * radius).any():
        raise InputError(
            f"The nodes of interface {interface.node} lie on one line, so they do not fix its "
            "rotations."
        )
    if interface.degree and not is_translation.all():
        raise InputError("An interface with a degree needs nodes of a solid, with no rotations.")
    scaled = (places - centre) / radius
    for degree in range(1, interface.degree + 1):
        for axes in combinations_with_replacement(range(dimension), degree):
            for shape in (translations[:, :dimension] * scaled[:, axes].prod(axis=1)[:, None]).T:
                shape = shape - R @ la.lstsq(roots * R, roots[:, 0] * shape)[0]
                if (norm := la.norm(roots[:, 0] * shape)) > _DEPENDENT:
                    R = np.column_stack([R, shape / norm])
                    numbers.append(max(7, numbers[-1] + 1))
    Q, triangle = la.qr(roots * R, mode="economic")
    return rows, R, la.solve_triangular(triangle, (roots * Q).T), numbers, position


def _rows(system: System, interface: Interface) -> tuple[Array, Array, Array, Array]:
    """The rows at the nodes; and for each row its DOF, and its node's position and weight."""
    assert system.mechanical is not None and system.coordinates is not None
    size, (count, dimension) = system.mechanical.M.shape[0], system.coordinates.shape
    owners, directions = np.divmod(np.arange(size), size // count)
    if system.dofs is None and size // count not in (dimension, 2 * dimension * (dimension == 3)):
        raise InputError("The rows of a node are not its translations. Give the system its dofs.")
    nodes, directions = (owners, directions + 1) if system.dofs is None else system.dofs.T
    rows = np.flatnonzero(np.isin(nodes, interface.nodes) & (directions >= 1) & (directions <= 6))
    if (unknown := np.setdiff1d(interface.nodes, nodes)).size:
        raise InputError(f"The model has no node {unknown[0]}, or supports hold all its DOFs.")
    M, K = (sp.csr_array(X) for X in (system.mechanical.M, system.mechanical.K))
    held = rows[(penalised(M, K) | ~is_moving(M, K, np.zeros(size)))[rows]]
    lacking = (
        np.setdiff1d(interface.nodes, nodes[rows[directions[rows] == direction]])
        for direction in range(1, dimension + 1)
    )
    if (supported := np.concatenate([nodes[held], *lacking])).size:
        raise InputError(f"Node {supported[0]} is supported, so it cannot be part of an interface.")
    if system._mixed_rows is not None and np.isin(rows, system._mixed_rows).any():
        raise InputError("A node with local axes cannot be part of an interface.")
    order = np.argsort(interface.nodes)
    weights = interface.weights[order][np.searchsorted(interface.nodes[order], nodes[rows])]
    return rows, directions[rows], system.coordinates[owners[rows]], weights
