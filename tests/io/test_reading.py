"""Every form of a model gives the same system as a clean file."""

import gzip
import io
import tarfile
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sparsemor as sm
from tests import oracles, writers

N = 7
A = sp.csc_array(sp.diags_array([1.5, -4.25, 0.5], offsets=[-1, 0, 1], shape=(N, N)))
E = sp.csc_array(sp.diags_array([0.125, 1, 0.125], offsets=[-1, 0, 1], shape=(N, N)))
B = np.arange(2.0 * N).reshape(N, 2) / 8 - 0.5
C = np.array([[0.25, 0, 0, 1e-3, 0, 0, -2.5], np.linspace(3, 1.5, N), np.eye(N)[2]])
CLEAN = {"A": A, "B": B, "C": C, "E": E}
DENSE = {name: oracles.full(value) for name, value in CLEAN.items()}


def assert_clean(system, **changes):
    for name, expected in {**DENSE, "D": np.zeros((3, 2)), **changes}.items():
        assert np.array_equal(oracles.full(getattr(system, name)), expected), name


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)


def market_set(pattern, change=lambda data: data):
    return {
        pattern.format(name): change(writers.matrix_market(value)) for name, value in CLEAN.items()
    }


MAT_FILES = {
    "version 4": writers.mat(CLEAN, format="4"),
    "version 5": writers.mat(CLEAN),
    "compressed": writers.mat(CLEAN, do_compression=True),
    "big-endian": writers.big_endian_mat(DENSE),
    "lower case": writers.mat({name.lower(): value for name, value in CLEAN.items()}),
    "in a struct": writers.mat({"notes": {"x": 1}, "outer": {"sys": CLEAN}}),
    "empty D": writers.mat({**CLEAN, "D": np.zeros((0, 0))}),
    "scalar D": writers.mat({**CLEAN, "D": 0, "Ts": 0}),
    "damping D": writers.mat({**CLEAN, "M": np.eye(3), "K": np.eye(3), "D": np.eye(3)}),
    "unrelated": writers.mat(
        {"title": "text", "z": 1j * np.ones(3), "cells": np.array([1, "a"], object), **CLEAN}
    ),
    "gzipped": gzip.compress(writers.mat(CLEAN)),
}


@pytest.mark.parametrize("form", MAT_FILES)
def test_mat_files_under_any_name(form, tmp_path):
    put(tmp_path, {"model.dat": MAT_FILES[form]})
    assert_clean(sm.load(tmp_path / "model.dat"))


def test_mat_7_3(tmp_path):
    writers.mat_7_3(tmp_path / "model.mat", {"sys": {**CLEAN, "D": np.zeros(0), "Ts": 0.5}})
    system = sm.load(tmp_path / "model.mat")
    assert_clean(system)
    assert system.dt == 0.5
    writers.mat_7_3(
        tmp_path / "cells.mat", {name: [value, 2 * value] for name, value in CLEAN.items()}
    )
    assert np.array_equal(sm.load(tmp_path / "cells.mat").C[1], 2 * C)


def test_integer_and_logical_types_and_an_empty_e(tmp_path):
    put(
        tmp_path,
        {
            "m.mat": writers.mat(
                {
                    "A": A,
                    "B": (B > 0).astype(np.uint8),
                    "C": sp.csc_array(C != 0),
                    "E": np.zeros((0, 0)),
                }
            )
        },
    )
    assert_clean(sm.load(tmp_path / "m.mat"), B=B > 0, C=C != 0, E=np.eye(N))


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("m.{}", "m"), ("m.{}", "m.B"), ("m.{}", ""), ("m_{}.mtx", "m"), ("m_{}.mtx", "m_E.mtx"),
        ("m/{}.mtx", "m"), ("m/{}.mtx", "m/C.mtx"), ("v1.2_a.{}", "v1.2_a"), ("m.{}.gz", "m"),
    ],
)  # fmt: skip
def test_matrix_market_sets(pattern, name, tmp_path):
    put(tmp_path, market_set(pattern, gzip.compress if pattern.endswith("gz") else bytes))
    assert_clean(sm.load(tmp_path / name))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: b"\xef\xbb\xbf" + data,
        lambda data: data.decode().encode("utf-16"),
        bytes.upper,
        lambda data: data.replace(b"\n", b"\n\n \n").replace(b" ", b"\t"),
        lambda data: data.replace(b"E-", b"D-").replace(b"5\n", b"5d+00\n"),
    ],
    ids=["crlf", "bom", "utf-16", "case", "blanks and tabs", "fortran"],
)
def test_matrix_market_spellings(change, tmp_path):
    put(tmp_path, market_set("m.{}", change))
    assert_clean(sm.load(tmp_path / "m"))


@pytest.mark.parametrize("matrix", [DENSE["E"], DENSE["A"] - DENSE["A"].T, E, A - A.T])
def test_one_stored_triangle(matrix, tmp_path):
    symmetry = "symmetric" if matrix[0, 0] else "skew-symmetric"
    put(tmp_path, {"x.mtx": writers.matrix_market(matrix, symmetry=symmetry)})
    assert np.array_equal(oracles.full(sm.io.read_matrix(tmp_path / "x.mtx")), oracles.full(matrix))


