"""The examples of pyMOR, M-M.E.S.S. and the public collections, each with its order."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import sparsemor as sm


@dataclass(frozen=True)
class Example:
    build: Callable[[], sm.System]
    #: None asks for the optimal feedback.
    order: int | None
    #: The peer's reductor.
    reductor: str = "BTReductor"


def _second_differences(size: int) -> Any:
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def triple_chain(length: int = 500) -> sm.System:
    """From Truhar and Veselić, "An efficient method for estimating the optimal dampers' viscosity
    for linear vibrating systems using Lyapunov equation", with the defaults of M-M.E.S.S."""
    springs, size = (10.0, 20.0, 1.0), 3 * length + 1
    M = sp.diags_array(np.append(np.repeat([1.0, 2.0, 3.0], length), 10.0))
    chains = [k * _second_differences(length) for k in springs]
    ends = length * np.arange(1, 4) - 1, np.full(3, size - 1)
    links = sp.coo_array((springs, ends), shape=(size, size))
    K = sp.block_diag([*chains, [[50 + sum(springs)]]]) - links - links.T
    dashpots = sp.diags_array(5.0 * np.isin(np.arange(size), [0, length - 1, 2 * length]))
    return sm.System.second_order(M, 0.002 * (M + K) + dashpots, K, np.ones(size), np.ones(size))


def string(points: int, damping: float = 10.0) -> sm.System:
    M, middle = sp.eye_array(points), np.eye(1, points, points // 2).ravel()
    K = 0.01 * points**2 * _second_differences(points)
    return sm.System.second_order(M, damping * M, K, points * middle, middle)


def unstable_heat(points: int = 101, growth: float = 50.0) -> sm.System:
    cells, weights = points - 1, np.ones(points)
    weights[[0, -1]] = 0.5
    A = sp.lil_array(-(cells**2) * _second_differences(points))
    A[0, 0] = A[-1, -1] = -points * cells
    E, ends = sp.diags_array(weights), np.eye(points)[[0, -1]]
    return sm.System(A + growth * E, cells * ends[0], ends[1], E=E)


def synthetic(damping: float, size: int = 100) -> sm.System:
    """MORwiki's synthetic parametric model, at one value."""
    rates = np.linspace(10, 1e3, size // 2)
    A = sp.kron(sp.diags_array(rates), [[-damping, 1], [-1, -damping]])
    first = np.tile([1.0, 0.0], size // 2)
    return sm.System(A, 2 * first, first)


def rotating_axle(disks: int = 211) -> sm.System:
    """The size of CAREX example 20: a chain of disks, with inertias and springs of our own."""
    inertias, springs, dampers = np.random.default_rng(0).uniform(0.5, 2, (3, disks, 1))
    twist = np.eye(disks - 1, disks) - np.eye(disks - 1, disks, 1)
    D = twist.T @ (0.01 * dampers[1:] * twist) + 0.01 * np.eye(disks)
    zero = np.zeros((disks - 1, disks - 1))
    A = np.block([[zero, twist], [-100 * twist.T * springs[1:].T / inertias, -D / inertias]])
    B = np.vstack([0 * twist, np.eye(disks) / inertias])
    C = np.vstack([np.eye(1, len(A), disks - 1), np.hstack([np.eye(disks - 1), twist])])
    return sm.System(sp.csr_array(A), B, C)


def _of_pymor(name: str, value: float | None = None, **arguments: Any) -> sm.System:
    from pymor.models import examples

    model = getattr(examples, name)(**arguments)
    model = model.to_lti() if hasattr(model, "to_lti") else model
    A, B, C, D, E = model.to_abcde_matrices(mu=value and model.parameters.parse(value))
    return sm.System(A, B, C, D, E)


def _public(name: str) -> sm.System:
    return sm.load(Path(os.environ["SPARSEMOR_MODELS"], name))


EXAMPLES = {
    "heat": Example(partial(_of_pymor, "heat_equation_non_parametric_example"), 5),
    "unstable-heat": Example(unstable_heat, 10, "FDBTReductor"),
    "penzl": Example(partial(_of_pymor, "penzl_example"), 10),
    "mass-spring-damper": Example(partial(_of_pymor, "msd_example", n=100, as_lti=True), 20),
    "string-101": Example(partial(string, 101), 5),
    "string-2001": Example(partial(string, 2001), 10),
    "triple-chain": Example(triple_chain, 150),
    "rotating-axle": Example(rotating_axle, None),
}
for _value in (0.1, 10):
    _build = partial(_of_pymor, "heat_equation_1d_example", _value)
    EXAMPLES[f"parametric-heat-{_value}"] = Example(_build, 5)
EXAMPLES["parametric-string-1"] = Example(partial(string, 101, 1.0), 5)
EXAMPLES |= {f"synthetic-{value}": Example(partial(synthetic, value), 10) for value in (0.02, 1)}
EXAMPLES |= {
    Path(name).stem: Example(partial(_public, name), order)
    for name, order in (
        ("slicot/build.mat", 30),
        ("slicot/CDplayer.mat", 12),
        ("slicot/iss.mat", 30),
        ("slicot/heat-cont.mat", 5),
        ("slicot/pde.mat", 5),
        ("slicot/random.mat", 10),
        ("oberwolfach/LF10.mat", 10),
        ("oberwolfach/rail_1357_c60", 40),
        ("oberwolfach/rail_20209_c60", 40),
    )
}
