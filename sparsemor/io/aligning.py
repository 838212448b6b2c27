"""Gives the matrices of one model the same rows, where each file lists only those that it needs."""

from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, Sparse, dense
from sparsemor.errors import InputError
from sparsemor.io.blobs import reading
from sparsemor.io.contents import Contents, loaded
from sparsemor.io.formats.tables import Table
from sparsemor.io.numbering import Labelled, NodalDofs, all_dofs


def aligned(contents: Contents) -> tuple[Contents, Array | None]:
    """The contents with those matrices numbered together, and the node and DOF of each row."""
    square = ("a", "e") if "a" in map(str.lower, contents) else ("m", "k", "d", "kloss")
    values = {key: _or_nothing(contents, key) for key in contents if key.lower() in square}
    tables = {key: value for key, value in values.items() if isinstance(value, Table)}
    lists = {k: v for k, v in tables.items() if v.lists_entries and v.values[:, :-1].all()}
    named = {k: v for k, v in values.items() if isinstance(v, Labelled) and v.is_square}
    for key, table in lists.items():
        if table.values.shape[1] == 5:
            with reading(table.label):
                named[key] = table.labelled()
    if named and lists.keys() - named.keys():
        raise InputError(
            f"{next(iter(named))} is listed by node and DOF, but "
            f"{(lists.keys() - named.keys()).pop()} "
            "by row number. Export all matrices in one format."
        )
    dofs = all_dofs(list(named.values())) if named else _mapping(contents)
    size = max((int(table.values[:, :2].max()) for table in lists.values()), default=0)
    if size:
        size = max([size, *(v.shape[0] for v in values.values() if getattr(v, "ndim", 0) == 2)])
    size = size if dofs is None else len(dofs)
    changed = dict(contents)
    for key in lists.keys() | named.keys():
        if key in lists:
            with reading(lists[key].label):
                changed[key] = loaded(lists[key].square(key.upper(), size, dofs if named else None))
        elif dofs is not None:
            changed[key] = loaded(named[key].on(dofs, key))
    for key in (key for key in contents if key.lower() in ("b", "c", "cp", "cv")):
        value = _or_nothing(contents, key) if size else None
        is_table = isinstance(value, Table)
        if isinstance(value, Table) and (load := value.loads(size, dofs is not None)) is not None:
            value = load
        elif isinstance(value, Table) and dofs is not None and key.lower() == "b":
            value = value.by_node(dofs) or value
        if isinstance(value, Labelled):
            if dofs is None or (is_table and not value.rows[:, 1].any()):
                matrix = value.on(np.column_stack([np.arange(size) + 1, np.zeros(size, int)]), key)
            else:
                matrix = _at_nodes(value, NodalDofs.of(contents, dofs), key)
            changed[key] = loaded(matrix if key.lower() == "b" else matrix.T)
    return changed, dofs


def _at_nodes(value: Labelled, nodal: NodalDofs, key: str) -> Sparse:
    for node, dof in value.rows.tolist() if nodal.obstacles else ():
        nodal.require_usable(node, dof)
    return (nodal.loads if key.lower() == "b" else nodal.readings).T @ value.on(nodal.dofs, key)


def _or_nothing(contents: Contents, key: str) -> Any:
    """What is wrong with a variable is said when it is needed, as it may be an unrelated one."""
    try:
        return contents[key].load()
    except InputError:
        return None


def _mapping(contents: Contents) -> Array | None:
    if (key := next((key for key in contents if key.lower() == "mapping"), None)) is None:
        return None
    dofs = contents[key].load()
    dofs = dense(dofs.values if isinstance(dofs, Table) else dofs)
    if dofs.ndim != 2 or dofs.shape[1] != 2 or dofs.dtype.kind not in "iuf" or (dofs % 1).any():
        raise InputError("mapping must give a node and a degree of freedom for each row.")
    return dofs.astype(np.int64)
