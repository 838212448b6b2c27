"""The arguments of each command."""

import argparse
import math
import re
from typing import Any

from sparsemor import gallery
from sparsemor.api import algorithm_names, method_names
from sparsemor.equations.adi.shifts.strategies import NAMES as SHIFT_NAMES
from sparsemor.feedback.algorithms import ALGORITHMS
from sparsemor.io.spice import PORT_KINDS
from sparsemor.reduction.options import PROJECTIONS
from sparsemor.solvers.choice import BACKENDS
from sparsemor.version import __version__

_EXIT_STATUS = (
    "Exit status: 0 done, 2 bad input or usage, 3 numerical failure or a broken bound, "
    "75 stopped with a checkpoint."
)
_OUTPUT = (
    "ends in .mat, .npz, .h5, or .mtx for a Matrix Market set; .cir for SPICE, .fmu for FMI, "
    ".s2p for Touchstone, .op4 or .pch for Nastran"
)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="sparsemor",
        description="Reduce sparse descriptor systems E x' = A x + B u, y = C x + D u.",
        epilog=_EXIT_STATUS,
    )
    top.add_argument("--version", action="version", version=f"sparsemor {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=_EXIT_STATUS, allow_abbrev=False
        )
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        sub.add_argument("-v", "--verbose", action="store_true", help="log each decision and shift")
        return sub

    _reduce(command("reduce", "reduce a model, and print its structure, order and error bound"))
    _gain(lqr := command("lqr", "find the optimal feedback u = -K x"), "outputs", "inputs")
    _weights(lqr, state_weight="states", cross_weight="products of states or outputs and inputs")
    _weights(lqr, integral_weight="integrals of the outputs", final_weight="outputs at the horizon")
    lqr.add_argument("--horizon", type=float, metavar="T", help="end the cost at this time")
    _gain(
        lqe := command("lqe", "find the gain L of the Kalman filter"), "input noise", "output noise"
    )
    _weights(lqe, state_noise="noise on the states", cross_covariance="two noises together")
    _design(lqg := command("lqg", "design a small LQG controller"))
    _weights(lqg, Q="outputs", R="inputs", input_noise="input noise", output_noise="output noise")
    _design(hinf := command("hinf", "design a small H-infinity controller"))
    for name, side in ("controls", "inputs"), ("measurements", "outputs"):
        hinf.add_argument(f"--{name}", type=int, metavar="N", help=f"the last {side} (default 1)")
    _design(shaping := command("loop-shaping", "design Glover and McFarlane's controller"))
    for name in "before", "after":
        shaping.add_argument(f"--{name}", metavar="WEIGHT", help="a number, or a model's file")
    info = command("info", "show a model's sizes, structure and index")
    _model(info)
    _resources(info)
    verify = command("verify", "measure a reduced model's error, and check its bound")
    _model(verify)
    verify.add_argument("rom", metavar="ROM", help="the reduced model")
    verify.add_argument("--plot", metavar="FIGURE.png", help="draw the responses and the error")
    _resources(verify)
    at = command("at", "write the model and the bound of a parametric result for some values")
    at.add_argument("rom", metavar="ROM", help="the parametric result")
    at.add_argument(
        "values", metavar="NAME=VALUE", nargs="+", type=_value, help="of each parameter"
    )
    at.add_argument("-o", "--output", required=True, metavar="MODEL", help=_OUTPUT)
    generate = command("generate", "write a model from the gallery")
    generate.add_argument(
        "name", metavar="NAME", choices=gallery.NAMES, help=", ".join(gallery.NAMES)
    )
    generate.add_argument(
        "--size", type=int, required=True, metavar="N", help="about this many states"
    )
    generate.add_argument("-o", "--output", required=True, metavar="MODEL", help=_OUTPUT)
    return top