@pytest.mark.parametrize("kind", ["zip", "tar", "tar.gz"])
def test_archives_are_read_in_memory(kind, tmp_path):
    files = market_set("../outside/m.{}") | {
        "../outside/m.C.names": "=top\nmitte ü\nend\n".encode(),
        "README": b"hello",
    }
    (tmp_path / "in").mkdir()
    path = tmp_path / "in" / "archive"
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
    else:
        with tarfile.open(path, "w:gz" if kind == "tar.gz" else "w") as archive:
            for name, content in files.items():
                info = tarfile.TarInfo(name)
                info.size = len(content)
                archive.addfile(info, io.BytesIO(content))
    system = sm.load(path)
    assert_clean(system)
    assert system.output_names == ("=top", "mitte ü", "end") and not (tmp_path / "outside").exists()


def test_npz_and_hdf5(tmp_path):
    np.savez_compressed(tmp_path / "m.npz", **DENSE, junk=np.array([{}]))
    with h5py.File(tmp_path / "m.h5", "w") as file:
        model = file.create_group("model")
        model.update({name: DENSE[name] for name in "BCE"})
        group = model.create_group("A")
        group.update(data=A.data, indices=A.indices, indptr=A.indptr)
        group.attrs.update(shape=A.shape, format="csc")
    for name in ("m.npz", "m.h5"):
        assert_clean(sm.load(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("A", writers.petsc(A)),
        ("A", writers.petsc(A, ">i8")),
        ("B", writers.petsc(B)),
        ("A", writers.triplets(A)),
        ("A", writers.triplets(A, ", ")),
        ("A", writers.table(DENSE["A"], " ")),
        ("E", writers.ansys_harwell_boeing(E, B[:, 0])),
        ("B", writers.table(B, header="left,right\n")),
        ("B", writers.table(B, ";", ",", "Title\n\nu 1;u 2\n")),
        ("C", writers.table(C, "\t", ",")),
        ("C", writers.table(C, header="# sensors\n")),
        ("C", writers.mat({"anything": C})),
    ],
    ids=range(12),
)
def test_a_matrix_from_a_file_of_its_own(name, content, tmp_path):
    put(tmp_path, {"rest.mat": writers.mat({**CLEAN, name: 1}), "one": content})
    assert_clean(sm.load(tmp_path / "rest.mat", matrix={name: tmp_path / "one"}))


def test_separate_files_with_variables(tmp_path):
    sp.save_npz(tmp_path / "a.npz", A)
    scipy.io.hb_write(tmp_path / "e.hb", E)
    put(
        tmp_path,
        {
            "io.mat": writers.mat({"s": {"sensors": C}, "other": 1}),
            "k.hb": writers.ansys_harwell_boeing(E, B[:, 0]),
        },
    )
    files = {"A": "a.npz", "E": "e.hb", "B": "k.hb:rhs", "C": "io.mat:s.sensors"}
    system = sm.load(matrix={name: f"{tmp_path}/{file}" for name, file in files.items()})
    assert_clean(system, B=B[:, :1], D=np.zeros((3, 1)))


def test_mass_and_stiffness_with_rayleigh_damping(tmp_path):
    K = -(A + A.T)
    put(
        tmp_path,
        {
            "M.mtx": writers.triplets(E),
            "K.mtx": writers.triplets(sp.tril(K)),
            "B.csv": writers.table(B),
            "C.csv": writers.table(C),
        },
    )
    with pytest.warns(sm.SparsemorWarning, match="taken as symmetric"):
        system = sm.load(tmp_path, rayleigh=(0.1, 0.01))
    expected = C @ np.linalg.solve((-4 * E + 2j * (0.1 * E + 0.01 * K) + K).toarray(), B)
    assert np.allclose(oracles.response(system, 2j), expected)


@pytest.mark.parametrize(
    ("variables", "notice", "changes"),
    [
        ({**CLEAN, "B": B.T}, "transpose is taken", {}),
        ({**CLEAN, "C": C.T}, "transpose is taken", {}),
        ({**CLEAN, "d": 3.0}, "ignored", {}),
        ({"A": A, "B": B, "E": E}, "C = Bᵀ", {"C": B.T, "D": np.zeros((2, 2))}),
    ],
)
def test_guesses_come_with_a_notice(variables, notice, changes, tmp_path):
    put(tmp_path, {"m.mat": writers.mat(variables)})
    with pytest.warns(sm.SparsemorWarning, match=notice):
        assert_clean(sm.load(tmp_path / "m.mat"), **changes)


def test_every_public_file_loads(models):
    for path in sorted(models.glob("*/*")):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*has no C")
            if path.parent.name == "circuits":  # see test_spice.py
                continue
            if path.name == "rail_5177_parts.mat":  # the terms of a model, and no model
                assert sm.io.read_matrix(f"{path}:S").shape == (5177, 5177)
            elif path.name == "v73_sparse.mat":
                assert np.array_equal(sm.io.read_matrix(f"{path}:sparse_eye").toarray(), np.eye(20))
            elif path.name == "v73_struct.mat":
                assert sm.io.read_matrix(f"{path}:s.c").tolist() == [[1, 2, 3]]
            elif path.parent.name == "formats":
                matrix = sm.io.read_matrix(path).tocsr()
                assert (
                    matrix.shape[0] in (345, 642, 4, 14, 16)
                    and (matrix.diagonal() > 0).all()
                    and not (matrix != matrix.T).nnz
                )
            else:
                assert sm.load(path).n >= 36
