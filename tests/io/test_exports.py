"""What other tools write: each file against the values that it was made from."""

import sys
from importlib import resources

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import sparsemor as sm
from sparsemor.cli import main
from tests import oracles

K = 1000 * np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
M, DAMPING, TIP, ROOT = np.diag([2.0, 5, 1]), 1e-3 * K, np.eye(3)[:, 2:], np.eye(3)[:1]
CHAIN = sm.System.second_order(M, DAMPING, K, TIP, ROOT)
ENTRIES = "3 3 7\n1 1 -2\n2 2 -3\n3 3 -40\n1 2 1\n2 1 1\n2 3 1\n3 2 2\n"


def assert_same(system, expected):
    for s in (0, 20j):
        assert np.allclose(oracles.response(system, s), oracles.response(expected, s), 1e-10, 0)


def write(folder, **files):
    for name, text in files.items():
        (folder / ".".join(name.rsplit("_", 1))).write_text(text)


@pytest.mark.parametrize(
    "top",
    ["", "% by a script\n", "% first\n%%MatrixMarket matrix coordinate real general\n",
     "%%Matrix Market matrix coordinate real general\n", "A title\n"],
)  # fmt: skip
def test_a_size_line_is_never_an_entry(top, tmp_path):
    write(tmp_path, A_mtx=top + ENTRIES, cut_mtx=ENTRIES.rsplit("3 2", 1)[0])
    assert sm.io.read_matrix(tmp_path / "A.mtx").toarray()[2].tolist() == [0, 2, -40]
    with pytest.raises(sm.InputError, match="promises 7 entries"):
        sm.io.read_matrix(tmp_path / "cut.mtx")


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("node,load\n1,0\n2,0\n3,1.5\n", None),
        ("# Row;f\n0;0\n1;0\n2;1,5\n", None),
        ("1,0.0\n2,0.0\n3,1.5\n", "counts the rows"),
        ("node,load\n3,1.5\n1,0\n2,0\n", "does not rise"),
        ("0.5,1\n,2\n0.5,3\n", "line 2 has an empty cell"),
        ('"1,000"\n"2,500"\n0\n', "thousands"),
        ("0.5\n1,200.5\n0.5\n", "thousands"),
    ],
)
def test_a_column_of_row_numbers_and_misleading_cells(text, outcome, tmp_path):
    write(tmp_path, A_csv="-2,1,0\n1,-2,1\n0,1,-2\n", B_csv=text, C_csv="1,0,0\n")
    if outcome is None:
        assert sm.load(tmp_path).B.tolist() == [[0], [0], [1.5]]
    else:
        with pytest.raises(sm.InputError, match=outcome):
            sm.load(tmp_path)


