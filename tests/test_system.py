import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from tests import oracles

A = np.array([[-2, 1, 0], [1, -3, 1], [0, 1, -4]])
ONES = np.ones(3)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.longdouble])
def test_every_sparse_format_and_real_type(layout, kind, dtype):
    system = sm.System(
        kind(A.astype(dtype)).asformat(layout), ONES.astype(bool), ONES.astype(np.uint8)
    )
    assert system.A.dtype == system.B.dtype == float
    assert np.array_equal(system.A.toarray(), A)
    assert (system.B.shape, system.C.shape, system.D.shape) == ((3, 1), (1, 3), (1, 1))


def test_duplicates_of_a_small_type_do_not_overflow():
    matrix = sp.coo_array((np.array([-100, -100], np.int8), ([0, 0], [0, 0])))
    assert sm.System(matrix, [1], [1]).A[0, 0] == -200


def test_the_callers_arrays_stay_as_they_were():
    matrix = sp.csr_array(([1.0, 0.0, -3.0, -2.0, 1.0], [1, 1, 0, 1, 0], [0, 3, 5]), shape=(2, 2))
    B = np.ones((2, 1))
    before = matrix.data.copy(), matrix.indices.copy()
    system = sm.System(matrix, B, B.T)
    sm.reduce(system, gramians="adi")
    assert np.array_equal(matrix.data, before[0]) and np.array_equal(matrix.indices, before[1])
    assert (B == 1).all() and not np.shares_memory(B, system.B)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": np.ones(2)}, "B has 2 rows but A has 3.*pad it with 1 zero rows"),
        ({"C": np.ones((3, 2))}, "C has 2 columns but A has 3.*transpose"),
        ({"A": np.ones((3, 2))}, "A must be square"),
        ({"E": np.eye(2)}, "E is 2×2 but A is 3×3"),
        ({"D": np.ones((2, 2))}, "must be 1×1"),
        ({"A": sp.csr_array(np.where(A == -3, np.nan, A))}, "A holds NaN in row 1, column 1"),
        ({"B": [1, np.inf, 0]}, "B holds infinity"),
        ({"A": A + complex(0, np.inf)}, "A holds"),
        ({"C": ["a", "b", "c"]}, "C must hold numbers"),
        ({"B": None}, "B is missing"),
        ({"B": np.ones((3, 0))}, "no input"),
        ({"dt": -0.1}, "dt must be a positive"),
        ({"output_names": ["a", "b"]}, "2 output names for 1 output"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(sm.InputError, match=message):
        sm.System(**{"A": A, "B": ONES, "C": ONES, **change})


def test_very_many_terminals_stay_sparse():
    assert sp.issparse(sm.System(-sp.eye_array(500), np.ones(500), sp.eye_array(500)).C)


def test_second_order_form_has_the_second_order_response():
    rng = np.random.default_rng(0)
    M, D, K = (rng.standard_normal((5, 5)) for _ in range(3))
    B, C, V, G = (rng.standard_normal(shape) for shape in ((5, 2), (3, 5), (3, 5), (1, 5)))
    system = sm.System.second_order(
        M, D, K, B, C, velocity_output=V, constraints=G, feedthrough=np.ones((3, 2))
    )
    s = 0.3 + 2j
    q = np.linalg.solve(np.block([[s * s * M + s * D + K, G.T], [G, 0]]), np.vstack([B, [0, 0]]))[
        :5
    ]
    assert np.allclose(oracles.response(system, s), (C + s * V) @ q + 1)
