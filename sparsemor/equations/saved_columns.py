"""A growing tall matrix in a checkpoint. Its columns never change, so each is written once."""

import itertools
import secrets
from typing import Any

from sparsemor.checkpoints.encoding import Lasting
from sparsemor.equations.tall import TallMatrix


def lasting_columns(Z: TallMatrix) -> dict[str, Any]:
    """The blocks of earlier saves, and one or more for the columns that are new."""
    name, cuts = Z.saved = Z.saved or (secrets.token_hex(6), [0])
    cuts += [where.stop for where, _ in Z.blocks(cuts[-1])]
    pairs = itertools.pairwise(cuts)
    return {
        "name": name,
        "Z": [Lasting(f"{name}:{a}", next(Z.blocks(a, b - a))[1]) for a, b in pairs],
    }


def restored_columns(rows: int, saved: dict[str, Any]) -> TallMatrix:
    Z, cuts = TallMatrix(rows), [0]
    while saved["Z"]:  # each block is freed as soon as it is copied
        Z.append(saved["Z"].pop(0))
        cuts.append(Z.columns)
    Z.saved = saved["name"], cuts
    return Z
