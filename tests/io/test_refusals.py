"""Damaged, oversized and ambiguous files are refused with their cause."""

import gzip
import struct
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor.io import limits
from tests import writers

HEAT = gallery.heat_2d(3)
MODEL = {name: getattr(HEAT, name) for name in "ABC"}
BANNER = b"%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (BANNER + b"9 9 3\n1 1 1\n", "promises 3 entries.*truncated"),
        (BANNER + b"9 9 99999999999999\n1 1 1\n", "promises"),
        (BANNER + b"9 9 1\n10 1 1\n", "row index 10.*out of the range"),
        (BANNER + b"9 9 1\n1 0 1\n", "column index 0"),
        (BANNER + b"9 9 1\n1.5 1 1\n", "whole numbers"),
        (BANNER + b"9 9 1\n1 1 1,5\n", "line 3 holds '1,5'"),
        (BANNER + b"99999999999 99999999999 1\n1 1 1\n", "each dimension"),
        (b"%%MatrixMarket matrix array real general\n2000000000 2000000000\n1\n", "would take"),
        (BANNER.replace(b"general", b"symmetric") + b"9 9 2\n1 2 1\n2 1 1\n", "both triangles"),
        (BANNER.replace(b"real", b"complex") + b"9 9 1\n1 1 1\n", "3 numbers each, but need 4"),
        (struct.pack(">4i", 1211216, 9, 9, 2**30), "promises more data"),
        (writers.triplets(sp.tril(HEAT.A)), "triangular or symmetric"),
        (writers.ansys_harwell_boeing(HEAT.A, np.ones(9))[:-300], "truncated"),
        (writers.mat({"A": HEAT.A})[:-9], "truncated"),
        (gzip.compress(writers.matrix_market(HEAT.A))[:-12], "truncated"),
        (b"1,5\n2,5\n", "two columns, or one number"),
        (b"1.000,5;2\n", "thousands"),
        (writers.mat({"X": 1, "Y": 2}), "holds X, Y. Name the matrix"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_matrix_file(content, message, tmp_path):
    (tmp_path / "model.mat").write_bytes(writers.mat(MODEL))
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(sm.InputError, match=message):
        sm.load(tmp_path / "model.mat", matrix={"A": tmp_path / "bad"})


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": HEAT.A, "B": HEAT.B}, "no matrix C"),
        ({"x": 1}, "no matrix A: it holds x"),
        ({"one": MODEL, "two": MODEL}, r"several models \(one, two\)"),
        ({**MODEL, "dt": 1, "Ts": 2}, "two sampling times"),
        ({**MODEL, "sparsemor_format": 99}, "Upgrade"),
        ({**MODEL, "B": "text"}, "must hold numbers"),
    ],
)
def test_a_bad_model_file(variables, message, tmp_path):
    (tmp_path / "m.mat").write_bytes(writers.mat(variables))
    with pytest.raises(sm.InputError, match=message):
        sm.load(tmp_path / "m.mat")


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "m.npz", **MODEL)
    with pytest.raises(sm.InputError, match="pickled"):
        sm.load(tmp_path / "m.npz")


