"""A checkpoint of a distributed basis, which resumes on any number of ranks.

Rank R writes its rows of save number N to data-N-R.bin. The state is that of `store`, with the
pieces of all ranks and their numbers of rows. All ranks must see the same folder.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util import stopping
from sparsemor._util.arrays import Array, Matrix
from sparsemor._util.atomic import write_files
from sparsemor._util.distributed import DistributedMatrix
from sparsemor._util.rows import Rows
from sparsemor.checkpoints.encoding import Encoder, decode
from sparsemor.checkpoints.store import Checkpoint, locked_folder

_ROWS_AT_A_TIME = 20_000  # tuned: their entries take a few tens of megabytes


@contextmanager
def open_by_ranks(
    path: Any, rows: Rows, matrices: Sequence[Matrix]
) -> Iterator["CheckpointByRanks | None"]:
    """Each matrix of the model is distributed, or holds this rank's rows.

    A signal to any rank waits for the end of the next save, and then stops them all.
    """
    if path is None:
        yield None
        return
    model = fingerprint(matrices, rows)
    with stopping.deferred(), ExitStack() as stack:
        with rows.shared_errors():
            if not rows.rank:
                stack.enter_context(locked_folder(path))
        with rows.shared_errors():
            checkpoint = CheckpointByRanks(Path(path), model, rows)
        yield checkpoint
        _stop_if_asked(rows)


def _stop_if_asked(rows: Rows) -> None:
    if number := max(rows.gathered(stopping.requested())):
        raise stopping.Interrupted(number)


def fingerprint(matrices: Sequence[Matrix], rows: Rows) -> str:
    """A digest of the entries, which is the same however the rows are divided among the ranks."""
    sums = []
    for matrix in matrices:
        own = matrix.some_rows(rows.own) if isinstance(matrix, DistributedMatrix) else matrix
        total = 0
        for start in range(0, rows.count, _ROWS_AT_A_TIME):
            block = sp.coo_array(own[start : start + _ROWS_AT_A_TIME])
            places = _mixed(block.row.astype(np.uint64) + np.uint64(rows.own.start + start))
            places = _mixed(places + block.col.astype(np.uint64))
            total += int(_mixed(places + block.data.view(np.uint64))[block.data != 0].sum())
        sums.append((rows.size, matrix.shape[1], sum(rows.gathered(total)) % 2**64))
    return hashlib.sha256(repr(sums).encode()).hexdigest()


def _mixed(words: Array) -> Array:
    """Each bit of a word changes many of the result. The factor is 2⁶⁴ over the golden ratio."""
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return words


class CheckpointByRanks(Checkpoint):
    """The state's "vectors" are blocks of this rank's rows. All ranks have its other parts."""

    def __init__(self, folder: Path, model: str, rows: Rows) -> None:
        super().__init__(folder, model)
        self._rows = rows

    def save(self, state: Any) -> None:
        rows, self._number = self._rows, self._number + 1
        encoder = Encoder(name := f"data-{self._number:06}-{rows.rank}.bin", self._lasting)
        piece = encoder.encode({"vectors": state["vectors"]} if rows.rank else state)
        self._lasting = encoder.lasting
        with rows.shared_errors():
            write_files({self.folder / name: encoder.write})
        record = self._record({"pieces": rows.gathered(piece), "rows": rows.counts})
        with rows.shared_errors():
            if not rows.rank:
                self._write_state(self._number, record)
        _stop_if_asked(rows)

    def _decoded(self, saved: Any) -> Any:
        own, start, parts = self._rows.own, 0, []
        with self._rows.shared_errors():
            state = super()._decoded(saved["pieces"][0] | {"vectors": []})
            for piece, count in zip(saved["pieces"], saved["rows"], strict=True):
                wanted = np.arange(max(own.start - start, 0), min(own.stop - start, count))
                if wanted.size:
                    blocks = (decode(block, self.folder, {})[wanted] for block in piece["vectors"])
                    parts.append(np.hstack(list(blocks)))
                start += count
        return state | {"vectors": [np.vstack(parts)]}