def _model(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "model",
        metavar="MODEL",
        nargs="?",
        help="a file, netlist, archive or folder, or the stem of a set of files",
    )
    sub.add_argument(
        "--matrix", action="append", default=[], metavar="NAME=FILE[:VARIABLE]",
        help="take A, B, C, D, E, M, K, G, Cv, Ca or mapping from a file of its own, or as A.NAME "
        "the term of a parameter; FILE:A{2} picks a cell; repeatable",
    )  # fmt: skip
    sub.add_argument(
        "--parameter", action="append", default=[], type=_range, metavar="NAME=LOW:HIGH",
        help="a parameter, whose term is in --matrix or in the next cell of each array; repeatable",
    )  # fmt: skip
    sub.add_argument(
        "--term", action="append", default=[], nargs="+", metavar=("EXPRESSION", "NAME=FILE"),
        help="add a coefficient times matrices, as --term 'exp(-0.3*s)' A=late.mtx; repeatable",
    )  # fmt: skip
    sub.add_argument(
        "--table", action="append", default=[], nargs="+", metavar=("TABLE", "NAME=FILE"),
        help="the same for a text file with the columns rad/s, real part and imaginary part",
    )  # fmt: skip
    sub.add_argument(
        "--rayleigh", nargs=2, type=float, metavar=("ALPHA", "BETA"),
        help="damping ALPHA*M + BETA*K, for a model with only M and K",
    )  # fmt: skip
    sub.add_argument(
        "--damping-ratio", type=_numbers, metavar="ZETA",
        help="one ratio for every mode, as 0.02, or one for each from the lowest on, as 0.03,0.01",
    )  # fmt: skip
    sub.add_argument(
        "--interface", action="append", default=[], nargs=3, metavar=("KIND", "NODE", "NODES"),
        help="a new node for some nodes, as --interface rigid 900 4,5,6; KIND is rigid or "
        "averaging, perhaps with a degree, as rigid:2; repeatable",
    )  # fmt: skip
    for name, text in (
        ("inputs", "the inputs by name: sources of a netlist, as 'i*', or NODE:DOF"),
        ("outputs", "the outputs by name: 'v(n1)' or 'i(vdd)', or NODE:DOF"),
        ("ports", "in place of both: nodes, with currents in and voltages out; or NODE:DOF"),
    ):
        sub.add_argument(
            f"--{name}", type=_names, nargs="+", action=_Joined, metavar="NAME", help=text
        )


