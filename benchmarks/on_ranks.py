"""The PETSc back end on a case of `volumes`, read from HDF5. Prints a Markdown table.

python -m benchmarks.on_ranks PYTHON_WITH_PETSC4PY [CASE [RANKS ...]]

The time is that of the reduction. The memory is the largest peak of a rank, reading included,
less that of a tiny job, which stands for the libraries.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import h5py

import sparsemor as sm
from benchmarks import cases
from benchmarks.compare import run

COLUMNS = ("Ranks", "Order", "Seconds", "Yardsticks", "GB for each rank")


def write(name: str, path: Path) -> None:
    """A structure is stored without its first-order form."""
    system = cases.VOLUMES[name].build()
    sm.save(path, system.mechanical or system)
    if system.coordinates is not None:
        with h5py.File(path, "a") as file:
            file["coordinates"] = system.coordinates


def report(python: str, ranks: int, model: Path, band: Any) -> Any:
    launcher = [Path(python).with_name("mpirun"), "--oversubscribe", "-n", ranks, python]
    command = ["-m", "sparsemor", "reduce", model, "--solver", "petsc", "-q"]
    outputs = ["-o", model.with_name("rom.mat"), "--report", path := model.with_name("report.json")]
    words = [*launcher, *command, *outputs, *(["--band", *band] if band else [])]
    allowed = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    subprocess.run(list(map(str, words)), env=os.environ | allowed, stdout=sys.stderr, check=True)
    return json.loads(path.read_text())


def main(python: str, name: str = "block-1m", *counts: str) -> None:
    yardstick = run("yardstick")["seconds"]
    print(f"One yardstick is {yardstick:.1f} s.\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    with tempfile.TemporaryDirectory() as folder:
        model, tiny = Path(folder, "model.h5"), Path(folder, "tiny.h5")
        with ProcessPoolExecutor(1) as apart:  # its memory is then given back
            apart.submit(write, name, model).result()
        sm.save(tiny, sm.gallery.heat_2d(10))
        for ranks in map(int, counts or "124"):
            libraries = min(report(python, ranks, tiny, None)["peak_memory_per_rank"])
            found = report(python, ranks, model, cases.VOLUMES[name].options["band"])
            seconds, peak = found["times"]["total"], max(found["peak_memory_per_rank"])
            print(
                f"| {ranks} | {found['order']} | {seconds:.0f} | {seconds / yardstick:.1f} | "
                f"{(peak - libraries) / 1e9:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