FIRST_ORDER = sm.System(-K, TIP, ROOT, E=M)
DIALECTS = {
    "mechss": ({"M": M, "C": DAMPING, "K": K, "B": TIP, "F": ROOT, "G": 0 * ROOT, "D": 0}, CHAIN),
    "mphstate": ({"M": {"Mc": M, "MA": -K, "MB": TIP, "C": ROOT, "D": 0}}, FIRST_ORDER),
    "mphmatrix": (
        {
            "s": {
                "Ec": M,
                "Dc": DAMPING,
                "Kc": K,
                "Lc": TIP,
                "C": np.eye(1, 4, 1),
                "Null": np.eye(4, 3, -1),
            }
        },
        CHAIN,
    ),
    "mphmatrix heat": ({"Ec": 0 * M, "Dc": M, "Kc": K, "Lc": TIP, "C": ROOT}, FIRST_ORDER),
    "SuiteSparse": ({"Problem": {"A": -K, "aux": {"E": M, "B": TIP, "C": ROOT}}}, FIRST_ORDER),
    "SuiteSparse M": (
        {"Problem": {"A": K, "aux": {"M": M, "D": DAMPING, "B": TIP, "C": ROOT}}},
        CHAIN,
    ),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_other_names(name, tmp_path):
    scipy.io.savemat(tmp_path / "model.mat", DIALECTS[name][0])
    assert_same(sm.load(tmp_path / "model.mat"), DIALECTS[name][1])


def test_a_square_c_beside_m_and_k(tmp_path):
    parts, path = {"M": M, "C": DAMPING, "K": K, "B": TIP}, tmp_path / "model.mat"
    scipy.io.savemat(path, parts | {"Cp": ROOT})
    with pytest.warns(sm.SparsemorWarning, match="taken as the damping"):
        assert_same(sm.load(path), CHAIN)
    for more, message in (({}, "damping or the outputs"), ({"C": TIP.T, "Cp": ROOT}, "C and Cp")):
        scipy.io.savemat(path, parts | more)
        with pytest.raises(sm.InputError, match=message):
            sm.load(path)


@pytest.fixture
def job(tmp_path):
    """Node 2 has no mass, node 7 alone a dashpot, and node −1 is one of Abaqus's own."""
    write(
        tmp_path,
        job_STIF1_mtx="-1,1, -1,1, 2000.\n2,1, -1,1, -1000.\n2,1, 2,1, 2000.\n"
        "7,3, 2,1, -1000.\n7,3, 7,3, 1000.\n",
        job_MASS1_mtx="-1,1, -1,1, 2.\n7,3, 7,3, 1.\n",
        job_DMPV1_mtx="7,3, 7,3, 4.\n",
        job_LOAD1_mtx="** Assembled nodal loads\n*CLOAD, REAL\n7,3, 1.0\n",
    )
    return sm.System.second_order(np.diag([2.0, 0, 1]), np.diag([0, 0, 4.0]), K, TIP, ROOT)


def test_abaqus_files_are_numbered_together(job, tmp_path):
    for place in (tmp_path, tmp_path / "job", tmp_path / "job_STIF1.mtx"):
        assert_same(system := sm.load(place, outputs=["-1:1"]), job)
    assert system.dofs.tolist() == [[-1, 1], [2, 1], [7, 3]]
    assert np.array_equal(sm.io.read_matrix(tmp_path / "job_STIF1.mtx").toarray(), K)
    both = sm.load(tmp_path, inputs=[(2, 1)], outputs=["*:UX", "v(7:3)"])
    assert both.output_names == ("-1:1", "2:1", "v(7:3)") and both.mechanical.Cv[2, 2] == 1
    assert main(["reduce", str(tmp_path), "--ports", "7:3", "-o", str(tmp_path / "r.npz")]) == 0
    assert sm.load(tmp_path / "r.npz").input_names == ("7:3",)
    with pytest.raises(sm.InputError, match="no row for 7:1\\. The DOFs of that node: 3"):
        sm.load(tmp_path, ports=["7:1"])


def test_an_ansys_mapping(tmp_path):
    scipy.io.savemat(tmp_path / "model.mat", {"M": M, "D": DAMPING, "K": K})
    write(tmp_path, K_mapping=" Matrix Eqn    Node    DOF\n 1 9 UY\n 2 4 ROTZ\n 3 4 UX\n")
    given = {"mapping": tmp_path / "K.mapping"}
    assert_same(sm.load(tmp_path / "model.mat", matrix=given, inputs="4:UX", outputs="9:2"), CHAIN)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_ansys_full_file(need):
    need("ansys")
    path = resources.files("ansys.mapdl.reader").joinpath("examples/file.full")
    system = sm.load(path, ports=["115:UZ"], rayleigh=(0, 1e-6))
    squares = scipy.linalg.eigvalsh(system.mechanical.K.toarray(), system.mechanical.M.toarray())
    assert np.sqrt(squares[0]) / (2 * np.pi) == pytest.approx(1283.2, rel=1e-4)  # as Ansys has it


@pytest.mark.parametrize("kind", ["text", "binary", "dmig"])
def test_nastran(kind, need, tmp_path):
    need("pyyeti")
    from pyyeti.nastran import op4

    path, matrices = tmp_path / "model.pch", {"KAAX": K, "MAAX": M, "BAAX": DAMPING}
    if kind != "dmig":
        op4.write(str(path), matrices | {"PAX": TIP}, binary=kind == "binary")
        write(tmp_path, out_csv="1,0,0\n")
        assert_same(sm.load(path, matrix={"C": tmp_path / "out.csv"}), CHAIN)
        return
    lines = []
    for name, X in matrices.items():
        lines.append(f"DMIG    {name:8}{0:8}{6:8}{2:8}{0:8}")
        for j in range(3):
            lines.append(f"DMIG*   {name:16}{j + 11:16}{3:16}")
            lines += [
                f"*       {i + 11:16}{3:16}{X[i, j]:16.9E}".replace("E", "D")
                for i in range(j + 1)
                if X[i, j]
            ]
    path.write_text("\n".join(lines) + "\n")
    assert_same(sm.load(path, inputs="13:3", outputs="11:3"), CHAIN)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects(version, need, tmp_path, monkeypatch):
    need("matio")
    from matio import save_to_mat
    from matio.utils import MatlabOpaque

    zero, path = np.zeros((1, 1)), tmp_path / "model.mat"
    first = {"a": -K, "b": TIP, "c": ROOT, "d": zero, "e": sp.csc_array(M), "Ts": zero}
    second = {"M": M, "C": DAMPING, "K": K, "B": TIP, "F": ROOT, "G": 0 * ROOT, "D": zero}
    for kind, data, expected in (("sparss", first, FIRST_ORDER), ("mechss", second, CHAIN)):
        model = MatlabOpaque({"Data_": MatlabOpaque(data, "ltipack.data")}, kind)
        save_to_mat(str(path), {"sys": model}, version=version)
        assert_same(sm.load(path), expected)
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(
        sm.InputError, match="mechss object, which needs sparsemor's extra 'matlab'"
    ):
        sm.load(path)


def test_without_an_extra_the_format_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyyeti.nastran.bulk", None)
    write(tmp_path, k_pch="DMIG    KAAX           0       6       2       0\n")
    with pytest.raises(sm.InputError, match=r"DMIG cards.*extra 'nastran'"):
        sm.load(tmp_path / "k.pch")


def test_a_wide_model_is_saved_with_its_d(tmp_path):
    sm.save(tmp_path / "wide.mat", sm.System(-np.eye(70), np.eye(70), np.eye(70)))
    assert scipy.io.loadmat(tmp_path / "wide.mat")["D"].shape == (70, 70)


def test_names_go_to_python_control_and_back(need):
    need("control")
    named = sm.System([[-1.0]], [1], [1], input_names=["heat"], output_names=["T tip"])
    assert sm.interop.from_control(sm.interop.to_control(named)).names == named.names
