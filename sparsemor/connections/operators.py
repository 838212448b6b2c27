"""Sums, products, loops and channels. A static gain keeps a second-order system in its form."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.validation import finite_matrix
from sparsemor.algebra import Connectable, model_of
from sparsemor.connections.network import checked_part, network, static
from sparsemor.errors import InputError, counted
from sparsemor.system import System, checked_names, require_system


def _operand(item: Any, for_number: Array) -> System:
    """A system, or a static one for a matrix, or for a number times `for_number`."""
    if isinstance(item, Connectable) or not (sp.issparse(item) or _has_numbers(item)):
        return checked_part(item)
    gain = dense(finite_matrix("the gain", item))
    return static(gain.item() * for_number if np.ndim(item) == 0 else np.atleast_2d(gain))


def _has_numbers(item: Any) -> bool:
    return isinstance(item, list | tuple) or np.asarray(item).dtype.kind in "iufc"


def _mismatch(action: str, first: System, second: System) -> InputError:
    sizes = (f"{counted(x.m, 'input')} and {counted(x.p, 'output')}" for x in (first, second))
    return InputError("Cannot {} a system with {} and one with {}.".format(action, *sizes))


def with_terminals(system: System, left: Matrix, right: Matrix, D: Any, names: Any) -> System:
    """left·G·right + D."""
    D = (right.T @ (left @ system.D).T).T + D
    if (parts := system.mechanical) is None:
        return System(system.A, system.B @ right, left @ system.C, D, system.E, system.dt, **names)
    Ca = None if parts.Ca is None else left @ parts.Ca
    outputs = {"Cp": left @ parts.Cp, "Cv": left @ parts.Cv, "Ca": Ca}
    changed = replace(parts, B=parts.B @ right, feedthrough=D, **outputs).system(**names)
    labels = "dofs", "coordinates", "_mixed_rows"
    vars(changed).update({name: getattr(system, name) for name in labels})
    return changed


def parallel(first: Any, second: Any, sign: float) -> System:
    """A number is added to every channel."""
    first = checked_part(first)
    second = _operand(second, np.ones(first.D.shape))
    if first.D.shape != second.D.shape:
        raise _mismatch("add", first, second)
    outputs, inputs = map(sp.eye_array, first.D.shape)
    if not (second.n or second.dt):
        return with_terminals(first, outputs, inputs, sign * second.D, first.names)
    return network(
        [first, second], (2 * first.m, 2 * first.p), sp.vstack([inputs, inputs]),
        sp.hstack([outputs, sign * outputs]), first.D.shape, first.names,
    )  # fmt: skip


def series(first: Any, second: Any) -> System:
    """The output of the first drives the second."""
    if isinstance(first, Connectable):
        first = checked_part(first)
        second = _operand(second, np.eye(first.p) if np.isscalar(second) else np.ones(1))
    else:
        second = checked_part(second)
        first = _operand(first, np.eye(second.m) if np.isscalar(first) else np.ones(1))
    if first.p != second.m:
        raise _mismatch("put in series", first, second)
    names = {"input_names": first.input_names, "output_names": second.output_names}
    for gain, other in (first, second), (second, first):
        if not (gain.n or gain.dt):
            if gain.m == gain.p and np.array_equal(gain.D, np.diag(gain.D.diagonal())):
                names = {key: own or other.names[key] for key, own in names.items()}
            left, right = map(sp.eye_array, other.D.shape)
            left, right = (left, gain.D) if gain is first else (gain.D, right)
            return with_terminals(other, sp.csr_array(left), sp.csr_array(right), 0.0, names)
    m, p = first.m + second.m, first.p + second.p
    K, P = (
        sp.eye_array(m, second.m, k=-first.m) @ sp.eye_array(first.p, p),
        sp.eye_array(m, first.m),
    )
    Q = sp.eye_array(second.p, p, k=first.p)
    return network([first, second], K, P, Q, (second.p, first.m), names)


def feedback(plant: Any, other: Any, sign: float) -> System:
    plant = checked_part(plant)
    other = _operand(other, np.eye(plant.m))
    if sign not in (1, -1):
        raise InputError(f"sign must be 1 or -1, but it is {sign!r}.")
    if other.D.shape != plant.D.shape[::-1]:
        raise _mismatch("close a loop of", plant, other)
    (p, m), both = plant.D.shape, plant.m + plant.p
    K = sp.block_array([[None, sign * sp.eye_array(m)], [sp.eye_array(p), None]])
    return network(
        [plant, other], K, sp.eye_array(both, m), sp.eye_array(p, both), (p, m), plant.names
    )


def selected(system: Any, channels: Any) -> System:
    require_system(system := model_of(system), may_be_complex=True, may_be_distributed=True)
    if not (isinstance(channels, tuple) and len(channels) == 2):
        raise InputError("Index a system by its outputs and then its inputs, as in system[0, :].")
    rows = _positions(channels[0], system.output_names, system.p, "output")
    columns = _positions(channels[1], system.input_names, system.m, "input")
    names = {
        key: own and [own[k] for k in chosen]
        for (key, own), chosen in zip(system.names.items(), (columns, rows), strict=True)
    }
    left, right = (sp.eye_array(size, format="csr") for size in system.D.shape)
    return with_terminals(system, left[rows], right[:, columns], 0.0, names)


def _positions(index: Any, names: Sequence[str] | None, count: int, side: str) -> list[int]:
    items = range(count)[index] if isinstance(index, slice) else index
    positions = []
    for item in items if np.iterable(items) and not isinstance(items, str) else [items]:
        if isinstance(item, str) and (names or ()).count(item) == 1:
            positions.append(list(names or ()).index(item))
        elif np.issubdtype(type(item), np.integer) and -count <= int(item) < count:
            positions.append(int(item) % count)
        else:
            known = f", named {', '.join(names[:8])}" if names else ""
            raise InputError(f"{item!r} is not one of the system's {counted(count, side)}{known}.")
    if not positions:
        raise InputError(f"The index picks no {side}.")
    return positions


def renamed(system: Any, inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> System:
    changed: System = copy(model_of(system))
    for side, names, count in ("input", inputs, changed.m), ("output", outputs, changed.p):
        if names is not None:
            vars(changed)[f"{side}_names"] = checked_names(side, names, count)
    return changed
