"""The validated data of a descriptor system."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util import distributed_checks as spread
from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.distributed import USE_MUMPS, common_rows, diagonal_matrix, wrapped
from sparsemor._util.dofs import checked_dofs
from sparsemor._util.modal_damping import ModalLaw, checked_damping, modal_damping
from sparsemor._util.operators import Declared
from sparsemor._util.rows import Rows
from sparsemor._util.summaries import as_html, count_and_names
from sparsemor._util.validation import (
    feedthrough_matrix,
    input_matrix,
    output_matrix,
    real_matrix,
    rows_of_length,
    square_matrix,
)
from sparsemor.algebra import Connectable
from sparsemor.errors import InputError, counted
from sparsemor.terms.term import SystemWithTerms, Term, fitted_terms


@dataclass(frozen=True, eq=False)
class SecondOrder:
    """The matrices of ``M q'' + D q' + K q + Gᵀλ = B u, G q = 0, y = Cp q + Cv q' + Ca q''``.

    Attributes
    ----------
    M, D, K
        Mass, damping and stiffness.
    B, Cp, Cv
        The forces, and the outputs that read positions and velocities.
    G
        The constraints, or None.
    feedthrough
        What y takes from u directly, or None.
    damping_ratio
        That of every mode, in place of D; or None. For a model that is too large for a dense D,
        any other modal damping stands here too, in a form that is not public.
    Ca
        The outputs that read accelerations, or None.
    """

    M: Matrix
    D: Matrix
    K: Matrix
    B: Matrix
    Cp: Matrix
    Cv: Matrix
    G: Matrix | None = None
    feedthrough: Array | None = None
    damping_ratio: float | ModalLaw | None = None
    Ca: Matrix | None = None
    #: Modal damping that is more than one ratio, whether or not D holds its matrix.
    _law: ModalLaw | None = field(default=None, repr=False)

    def system(
        self, output_names: Sequence[str] | None = None, input_names: Sequence[str] | None = None
    ) -> "System":
        """This second-order model as a `System`.

        Parameters
        ----------
        output_names, input_names
            One name per output, and per input.
        """
        return System.second_order(
            self.M, None if self.damping_ratio else self.D, self.K, self.B, self.Cp,
            velocity_output=self.Cv, acceleration_output=self.Ca, constraints=self.G,
            feedthrough=self.feedthrough,
            damping_ratio=self.damping_ratio, output_names=output_names, input_names=input_names,
        )  # fmt: skip

    @property
    def outputs(self) -> list[Matrix]:
        """Cp, Cv and, if there is one, Ca: the coefficients of the powers of s in the output."""
        return [self.Cp, self.Cv] if self.Ca is None else [self.Cp, self.Cv, self.Ca]

    @property
    def is_implicit(self) -> bool:
        """Whether the damping is a ratio whose dense matrix was too large to form."""
        return bool(self.damping_ratio) and not self.D.nnz


@dataclass(frozen=True, init=False, eq=False, repr=False)
class System(Connectable):
    """The system ``E x' = A x + B u, y = C x + D u``.

    Parameters
    ----------
    A, B, C
        NumPy arrays or SciPy sparse matrices, real or complex. A 1-D `B` is one input and a
        1-D `C` one output. All matrices are copied, to double precision. Or petsc4py matrices,
        which are not copied; `B` and `C` may then be vectors, or arrays of each rank's own part.
    D
        The feedthrough; zero if left out.
    E
        May be singular; the identity if left out.
    dt
        The sampling time of a discrete-time system ``E x[k+1] = A x[k] + B u[k]``.
        None or 0 means continuous time.
    input_names, output_names
        One name per input and per output, which results and files keep.

    Raises
    ------
    InputError
        If a matrix is not finite, or the shapes do not fit.

    Examples
    --------
    >>> System([[-1, 0], [0, -2]], [1, 1], [1, 0])
    System(2 states, 1 input, 1 output, dense, continuous time)
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Array
    E: Matrix
    dt: float | None
    output_names: tuple[str, ...] | None
    input_names: tuple[str, ...] | None = None
    #: The matrices that `second_order` was given; None for any other system.
    mechanical: SecondOrder | None = None
    #: The node and the degree of freedom of each row, if a file or `second_order` gave them.
    dofs: Array | None = None
    #: For a solid, the position of each node, if `second_order` was given them.
    coordinates: Array | None = None
    #: The rows that mean something else than a port of their name, as at a node with local axes.
    _mixed_rows: Array | None = None
    #: If A and E are operators, what `from_operators` was told of them.
    _operators: Declared | None = None
    #: If the square matrices are distributed, their rows. B and C then hold this rank's part.
    _rows: Rows | None = None

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        dt: float | None = None,
        *,
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        A, E = wrapped("A", A), wrapped("E", E)
        if (rows := common_rows(A, E, B, C)) is not None:
            A, n = spread.square_like("A", A, rows), rows.count
            E = diagonal_matrix(1, rows) if E is None else spread.square_like("E", E, rows)
            B, C = spread.own_terminals("B", B, rows), spread.own_terminals("C", C, rows, True)
        else:
            A = square_matrix("A", A)
            n = A.shape[0]
            if E is None:
                E = sp.eye_array(n, format="csr") if sp.issparse(A) else np.eye(n)
            else:
                E = square_matrix("E", E, like=("A", n))
        B, C = input_matrix("B", B, "A", n), output_matrix("C", C, "A", n)
        values = {"A": A, "B": B, "C": C, "E": E, "dt": _sampling_time(dt), "_rows": rows}
        values["D"] = feedthrough_matrix("D", D, C.shape[0], B.shape[1])
        values["output_names"] = checked_names("output", output_names, C.shape[0])
        values["input_names"] = checked_names("input", input_names, B.shape[1])
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_operators(
        cls,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        *,
        factor: Callable[[complex], Any],
        symmetric: bool = False,
        dissipative: bool = False,
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "System":
        """A real system in continuous time, of which only products and solves are known.

        `reduce`, `verify`, `frequency_response`, `lqr` and `lqe` take it.

        Parameters
        ----------
        A, E
            Each is a `LinearOperator` or a matrix, and is not copied. E must be regular; it is
            the identity if left out.
        B, C, D, output_names, input_names
            As in `System`.
        factor
            ``factor(shift)`` returns a solver of A + shift·E, for a real or a complex shift. That
            is a `Factor`, or a function or an object's method `solve` that takes one vector. Unless
            the system is symmetric, those must take ``trans="T"`` too, as `splu`'s does. A loose
            solver will do, since each solve is refined.
        symmetric, dissipative
            Whether A = Aᵀ and E = Eᵀ; and whether E and −(A + Aᵀ) are positive definite. Random
            vectors test both. With both, the bound is proved, and rests on this declaration.

        Returns
        -------
        System
            Its A and E are the operators.

        Raises
        ------
        InputError
            If the shapes do not fit, or a test refutes what was declared.

        Examples
        --------
        >>> System.from_operators(-np.eye(1), [1], [1], factor=lambda p: lambda b: b / (p - 1))
        System(1 state, 1 input, 1 output, operators, continuous time)
        """
        if not callable(factor):
            raise InputError(f"factor must be a function of the shift, but it is {factor!r}.")
        declared = Declared(factor, bool(symmetric), bool(dissipative))
        size = (A := declared.checked("A", A)).shape[0]
        E = declared.checked("E", sp.eye_array(size) if E is None else E, size)
        names = {"output_names": output_names, "input_names": input_names}
        require_system(system := cls(sp.csr_array((size, size)), B, C, D, **names))  # type: ignore[arg-type]
        vars(system).update(A=A, E=E, _operators=declared)
        return system

    @classmethod
    def second_order(
        cls,
        M: Any,
        D: Any,
        K: Any,
        B: Any,
        C: Any = None,
        *,
        velocity_output: Any = None,
        acceleration_output: Any = None,
        constraints: Any = None,
        feedthrough: Any = None,
        damping_ratio: Any = None,
        loss_factors: Sequence[tuple[float, Any]] | None = None,
        coordinates: Any = None,
        dofs: Any = None,
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "System":
        """The system ``M q'' + D q' + K q + Gᵀλ = B u, G q = 0, y = C q + Cv q' + Ca q'' + F u``.

        Parameters
        ----------
        M, D, K
            Mass, damping (None for none) and stiffness.
        B, C
            The forces, and the outputs that read positions.
        velocity_output, acceleration_output, constraints, feedthrough
            Cv, Ca, G and F.
        damping_ratio
            One for every mode, such as 0.02; or a list for the elastic modes from the lowest on,
            whose last entry applies to all higher modes; or a function of a mode's ω. It adds to D.
            Its matrix is dense, so above 1,000 degrees of freedom it stays implicit: reduce such a
            model before you simulate it.
        loss_factors
            Pairs of a loss factor and the stiffness matrix of its material. They add to the ratio
            of each mode by modal strain energy, which is an approximation.
        coordinates
            For a solid, one row for each node, whose degrees of freedom must be adjacent. Multigrid
            takes the rigid-body modes from them, and an `Interface` its shapes.
        dofs
            The node and the DOF of each row, by which `keep` and `join` find it.
        output_names, input_names
            One name per output, and per input.

        Returns
        -------
        System
            In the states (q, q', λ), and then Ca q'' if there is a Ca.
            Its `mechanical` keeps the matrices that were given.

        Raises
        ------
        InputError
            If a matrix is not finite, or the shapes do not fit.

        Examples
        --------
        >>> System.second_order([[1]], [[0.1]], [[4]], [1], [1]).mechanical.K.toarray().item()
        4.0
        """
        M, D, K = wrapped("M", M), wrapped("D", D), wrapped("K", K)
        if (rows := common_rows(K, M, D, B, C, velocity_output)) is not None:
            if any(
                X is not None
                for X in (acceleration_output, constraints, damping_ratio, loss_factors)
            ):
                raise InputError(
                    "A distributed structure takes no acceleration output, constraints or damping "
                    f"ratio. {USE_MUMPS}"
                )
            others = {
                "feedthrough": feedthrough,
                "output_names": output_names,
                "input_names": input_names,
            }
            return _distributed_structure(rows, M, D, K, B, C, velocity_output, coordinates, others)
        M = sp.csr_array(square_matrix("M", M))
        n = M.shape[0]
        K = sp.csr_array(square_matrix("K", K, like=("M", n)))
        D = sp.csr_array((n, n) if D is None else square_matrix("D", D, like=("M", n)))
        B = sp.csr_array(input_matrix("B", B, "M", n))
        G = sp.csr_array(
            (0, n) if constraints is None else rows_of_length("constraints", constraints, "M", n)
        )
        law = None
        if damping_ratio is not None or loss_factors is not None:
            damping_ratio = checked_damping(damping_ratio, loss_factors, D)
            formed = modal_damping(M, K, G, B, damping_ratio)
            D = sp.csr_array((n, n) if formed is None else formed)
            if isinstance(damping_ratio, ModalLaw):
                law, damping_ratio = damping_ratio, damping_ratio if formed is None else None
                if formed is None and (G.shape[0] or law.viscous.dtype.kind == "c"):
                    raise InputError(
                        "With constraints or a complex D, so large a model takes one damping "
                        "ratio for all modes, and no D beside it."
                    )
        given = {
            "C": C,
            "velocity_output": velocity_output,
            "acceleration_output": acceleration_output,
        }
        outputs = {k: output_matrix(k, v, "M", n) for k, v in given.items() if v is not None}
        counts = {matrix.shape[0] for matrix in outputs.values()}
        if len(counts) != 1:
            raise InputError(
                "Give C, velocity_output or acceleration_output; if more than one of them, with "
                "the same number of rows."
            )
        p, m, k = counts.pop(), B.shape[1], G.shape[0]
        Cp, Cv, Ca = (sp.csr_array(outputs.get(key, (p, n))) for key in given)
        zero, size = sp.csr_array, 2 * n + k + p * bool(Ca.nnz)
        C = sp.hstack([Cp, Cv, zero((p, k)), sp.eye_array(p, size - 2 * n - k)])
        inputs = sp.vstack([zero((n, m)), B, zero((size - 2 * n, m))])
        system = cls(
            zero((size, size)),
            inputs,
            C,
            feedthrough,
            output_names=output_names,
            input_names=input_names,
        )
        del vars(system)["A"], vars(system)["E"]
        direct = system.D if system.D.any() else None
        mechanical = SecondOrder(
            M, D, K, B, Cp, Cv, G if k else None, direct, damping_ratio, Ca if Ca.nnz else None, law
        )
        vars(system)["mechanical"] = mechanical
        vars(system)["coordinates"] = checked_coordinates(system, coordinates)
        vars(system)["dofs"] = checked_dofs(dofs, n)
        return system

    def with_terms(self, *terms: Term) -> SystemWithTerms:
        """This system, with terms whose coefficients are functions of s added to its matrices.

        Parameters
        ----------
        terms
            Each is a `Term`. In discrete time, s is iω as well, and z is exp(s·dt).

        Returns
        -------
        SystemWithTerms
            `reduce` takes it on a band, and so do `frequency_response`, `verify` and `save`.

        Raises
        ------
        InputError
            If a term does not fit, or its coefficient has another variable than s.

        Examples
        --------
        >>> System([[-1]], [1], [1]).with_terms(Term("exp(-s)", A=[[-0.5]])).terms
        (Term('exp(-s)', in A),)
        """
        require_system(self, may_be_complex=True)
        if self.mechanical is not None and self.mechanical.damping_ratio:
            raise InputError(
                "A system with a damping ratio cannot have terms. Give the damping as a matrix."
            )
        return SystemWithTerms(self, fitted_terms(terms, matrices_of(self), ()))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """E and A of a second-order model double its memory, so they are formed on demand."""
            if name not in ("E", "A") or self.mechanical is None:
                raise AttributeError(f"'System' object has no attribute {name!r}")
            require_system(self, may_be_complex=True)
            vars(self).update(zip("EA", _first_order_form(self.mechanical), strict=True))
            return vars(self)[name]

    @property
    def n(self) -> int:
        """The number of states."""
        if self._rows is not None:
            return self._rows.size * (2 if self.mechanical else 1)
        return int(self.B.shape[0])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    @property
    def p(self) -> int:
        """The number of outputs."""
        return int(self.C.shape[0])

    @property
    def is_complex(self) -> bool:
        """Whether some entry has an imaginary part, so that ω and −ω have no symmetry."""
        parts = self.mechanical
        pencil = (
            (self.E, self.A) if parts is None else (parts.M, parts.D, parts.K, parts.G, parts.Ca)
        )
        return any(np.iscomplexobj(M) for M in (*pencil, self.B, self.C, self.D))

    @property
    def names(self) -> dict[str, Any]:
        """`input_names` and `output_names`, as keywords for another system."""
        return {"input_names": self.input_names, "output_names": self.output_names}

    def __repr__(self) -> str:
        sizes = [counted(self.n, "state"), counted(self.m, "input"), counted(self.p, "output")]
        storage = "sparse" if self.mechanical or sp.issparse(self.A) else "dense"
        storage = "operators" if self._operators else "distributed" if self._rows else storage
        time = "continuous time" if self.dt is None else f"dt={self.dt:g}"
        return f"System({', '.join(sizes)}, {storage}, {time})"

    def _repr_html_(self) -> str:
        """A table for a notebook."""
        form = "first order" if self.mechanical is None else "second order"
        if self._operators or self._rows:
            storage = "operators" if self._operators else "distributed"
        else:
            storage = f"sparse, {self.A.nnz:,} entries in A" if sp.issparse(self.A) else "dense"
        rows = {
            "states": f"{self.n:,}",
            "inputs": count_and_names(self.m, self.input_names),
            "outputs": count_and_names(self.p, self.output_names),
            "form": f"{form}, {'complex' if self.is_complex else 'real'}, {storage}",
            "time": "continuous" if self.dt is None else f"discrete, dt = {self.dt:g}",
        }
        return as_html("System", rows)


def has_unit_mass(system: System) -> bool:
    """Whether E is the identity."""
    parts = system.mechanical
    if system._operators or system._rows or (parts and system.n > 2 * parts.M.shape[0]):
        return False
    mass = system.E if parts is None else parts.M
    return bool((mass.diagonal() == 1).all() and (mass != 0).sum() == mass.shape[0])


def matrices_of(system: System) -> dict[str, Matrix]:
    """The matrices that a parameter can change."""
    if (parts := system.mechanical) is None:
        return {name: getattr(system, name) for name in "EABCD"}
    return {name: getattr(parts, name) for name in "MDKB"} | {"C": parts.Cp, "Cv": parts.Cv}


def _first_order_form(parts: SecondOrder) -> tuple[Matrix, Matrix]:
    """E and A in the states (q, q′, λ). Each acceleration output adds a state a with Ca v′ = a."""
    n, zero = parts.M.shape[0], sp.csr_array
    G, identity = zero((0, n)) if parts.G is None else parts.G, sp.eye_array(n)
    k = G.shape[0]
    E = sp.block_diag([identity, parts.M, zero((k, k))])
    A = sp.block_array(
        [[None, identity, None], [-parts.K, -parts.D, -G.T], [G, None, zero((k, k))]]
    )
    if parts.Ca is not None:
        p = parts.Ca.shape[0]
        E = sp.block_array(
            [[E, None], [sp.hstack([zero((p, n)), parts.Ca, zero((p, k))]), zero((p, p))]]
        )
        A = sp.block_diag([A, sp.eye_array(p)])
    return square_matrix("E", E), square_matrix("A", A)


def _distributed_structure(
    rows: Rows, M: Any, D: Any, K: Any, B: Any, C: Any, Cv: Any, nodes: Any, others: dict[str, Any]
) -> System:
    """A second-order system of PETSc matrices, with this rank's part of the inputs and outputs."""
    M, K = spread.square_like("M", M, rows), spread.square_like("K", K, rows)
    D = diagonal_matrix(0, rows) if D is None else spread.square_like("D", D, rows)
    B, C = spread.own_terminals("B", B, rows), spread.own_terminals("C", C, rows, True)
    Cv = spread.own_terminals("velocity_output", Cv, rows, True)
    empty = sp.csr_array((rows.count, rows.count))
    system = System.second_order(empty, None, empty, B, C, velocity_output=Cv, **others)
    assert system.mechanical is not None
    vars(system).update(mechanical=replace(system.mechanical, M=M, D=D, K=K), _rows=rows)
    vars(system)["coordinates"] = checked_coordinates(system, nodes)
    return system


def row_positions(system: System) -> Array | None:
    """The position of the node of each row of M, if the system has coordinates."""
    if system.coordinates is None or system.mechanical is None:
        return None
    return system.coordinates.repeat(system.mechanical.M.shape[0] // len(system.coordinates), 0)


def checked_coordinates(system: System, coordinates: Any) -> Array | None:
    if coordinates is None or system.mechanical is None:
        return None
    if system._rows is not None:
        return spread.own_coordinates(coordinates, system._rows)
    size, positions = system.mechanical.M.shape[0], dense(real_matrix("coordinates", coordinates))
    if (
        positions.ndim != 2
        or not 0 < positions.shape[1] <= 3
        or not len(positions)
        or size % len(positions)
    ):
        raise InputError(
            f"coordinates needs one row of up to three numbers for each node, and M has {size:,} "
            f"rows; but its shape is {positions.shape}."
        )
    return positions


def checked_names(side: str, names: Sequence[str] | None, p: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(listed) != p:
        raise InputError(
            f"There are {counted(len(listed), side + ' name')} for {counted(p, side)}."
        )
    return listed


def _sampling_time(dt: Any) -> float | None:
    if dt is None:
        return None
    if not isinstance(dt, numbers.Real) or not 0 <= float(dt) < math.inf:
        raise InputError(f"dt must be a positive sampling time, or None, but it is {dt!r}.")
    return float(dt) or None


def require_system(
    system: Any,
    *,
    may_be_complex: bool = False,
    may_be_operators: bool = False,
    may_be_distributed: bool = False,
) -> None:
    if isinstance(system, System):
        if system._rows is not None and not may_be_distributed:
            raise InputError(
                "A system of PETSc matrices can only be reduced and verified. Give SciPy matrices."
            )
        if system._operators is not None and not may_be_operators:
            raise InputError(
                "This needs the entries of A and E. A system of operators can be reduced, verified "
                "and swept in frequency, and lqr and lqe take it."
            )
        if system.is_complex and not may_be_complex:
            raise InputError(
                "This takes real models only. A complex model can be reduced, verified, swept in "
                "frequency, plotted and saved as matrices. If the imaginary part is a loss factor "
                "η, a real K with damping_ratio = η/2 (--damping-ratio) has the same resonances."
            )
        return
    if isinstance(system, SystemWithTerms):
        labels = " and ".join(term.coefficient.label for term in system.terms)
        raise InputError(
            f"This needs a pencil (E, A), but the system has a term with the coefficient {labels}. "
            "Reduce it on a band first, and give the result's model."
        )
    advice = "Build one with System(A, B, C, D, E), or read one with load(path)."
    if type(system).__module__.startswith(("control.", "scipy.signal", "pymor.")):
        advice = "Convert it with sparsemor.interop."
    if hasattr(system, "at"):
        advice = "Choose the values of its parameters first, with at(...)."
    elif hasattr(system, "model"):
        advice = "Give its attribute model."
    elif hasattr(system, "period"):
        advice = "A periodic system has methods of its own for this."
    raise InputError(f"Expected a System, but got {type(system).__name__}. {advice}")


def require_explicit_damping(system: System) -> None:
    """Refuse a model whose A lacks its damping, because that is a ratio with a dense matrix."""
    if system.mechanical is not None and system.mechanical.is_implicit:
        raise InputError(
            "This model has a damping ratio, and is too large for the dense matrix of that "
            "damping. It can be reduced on the default algorithm, verified, and swept in frequency."
        )
