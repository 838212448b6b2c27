"""Interconnection by the names of the signals."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor.connections.network import checked_part, network, static
from sparsemor.errors import InputError, warn
from sparsemor.system import System

_NO_NAME = re.compile(r"[*/]|^[\d.]+(e[+-]?\d+)?$")  # a product or a number


def connect(parts: Sequence[Any], inputs: Sequence[str], outputs: Sequence[str]) -> System:
    """Joins each input of a part to the outputs of the same name, as python-control does.

    Parameters
    ----------
    parts
        Systems or results with named signals (see `with_names`), and sums such as "e = r - y", with
        spaces around each sign.
    inputs, outputs
        The names of the signals that come from outside, and of those that are read. Several
        outputs of one name are added, and so is an input from outside.

    Returns
    -------
    System
        Its states are those of the parts in turn. Inner signals may follow as algebraic unknowns,
        so algebraic loops and improper parts need no special care.

    Raises
    ------
    InputError
        If a part has no names, a name is unknown, or the sampling times differ.

    Examples
    --------
    >>> plant = System([[0]], [1], [1], input_names=["e"], output_names=["y"])
    >>> connect([plant, "e = r - y"], inputs=["r"], outputs=["y"]).A.item()
    -1.0
    """
    if not isinstance(parts, list | tuple) or not parts:
        raise InputError("parts must be a list of systems.")
    systems = [_sum(part) if isinstance(part, str) else checked_part(part) for part in parts]
    inputs, outputs = ([own] if isinstance(own, str) else list(own) for own in (inputs, outputs))
    for k, system in enumerate(systems):
        if not all(system.names.values()):
            raise InputError(f"Part {k + 1} needs names for its signals. Use with_names.")
    taken, given = (
        [name for system in systems for name in system.names[key]]
        for key in ("input_names", "output_names")
    )
    for side, names, known in ("input", inputs, taken), ("output", outputs, [*given, *inputs]):
        if unknown := sorted(set(names) - set(known), key=str):
            raise InputError(f"No part has an {side} named {unknown[0]!r}.")
        if not names or len(set(names)) < len(names):
            raise InputError(f"{side}s must list one name or more, and each of them once.")
    if idle := sorted(set(taken) - {*given, *inputs}):
        warn(f"Nothing drives these inputs, so they are zero: {', '.join(idle[:8])}.")
    K, P, Q, F = (_links(to, source) for to in (taken, outputs) for source in (given, inputs))
    return network(systems, K, P, Q, F, {"input_names": inputs, "output_names": outputs})


def _links(targets: Sequence[str], sources: Sequence[str]) -> Sparse:
    """A one wherever the two names are the same."""
    places, links = defaultdict(list), sp.lil_array((len(targets), len(sources)))
    for k, name in enumerate(sources):
        places[name].append(k)
    for k, name in enumerate(targets):
        links[k, places[name]] = 1.0
    return sp.csr_array(links)


def _sum(text: str) -> System:
    match = re.fullmatch(r"\s*([^\s=]+)\s*=\s*([+-]?)\s*(\S+(?:\s+[+-]\s+\S+)*)\s*", text)
    if not match or any(_NO_NAME.search(x) for x in match[3].split()):
        raise InputError(
            f"{text!r} is not a sum of signals such as 'e = r - y'. A gain is a part of its own."
        )
    words = [match[2] or "+", *match[3].split()]
    signs = np.array([[1.0 if sign == "+" else -1.0 for sign in words[::2]]])
    return static(signs, input_names=words[1::2], output_names=[match[1]])
