"""The exports of Nastran, Ansys and CalculiX: which matrix and which row is which."""

import logging
import re
import shutil
import subprocess
from importlib import resources

import numpy as np
import pytest

import sparsemor as sm
from sparsemor.cli import main
from tests import oracles

K, M, TIP = np.array([[2000.0, -1000], [-1000, 1000]]), np.diag([2.0, 1]), np.array([[0.0], [1]])
STIFFNESS = "DMIG,KAAX,1,3,,1,3,2.+3\nDMIG,KAAX,2,3,,1,3,-1000.\n,2,3,1000.\n"
HEADER, MASS = (
    "DMIG,KAAX,0,6,2,0\n",
    "DMIG,MAAX,0,6,2,0\nDMIG,MAAX,1,3,,1,3,2.\nDMIG,MAAX,2,3,,2,3,1.\n",
)
BULK = HEADER + STIFFNESS + MASS


@pytest.fixture
def dmig(need, tmp_path):
    need("pyyeti")

    def load(text, **ports):
        (tmp_path / "deck.bdf").write_text(text)
        return sm.load(tmp_path / "deck.bdf", rayleigh=(1, 0), **ports or {"ports": "2:3"})

    return load


@pytest.fixture
def op4(need, tmp_path):
    need("pyyeti")
    from pyyeti.nastran import op4

    def load(**matrices):
        op4.write(str(tmp_path / "part.op4"), matrices)
        np.save(tmp_path / "C.npy", TIP.T)
        return sm.load(tmp_path / "part.op4", rayleigh=(1, 0), matrix={"C": tmp_path / "C.npy"})

    return load


def assert_parts(system, **expected):
    for name, matrix in expected.items():
        assert np.array_equal(oracles.full(getattr(system.mechanical, name)), matrix)


def test_only_documented_names_have_roles(op4, caplog):
    with pytest.raises(sm.InputError, match="no matrix B"):
        op4(KAA=K, MAA=M, PHIA=np.eye(2))
    one, recovery = np.zeros((1, 1)), dict.fromkeys(("MUG1", "MES1", "MEF1"), 7 * K)
    with caplog.at_level(logging.INFO):
        system = op4(KXX=K, MXX=M, BXX=one, K4XX=one, PX=TIP, PG=np.ones((6, 1)), **recovery)
    assert_parts(system, K=K, M=M, B=TIP)
    assert "K from KXX, M from MXX, B from PX." in caplog.text
    with pytest.warns(sm.SparsemorWarning, match="BDASH is left out"):
        op4(KAA=K, MAA=M, PA=TIP, BDASH=M)


@pytest.mark.parametrize(
    ("text", "stiffness", "mass"),
    [
        (STIFFNESS + HEADER + MASS, K, M),
        (BULK + "DMIG,XX,0,1,4,0\nDMIG,XX,1,3,,1,3,2.,1.\nGRID,1,,0.,0.,0.\nASET1,3,1,2\n", K, M),
        (f"CEND\nK2GG = 2.0*KAAX\nM2GG = MAAX\nBEGIN BULK\nPARAM,CK2,3.\n{BULK}ENDDATA", 6 * K, M),
        (f"CEND\nK2GG=KAAX,\n 10.*MAAX\nPARAM CM2 .5\nBEGIN BULK\n{BULK}", K + 10 * M, M / 2),
        (f"K2GG = SPRING\nBEGIN BULK\n{BULK.replace('KAAX', 'SPRING')}", K, M),
    ],
)
def test_dmig_cards_and_their_factors(text, stiffness, mass, dmig):
    assert_parts(dmig(text), K=stiffness, M=mass)


