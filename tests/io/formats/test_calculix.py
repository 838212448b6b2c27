"""The static response of CalculiX's exports, against a static step of ccx."""

import re
import shutil
import zipfile
from functools import partial

import numpy as np
import pytest

import sparsemor as sm
from sparsemor.solvers.rigid_modes import RigidModes
from tests import oracles
from tests.io.formats.decks import FAMILIES, deck, run, static_response

TURNED = "*TRANSFORM,NSET=R\n1,2,0.5,-1,1,1\n"
CYLINDER = "*TRANSFORM,NSET=R,TYPE=C\n0,-1,0.3,0.2,-1,1\n"
SPRING = "*ELEMENT,TYPE=SPRING1,ELSET=SP\n99,7\n*SPRING,ELSET=SP\n1\n1.e7\n"
CONSTRAINTS = {
    "free": {},
    "roller": {"held": "L,1,6\nR,2,2"},
    "hinged": {"held": "L,1,3\n3,1,3"},
    "guided": {"held": "L,1,6\nR,4,4"},
    "equation": {"more": "*EQUATION\n2\n5,1,1.,7,1,-1.\n"},
    "spring": {"more": SPRING},
    "turned": {"more": TURNED},
    "cylindrical": {"more": CYLINDER},
    "turned roller": {"more": TURNED, "held": "L,1,6\nR,2,2"},
    "set extended later": {
        "more": "*NSET,NSET=T\n1\n" + TURNED.replace("=R", "=T") + "*NSET,NSET=T\n7\n"
    },
    "folded": {"fold": 1.0},
}


@pytest.fixture(autouse=True)
def ccx(need):
    need(shutil.which("ccx"), "CalculiX")


def exported(folder, text, **ports):
    job = run(folder, "job", text, "*FREQUENCY,SOLVER=MATRIXSTORAGE")
    return sm.load(job.with_suffix(".sti"), rayleigh=(1, 0), **ports)


def static_gain(system):
    parts = system.mechanical
    return parts.Cp @ np.linalg.solve(parts.K.toarray(), oracles.full(parts.B))


def applies(family, constraint):
    is_plane, is_beam = family[:2] in ("CA", "CP"), family[0] == "B"
    if constraint == "guided":
        return family[0] != "C"
    if constraint == "hinged":
        return False if is_plane or is_beam else family != "C3D8I"
    return not is_plane or constraint in ("free", "roller", "equation", "spring")


@pytest.mark.parametrize(
    ("family", "constraint"), [(f, c) for f in FAMILIES for c in CONSTRAINTS if applies(f, c)]
)
def test_the_static_response_is_that_of_ccx(family, constraint, tmp_path):
    """CalculiX loads and reads a sector along x, and not along the radius: cos 1° is 1.5e-4 off."""
    text, node = deck(family, **CONSTRAINTS[constraint]), 5 if constraint == "folded" else 7
    expected = static_response(tmp_path, text, node, 1)[0]
    if constraint in ("spring", "turned roller") and family in ("S6", "S8R"):
        with pytest.raises(sm.InputError, match="cannot be loaded or read"):
            exported(tmp_path, text, ports=f"{node}:1")
        return
    found = static_gain(exported(tmp_path, text, ports=f"{node}:1")).item()
    assert found == pytest.approx(expected, rel=2e-4 if "CAX" in family else 2e-6)


@pytest.mark.parametrize("family", ["S4", "S8R", "B32R"])
def test_a_supported_row_of_an_expanded_node_is_no_port(family, tmp_path):
    text = deck(family, held="L,1,6\nR,3,3")
    with pytest.raises(sm.InputError, match=r"DOF 3 of node 7 .* support"):
        exported(tmp_path, text, ports="7:3")
    assert exported(tmp_path, text, ports="7:*").input_names == ("7:1", "7:2")


def test_a_support_within_the_step_and_an_element_on_two_lines(tmp_path):
    text = re.sub(r"(?m)^((?:\d+,){5})(?=(?:\d+,){3}\d+$)", r"\1\n", deck("S8R"))
    job = run(tmp_path, "job", text, "*FREQUENCY,SOLVER=MATRIXSTORAGE\n*BOUNDARY\nR,3,3")
    load = partial(sm.load, job.with_suffix(".sti"), rayleigh=(1, 0))
    with pytest.raises(sm.InputError, match="support"):
        load(ports="7:3")
    expected = static_response(tmp_path, text + "R,3,3\n", 6, 1)[0]
    assert static_gain(load(ports="6:1")).item() == pytest.approx(expected, rel=2e-6)


