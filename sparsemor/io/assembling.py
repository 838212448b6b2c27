"""From named variables to a system: which matrix is which."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, dense, is_symmetric
from sparsemor._util.distributed import compressed, has_entries
from sparsemor._util.rows import rows_of
from sparsemor._util.validation import finite_matrix, real_matrix, square_matrix
from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import reading
from sparsemor.io.contents import Contents, as_text
from sparsemor.io.formats.tables import Table
from sparsemor.io.locating import SECOND_ORDER_NAMES, listed
from sparsemor.io.numbering import Labelled
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.system import SecondOrder, System

# Version 2 is that of results whose bound holds on a band, or is a weighted one. Version 3 has
# complex data or acceleration outputs, version 4 parameters, and version 5 a feedback gain or a
# bound on the coprime factors. Version 6 has terms, or constraints beside a first-order form. A
# file gets the lowest version that holds it.
FORMAT_VERSION = 7


class Variables:
    """Looks variables up in any letter case. An empty matrix counts as absent."""

    def __init__(self, contents: Contents, label: str) -> None:
        self.contents, self.label = contents, label

    def key(self, name: str) -> str | None:
        if name in self.contents:
            return name
        keys = [key for key in self.contents if key.lower() == name.lower()]
        if len(keys) > 1:
            raise InputError(f"{self.label} holds {' and '.join(keys)}; either could be {name}.")
        return keys[0] if keys else None

    def raw(self, name: str) -> Any:
        key = self.key(name)
        return None if key is None else self.contents[key].load()

    def matrix(self, name: str, square: bool = False) -> Matrix | None:
        value = self.raw(name)
        if isinstance(value, Table):
            with reading(value.label):
                value = value.square(name) if square else value.full(name)
        if isinstance(value, Labelled):
            raise InputError(f"{name} in {self.label} is listed by node, but M and K are not.")
        if isinstance(value, dict | list):
            raise InputError(f"{name} in {self.label} is a struct or a cell array, not a matrix.")
        return None if value is None or math.prod(value.shape) == 0 else value

    def optional(self, name: str, anchor: str, shape: tuple[int, int]) -> Matrix | None:
        """A matrix that may be absent. In another case than `anchor` it may be unrelated."""
        value, key = (
            self.matrix(name, square=min(shape) > 1 and shape[0] == shape[1]),
            self.key(name),
        )
        if value is None or key is None or key.isupper() == str(self.key(anchor)).isupper():
            return value
        fits = value.shape == shape
        fate = "taken as" if fits else "ignored, as it does not fit"
        warn(f"The variable {key} in {self.label} is {fate} {name}.")
        return value if fits else None

    def scalar(self, name: str) -> float | None:
        value = self.matrix(name)
        if value is not None and (math.prod(value.shape) != 1 or value.dtype.kind not in "biuf"):
            raise InputError(f"{name} in {self.label} must be a single real number.")
        return None if value is None else float(dense(value).item())

    def missing(self, name: str) -> InputError:
        return InputError(
            f"{self.label} has no matrix {name}: it holds {listed(self.contents)}. A model needs "
            "A, B and C, or M, K, B and C. A separate file can be given as --matrix "
            f"{name}=FILE; if the "
            "rows have nodes and DOFs, --inputs and --outputs pick among them."
        )


def required_matrix(variables: Variables, name: str, shape: tuple[int, int] | None = None) -> Array:
    """A matrix of this shape, which is absent if that shape is empty."""
    value = variables.matrix(name)
    if value is None and shape is not None and not all(shape):
        return np.zeros(shape)
    if value is None or value.ndim != 2 or value.shape != (shape or value.shape):
        raise InputError(f"{variables.label} is damaged: {name} is missing or has the wrong shape.")
    return dense(real_matrix(name, value))


def holds_gain(variables: Variables) -> bool:
    """Whether `lqr` or `lqe` made this file. One of a later format is refused."""
    version = variables.scalar("sparsemor_format")
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{variables.label} has format version {version:g}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade sparsemor."
        )
    return version is not None and variables.key("riccati_residual") is not None


def assemble(
    variables: Variables, rayleigh: tuple[float, float] | None, ratio: float | None = None
) -> System | PeriodicSystem:
    if holds_gain(variables):
        raise InputError(f"{variables.label} holds a feedback gain, and no model. Use load_result.")
    # A lower-case a beside upper-case M and K is something else.
    has_masses = variables.key("M") and variables.key("K")
    if has_masses and (
        variables.key("A") is None or ("M" in variables.contents and "A" not in variables.contents)
    ):
        return second_order(variables, rayleigh, ratio)
    if rayleigh is not None or ratio is not None:
        if has_masses and variables.key("Dq") and not variables.key("parameter_names"):
            own = second_order_part(variables.contents)
            return second_order(Variables(own, variables.label), rayleigh, ratio)
        raise InputError(
            f"{'Rayleigh damping' if rayleigh else 'A damping ratio'} needs M and K, but "
            f"{variables.label} is of first order."
        )
    if isinstance(variables.raw("A"), list):
        return _periodic(variables)
    return _first_order(variables)


def second_order_part(contents: Contents) -> Contents:
    """The second-order variables of a file from `save`, without its first-order form."""
    own = {name: entry for name, entry in contents.items() if name not in "EABCD"}
    return own | {"D": own["Dq"], "B": own["Bq"], "feedthrough": contents["D"]}


def _first_order(variables: Variables) -> System:
    A = variables.matrix("A", square=True)
    options: dict[str, Any] = {"dt": _sampling_time(variables)} | _names(variables)
    if A is None:
        D = variables.matrix("D")
        if variables.key("A") is None or D is None or D.ndim != 2:
            raise variables.missing("A")
        p, m = D.shape  # a model of order 0
        return System(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), D, **options)
    n = A.shape[0] if A.ndim else 1
    E = variables.optional("E", "A", (n, n))
    if E is None and variables.key("M") and not variables.key("K"):
        E = _mass_matrix(variables, n)
    B, C = _terminals(variables, "B", n), _terminals(variables, "C", n)
    if B is None:
        raise variables.missing("B")
    if C is None:
        if E is None or rows_of(E).comm or not is_symmetric(sp.csr_array(square_matrix("E", E))):
            raise variables.missing("C")
        warn(f"{variables.label} has no C. Taking C = Bᵀ, as is usual for a circuit.")
        C = B.T
    D = variables.optional("D", "A", (C.shape[0], B.shape[1]))
    beside_structure = variables.key("M") and variables.key("K") and not variables.key("Dq")
    if D is not None and beside_structure and min(D.shape, default=0) > 1:
        M = variables.matrix("M", square=True)
        D = None if M is not None and M.shape == D.shape else D  # then it is damping
    return System(A, B, C, D, E, **options)


def _mass_matrix(variables: Variables, n: int) -> Matrix | None:
    """The M of M x' = A x + B u. Anything else of that name is unrelated."""
    try:
        M = variables.matrix("M", square=True)
    except InputError as error:
        warn(f"M in {variables.label} is ignored, though it could stand for E. {error}")
        return None
    if (
        M is None
        or M.shape != (n, n)
        or variables.key("M") != ("M" if variables.key("A") == "A" else "m")
    ):
        return None
    warn(f"M in {variables.label} has the size of A, and is taken as E. Give E if that is wrong.")
    return M


