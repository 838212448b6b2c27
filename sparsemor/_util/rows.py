"""Which rows of the vectors of length n a process holds, and the sums over all of them.

Every rank runs the same program on its own rows. It takes its decisions from sums over all ranks,
so that all ranks take the same ones.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, qr_triangle, random_block


@dataclass(frozen=True)
class Rows:
    """Consecutive rows for each rank of an mpi4py communicator; with none, one process has all."""

    counts: tuple[int, ...]
    comm: Any = None

    @classmethod
    def evenly(cls, size: int, comm: Any) -> "Rows":
        """A division that keeps together the 2, 3 or 6 degrees of freedom of a node."""
        unit = math.gcd(size, 6)
        cuts = [unit * (size // unit * rank // comm.size) for rank in range(comm.size + 1)]
        return cls(tuple(np.diff(cuts).tolist()), comm)

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else int(self.comm.rank)

    @property
    def size(self) -> int:
        """The rows of all ranks together."""
        return sum(self.counts)

    @property
    def count(self) -> int:
        """The rows of this rank."""
        return self.counts[self.rank]

    @property
    def own(self) -> slice:
        start = sum(self.counts[: self.rank])
        return slice(start, start + self.count)

    def gathered(self, value: Any) -> list[Any]:
        """One small value from each rank."""
        return [value] if self.comm is None else list(self.comm.allgather(value))

    def sum(self, part: Any) -> Any:
        """The sum over the ranks of a number or a small array."""
        if self.comm is None:
            return part
        total = np.empty_like(part := np.array(part, order="C"))
        self.comm.Allreduce(part, total)
        return total[()]

    def any(self, mask: Any) -> bool:
        return bool(self.sum(int(np.any(mask))))

    def all(self, mask: Any) -> bool:
        return not self.any(np.logical_not(mask))

    def dot(self, x: Array, y: Array) -> float:
        return float(self.sum(x @ y))

    def norm(self, X: Array) -> Any:
        """The Euclidean norm of a vector, or of each column of a block."""
        return np.sqrt(self.sum(np.einsum("i...,i...->...", X.conj(), X).real))

    def triangle(self, X: Array) -> Array:
        """R of X = QR."""
        R = qr_triangle(X)
        return R if self.comm is None else qr_triangle(np.vstack(self.gathered(R)))

    def random(self, columns: int) -> Array:
        return random_block(self.count, columns, seed=self.rank)

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """An error of any rank in this block is raised on all. The block must not communicate."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if first := next(filter(None, self.gathered(failure)), None):
            raise failure or first


def rows_of(matrix: Any) -> Rows:
    """The division of the rows of a distributed matrix, or all rows of any other."""
    rows = getattr(matrix, "rows", None)
    return rows if isinstance(rows, Rows) else Rows((matrix.shape[0],))
