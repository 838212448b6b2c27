"""A checkpoint folder, format version 4.

Save number N writes its new arrays to data-N.bin, and then state-N.json, whose first line is the
SHA-256 of the rest. A state may point into older data files. The last few states are kept.

Versions 1 to 3 differ in their working coordinates. A folder of those versions goes on in them.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from sparsemor._util import stopping
from sparsemor._util.arrays import Matrix, random_block
from sparsemor._util.atomic import TEMPORARY_SUFFIX, check_writable, write_files
from sparsemor.checkpoints.encoding import Encoder, decode
from sparsemor.checkpoints.locking import locked
from sparsemor.errors import InputError, warn
from sparsemor.system import System
from sparsemor.weights import Weights

FORMAT_VERSION = 4
# Tuned: the saved states that are kept, in case the last ones are damaged.
_KEPT_STATES = 3
#: An option of an iteration that costs less to repeat than its one factorisation does. A job with
#: other options replaces it, where any other iteration is protected by an error.
REPLACEABLE = "replaceable"
_OWN_FILE = re.compile(r"(?:state|data)-(\d{6,})(?:-\d+)?\.(?:json|bin)")


class Stepped(Protocol):
    """A periodic system, whose matrices are lists."""

    @property
    def A(self) -> list[Matrix]: ...


def fingerprint(system: System | Stepped) -> str:
    """A digest of all that the Gramians depend on, whatever the format of the matrices."""
    if isinstance(system, System):
        sizes: object = system.n, system.m, system.p, system.dt
        matrices = [system.E, system.A, system.B.T, system.C]
        if system._operators is not None:  # one product stands for each, to single precision
            matrices[:2] = (np.float32(X @ random_block(system.n, 1)).T for X in matrices[:2])
    else:
        matrices = [matrix for name in "EABC" for matrix in getattr(system, name)]
        sizes = [tuple(map(int, matrix.shape)) for matrix in matrices]
    digest = hashlib.sha256(repr(sizes).encode())
    for matrix in matrices:
        matrix = sp.csr_array(matrix)
        matrix.sort_indices()
        kind = "<c16" if matrix.dtype.kind == "c" else "<f8"
        for part, dtype in ((matrix.indptr, "<i8"), (matrix.indices, "<i8"), (matrix.data, kind)):
            digest.update(np.ascontiguousarray(part, dtype=dtype).data)
    return digest.hexdigest()


@contextmanager
def open_checkpoint(
    path: str | os.PathLike[str] | None, system: System | Stepped
) -> Iterator["Checkpoint | None"]:
    """Lock the folder, and refuse it if it is another model's."""
    if path is None:
        yield None
        return
    with locked_folder(path) as folder:
        checkpoint = Checkpoint(folder, fingerprint(system))
        with checkpoint.writer:
            try:
                yield checkpoint
            finally:
                checkpoint.flush()


@contextmanager
def locked_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    folder = Path(path)
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as a checkpoint folder: {error.strerror}."
            ) from None
        yield folder


