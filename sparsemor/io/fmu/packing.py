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
from importlib import resources
from pathlib import Path

import numpy as np

from sparsemor.errors import InputError
from sparsemor.io.explicit import Explicit, signal_names
from sparsemor.io.fmu.description import NOMINAL, description
from sparsemor.system import System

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
    model, name = Explicit.of(system, "An FMU"), re.sub(r"\W|^(?=\d)", "_", name, flags=re.A)
    if len(model.coefficients) > 1:
        raise InputError(
            "This model is improper: its output holds a derivative of its input, which an FMU is "
            "not given. Write a SPICE subcircuit, or swap the roles of input and output."
        )
    width, rows = model.block_size, np.arange(len(model.A))[:, None]
    blocks = np.pad(model.A, [(0, 0), (0, 1)])[rows, rows // width * width + np.arange(width)]
    matrices = zip("ABCD", (blocks, model.B, model.C, model.coefficients[0]), strict=True)
    numbers = {name: ", ".join(map(float.hex, [*M.ravel().tolist(), 0.0])) for name, M in matrices}
    data = "".join(f"static const double {x}[] = {{\n{text}}};\n" for x, text in numbers.items())
    guid = hashlib.sha256(data.encode()).hexdigest()[:32]
    sizes = {
        "NX": len(model.A),
        "NB": width,
        "NU": system.m,
        "NY": system.p,
        "NOMINAL": NOMINAL,
        "GUID": f'"{guid}"',
    }
    sources = {
        "model.h": "".join(f"#define {key} {value}\n" for key, value in sizes.items()) + data,
        "unit.c": resources.files(__package__).joinpath("unit.c").read_text(),
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "modelDescription.xml", description(model, *signal_names(system), name, guid, remarks)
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