@pytest.mark.parametrize(
    ("header", "columns", "expected"),
    [
        ("9,2,0,,,3", (1, 3), [[5, 0, 0], [0, 0, 7]]),
        ("9,2,0,,,3", (1, 2), [[5, 0, 0], [0, 7, 0]]),
        ("9,2,0,,,3", (20, 10), [[0, 5, 0], [7, 0, 0]]),
        ("9,2,0", (1, 3), [[5, 0], [0, 7]]),
    ],
)
def test_the_columns_of_a_load(header, columns, expected, dmig):
    load = "DMIG,PAX,0,{}\nDMIG,PAX,{},0,,1,3,5.\nDMIG,PAX,{},0,,2,3,7.\n".format(header, *columns)
    assert_parts(dmig(BULK + load, outputs="2:3"), B=expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BULK + "CELAS2,1,50.,2,3\n", "CELAS2"),
        (BULK + "GRID,1,,0.,0.,0.,,3\n", "permanent constraint"),
        (BULK + "PARAM,WTMASS,.00259\n", "WTMASS"),
        (BULK + "PARAM,CK2,1.,.5\n", "CK2 is complex"),
        ("CEND\nSPC = 1\nBEGIN BULK\n" + BULK, "SPC = 1"),
        ("CEND\nB2GG = LOST\nBEGIN BULK\n" + BULK, "selects LOST"),
        (BULK + "DMIG,BAAX,0,1,2,0\nDMIG,BAAX,1,3,,1,3,2.,1.\n", "BAAX has imaginary parts"),
        (BULK + "DMIG,BAAX,1,3,,1,3,2.\n", "one header card"),
        (BULK + "DMIG,BAAX,0,1,2,0\n" + "DMIG,BAAX,1,3,,1,3,2.\n" * 2, "entry twice"),
    ],
)
def test_what_could_change_a_deck_is_refused(text, cause, dmig, tmp_path):
    with pytest.raises(sm.InputError, match=cause):
        dmig(text)
    assert np.array_equal(sm.io.read_matrix(f"{tmp_path}/deck.bdf:KAAX").toarray(), K)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_ansys_degree_is_not_its_place_in_the_node(need, tmp_path):
    """In a file that Ansys wrote, the degrees of each node are listed backwards."""
    need("ansys")
    from ansys.mapdl.reader.full import FullFile

    path = resources.files("ansys.mapdl.reader").joinpath("examples/file.full")
    words, start = np.fromfile(path, "<i4"), FullFile(path)._header["ptrDOF"]
    start += words[start] + 3
    vector = words[start + 2 : start + 2 + words[start]]
    vector[:] = np.sign(vector) * (4 - abs(vector))
    words.tofile(tmp_path / "turned.full")
    given = sm.load(path, ports=["115:UZ"], rayleigh=(1, 0))
    assert_parts(
        sm.load(tmp_path / "turned.full", ports=["115:UX"], rayleigh=(1, 0)),
        B=oracles.full(given.mechanical.B),
    )


def cantilever(step):
    """200 × 20 × 10 mm of steel, in hexahedra. Its last node is a corner of the tip."""
    nodes = np.arange(1, 21 * 3 * 3 + 1).reshape(21, 3, 3)
    corners = [(a, b, c) for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
    lines = ["*NODE, NSET=NALL"]
    lines += [f"{nodes[i, j, k]},{i / 100},{j / 100},{k / 200}" for i, j, k in np.ndindex(21, 3, 3)]
    lines += ["*ELEMENT, TYPE=C3D8, ELSET=EALL"]
    for number, (i, j, k) in enumerate(np.ndindex(20, 2, 2), 1):
        lines += [
            ",".join(map(str, [number, *(nodes[i + a, j + b, k + c] for a, b, c in corners)]))
        ]
    lines += ["*BOUNDARY", *(f"{node},1,3" for node in nodes[0].ravel()), "*NSET, NSET=TIP", "189"]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "2.1e11,.3", "*DENSITY", "7850"]
    lines += ["*SOLID SECTION, ELSET=EALL, MATERIAL=STEEL", "*STEP", step, "*END STEP", ""]
    return "\n".join(lines)


def test_a_cantilever_from_calculix(need, tmp_path, capsys):
    need(shutil.which("ccx"), "CalculiX")

    def run(job, step):
        (tmp_path / f"{job}.inp").write_text(cantilever(step))
        subprocess.run(["ccx", job], cwd=tmp_path, capture_output=True, check=False)
        return (tmp_path / f"{job}.dat").read_text()

    modes = re.findall(r"^ +\d+((?: +\S+){4})$", run("modes", "*FREQUENCY\n5,1e-8"), re.M)
    expected = [float(row.split()[1]) for row in modes[:5]]
    static = run("static", "*STATIC\n*CLOAD\n189,3,1.\n*NODE PRINT, NSET=TIP\nU")
    run("beam", "*FREQUENCY, SOLVER=MATRIXSTORAGE")
    system = sm.load(tmp_path, ports=["189:*"], damping_ratio=0.02)
    result = sm.reduce(system, rtol=1e-5, band=(0, 2 * expected[-1]))
    poles = np.linalg.eigvals(np.linalg.solve(result.model.E, result.model.A))
    assert result.order < 200 < system.n
    assert np.sort(abs(poles[poles.imag > 0]))[:5] == pytest.approx(expected, rel=1e-5)
    deflection = oracles.response(result.model, 0)[2, 2].real
    assert abs(deflection - float(static.split()[-1])) <= result.error_bound < 1e-3 * deflection
    assert (
        main(["info", str(tmp_path / "beam.sti"), "--damping-ratio", "0.02", "--ports", "189:3"])
        == 0
    )
    assert "M from beam.mas, K from beam.sti" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({}, None),
        ({"sti": "1 1 2000\n1 2 -1000\n"}, "lacks a diagonal"),
        ({"sti": "1 1 2000\n1 2 -1000\n2 2 10"}, "truncated"),
        ({"sti": "1 1 2.0e+03\n1 2 -1.0e+03\n2 2 1.0e+0"}, "truncated"),
        ({"sti": "1 1 2.0e+03\n1 2 -1.0e+03\n2 2 1.0e+03", "dof": "7.1\n10.1"}, None),
        ({"dof": "7.1\n10.x\n"}, "line 2 .*node.direction"),
        ({"dof": "10.1\n10.1\n"}, "Several rows stand for 10:1"),
        ({"dof": "7.1\n10.1\n11.1\n"}, "3"),
    ],
)
@pytest.mark.filterwarnings("ignore:There is no deck")
def test_the_files_of_calculix(changed, cause, tmp_path):
    files = {"sti": "1 1 2000\n1 2 -1000\n2 2 1000\n", "mas": "1 1 2\n1 2 0\n2 2 1\n"}
    for ending, text in (files | {"dof": "7.1\n10.1\n"} | changed).items():
        (tmp_path / f"job.{ending}").write_text(text)
    if cause is None:
        assert_parts(sm.load(tmp_path / "job", ports="10:1", rayleigh=(1, 0)), K=K, M=M, B=TIP)
        return
    with pytest.raises(sm.InputError, match=cause):
        sm.load(tmp_path / "job.mas", ports="10:1", rayleigh=(1, 0))


