"""A small model as x' = A x + B u, y = C x + Σ M_k u⁽ᵏ⁾, for simulators that take no E."""

import re
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, dense, is_diagonal, row_maxima
from sparsemor.analysis.decomposition import decompose
from sparsemor.errors import InputError
from sparsemor.system import System

# Tuned to the size of the file: the most states if A is written in full, and if it is modal.
MAX_STATES, _MAX_MODAL_STATES = 2000, 20_000


@dataclass(frozen=True)
class Explicit:
    A: Array
    B: Array
    C: Array
    coefficients: tuple[Array, ...]

    @classmethod
    def of(cls, system: System, what: str) -> "Explicit":
        """Each state is scaled to be about one under unit inputs, as solvers' tolerances expect."""
        check_continuous(system, what)
        if (modal := cls._of_modal_form(system)) is not None:
            return modal
        if system.n > MAX_STATES:
            raise InputError(
                f"{what} takes up to {MAX_STATES:,} states, and this model has {system.n:,}. "
                "Reduce it first."
            )
        parts = decompose(system, what)
        A, B, C, rates = parts.A, parts.B, parts.C, np.abs(parts.form.poles)
        sizes = np.ones(len(A))
        if rates.any():
            points = np.geomspace(
                max(rates.min(), 1e-9 * np.median(rates[rates > 0])), rates.max(), 6
            ) * np.exp(1.1j)
            states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None] + 0j)
            sizes = np.abs(states).max(axis=(0, 2))
            sizes = np.ldexp(1.0, np.frexp(np.maximum(sizes, 1e-6 * sizes.max()))[1])
        coefficients = parts.polynomial.with_feedthrough(system.D)
        return cls(A / sizes[:, None] * sizes, B / sizes[:, None], C * sizes, coefficients)

    @classmethod
    def _of_modal_form(cls, system: System) -> "Explicit | None":
        """A model with E = I and blocks of two states at most keeps that form."""
        E, A = sp.csr_array(system.E), sp.coo_array(system.A)
        is_modal = is_diagonal(E) and (E.diagonal() == 1).all() and (A.row // 2 == A.col // 2).all()
        if not (is_modal and 0 < system.n <= _MAX_MODAL_STATES):
            return None
        B, rates = dense(system.B), row_maxima(A.tocsr())
        rates = np.where(
            rates > 0, rates, rates[rates > 0].min(initial=np.inf) if rates.any() else 1.0
        )
        sizes = np.append(np.abs(B).max(axis=1) / rates, 0.0)[: 2 * ((system.n + 1) // 2)]
        sizes = np.repeat(sizes.reshape(-1, 2).max(axis=1), 2)[: system.n]
        sizes = np.ldexp(1.0, np.frexp(np.maximum(sizes, 1e-6 * sizes.max()))[1])
        return cls(A.toarray(), B / sizes[:, None], dense(system.C) * sizes, (np.array(system.D),))

    @property
    def block_size(self) -> int:
        """A is block diagonal, with blocks of this size from its first row on."""
        rows, columns = np.nonzero(self.A)
        return 2 if (rows // 2 == columns // 2).all() else len(self.A)


def check_continuous(system: System, what: str) -> None:
    if system.dt is not None:
        raise InputError(f"{what} runs in continuous time, but this model has dt = {system.dt:g}.")


def signal_names(system: System) -> tuple[list[str], list[str]]:
    inputs = system.input_names or [f"u{k + 1}" for k in range(system.m)]
    return list(inputs), list(system.output_names or [f"y{k + 1}" for k in range(system.p)])


def check_port_kind(system: System, kind: str) -> None:
    """The names that a netlist gave say whether the response is an impedance or an admittance."""
    if kind not in ("impedance", "admittance"):
        return
    wrong = "v" if kind == "admittance" else "i"
    for given, read in zip(*signal_names(system), strict=True):
        letter = read.lstrip("-")[0] if re.match(r"-?[iv]\(", read) else None
        if letter == wrong or (letter and re.fullmatch(rf"{letter}(?:\(.*\)|\d+|in)", given)):
            raise InputError(
                f"The output {read} cannot be that of an {kind} with the input {given}. --ports "
                "gives an impedance; V sources with outputs such as -i(v1) give an admittance, "
                "which needs --port-kind admittance."
            )
        if read == f"i({given})":
            raise InputError(
                f"{read} flows into its source, and so out of the port. Take the output -{read}."
            )
    is_netlist = all(re.match(r"-?[iv]\(", read) for read in signal_names(system)[1])
    if is_netlist and sp.issparse(system.A) and abs(system.C.T - system.B).sum():
        raise InputError(
            f"In an {kind}, output k is measured at the port of input k, with the current flowing "
            "into the port. Check their order and their signs, or choose the nodes with --ports."
        )
