"""Gramian factors from eigenvectors, against SciPy's Lyapunov solver."""

import numpy as np
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

from sparsemor.linalg.modal_gramians import modal_factors


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_factors_solve_both_equations(seed, inputs):
    rng = np.random.default_rng(seed)
    skew, B, C = (rng.standard_normal(shape) for shape in ((21, 21), (21, inputs), (2, 21)))
    A = skew - skew.T - np.diag(rng.uniform(0.01, 1, 21))
    for Z, (F, G) in zip(modal_factors(A, B, C), ((A, B), (A.T, C.T)), strict=True):
        X = la.solve_continuous_lyapunov(F, -G @ G.T)
        assert np.isrealobj(Z) and la.norm(Z @ Z.T - X) < 1e-10 * la.norm(X)


def test_a_jordan_block_is_left_to_the_schur_form():
    A = np.eye(4, k=1) - np.eye(4)
    assert modal_factors(A, np.ones((4, 1)), np.ones((1, 4))) is None