def _resources(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("resources")
    group.add_argument(
        "--solver",
        choices=["auto", *BACKENDS, "petsc"],
        default="auto",
        help="sparse solver (default auto)",
    )
    group.add_argument("--threads", type=int, metavar="N", help="size of every thread pool")
    group.add_argument("--max-memory", metavar="SIZE", help="limit for the process, such as 8G")


def _weights(sub: argparse.ArgumentParser, **meanings: str) -> None:
    for name, weighed in meanings.items():
        sub.add_argument(
            f"--{name.replace('_', '-')}", *[f"-{name}"] * (len(name) == 1), metavar="WEIGHT",
            help=f"of the {weighed}: a number, a diagonal as 1,10, or FILE[:VARIABLE]"
            + " (default 1)" * (len(name) == 1),
        )  # fmt: skip


def _design(sub: argparse.ArgumentParser) -> None:
    _model(sub)
    sub.add_argument("-o", "--output", required=True, metavar="CONTROLLER", help=_OUTPUT)
    sub.add_argument("--rtol", type=float, metavar="R", help="how far from the optimum it may be")
    sub.add_argument("--report", metavar="REPORT.json", help="write gamma, margins and times")
    sub.add_argument("--plot", metavar="FIGURE.png", help="draw the loop")
    _resources(sub)


def _gain(sub: argparse.ArgumentParser, first: str, second: str) -> None:
    _model(sub)
    sub.add_argument("-o", "--output", required=True, metavar="GAIN", help=".mat, .npz or .h5")
    _weights(sub, Q=first, R=second)
    sub.add_argument(
        "--tol", type=float, default=1e-8, metavar="T", help="relative residual (default 1e-8)"
    )
    sub.add_argument("--gain-only", action="store_true", help="keep no factor Z of the solution")
    sub.add_argument(
        "--algorithm", choices=ALGORITHMS, default="auto", help="Riccati solver (default auto)"
    )
    sub.add_argument("--report", metavar="REPORT.json", help="write counts, residuals and times")
    sub.add_argument(
        "--checkpoint", metavar="DIR", help="save the iteration here, and resume from it"
    )
    _resources(sub)


def _reduce(sub: argparse.ArgumentParser) -> None:
    _model(sub)
    files = sub.add_argument_group("output")
    files.add_argument("-o", "--output", required=True, metavar="ROM", help=_OUTPUT)
    files.add_argument("--bases", action="store_true", help="store the projection bases too")
    files.add_argument(
        "--port-kind", choices=[*PORT_KINDS, "scattering"],
        help="the pins of a subcircuit (default impedance with --ports, else signals), or what the "
        "response of a Touchstone file is (default impedance)",
    )  # fmt: skip
    files.add_argument(
        "--controller", metavar="MODEL", help="for method lqg: write the controller as a model too"
    )
    for form in "foster", "cauer":
        files.add_argument(
            f"--{form}", metavar="NETWORK", help=f"write the {form.title()} form as .cir or .csv"
        )
    files.add_argument("--report", metavar="REPORT.json", help="write counts, residuals and times")
    files.add_argument("--plot", metavar="FIGURE.png", help="verify the model, and draw the result")
    files.add_argument(
        "--checkpoint", metavar="DIR", help="save the iteration here, and resume from it"
    )
    target = sub.add_argument_group("accuracy").add_mutually_exclusive_group()
    target.add_argument(
        "--tol", type=float, metavar="T", help="limit for the H-infinity error bound"
    )
    target.add_argument(
        "--rtol",
        type=float,
        metavar="R",
        help="the same, relative to the largest Hankel singular value (default 1e-4; 0.02 for lqg)",
    )
    target.add_argument(
        "--order",
        type=_order,
        metavar="K",
        help="dynamic states; K0,K1,... per step of a periodic model",
    )
    needs = sub.add_argument_group("what the model must keep")
    needs.add_argument(
        "--band",
        nargs=2,
        type=_frequency,
        metavar=("LOW", "HIGH"),
        help="where the bound is to hold: in rad/s, or with a unit from Hz to GHz, as 0 20kHz",
    )  # fmt: skip
    needs.add_argument(
        "--relative", action="store_true",
        help="let --rtol (then 1e-2 by default) refer to the response at each frequency",
    )  # fmt: skip
    needs.add_argument(
        "--frequency-weight", metavar="FILE", help="a model whose gain weighs the error"
    )
    needs.add_argument(
        "--initial-states", metavar="FILE[:VARIABLE]", help="a column for each state to start from"
    )
    needs.add_argument(
        "--horizon", type=float, metavar="T", help="bound the error in the output up to this time"
    )
    needs.add_argument("--match-dc", action="store_true", help="keep the steady state exactly")
    needs.add_argument(
        "--scale-channels", action="store_true", help="let every input and output count alike"
    )
    for side in ("input", "output"):
        needs.add_argument(
            f"--{side}-weights", type=_numbers, nargs="+", action=_Joined, metavar="W",
            help=f"a positive factor for each {side}, as 1,1e3",
        )  # fmt: skip

    method = sub.add_argument_group("method")
    method.add_argument(
        "--method",
        choices=method_names(),
        help="default bt, or many-terminal for a very wide B or C",
    )
    method.add_argument(
        "--keep", type=_kept, nargs="+", action=_Joined, metavar="DOF",
        help="for craig-bampton: the rows to keep, from 0, or NODE:DOF as '17:*'",
    )  # fmt: skip
    method.add_argument(
        "--projection",
        choices=PROJECTIONS,
        default="bfsr",
        help="balancing-free (default) or plain square root",
    )
    method.add_argument(
        "--pretruncation",
        type=float,
        metavar="R",
        help="for hankel: first drop the values below R times the largest",
    )
    method.add_argument(
        "--algorithm",
        "--gramians",
        choices=algorithm_names(),
        default="auto",
        help="what does the work of the full size (default auto)",
    )
    method.add_argument(
        "--shifts", type=_shifts, default="adaptive", metavar="SHIFTS",
        help=f"{', '.join(SHIFT_NAMES)}, or your own as --shifts=-1,-20+5j (default adaptive)",
    )  # fmt: skip
    _resources(sub)


class _Joined(argparse.Action):
    """Takes a list with commas, with spaces, or in several uses of the option."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        items = [item for value in values for item in value]
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or []) + items)


def _names(text: str) -> list[str]:
    return [name for name in re.split(r",(?![^(]*\))", text) if name]


def _value(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    try:
        return name, float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE") from None


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.partition("=")
    try:
        low, high = map(float, limits.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH") from None
    return name, (low, high)


def _kept(text: str) -> list[int | str]:
    if not _names(text):
        raise argparse.ArgumentTypeError(f"{text!r} names no degree of freedom")
    return [int(name) if name.isdecimal() else name for name in _names(text)]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def _frequency(text: str) -> float:
    number, prefix, hertz = re.fullmatch(r"(.*?)\s*(?:([kKMG]?)([hH][zZ])|rad/s)?", text).groups()  # type: ignore[union-attr]
    try:
        return float(number) * (
            2 * math.pi * 1000.0 ** " KMG".index(prefix.upper() or " ") if hertz else 1
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number of rad/s, or one with Hz, kHz, MHz or GHz"
        ) from None


def _order(text: str) -> int | list[int]:
    try:
        return [int(part) for part in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None


def _shifts(text: str) -> Any:
    try:
        return (
            text
            if text in SHIFT_NAMES
            else [complex(part) for part in text.replace("i", "j").split(",")]
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {', '.join(SHIFT_NAMES)} or a list of numbers"
        ) from None
