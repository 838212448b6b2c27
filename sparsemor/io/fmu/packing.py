"""Compiles the unit for this machine, and packs it with its sources."""

import hashlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.io.explicit import Explicit, signal_names
from sparsemor.io.fmu.description import NOMINAL, description
from sparsemor.io.parametric.explicit_family import ExplicitFamily
from sparsemor.parametric.system import ParametricSystem
from sparsemor.system import System
from sparsemor.terms.expressions import written

_PLATFORMS = {"linux": "linux64/{}.so", "darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}


def check_compiler() -> list[str]:
    """The command of a C compiler: $CC, or the first of cc, gcc and clang."""
    commands = (
        [shlex.split(os.environ["CC"])]
        if os.environ.get("CC", "").strip()
        else [["cc"], ["gcc"], ["clang"]]
    )
    if sys.platform in _PLATFORMS and (
        found := next((c for c in commands if shutil.which(c[0])), None)
    ):
        return found
    raise InputError(
        "Writing an FMU needs a C compiler on Linux, macOS or Windows: cc, gcc or clang on the "
        "PATH, or the one that CC names. Install one, or save as .mat and convert elsewhere."
    )


def unit(system: System, name: str, remarks: list[str]) -> bytes:
    model = Explicit.of(system, "An FMU")
    if len(model.coefficients) > 1:
        raise InputError(
            "This model is improper: its output holds a derivative of its input, which an FMU is "
            "not given. Write a SPICE subcircuit, or swap the roles of input and output."
        )
    width, rows = model.block_size, np.arange(len(model.A))[:, None]
    blocks = np.pad(model.A, [(0, 0), (0, 1)])[rows, rows // width * width + np.arange(width)]
    matrices = {"A": blocks, "B": model.B, "C": model.C, "D": model.coefficients[0]}
    return _packed(system, model, matrices, {"NB": width, "NP": 0}, name, remarks, {})


def parametric_unit(family: ParametricSystem, name: str) -> bytes:
    """`parameters.h` says how the matrices are laid out."""
    model = ExplicitFamily.of(family, "An FMU")
    n, ranges = model.dynamic, model.ranges
    left = np.concatenate([model.E[:, :, :n], -model.A[:, :, n:]], axis=2)
    matrices = {
        "EQUATIONS": np.concatenate([left, model.A[:, :, :n], model.B], axis=2),
        "OUTPUTS": np.concatenate([model.C, model.D], axis=2),
        "LOW": ranges.low, "MIDDLE": model.middle, "HIGH": ranges.high,
    }  # fmt: skip
    # The description takes the time scale from A, and from D which inputs act at once.
    A, is_direct = model.A[0], np.abs(model.D).sum(axis=0) + (n < len(model.A[0]))
    outline = Explicit(A[:n, :n] + A[:n, n:] @ A[n:, :n], model.B[0], model.C[0], (is_direct,))
    limits = np.column_stack([ranges.low, ranges.middle, ranges.high]).tolist()
    places = {name: f"p[{k}]" for k, name in enumerate(model.names)}
    theta = [*places.values(), *(written(formula, places, "log") for formula in model.formulas)]
    sizes = {"NB": n, "NP": len(limits), "NZ": len(A), "NT": len(theta), "THETA": ", ".join(theta)}
    parameters = dict(zip(model.names, limits, strict=True))
    return _packed(family.system, outline, matrices, sizes, name, [], parameters)


def _packed(
    system: System,
    model: Explicit,
    matrices: dict[str, Array],
    more_sizes: Mapping[str, object],
    name: str,
    remarks: list[str],
    parameters: dict[str, list[float]],
) -> bytes:
    name = re.sub(r"\W|^(?=\d)", "_", name, flags=re.A)
    numbers = {
        name: ", ".join(map(float.hex, [*M.ravel().tolist(), 0.0])) for name, M in matrices.items()
    }
    data = "".join(f"static const double {x}[] = {{\n{text}}};\n" for x, text in numbers.items())
    guid = hashlib.sha256(data.encode()).hexdigest()[:32]
    sizes = {
        "NX": len(model.A),
        **more_sizes,
        "NU": system.m,
        "NY": system.p,
        "NOMINAL": NOMINAL,
        "GUID": f'"{guid}"',
    }
    sources = {
        "model.h": "".join(f"#define {key} {value}\n" for key, value in sizes.items()) + data,
        "unit.c": resources.files(__package__).joinpath("unit.c").read_text(),
    }
    if parameters:
        sources["parameters.h"] = resources.files(__package__).joinpath("parameters.h").read_text()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "modelDescription.xml",
            description(model, *signal_names(system), name, guid, remarks, parameters),
        )
        archive.writestr("binaries/" + _PLATFORMS[sys.platform].format(name), _compiled(sources))
        for file, text in sources.items():
            archive.writestr(f"sources/{file}", text)
    return packed.getvalue()


def _compiled(sources: dict[str, str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text)
        command = [*check_compiler(), "-shared", "-fPIC", "-O2", "-o", "unit.bin", "unit.c", "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode or not Path(folder, "unit.bin").exists():
            raise InputError(
                f"The C compiler {command[0]} could not build the FMU: {done.stderr[-400:]}"
            )
        return Path(folder, "unit.bin").read_bytes()
