"""What each command does. Each returns its exit status."""

import inspect
import json
import math
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from sparsemor import analysis, api, gallery, io, plot
from sparsemor._util.atomic import check_writable, write_files
from sparsemor._util.rows import Rows
from sparsemor.cli.info import describe
from sparsemor.cli.progress import progress_display
from sparsemor.errors import InputError, NumericalError, warn
from sparsemor.feedback import controllers, gains
from sparsemor.io import spice
from sparsemor.io.by_rows import reading_on
from sparsemor.io.formats import frequency_table
from sparsemor.io.loading import load_with_origins
from sparsemor.io.locating import locate, split_variable
from sparsemor.io.ports import Ports
from sparsemor.io.saving import (
    check_destination,
    check_gain_destination,
    check_model,
    check_network_destination,
    files_written,
)
from sparsemor.parametric.result import ParametricResult
from sparsemor.solvers.manager import managed_solvers
from sparsemor.substructures.interfaces import Interface, with_interfaces
from sparsemor.system import System
from sparsemor.terms.coefficients import Coefficient, Expression

_WEIGHTS = (
    "Q", "R", "state_weight", "cross_weight", "integral_weight", "final_weight", "state_noise",
    "cross_covariance", "input_noise", "output_noise", "before", "after",
)  # fmt: skip


def reduce(arguments: Namespace) -> int:
    _check_outputs(arguments)
    if arguments.bases and arguments.comm and arguments.comm.size > 1:
        raise InputError(
            "No rank holds the whole bases, so --bases needs one rank. In Python, each rank has "
            "its own rows of them."
        )
    system = _load(arguments)
    has_band = arguments.band is not None and arguments.band[1] < math.inf
    check_model(arguments.output, system, has_band, _port_kind(arguments), arguments.method)
    names: tuple[str, ...] = (
        "tol",
        "rtol",
        "order",
        "method",
        "keep",
        "projection",
        "pretruncation",
        "algorithm",
        "shifts",
        "horizon",
    )
    names += ("band", "relative", "match_dc", "scale_channels", "input_weights", "output_weights")
    options = {name: getattr(arguments, name) for name in names} | _resources(arguments)
    options["bases"] = arguments.bases and isinstance(system, System)  # it also asks to save them
    options["frequency_weight"] = arguments.frequency_weight and io.load(arguments.frequency_weight)
    options["initial_states"] = arguments.initial_states and io.read_matrix(
        arguments.initial_states
    )
    with progress_display(arguments.quiet) as progress:
        result = api.reduce(system, **options, checkpoint=arguments.checkpoint, progress=progress)
    verification = api.verify(system, result, **_resources(arguments)) if arguments.plot else None
    if verification is not None and not verification.within_bound:
        raise NumericalError(
            f"The reduced model breaks its bound, and was not written.\n{verification}"
        )
    with _writing(arguments) as is_writer:
        if is_writer:
            _write_reduction(arguments, result, verification)
    return 0


@contextmanager
def _writing(arguments: Namespace) -> Iterator[bool]:
    """True on the one rank that writes files. Its errors are raised on all."""
    rows = Rows((0,), arguments.comm)
    with rows.shared_errors():
        yield not rows.rank


def _write_reduction(arguments: Namespace, result: Any, verification: Any) -> None:
    io.save(arguments.output, result, bases=arguments.bases, ports=_port_kind(arguments))
    is_subcircuit = Path(arguments.output).suffix.lower() in spice.SUFFIXES
    if is_subcircuit and arguments.method == "passive" and _port_kind(arguments) is None:
        warn(
            "The subcircuit has separate pins for the inputs and the outputs. For one pin at each "
            "port, add --port-kind impedance."
        )
    if arguments.controller:
        io.save(arguments.controller, result.controller)
    _write_report(arguments, result.report)
    for path, form in (arguments.foster, analysis.foster), (arguments.cauer, analysis.cauer):
        if path:
            io.save(path, form(result))
    print(result)
    if verification is not None:
        plot.overview(result, verification, arguments.plot)
        print(f"measured:     {verification.error:.3e} ({verification.outcome})")
    print(
        f"time:         {result.report['times']['total']:.2f} s\nwritten:      {arguments.output}"
    )


def lqr(arguments: Namespace) -> int:
    return _gain(arguments, gains.lqr)


def lqe(arguments: Namespace) -> int:
    return _gain(arguments, gains.lqe)