@pytest.mark.parametrize(
    "text",
    [
        BULK.replace("AAX", "RED"),
        BULK.replace("AAX", "CB"),
        BULK.replace("AAX", "AAX1"),
        BULK.replace("KAAX", "KRED"),
        f"MAT1,1,2.1+11,,.3\nPSHELL,1,1,.1\nGRAV,1,,9.81,0.,0.,-1.\nECHOOFF\n{BULK}",
        f"DESVAR,1,X,1.\nTIC,1,1,1,0.\nPFAST,1,.1\n{BULK}",
        f"CEND\nBEGIN BULK\nSPC1,1,3,2\n{BULK}",
    ],
)
def test_other_usual_names_and_cards_that_change_nothing(text, dmig):
    assert_parts(dmig(text), K=K, M=M)


def test_a_punch_file_that_is_cut_inside_its_last_line(dmig, tmp_path):
    sm.save(tmp_path / "part.pch", sm.System.second_order(M, None, K, TIP, TIP.T))
    text = (tmp_path / "part.pch").read_text().rstrip()
    assert_parts(dmig(text, ports="2:0"), K=K, M=M)
    for lost in range(1, 50):
        with pytest.raises(sm.InputError, match="truncated"):
            dmig(text[:-lost], ports="2:0")


@pytest.mark.parametrize("name", ["BVISC", "BAAX1"])
def test_damping_under_another_usual_name(name, need, tmp_path):
    need("pyyeti")
    values = {"KAAX": 4.0, "MAAX": 1.0, name: 0.5}
    cards = (f"DMIG,{key},0,6,2,0\nDMIG,{key},1,1,,1,1,{x}\n" for key, x in values.items())
    (tmp_path / "part.pch").write_text("".join(cards))
    assert sm.load(tmp_path / "part.pch", ports="1:1").mechanical.D.sum() == 0.5


@pytest.mark.parametrize("program", ["abaqus", "nastran"])
def test_structural_damping_gives_each_mode_half_its_loss_factor(program, need, tmp_path):
    if program == "nastran":
        need("pyyeti")
        loss = "DMIG,K4AAX,0,6,2,0\n" + STIFFNESS.replace("KAAX", "K4AAX")
        loss = loss.replace("2.+3", "80.").replace("1000.", "40.")
        (path := tmp_path / "deck.bdf").write_text(BULK + loss)
    else:
        for name, X in {"STIF1": K, "MASS1": M, "DMPS1": 0.04 * K}.items():
            rows = [f"{i + 1},3, {j + 1},3, {X[i, j]:.15e}\n" for i in (0, 1) for j in range(i + 1)]
            (tmp_path / f"job_{name}.mtx").write_text("".join(rows))
        path = tmp_path / "job_STIF1.mtx"
    poles = sm.reduce(sm.load(path, ports="2:3"), order=4).model
    poles = np.linalg.eigvals(np.linalg.solve(poles.E, poles.A))
    assert -poles.real / abs(poles) == pytest.approx(0.02)
    with pytest.warns(sm.SparsemorWarning, match=r"structural damping .* is left out"):
        assert sm.load(path, ports="2:3", damping_ratio=0.1).mechanical.damping_ratio == 0.1