def second_order(variables: Variables, rayleigh: tuple[float, float] | None, ratio: Any) -> System:
    if _sampling_time(variables):
        raise InputError(f"{variables.label} holds M and K with a sampling time. Remove dt or Ts.")
    M = compressed(square_matrix("M", variables.matrix("M", square=True)))
    n = M.shape[0]
    K = compressed(square_matrix("K", variables.matrix("K", square=True), like=("M", n)))
    B, velocity = _terminals(variables, "B", n), _terminals(variables, "Cv", n)
    C = _terminals(variables, "Cp" if variables.matrix("C") is None else "C", n)
    acceleration = _terminals(variables, "Ca", n)
    given = [X for X in (C, velocity, acceleration) if X is not None]
    if B is None or not given:
        raise variables.missing("B" if B is None else "C")
    damping, feedthrough = variables.optional("D", "M", (n, n)), variables.matrix("feedthrough")
    outputs = given[0].shape[0]
    if (
        damping is not None
        and damping.shape != (n, n)
        and damping.shape in ((outputs, B.shape[1]), (1, 1), ())
    ):
        if has_entries(damping):
            warn(f"D in {variables.label} is smaller than M, and is taken as the feedthrough.")
        damping, feedthrough = None, damping
    if (other := variables.optional("E", "M", (n, n))) is not None:
        if damping is not None:
            raise InputError(
                f"{variables.label} holds D and E beside M and K; either could be the damping."
            )
        warn(f"{variables.label} holds E beside M and K, and it is taken as the damping.")
        damping = other
    loss = variables.matrix("Kloss", square=True)
    loss = loss if loss is not None and has_entries(loss) else None
    if ratio is None and rayleigh is None:
        stored = variables.matrix("damping_ratio")
        ratio = None if stored is None else dense(stored).ravel().tolist()
    elif loss is not None:
        warn(f"The structural damping in {variables.label} is left out, as other damping is given.")
        loss = None
    if rayleigh is not None:
        if damping is not None and has_entries(damping):
            raise InputError(f"{variables.label} has a damping matrix already. Leave out rayleigh.")
        damping = rayleigh[0] * M + rayleigh[1] * K
    elif damping is None and ratio is None and loss is None:
        warn(
            f"{variables.label} has no damping, so no pole is stable. Use --rayleigh ALPHA BETA "
            "or --damping-ratio."
        )
    # Beside an upper-case M, a lower-case g is more likely gravity or a count.
    name = "G" if variables.key("M") == "M" else "g"
    constraints = _terminals(variables, "G", n) if name in variables.contents else None
    return System.second_order(
        M, damping, K, B, C, velocity_output=velocity, acceleration_output=acceleration,
        constraints=constraints, feedthrough=feedthrough, damping_ratio=ratio,
        loss_factors=None if loss is None else [(1.0, loss)], **_names(variables),
    )  # fmt: skip