def lqg(arguments: Namespace) -> int:
    return _gain(arguments, controllers.lqg)


def hinf(arguments: Namespace) -> int:
    return _gain(arguments, controllers.hinf)


def loop_shaping(arguments: Namespace) -> int:
    return _gain(arguments, controllers.loop_shaping)


def _gain(arguments: Namespace, solve: Callable[..., Any]) -> int:
    """Each argument of `solve` that the command has comes from the option of the same name."""
    taken = inspect.signature(solve).parameters
    options = {name: x for name, x in vars(arguments).items() if name in taken and x is not None}
    texts = {name: text for name, text in options.items() if name in _WEIGHTS}
    is_gain, figure = arguments.command in ("lqr", "lqe"), getattr(arguments, "plot", None)
    outputs = files_written(
        (check_gain_destination if is_gain else check_destination)(arguments.output)
    )
    outputs += [plot.check_figure_path(figure)] if figure else []
    _check_distinct(arguments, outputs, list(texts.values()))
    options |= {name: _weight(text, name in ("before", "after")) for name, text in texts.items()}
    system = _load(arguments)
    with progress_display(arguments.quiet) as progress:
        result = solve(system, **options, progress=progress)
    io.save(arguments.output, result)
    if figure:
        plot.save_loop(result, figure)
    _write_report(arguments, result.report)
    print(f"{result}\ntime:         {result.report['times']['total']:.2f} s")
    print(f"written:      {arguments.output}")
    return 0


def _weight(text: str, is_system: bool) -> Any:
    """Numbers with commas between them, or else the name of a file."""
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        return io.load(text) if is_system else io.read_matrix(text)


def _write_report(arguments: Namespace, report: dict[str, Any]) -> None:
    if arguments.report:
        text = json.dumps(report, indent=1) + "\n"
        write_files({Path(arguments.report): lambda file: file.write(text.encode())})


def info(arguments: Namespace) -> int:
    system, origins = _load_with_origins(arguments)
    if origins:
        print(f"{'matrices:':<17}{origins}")
    with managed_solvers(**_resources(arguments)) as manager:
        for name, text in describe(system, manager):
            print(f"{name + ':':<17}{text}", flush=True)
    return 0


def verify(arguments: Namespace) -> int:
    if arguments.plot:
        plot.check_figure_path(arguments.plot)
    is_listed = arguments.ports or arguments.inputs or arguments.outputs
    if is_listed and arguments.model is None and not arguments.matrix:
        raise InputError("Name MODEL and ROM first: a list of ports takes all the words after it.")
    is_result = not spice.is_netlist(arguments.rom) and not {"error_bound", "gap_bound"}.isdisjoint(
        locate(arguments.rom)
    )
    reduced = io.load_result(arguments.rom) if is_result else io.load(arguments.rom)
    verification = api.verify(_load(arguments), reduced, **_resources(arguments))
    print(verification)
    with _writing(arguments) as is_writer:
        if is_writer and arguments.plot:
            plot.overview(reduced if is_result else None, verification, arguments.plot)
    if not verification.within_bound:
        cause = f"the error reaches {verification.error:.3e}, above {verification.bound:.3e}"
        cause = "the reduced model is unstable" if verification.unstable_poles else cause
        raise NumericalError(
            f"The bound is broken: {cause}. Was {arguments.rom} reduced from this model, with the "
            "same options for its damping and its interfaces?"
        )
    return 0


def at(arguments: Namespace) -> int:
    if os.path.realpath(check_destination(arguments.output)) == os.path.realpath(arguments.rom):
        raise InputError(f"Writing {arguments.output} would replace the result. Use another name.")
    if not isinstance(stored := io.load_result(arguments.rom), ParametricResult):
        raise InputError(f"{arguments.rom} has no parameters.")
    result = stored.at(**_once_each(arguments.values))
    io.save(arguments.output, result)
    print(f"{result}\nwritten:      {arguments.output}")
    return 0


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The parameter {twice[0]} is given twice.")
    return dict(pairs)


def generate(arguments: Namespace) -> int:
    check_destination(arguments.output)
    system = gallery.generate(arguments.name, arguments.size)
    io.save(arguments.output, system)
    print(f"{arguments.output}: {system}")
    return 0


