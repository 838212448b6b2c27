"""Draws the figure of the README: python docs/figures/power_grid.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sparsemor as sm

FOLDER = Path(__file__).parent
system = sm.gallery.generate("power-grid", 100_000)
result = sm.reduce(system)
fine, coarse = np.geomspace(1e6, 1e12, 600), np.geomspace(1e6, 1e12, 37)
reduced = sm.frequency_response(result.model, 2 * np.pi * fine)
sweep = sm.verify(system, result, 2 * np.pi * coarse)
assert sweep.outcome == "holds"

with plt.rc_context(fname=FOLDER / "matplotlibrc"):
    plt.figure(figsize=(6.4, 3.4))
    plt.loglog(coarse, sweep.full, "o", markersize=4, label=f"full model, {system.n:,} states")
    norms = np.linalg.norm(reduced, 2, axis=(1, 2))
    plt.loglog(fine, norms, label=f"reduced model, {result.order} states", zorder=1)
    plt.axhline(result.error_bound, color="0.3", linestyle="--", label=f"{result.bound_kind} bound")
    plt.loglog(coarse, sweep.errors, ".-", label="measured error")
    plt.title("The impedance of a chip's power grid")
    plt.xlabel("frequency (Hz)")
    plt.ylabel("impedance (Ω)")
    plt.legend(loc="center", bbox_to_anchor=(0.5, 0.5), ncols=2, fontsize=9)
    plt.savefig(FOLDER / "power_grid.png")
