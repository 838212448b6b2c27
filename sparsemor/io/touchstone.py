"""The response of a port model as a Touchstone file of version 1: scattering parameters at 50 Ω."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.scalars import one_of
from sparsemor.analysis.response import checked_frequencies, frequency_response
from sparsemor.errors import InputError, counted
from sparsemor.system import System

PORT_KINDS = ("impedance", "admittance", "scattering")
_SUFFIX = re.compile(r"\.s(\d{1,4})p", re.I)
_REFERENCE = 50.0  # ohms, the default of the format
_DEFAULT_POINTS = 1001  # across the band, as a network analyser takes them
_PAIRS_IN_A_LINE = 4  # the limit of the format


def is_touchstone(path: Path) -> bool:
    return bool(_SUFFIX.fullmatch(path.suffix))


def check(path: Path, model: System, has_frequencies: bool) -> None:
    """Refuse a model that this file could not describe."""
    if model.m != model.p:
        raise InputError(
            f"A Touchstone file describes ports, but the model has {counted(model.m, 'input')} and "
            f"{counted(model.p, 'output')}."
        )
    if path.suffix.lower() != f".s{model.m}p":
        raise InputError(
            f"The model has {counted(model.m, 'port')}, so {path} must end in .s{model.m}p."
        )
    if not has_frequencies:
        raise InputError(
            "A Touchstone file needs frequencies. Give them, or reduce on a finite band."
        )


def touchstone(
    path: Path,
    model: System,
    band: tuple[float, float] | None,
    frequencies: Any,
    ports: str,
    remarks: list[str],
) -> bytes:
    """`ports` says whether the model's response is Z in ohms, Y in siemens, or S itself."""
    check(path, model, frequencies is not None or (band is not None and band[1] < np.inf))
    if frequencies is None and band is not None:
        frequencies = np.linspace(max(band[0], 0.0), band[1], _DEFAULT_POINTS)
    frequencies = checked_frequencies(frequencies)
    if frequencies[0] < 0 or (np.diff(frequencies) <= 0).any():
        raise InputError("The frequencies of a Touchstone file must rise, from zero or above.")
    values = _scattering(
        frequency_response(model, frequencies), frequencies, one_of("ports", ports, PORT_KINDS)
    )
    lines = [f"! From the {ports} response of a model with {counted(model.n, 'state')}."]
    lines += [f"! {remark}" for remark in remarks]
    lines += [f"! Port {k}: {name!a}" for k, name in enumerate(model.input_names or (), 1)]
    lines.append(f"# Hz S RI R {_REFERENCE:g}")
    for frequency, S in zip(frequencies / (2 * np.pi), values, strict=True):
        # Two ports are written by columns, in one line. Otherwise each row starts a line.
        rows = [S.T.ravel()] if len(S) == 2 else S
        pieces = [
            row[k : k + _PAIRS_IN_A_LINE]
            for row in rows
            for k in range(0, len(row), _PAIRS_IN_A_LINE)
        ]
        text = [" ".join(f"{z.real:.15e} {z.imag:.15e}" for z in piece) for piece in pieces]
        lines += [f"{frequency:.16e} {text[0]}", *(f"  {line}" for line in text[1:])]
    return "".join(f"{line}\n" for line in lines).encode("ascii")


def _scattering(values: Array, frequencies: Array, ports: str) -> Array:
    if not (is_finite := np.isfinite(values).all(axis=(1, 2))).all():
        raise InputError(
            f"The model has a pole at ω = {frequencies[~is_finite][0]:g}. Give other frequencies."
        )
    if ports == "scattering":
        return values
    identity = np.eye(values.shape[1])
    relative, sign = (values / _REFERENCE, 1) if ports == "impedance" else (values * _REFERENCE, -1)
    try:
        return np.asarray(sign * np.linalg.solve(relative + identity, relative - identity))
    except np.linalg.LinAlgError:
        raise InputError(
            f"The model oscillates between {_REFERENCE:g} Ω loads, so S is infinite."
        ) from None