def _load(arguments: Namespace) -> Any:
    model = _load_with_origins(arguments)[0]
    is_shared = arguments.comm is not None and arguments.comm.size > 1
    if is_shared and not getattr(getattr(model, "system", model), "_rows", True):
        warn(
            "Every rank has read the whole model. Only PETSc's binary files, and HDF5 or MAT 7.3 "
            "files with no triplets, are read by rows."
        )
    return model


def _load_with_origins(arguments: Namespace) -> tuple[Any, str]:
    matrices = _matrices(arguments)
    ports = Ports.checked(arguments.inputs, arguments.outputs, arguments.ports)
    damping, parameters = (arguments.rayleigh, arguments.damping_ratio), arguments.parameter
    terms: list[tuple[Coefficient, dict[str, str]]] = [
        (Expression(text), _term_files(files)) for text, *files in arguments.term
    ] + [
        (frequency_table.read(Path(table)), _term_files(files)) for table, *files in arguments.table
    ]
    with reading_on(arguments.comm if arguments.command in ("reduce", "verify") else None):
        model, origins = load_with_origins(
            arguments.model, matrices, *damping, ports, _once_each(parameters), terms
        )
    interfaces = [_interface(*words) for words in arguments.interface]
    return with_interfaces(model, *interfaces) if interfaces else model, origins


def _interface(kind: str, node: str, nodes: str) -> Interface:
    kind, colon, degree = kind.partition(":")
    words = [degree if colon else "0", node, *nodes.split(",")]
    if not all(word.isdecimal() for word in words):
        raise InputError("--interface takes KIND or KIND:DEGREE, a node, and nodes as 4,5,6.")
    return Interface(list(map(int, words[2:])), int(node), kind, degree=int(words[0]))


def _term_files(items: list[str]) -> dict[str, str]:
    files = {name.upper(): file for name, _, file in (item.partition("=") for item in items)}
    if not (items and all(files.values()) and len(files) == len(items)):
        raise InputError(
            "After its coefficient, a term takes NAME=FILE once for each of its matrices, but got "
            f"{' '.join(items)!r}. Name the model before any term."
        )
    return files


def _port_kind(arguments: Namespace) -> str | None:
    is_subcircuit = Path(arguments.output).suffix.lower() in spice.SUFFIXES
    return arguments.port_kind or ("impedance" if arguments.ports and is_subcircuit else None)


def _matrices(arguments: Namespace) -> dict[str, str]:
    matrices: dict[str, str] = {}
    for item in arguments.matrix:
        name, _, location = item.partition("=")
        if not location:
            raise InputError(f"--matrix takes NAME=FILE[:VARIABLE], but got {item!r}.")
        matrix, dot, parameter = name.partition(".")
        if (key := matrix.upper() + dot + parameter) in matrices:
            raise InputError(f"--matrix gives {name} twice.")
        matrices[key] = location
    return matrices


def _resources(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("solver", "threads", "max_memory")}


def _check_outputs(arguments: Namespace) -> None:
    """Before the work: every output can be written, and none replaces an input or another."""
    outputs = files_written(
        check_destination(arguments.output, bases=arguments.bases, ports=arguments.port_kind)
    )
    if arguments.plot:
        outputs.append(plot.check_figure_path(arguments.plot))
    if arguments.controller:
        if arguments.method != "lqg":
            raise InputError("Only --method lqg makes a controller. Leave out --controller.")
        outputs += files_written(check_destination(arguments.controller))
    outputs += map(check_network_destination, filter(None, [arguments.foster, arguments.cauer]))
    _check_distinct(arguments, outputs, [arguments.frequency_weight, arguments.initial_states])


def _check_distinct(arguments: Namespace, outputs: list[Path], inputs: list[str | None]) -> None:
    """With the report, no output may replace the model, these inputs, or another output."""
    if arguments.report:
        check_writable(arguments.report)
        outputs = [*outputs, Path(arguments.report)]
    words = (word for term in arguments.term for word in term[1:])
    inputs = [*inputs, *(word.split("=", 1)[-1] for word in chain(words, *arguments.table))]
    given = [
        split_variable(name)[0]
        for name in (arguments.model, *_matrices(arguments).values(), *inputs)
        if name
    ]
    taken = {os.path.realpath(f"{path}{end}") for path in given for end in ("", ".A", "_A.mtx")}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise InputError(
                f"Writing {path} would replace the model or another output. Use another name."
            )
        taken.add(os.path.realpath(path))
