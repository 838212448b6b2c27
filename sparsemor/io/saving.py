"""`save`: a system or a result, in the format that the file name asks for."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsemor._util.atomic import Writer, check_writable, write_files
from sparsemor.analysis.thermal import ThermalNetwork
from sparsemor.analysis.verdict import GAP
from sparsemor.errors import InputError
from sparsemor.feedback.certified import ControlDesign
from sparsemor.io import fmu, spice, superelements, touchstone
from sparsemor.io.explicit import check_continuous
from sparsemor.io.formats import hdf5, matlab, matrix_market, numpy_files
from sparsemor.io.gains import Gain
from sparsemor.io.locating import NAME_FILES, RESULT_NAMES, SECOND_ORDER_NAMES
from sparsemor.io.parametric.explicit_family import require_formulas
from sparsemor.io.results import EXACT, variables_of
from sparsemor.io.spice import thermal
from sparsemor.io.spice.parametric import check_names, parametric_subcircuit
from sparsemor.io.spice.subcircuits import check_ports
from sparsemor.parametric.system import ParametricSystem
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.reduction.result import Result
from sparsemor.system import SecondOrder, System, require_system
from sparsemor.terms.term import SystemWithTerms

_WRITERS: dict[str, Callable[[BinaryIO, Mapping[str, Any]], None]] = {
    ".mat": matlab.write,
    ".npz": numpy_files.write,
    ".h5": hdf5.write,
    ".hdf5": hdf5.write,
}
_SIMULATORS = (*spice.SUFFIXES, ".fmu", *superelements.SUFFIXES)
# What an earlier set under the same stem may have left, and the new one may lack.
_OPTIONAL = tuple(
    dict.fromkeys(
        (*RESULT_NAMES, *SECOND_ORDER_NAMES, *"EACDG", "Ca", "dt", "coordinates", *NAME_FILES)
    )
)


def save(
    path: str | os.PathLike[str],
    item: Any,
    *,
    bases: bool = False,
    ports: str | None = None,
    name: str | None = None,
    frequencies: Any = None,
) -> None:
    """Write a system or a result. An existing file is replaced only by a complete new one.

    Parameters
    ----------
    path
        The name picks the format: .mat, .npz, .h5 or .hdf5; or a Matrix Market set, where "rom.mtx"
        gives rom_A.mtx, rom_B.mtx, … and a bare "rom" gives rom.A, rom.B, …. For a simulator,
        .cir or .sp gives a SPICE subcircuit, and .fmu an FMU of FMI 2.0. For N ports, .sNp gives
        the response as a Touchstone file. For Nastran, .op4 and .pch (DMIG) give M, D and K.
    item
        The system or result, a result's `second_order` alone, or what `lqr` or `lqe` returns. A
        Foster or Cauer network goes to .cir or .csv. Of a `ControlDesign`, the controller is
        written.
    bases
        Whether to store a result's `left` and `right` too.
    ports
        For a subcircuit: "impedance" (currents in, voltages out) or "admittance", with one pin for
        each port. By default, each input and each output is the voltage of a pin of its own.
        For Touchstone, what the response is: "impedance" by default, "admittance" or "scattering".
    name
        Of the subcircuit, "rom" by default; or of the FMU, by default that of its file.
    frequencies
        For Touchstone, in rad/s. By default, 1,001 across the band of the result.

    Raises
    ------
    InputError
        If the name gives no format, or cannot be written.
    """
    if isinstance(item, ThermalNetwork):
        is_table = check_network_destination(path).suffix.lower() == ".csv"
        text = thermal.table(item) if is_table else thermal.netlist(item, name or "rom")
        write_files({Path(path): lambda file: file.write(text.encode())})
        return
    item = item.controller if isinstance(item, ControlDesign) else item
    is_periodic = isinstance(getattr(item, "model", item), PeriodicSystem)
    path = check_destination(path, periodic=is_periodic, bases=bases, ports=ports)
    if isinstance(item, Gain):
        check_gain_destination(path)
    if isinstance(model := getattr(item, "model", item), ParametricSystem):
        check_model(path, model, has_band=False)
        model = model.system
    if isinstance(model, SystemWithTerms):
        if path.suffix.lower() not in _WRITERS:
            raise InputError(
                f"{path} cannot hold terms. Use .mat, .npz or .h5, or reduce the model first."
            )
        model = model.system
    if isinstance(model, System):
        require_system(model, may_be_complex=True)
    _check_names(model)
    if frequencies is not None and not touchstone.is_touchstone(path):
        raise InputError(f"Only a Touchstone file takes frequencies, so {path} must end in .sNp.")
    if _is_for_simulator(path):
        content = _for_simulator(path, item, ports, name, frequencies)
        write_files({path: lambda file: file.write(content)})
        return
    variables = variables_of(item, bases)
    if writer := _WRITERS.get(path.suffix.lower()):
        write_files({path: lambda file: writer(file, variables)})
        return
    variables = {name: X for name, X in variables.items() if not name.startswith(EXACT)}
    ours = _member(path, "sparsemor_format").exists()
    stale = [_member(path, name) for name in _OPTIONAL if name not in variables]
    if not ours and (foreign := next((file for file in stale if file.exists()), None)):
        raise InputError(f"{foreign} would be read as part of the new set. Use another name.")
    write_files({_member(path, name): _member_writer(value) for name, value in variables.items()})
    for file in stale:
        file.unlink(missing_ok=True)


def check_network_destination(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (*spice.SUFFIXES, ".csv"):
        raise InputError(f"{path} cannot hold a thermal network. Use .cir or .csv.")
    check_writable(path)
    return Path(path)


def check_gain_destination(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"{path} cannot hold a feedback gain. Use .mat, .npz or .h5.")
    return check_destination(path)


def _check_names(model: Any) -> None:
    for key, names in getattr(model, "names", {}).items():
        for name in names or ():
            if "\0" in name:
                raise InputError(
                    f"{name!r}, one of the {key.replace('_', ' ')}, holds a NUL character, which "
                    "would end it in other programs. Rename the signal."
                )


def _is_for_simulator(path: Path) -> bool:
    return path.suffix.lower() in _SIMULATORS or touchstone.is_touchstone(path)


def check_model(
    path: str | os.PathLike[str],
    system: Any,
    has_band: bool,
    ports: str | None = None,
    method: str | None = None,
) -> None:
    """Before a reduction: refuse a system whose reduced model this format could not hold."""
    path = check_destination(path, periodic=isinstance(system, PeriodicSystem))
    suffix = path.suffix.lower()
    if isinstance(system, ParametricSystem):
        if suffix not in (*_WRITERS, *spice.SUFFIXES, ".fmu"):
            raise InputError(
                f"{path} cannot hold parameters. Use .mat, .npz, .h5, .cir or .fmu, or choose "
                "their values first."
            )
        if suffix in spice.SUFFIXES:
            check_names(system)
        if suffix not in _WRITERS:
            require_formulas(system)
    if isinstance(system, ParametricSystem | SystemWithTerms):
        system = system.system
    _check_names(system)
    if touchstone.is_touchstone(path):
        touchstone.check(path, system, ports or "impedance", has_band)
    elif _is_for_simulator(path):
        require_system(system, may_be_distributed=True)
        if suffix in superelements.SUFFIXES:
            superelements.check(path, system, method)
        else:
            check_continuous(system, "An FMU" if suffix == ".fmu" else "A subcircuit")
        if suffix in spice.SUFFIXES:
            check_ports(system, ports or "signals")


def _for_simulator(
    path: Path, item: Any, ports: str | None, name: str | None, frequencies: Any
) -> bytes:
    model = item.system() if isinstance(item, SecondOrder) else getattr(item, "model", item)
    if isinstance(model, ParametricSystem):
        if path.suffix.lower() == ".fmu":
            return fmu.parametric_unit(model, name or path.stem)
        return parametric_subcircuit(model, ports or "signals", name or "rom").encode()
    require_system(model, may_be_complex=touchstone.is_touchstone(path))
    remarks = []
    if getattr(item, "bound_norm", None) == GAP:
        remarks.append(f"The gap to the full model is at most {item.error_bound:.3e}.")
    elif getattr(item, "bound_kind", "none") != "none":
        bound = f"{np.max(item.channel_bounds):.3e} ({item.bound_kind})"
        band = " from {:g} to {:g} rad/s".format(*item.band) if item.band else ""
        if getattr(item, "horizon", None):
            band = f", as a gain in L2 up to the time {item.horizon:g}"
        remarks.append(f"The error of each channel is at most {bound}{band}.")
    if path.suffix.lower() in superelements.SUFFIXES:
        return superelements.superelement(path, item, remarks)
    if touchstone.is_touchstone(path):
        limits = getattr(item, "band", None)
        if isinstance(item, Result) and limits:  # S is finite also below where the bound starts
            limits = (item._assembly.selector.band or limits)[0], limits[1]
        return touchstone.touchstone(
            path, model, limits, frequencies, ports or "impedance", remarks
        )
    if path.suffix.lower() == ".fmu":
        return fmu.unit(model, name or path.stem, remarks)
    return spice.subcircuit(model, ports or "signals", name or "rom", remarks).encode()


def check_destination(
    path: str | os.PathLike[str],
    *,
    periodic: bool = False,
    bases: bool = False,
    ports: str | None = None,
) -> Path:
    """Refuse a name of no known format, or one that cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("save takes the path first, then the system or result.")
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (*_WRITERS, ".mtx", "") and not _is_for_simulator(path):
        raise InputError(
            f"Cannot tell a format from the name {path}. End it in {', '.join(_WRITERS)} or .mtx; "
            "or in .cir, .fmu, .s2p, .op4 or .pch, for a simulator."
        )
    if periodic and suffix != ".mat":
        raise InputError(f"A periodic model is stored as cell arrays, so {path} must end in .mat.")
    if ports is not None and suffix not in spice.SUFFIXES and not touchstone.is_touchstone(path):
        raise InputError(
            f"Only a SPICE subcircuit or a Touchstone file has a kind of ports, so {path} must "
            "end in .cir or .sNp."
        )
    if bases and _is_for_simulator(path):
        raise InputError(f"{path} cannot hold the bases. Use .mat, .npz or .h5.")
    if suffix == ".fmu":
        fmu.check_compiler()
    check_writable(path)
    return path


def files_written(path: Path) -> list[Path]:
    """The files that hold the matrices after a save under this name."""
    return (
        [path]
        if path.suffix.lower() in _WRITERS or _is_for_simulator(path)
        else [_member(path, name) for name in "EABCD"]
    )


def _member(path: Path, name: str) -> Path:
    if name in NAME_FILES:
        return path.with_name(f"{path.stem}.{NAME_FILES[name]}")
    return path.with_name(
        f"{path.stem}_{name}{path.suffix}" if path.suffix else f"{path.name}.{name}"
    )


def _member_writer(value: Any) -> Writer:
    if not isinstance(value, tuple):
        return partial(matrix_market.write, matrix=value)
    if any(len(name.splitlines()) != 1 or name != name.strip() for name in value):
        raise InputError("In a Matrix Market set each name must be one plain line. Use .mat.")
    return lambda file: file.write("".join(f"{name}\n" for name in value).encode())