@pytest.mark.parametrize("kind", ["gzip", "zip", "mat", "hdf5"])
def test_endless_expansion_is_refused(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_FREE_EXPANSION", 10**6)
    path, zeros = tmp_path / "bomb", np.zeros((1000, 1000))
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in "ABC":
                archive.writestr(f"m.{name}", zeros.tobytes())
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            for name in "ABC":
                file.create_dataset(name, (3000, 3000), float)
    else:
        path.write_bytes(
            gzip.compress(zeros.tobytes())
            if kind == "gzip"
            else writers.mat({**MODEL, "A": zeros}, do_compression=True)
        )
    with pytest.raises(sm.InputError, match="expand"):
        sm.load(path)


SAMPLES = {
    "matrix market": writers.matrix_market(HEAT.A),
    "array": writers.matrix_market(HEAT.A.toarray()),
    "harwell-boeing": writers.ansys_harwell_boeing(HEAT.A, np.ones(9)),
    "petsc": writers.petsc(HEAT.A),
    "triplets": writers.triplets(HEAT.A),
    "csv": writers.table(HEAT.A.toarray(), ";", ",", "a;b\n"),
    "mat": writers.mat({"A": HEAT.A}),
    "mat struct": writers.mat({"A": {"x": np.eye(2), "c": np.array([1, "a"], object)}}),
    "mat 4": writers.mat({"A": HEAT.A}, format="4"),
}


@pytest.mark.parametrize("sample", SAMPLES)
def test_fuzzing_gives_a_model_or_a_clear_error(sample, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    (tmp_path / "model.mat").write_bytes(writers.mat(MODEL))
    for _ in range(150):
        data = bytearray(SAMPLES[sample])
        for position in rng.integers(len(data), size=rng.integers(1, 4)):
            data[position : position + rng.integers(3)] = (
                rng.choice([*b"09-.e \n,", 0, 14, 127, 255], rng.integers(3)).astype("u1").tobytes()
            )
        (tmp_path / "A").write_bytes(
            data[: rng.integers(len(data))] if rng.random() < 0.1 else data
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                assert sm.load(tmp_path / "model.mat", matrix={"A": tmp_path / "A"}).n == 9
        except sm.InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("cell", ["", "n/a", "NA", "#N/A", "#DIV/0!"])
@pytest.mark.parametrize("header", ["", "x,y,z\n"])
def test_a_row_that_lacks_its_first_value_is_not_taken_for_a_header(cell, header, tmp_path):
    (tmp_path / "C.csv").write_text(f"{header}{cell},0.5,3\n1.5,2,4\n")
    with pytest.raises(sm.InputError, match="where a number should be"):
        sm.io.read_matrix(tmp_path / "C.csv")


@pytest.mark.parametrize("header", [",0,1", ",1,2", ",left,right"])
def test_row_labels_below_an_empty_cell_are_left_out(header, tmp_path):
    (tmp_path / "C.csv").write_text(f"{header}\n0,0.5,3\n1,1.5,2\n")
    assert sm.io.read_matrix(tmp_path / "C.csv").tolist() == [[0.5, 3], [1.5, 2]]


def test_truncated_triplets_are_noticed(tmp_path):
    K = sp.coo_array(-HEAT.A)
    lines = [f"{i + 1} {j + 1} {v:.6e}" for i, j, v in zip(K.row, K.col, K.data, strict=True)]
    np.savez(tmp_path / "m.npz", M=np.eye(9), D=np.eye(9), B=HEAT.B, C=HEAT.C)
    (tmp_path / "K.mtx").write_text("\n".join(lines)[:-5])
    with pytest.raises(sm.InputError, match="probably truncated"):
        sm.load(tmp_path / "m.npz", matrix={"K": tmp_path / "K.mtx"})
    (tmp_path / "K.mtx").write_text("\n".join(lines[:-1]))
    with pytest.warns(sm.SparsemorWarning, match="row 9 of K.*may be truncated"):
        sm.load(tmp_path / "m.npz", matrix={"K": tmp_path / "K.mtx"})


def test_a_mass_matrix_beside_A_is_never_dropped_silently(tmp_path):
    first_order = {"A": -np.eye(3), "B": np.ones(3), "C": np.ones(3)}
    np.savez(tmp_path / "m.npz", M=2 * np.eye(3), **first_order)
    with pytest.warns(sm.SparsemorWarning, match="M in .* is taken as E"):
        assert np.array_equal(sm.load(tmp_path / "m.npz").E, 2 * np.eye(3))
    np.savez(tmp_path / "e.npz", E=np.eye(3), **first_order)
    with pytest.raises(sm.InputError, match="M was given, but has no place"):
        sm.load(tmp_path / "e.npz", matrix={"M": f"{tmp_path}/m.npz:M"})


def test_an_unreadable_mass_matrix_is_not_dropped_silently(tmp_path):
    np.savez(tmp_path / "m.npz", A=-np.eye(3), B=np.ones(3), C=np.ones(3))
    with (
        pytest.warns(sm.SparsemorWarning, match="M in .* is ignored"),
        pytest.raises(sm.InputError, match="typo"),
    ):
        sm.load(tmp_path / "m.npz", matrix={"M": tmp_path / "typo.npy"})
