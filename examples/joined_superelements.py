"""Two halves of a bar are reduced apart, as superelements, and then joined."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import sparsemor as sm

CELLS, TOP = 3, 2 * np.pi * 5000
FACE = 3 * (CELLS + 1) ** 2  # the degrees of freedom of one cross-section

# The root is clamped at its first face. The tip is the same bar with no support.
root, tip = sm.gallery.cantilever(CELLS), sm.gallery.cantilever(CELLS, free=True)
sizes = [part.mechanical.M.shape[0] for part in (root, tip)]
faces = [range(sizes[0] - FACE, sizes[0]), range(FACE)]
results = [
    sm.reduce(part, method="craig-bampton", keep=face, band=(0, TOP))
    for part, face in zip((root, tip), faces, strict=True)
]
print(results[0], results[1], sep="\n\n")


def joined(matrices: list, first_rows: range) -> sp.csr_array:
    """Both matrices on one set of coordinates, in which the second shares its first face."""
    first, second = (matrix.shape[0] for matrix in matrices)
    rows = np.r_[:first, first_rows, first : first + second - FACE]
    gather = sp.eye_array(first + second - FACE, format="csr")[rows]
    return gather.T @ sp.block_diag(matrices) @ gather


K, M = (joined([getattr(r.second_order, x) for r in results], range(FACE)).toarray() for x in "KM")
reduced = np.sqrt(la.eigvalsh(K, M))
reduced = reduced[reduced < TOP]
K, M = (joined([getattr(s.mechanical, x) for s in (root, tip)], faces[0]).tocsc() for x in "KM")
exact = np.sqrt(np.sort(eigsh(K, len(reduced), M, sigma=0)[0]))
print(
    f"\n{len(exact)} frequencies; the largest relative error is {(reduced / exact - 1).max():.1e}"
)

plt.semilogy(exact / (2 * np.pi), np.abs(reduced / exact - 1), "o")
plt.xlabel("frequency of the whole bar (Hz)")
plt.ylabel("relative error of the joined superelements")
plt.savefig("joined_superelements.png")