class Checkpoint:
    """Writes in the background, one save at a time."""

    def __init__(self, folder: Path, model: str) -> None:
        self.folder, self._model, self.writer = folder, model, ThreadPoolExecutor(1)
        self._options: dict[str, Any] | None = None
        self._weights: list[list[float]] | None = None
        self._lasting: dict[str, dict[str, Any]] = {}
        self._writing: Future[None] | None = None
        self._number = max(
            (int(m[1]) for f in folder.iterdir() if (m := _OWN_FILE.fullmatch(f.name))), default=0
        )
        self._records = {
            path: _read_record(path) for path in sorted(folder.glob("state-*.json"), reverse=True)
        }
        self.version = FORMAT_VERSION
        for record in filter(None, self._records.values()):
            self.version = record["format_version"]
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"The checkpoint {folder} was written by a newer sparsemor. Upgrade."
                )
            if record["model"] != model:
                raise InputError(
                    f"The checkpoint {folder} belongs to another model, and was left as it is. Use "
                    "another folder."
                )

    @property
    def has_iteration(self) -> bool:
        """Whether one is saved that later jobs must go on with; a `REPLACEABLE` one is not."""
        saved = (record["options"] for record in self._records.values() if record)
        return any(options and REPLACEABLE not in options for options in saved)

    @property
    def algorithm(self) -> str | None:
        """The name of the saved iteration. ADI and rational Krylov share one, and save none."""
        saved = [r["options"] for r in self._records.values() if r and r["options"]]
        options = self._options or next(iter(saved), None)
        if options is None or REPLACEABLE in options:
            return None
        return str(options.get("algorithm", "adi"))

    @property
    def weights(self) -> Weights | None:
        """The weights of the saved iteration."""
        saved = (r["options"].get("weights") for r in self._records.values() if r and r["options"])
        return next((Weights(*map(np.array, pair)) for pair in saved if pair), None)

    def weigh(self, weights: Weights | None, anew: bool = False) -> None:
        """Set the weights of the iteration. With `anew`, what was saved under others is dropped."""
        self._weights = [weights.inputs.tolist(), weights.outputs.tolist()] if weights else None
        if anew:
            self.discard()

    def discard(self) -> None:
        """Drop what was saved."""
        self.flush()
        self._records, self._lasting, self._options = {}, {}, None
        for path in self.folder.glob("state-*.json"):
            path.unlink()

    def claim(self) -> None:
        """Mark the folder as this model's, for a job that has no iteration to save."""
        if not any(self._records.values()) and self._writing is None:
            self.save(None)

    def resume(self, options: dict[str, Any]) -> Any:
        """The last good state of an iteration with these options, or None."""
        options = json.loads(json.dumps(options | {"weights": self._weights}))
        saved = [record["options"] for record in self._records.values() if record]
        if any(
            REPLACEABLE in other and other != options for other in [*saved, self._options] if other
        ):
            self.discard()
        self._options = options
        for record in filter(None, self._records.values()):
            stored = record["options"] or self._options
            if differences := [
                f"{k} {stored.get(k)}, not {v}"
                for k, v in self._options.items()
                if stored.get(k) != v
            ]:
                raise InputError(
                    f"The checkpoint {self.folder} was made with other options "
                    f"({'; '.join(differences)}), and was left as it is. Use the same options, or "
                    "another folder."
                )
        check_writable(self.folder / "state")
        state, damaged = None, []
        for path, candidate in self._records.items():
            try:
                if candidate is None:
                    raise ValueError(f"{path.name} fails its checksum")
                state = self._decoded(candidate["state"])
                break
            except (OSError, ValueError) as error:
                damaged.append((path, error))
                self._lasting = {}
        if damaged:
            action = "Starting again" if state is None else "Resuming from its last good state"
            warn(f"The checkpoint {self.folder} is damaged ({damaged[0][1]}). {action}.")
        for path, _ in damaged:
            path.unlink(missing_ok=True)
        return state

    def _decoded(self, saved: Any) -> Any:
        self._lasting = {}
        return decode(saved, self.folder, self._lasting)

    def _record(self, state: Any) -> dict[str, Any]:
        record = {"format_version": self.version, "model": self._model, "options": self._options}
        return record | {"state": state}

    def save(self, state: Any) -> None:
        self.flush()
        self._number += 1
        encoder = Encoder(f"data-{self._number:06}.bin", self._lasting)
        record = self._record(encoder.encode(state))
        self._lasting = encoder.lasting
        self._writing = self.writer.submit(self._write, self._number, encoder, record)

    def flush(self) -> None:
        """Wait for the save in hand, and raise what went wrong in it."""
        if self._writing is not None:
            with stopping.deferred():
                self._writing.result()

    def _write(self, number: int, encoder: Encoder, record: dict[str, Any]) -> None:
        write_files({self.folder / f"data-{number:06}.bin": encoder.write})
        self._write_state(number, record)

    def _write_state(self, number: int, record: dict[str, Any]) -> None:
        """The files that the last few states do not need are then removed."""
        text = json.dumps(record).encode()
        content = hashlib.sha256(text).hexdigest().encode() + b"\n" + text
        write_files({self.folder / f"state-{number:06}.json": lambda file: file.write(content)})
        kept = sorted(self.folder.glob("state-*.json"))[-_KEPT_STATES:]
        needed = {path.name for path in kept}
        needed.update(
            *(re.findall(r"data-[\d-]+\.bin", path.read_text("latin-1")) for path in kept)
        )
        for path in self.folder.iterdir():
            unfinished = path.name.endswith(TEMPORARY_SUFFIX) and _OWN_FILE.match(path.name[1:])
            if unfinished or (_OWN_FILE.fullmatch(path.name) and path.name not in needed):
                path.unlink()


def _read_record(path: Path) -> dict[str, Any] | None:
    try:
        digest, _, text = path.read_bytes().partition(b"\n")
    except OSError as error:
        raise InputError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
    return json.loads(text) if hashlib.sha256(text).hexdigest().encode() == digest else None
