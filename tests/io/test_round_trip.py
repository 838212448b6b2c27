"""Each writer carries the whole model to the tool that reads it, or refuses by naming the part."""

import shutil
import subprocess
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from tests import oracles

FREQUENCY = 0.7
NAMES = st.sampled_from(
    ["pwr", "time", "x1", "der(x1)", 'a "b"', "$ *", "<é&>", ".end", "1", "a;b"]
)


def structure(**more):
    rng = np.random.default_rng(0)
    K, (B, C) = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1), rng.standard_normal((2, 6, 2))
    more = {name: C[::-1].T if value is None else value for name, value in more.items()}
    return sm.System.second_order(np.eye(6), 0.2 * np.eye(6) + 0.1 * K, K, B, C.T, **more)


ITEMS = {
    "structure": structure,
    "constrained": lambda: structure(constraints=np.ones((1, 6))),
    "accelerations": lambda: structure(acceleration_output=None),
    "balanced": lambda: sm.reduce(structure(feedthrough=np.eye(2)), order=4),
    "on a band": lambda: sm.reduce(structure(), band=(0, 2)),
    "velocities": lambda: sm.reduce(structure(velocity_output=None), method="modal"),
    "reduced accelerations": lambda: sm.reduce(structure(acceleration_output=None), order=6),
    "superelement": lambda: sm.reduce(structure(), method="craig-bampton", keep=[0, 5], order=8),
    "improper": lambda: sm.System(np.eye(2), np.eye(2), np.eye(2), E=np.eye(2, k=1)),
    "discrete": lambda: sm.reduce(sm.System(np.diag([0.5, -0.2]), np.eye(2), np.eye(2), dt=0.1)),
}
NO_STRUCTURE = dict.fromkeys(("balanced", "on a band", "improper", "discrete"), "M, D and K")
NO_STRUCTURE |= {"reduced accelerations": "M, D and K", "constrained": "constraints"}
REFUSED = {
    ".cir": {"discrete": "dt = "},
    ".fmu": {"discrete": "dt = ", "improper": "improper"},
    ".op4": NO_STRUCTURE,
    ".pch": NO_STRUCTURE | {"accelerations": "feedthrough"},
}


def by_ngspice(path):
    bench = f"t\n.include {path.name}\nV1 a 0 AC 1\nX1 a 0 b c rom\nX2 0 a d e rom\n.control\n"
    hertz = FREQUENCY / 2 / np.pi
    bench += (
        f"set numdgt=15\nac lin 1 {hertz} {hertz}\nwrdata out v(b) v(d) v(c) v(e)\nquit\n.endc\n"
    )
    path.with_name("run.sp").write_text(bench + ".end\n")
    subprocess.run(["ngspice", "-b", "run.sp"], cwd=path.parent, capture_output=True, check=True)
    row = np.loadtxt(path.with_name("out"))
    return (row[1::3] + 1j * row[2::3]).reshape(2, 2)


def by_fmpy(path):
    """The unit is linear, so its matrices are its derivatives and outputs for unit vectors."""
    import fmpy

    description = fmpy.read_model_description(str(path), validate=True)
    folder = fmpy.extract(str(path), path.with_name("unit"))
    unit = fmpy.instantiate_fmu(folder, description, "ModelExchange")
    n, columns = description.numberOfContinuousStates, []
    for vector in np.eye(n + 2).tolist():
        unit.setReal([*range(4, 4 + n), 0, 1], vector)
        columns.append(unit.getReal([*range(4 + n, 4 + 2 * n), 2, 3]))
    unit.freeInstance()
    (A, B), (C, D) = (np.hsplit(X, [n]) for X in np.vsplit(np.transpose(columns), [n]))
    return C @ la.solve(1j * FREQUENCY * np.eye(n) - A, B) + D


def by_scikit_rf(path):
    import skrf

    return skrf.Network(str(path)).z[0]


def by_pyyeti(path):
    from pyyeti.nastran import bulk, op4

    if path.suffix == ".op4":
        X = op4.read(str(path))
    else:
        frames = bulk.rddmig(str(path))
        X = {
            name[:3]: f.reindex(frames["kaax"].index, fill_value=0).values
            for name, f in frames.items()
        }
        X |= {"pa": X["pax"]} | {name[:2]: X[name].T for name in ("cpt", "cvt") if name in X}
    s = 1j * FREQUENCY
    C = sum(s**k * X[name] for k, name in enumerate(("cp", "cv", "ca")) if name in X)
    return C @ la.solve(X["kaa"] + s * X["baa"] + s**2 * X["maa"], X["pa"]) + X.get("feedthru", 0)


def response(system):
    return oracles.response(system, oracles.boundary(system, [FREQUENCY])[0])


TOOLS = {
    ".cir": by_ngspice,
    ".fmu": by_fmpy,
    ".s2p": by_scikit_rf,
    ".op4": by_pyyeti,
    ".pch": by_pyyeti,
}
NEEDS = {".fmu": "fmpy", ".s2p": "skrf", ".op4": "pyyeti", ".pch": "pyyeti"}


@cache
def made(kind):
    with warnings.catch_warnings(action="ignore"):
        return ITEMS[kind]()


def renamed(item, names):
    model = getattr(item, "model", item)
    for key, own in (("input_names", names[:2]), ("output_names", names[2:])):
        object.__setattr__(model, key, tuple(own))
    return model


@pytest.mark.filterwarnings("ignore:Port . reflects")  # these models are not passive
@pytest.mark.parametrize("suffix", [".mat", ".npz", ".h5", ".mtx", *TOOLS])
@pytest.mark.parametrize("kind", ITEMS)
def test_the_response_comes_back(kind, suffix, need, tmp_path_factory):
    need(NEEDS.get(suffix, "numpy"))
    if program := {".cir": "ngspice", ".fmu": "cc"}.get(suffix):
        need(shutil.which(program), program)

    @settings(max_examples=2)
    @given(st.lists(NAMES, min_size=4, max_size=4))
    def check(names):
        model, path = renamed(made(kind), names), tmp_path_factory.mktemp("rom") / f"rom{suffix}"
        options = {"frequencies": [FREQUENCY]} if suffix == ".s2p" else {}
        if part := REFUSED.get(suffix, {}).get(kind):
            with pytest.raises(sm.InputError, match=part):
                sm.save(path, made(kind))
            return
        sm.save(path, made(kind), **options)
        found = [TOOLS[suffix](path)] if suffix in TOOLS else []
        if suffix not in (".cir", ".fmu", ".s2p"):
            found.append(response(back := sm.load(path)))
            assert suffix in TOOLS or back.names == model.names
            assert back.mechanical is not None or model.mechanical is None
        for value in found:
            assert la.norm(value - response(model)) < 1e-7 * la.norm(value)

    check()


def test_a_saved_structure_takes_damping_later(tmp_path):
    parts = structure().mechanical
    sm.save(tmp_path / "free.mat", replace(parts, D=0 * parts.D).system())
    damped = sm.load(tmp_path / "free.mat", rayleigh=(0.2, 0.1))
    np.testing.assert_allclose(response(damped), response(structure()))
