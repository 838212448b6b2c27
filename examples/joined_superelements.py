"""Two halves of a bar are reduced apart, as superelements, and then joined."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import eigsh

import sparsemor as sm

CELLS, TOP, MODES = 3, 2 * np.pi * 5000, 14
FACE = (CELLS + 1) ** 2  # the nodes of one cross-section

# The root is clamped at its first face. The tip is the same bar with no support.
root, tip = sm.gallery.cantilever(CELLS), sm.gallery.cantilever(CELLS, free=True, start=0.5)
faces = range(len(root.coordinates) - FACE, len(root.coordinates)), range(FACE)


def halves(kind: str, degree: int) -> list[sm.System]:
    interfaces = (sm.Interface(nodes, 9000, kind, degree=degree) for nodes in faces)
    return list(map(sm.with_interfaces, (root, tip), interfaces))


def frequencies(system: sm.System) -> np.ndarray:
    return np.sqrt(np.sort(eigsh(system.mechanical.K, MODES, system.mechanical.M, sigma=0)[0]))


# Polynomials of degree 6 give every motion of a face with 4 × 4 nodes.
exact = frequencies(sm.join(*halves("rigid", 6)))
for kind, degree in ("rigid", 0), ("averaging", 0), ("rigid", 3), ("rigid", 6):
    results = [
        sm.reduce(half, method="craig-bampton", keep="9000:*", band=(0, TOP))
        for half in halves(kind, degree)
    ]
    errors = np.abs(frequencies(sm.join(*results)) / exact - 1)
    label = f"{kind}, {len(results[0].dofs)} interface coordinates"
    print(f"{label}: the largest relative error of a frequency is {errors.max():.1e}")
    plt.semilogy(exact / (2 * np.pi), errors, "o", label=label)

plt.xlabel("frequency of the whole bar (Hz)")
plt.ylabel("relative error of the joined superelements")
plt.legend()
plt.savefig("joined_superelements.png")