def _periodic(variables: Variables) -> PeriodicSystem:
    lists = {name: variables.raw(name) for name in "ABCDE"}
    for name in "BC":
        if lists[name] is None:
            raise variables.missing(name)
    for name in "DE":
        if not isinstance(lists[name], list) and variables.matrix(name) is None:
            lists[name] = None
    if not isinstance(lists["B"], list) and not isinstance(lists["C"], list):
        raise InputError(
            f"A in {variables.label} is a cell array, but B and C are not, so this is no periodic "
            "model. If the cells are the terms of parameters, give each as --parameter "
            "NAME=LOW:HIGH. To pick one cell, give --matrix 'A=FILE:A{1}'."
        )
    return PeriodicSystem(**lists)


def _terminals(variables: Variables, name: str, n: int) -> Matrix | None:
    """B with n rows, or any other with n columns; transposed if only that fits."""
    value = variables.matrix(name)
    if value is None:
        return None
    matrix, axis = finite_matrix(name, value), 0 if name == "B" else 1
    if matrix.ndim < 2:
        return matrix.reshape((-1, 1) if name == "B" else (1, -1))
    table = variables.raw(name)
    if (
        isinstance(table, Table)
        and table.is_triplets
        and not table.has_row_labels
        and (n not in matrix.shape or ((matrix[:, :2] >= 1).all() and matrix[:, :2].max() > 3))
    ):
        raise InputError(
            f"{table.label} looks like triplets, which do not give the shape of {name}. Use Matrix "
            "Market or a full table."
        )
    if matrix.shape[axis] != n and matrix.shape[1 - axis] == n:
        warn(f"{name} in {variables.label} has shape {matrix.shape}; its transpose is taken.")
        return matrix.T
    return matrix


def _sampling_time(variables: Variables) -> float | None:
    times = {name: value for name in ("dt", "Ts") if (value := variables.scalar(name)) is not None}
    if len(set(times.values())) > 1:
        raise InputError(f"{variables.label} gives two sampling times: {times}.")
    dt = next(iter(times.values()), None)
    if dt == -1:
        warn(f"{variables.label} is in discrete time with no sampling time (−1); taking dt = 1.")
        return 1.0
    return dt


def _names(variables: Variables) -> dict[str, Any]:
    given = {key: variables.raw(key) for key in ("input_names", "output_names")}
    return {key: as_text(names) for key, names in given.items() if names is not None}


def stored_second_order(variables: Variables, feedthrough: Matrix) -> SecondOrder | None:
    """The M, Dq, K, Bq, Cp and Cv that a file of ours holds beside its first-order model."""
    if not (variables.key("Dq") and variables.key("sparsemor_format")):
        return None
    M, D, K, B, Cp, Cv = map(variables.raw, SECOND_ORDER_NAMES)
    direct = feedthrough if feedthrough.any() else None
    return SecondOrder(M, D, K, B, Cp, Cv, variables.matrix("G"), direct)