def test_a_kept_row_is_not_along_local_axes(tmp_path):
    system = exported(tmp_path, deck("C3D8I", more=TURNED), ports="7:1")
    with pytest.warns(sm.SparsemorWarning, match="global axes"):
        sm.reduce(system, method="craig-bampton", keep=["7:*"])


def test_loads_by_node_and_an_included_mesh_in_an_archive(tmp_path):
    text = deck("S4", more=TURNED)
    expected = 2 * static_response(tmp_path, text, 7, 1)
    (folder := tmp_path / "model").mkdir()
    mesh, cut, rest = text.partition("*MATERIAL")
    (folder / "mesh.msh").write_text(mesh.lower())
    (folder / "B.csv").write_text("node,dof,value\n7,1,2\n")
    system = exported(folder, f"** A plate\n*include, input=mesh.msh\n{cut}{rest}", outputs="7:*")
    np.testing.assert_allclose(static_gain(system).ravel(), expected, rtol=2e-6)
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        for path in folder.iterdir():
            archive.writestr(f"job/{path.name}", path.read_text("latin-1").rstrip("\n"))
    zipped = sm.load(tmp_path / "model.zip", rayleigh=(1, 0), outputs="7:*")
    np.testing.assert_array_equal(static_gain(zipped), static_gain(system))


def heated(family):
    start = "*INITIAL CONDITIONS,TYPE=TEMPERATURE\nNALL,0\n"
    return deck(family, more=start, held="L,11,11")


@pytest.mark.parametrize("family", ["C3D8I", "CAX4", "CPS4", "S4", "S8R", "B32R"])
def test_heat_conduction(family, tmp_path):
    expected = static_response(tmp_path, text := heated(family), 7, 11)[0]
    job = run(tmp_path, "job", text, "*HEAT TRANSFER,SOLVER=MATRIXSTORAGE\n25.,100.")
    for port in ("7:11", "7:0", "7:NT"):
        system = sm.load(job.with_suffix(".con"), ports=port)
        assert oracles.response(system, 0).item() == pytest.approx(expected, rel=2e-6)
    assert system.mechanical is None


def test_the_time_increment_is_found_without_the_deck(tmp_path):
    job = run(tmp_path, "job", heated("C3D8I"), "*HEAT TRANSFER,SOLVER=MATRIXSTORAGE\n25.,100.")
    system = sm.load(job, ports="7:11")
    assert system.E.sum() == pytest.approx(7800 * 460 * 0.2 * 0.08 * (0.5 + 0.25 / 3))
    job.with_suffix(".inp").unlink()
    with pytest.warns(sm.SparsemorWarning, match="no deck job.inp .* assumed"):
        np.testing.assert_allclose(sm.load(job, ports="7:11").A.toarray(), system.A.toarray())


def test_a_steady_step_has_no_capacities(tmp_path):
    job = run(
        tmp_path, "job", heated("C3D8I"), "*HEAT TRANSFER,SOLVER=MATRIXSTORAGE,STEADY STATE\n1,1"
    )
    with pytest.raises(sm.InputError, match="no heat capacities"):
        sm.load(job, ports="7:11")


@pytest.mark.parametrize(("held", "rows"), [("L,1,3", 3), ("L,1,1", 1)])
def test_the_deck_gives_the_rigid_body_modes(held, rows, tmp_path):
    """Supports along one axis split the nodes, and each row then has its own coordinates."""
    system = exported(tmp_path, deck("C3D8I", held=held).replace("C3D8I", "C3D8"), ports=["7:2"])
    K, places = system.mechanical.K, system.coordinates
    modes = RigidModes.of(K, places, system.dofs[:, 1] - 1).vectors
    is_far = np.repeat(places[:, 0] > 1.3, rows)
    assert modes.shape == (K.shape[0], 6) and abs(K @ modes)[is_far].max() < 1e-10 * K.max()
