"""The lines of `sparsemor info`."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Matrix
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.improper import polynomial_part
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.system import ParametricSystem, listed_ranges, listed_values, named_values
from sparsemor.pencils.problem import prepare
from sparsemor.periodic.detection import split
from sparsemor.periodic.monodromy import is_inside, largest_multiplier
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.second_order.lanczos import damping_of
from sparsemor.second_order.recognition import recognise
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System
from sparsemor.terms.term import SystemWithTerms, listed_terms


def describe(
    system: System | SystemWithTerms | PeriodicSystem | ParametricSystem, manager: SolverManager
) -> Iterator[tuple[str, str]]:
    """The sizes come first, so that they are shown even if the structure is refused."""
    if isinstance(system, PeriodicSystem):
        yield from _periodic(system, manager)
        return
    if terms := getattr(system, "terms", ()):
        yield "terms", listed_terms(terms)
    if isinstance(system, ParametricSystem):
        middle = named_values(system, Ranges.of(system).middle)
        yield "parameters", listed_ranges(system)
        yield "described at", listed_values(middle)
        system = system.at(**middle)
    has_pencil = isinstance(system, System)
    system = getattr(system, "system", system)
    assert isinstance(system, System)
    yield "states", str(system.n)
    yield "inputs", str(system.m)
    yield "outputs", str(system.p)
    for key, names in system.names.items():
        if names:
            yield (
                key.replace("_", " "),
                ", ".join(map(repr, names[:20])) + (", …" if len(names) > 20 else ""),
            )
    yield "time", "continuous" if system.dt is None else f"discrete, dt = {system.dt:g}"
    yield "nonzeros", ", ".join(f"{name} {_nonzeros(getattr(system, name))}" for name in "EABC")
    if system.is_complex:
        yield "data", "complex"
    if system.is_complex or not has_pencil:
        return
    if (
        structure := recognise(system) if max(system.m, system.p) <= FEW_TERMINALS else None
    ) is not None:
        fit = damping_of(structure)
        damping = f"{fit.alpha:.6g} M + {fit.beta:.6g} K, with more on {len(fit.dashpots)} rows"
        yield "damping", f"ratio {structure.ratio}" if structure.ratio else damping
        if structure.ratio:
            return
    problem = prepare(system, manager)
    yield "structure", problem.pencil.structure
    yield "index", str(problem.pencil.index)
    if problem.pencil.finite_size is not None:
        yield "finite poles", str(problem.pencil.finite_size)
    if min(system.m, system.p) <= FEW_TERMINALS:
        degree = polynomial_part(problem.pencil, problem.B, problem.C).degree
        constant = "constant" if degree == 0 or system.D.any() else "none"
        yield "polynomial part", f"degree {degree} (improper)" if degree > 0 else constant


def _periodic(system: PeriodicSystem, manager: SolverManager) -> Iterator[tuple[str, str]]:
    yield "period", str(system.period)
    yield "states", str(system.n)
    yield "inputs", str([B.shape[1] for B in system.B])
    yield "outputs", str([len(C) for C in system.C])
    splitting = split(system, manager)
    yield "structure", splitting.structure
    yield "index", str(splitting.depth)
    multiplier = largest_multiplier(splitting)
    yield (
        "stable",
        f"{'yes' if is_inside(multiplier) else 'no'}, largest multiplier {abs(multiplier):.6g}",
    )


def _nonzeros(matrix: Matrix) -> int:
    return int(matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix))
