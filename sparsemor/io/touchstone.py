"""The response of a port model as a Touchstone file of version 1: scattering parameters at 50 Ω."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor._util.scalars import one_of
from sparsemor.analysis.response import checked_frequencies, frequency_response
from sparsemor.errors import InputError, counted, warn
from sparsemor.io.explicit import check_port_kind
from sparsemor.pencils.preprocess.scaling import typical_rate
from sparsemor.system import System

PORT_KINDS = ("impedance", "admittance", "scattering")
_SUFFIX = re.compile(r"\.s(\d{1,4})p", re.I)
_REFERENCE = 50.0  # ohms, the default of the format
_DEFAULT_POINTS = 1001  # across the band, as a network analyser takes them
_ACTIVE = 1.01  # tuned: the error of a reduced passive model leaves its reflections below this
_ALMOST_ZERO = 1e-14  # of a typical rate, at which the limit at zero is taken (tuned)
_PAIRS_IN_A_LINE = 4  # the limit of the format


def is_touchstone(path: Path) -> bool:
    return bool(_SUFFIX.fullmatch(path.suffix))


def check(path: Path, model: System, ports: str, has_frequencies: bool) -> None:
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
    check_port_kind(model, one_of("ports", ports, PORT_KINDS))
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
    check(path, model, ports, frequencies is not None or (band is not None and band[1] < np.inf))
    if frequencies is None and band is not None:
        frequencies = np.linspace(max(band[0], 0.0), band[1], _DEFAULT_POINTS)
    frequencies = checked_frequencies(frequencies)
    if frequencies[0] < 0 or (np.diff(frequencies) <= 0).any():
        raise InputError("The frequencies of a Touchstone file must rise, from zero or above.")
    values = _scattering(model, frequencies, ports)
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


def _scattering(model: System, frequencies: Array, ports: str) -> Array:
    """The loads are attached before the solves, since Z or Y may have a pole where S has none."""
    sign, load = (1, 1 / _REFERENCE) if ports == "impedance" else (-1, _REFERENCE)
    identity = np.eye(model.m)
    if ports == "scattering":
        values = frequency_response(model, frequencies)
    elif model.mechanical is not None and model.mechanical.is_implicit:  # it has no A to load
        inputs = np.linalg.inv(identity + load * frequency_response(model, frequencies))
        values = sign * (identity - 2 * inputs)
    else:
        values = sign * (identity - 2 * _with_limit_at_zero(_loaded(model, load), frequencies))
    if not (is_finite := np.isfinite(values).all(axis=(1, 2))).all():
        raise InputError(
            f"Between {_REFERENCE:g} Ω loads the model has a pole at "
            f"ω = {frequencies[~is_finite][0]:g}, so S is infinite. Give other frequencies."
        )
    reflections = np.abs(np.diagonal(values, axis1=1, axis2=2)).max(axis=0)
    if ports != "scattering" and reflections.max() > _ACTIVE:
        warn(
            f"Port {reflections.argmax() + 1} reflects {reflections.max():.3g} times the incident "
            "wave. If the circuit is passive, check the order and the signs of the outputs."
        )
    return np.asarray(values)


def _loaded(model: System, load: float) -> System:
    """From w to the input u of the model, which is u = w − load·y."""
    n, m, part = model.n, model.m, sp.csr_array
    A = sp.block_array(
        [[part(model.A), part(model.B)], [part(load * model.C), part(np.eye(m) + load * model.D)]]
    )
    picks = sp.eye_array(m, n + m, k=n)
    return System(A, -picks.T, picks, E=sp.block_diag([part(model.E), part((m, m))]), dt=model.dt)


def _with_limit_at_zero(system: System, frequencies: Array) -> Array:
    """A node between capacitors makes the equations singular at zero, but is no pole of S."""
    values = frequency_response(system, frequencies)
    if frequencies[0] == 0 and not np.isfinite(values[0]).all():
        small = _ALMOST_ZERO * typical_rate(system.E, system.A)
        near, further = frequency_response(system, [small, 2 * small])
        if np.allclose(near, further):
            values[0] = near
    return values
