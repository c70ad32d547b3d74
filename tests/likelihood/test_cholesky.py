"""The sparse and dense factors, against NumPy's dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bayesfrail.likelihood.laplace_approximation.cholesky import SparseRowIndex, SparsityPattern

ROW = np.arange(900)
ACROSS = np.random.default_rng(0).integers(30, size=900)
# The indices of each vector.
SHAPES = {
    "small": [ROW % 20, 20 + ROW % 10],
    "diagonal": [ROW % 300],
    "nested": [ROW % 300, 300 + ROW % 30, 330 + ROW % 3],
    "crossed": [ROW % 300, 300 + ACROSS],
    "a band": [ROW % 299, ROW % 299 + 1],
}


@pytest.fixture(params=SHAPES)
def case(request):
    """A pattern, a matrix on it, and the same as a square. Some values are 0, as under an sd of 0."""
    indices = np.column_stack(SHAPES[request.param])
    size = indices.max() + 1
    values = np.random.default_rng(1).normal(size=indices.shape) * (indices % 7 > 0)
    vectors = SparseRowIndex(indices.shape[1] * np.arange(len(ROW) + 1), indices.ravel())
    pattern = SparsityPattern(vectors, sparse.eye_array(size))
    matrix = pattern.zeros()
    matrix[pattern.diagonal_indices] = 1
    pattern.add_outer_products(matrix, vectors, values, np.full(len(ROW), 2.0))
    dense = np.zeros((len(ROW), size))
    dense[ROW[:, None], indices] = values
    return pattern, matrix, np.eye(size) + 2 * dense.T @ dense


def on_pattern(pattern, square):
    return square[pattern.row_indices, np.repeat(np.arange(pattern.size), np.diff(pattern.indptr))]


def test_the_determinant_and_a_solve(case):
    pattern, matrix, square = case
    factor = pattern.factorise(matrix)
    b = np.cos(np.arange(pattern.size))
    assert_allclose(factor.log_determinant, np.linalg.slogdet(square).logabsdet, rtol=1e-12)
    assert_allclose(square @ factor.solve(b), b, atol=1e-11)


def test_the_inverse_on_the_pattern(case):
    pattern, matrix, square = case
    assert_allclose(
        pattern.factorise(matrix).selected_inverse(), on_pattern(pattern, np.linalg.inv(square)), atol=1e-12
    )


def test_the_probes_have_the_inverse_as_their_covariance(case):
    pattern, matrix, square = case
    probes = pattern.factorise(matrix).probing_vectors()
    assert_allclose(on_pattern(pattern, probes.T @ probes), on_pattern(pattern, np.linalg.inv(square)), atol=1e-12)


def test_a_matrix_that_is_not_positive_definite_has_no_factor(case):
    pattern, matrix, _ = case
    matrix[pattern.diagonal_indices[-1]] = -1
    assert pattern.factorise(matrix) is None


def test_nested_levels_fill_nothing_in():
    indices = np.column_stack(SHAPES["nested"])
    pattern = SparsityPattern(SparseRowIndex(3 * np.arange(len(ROW) + 1), indices.ravel()), sparse.eye_array(333))
    assert len(pattern.row_indices) == 3 * 300 + 2 * 30 + 3


def test_fill_that_decays_along_a_long_chain_stays_in_the_pattern():
    """Eliminating the chain links each block of it to every later link, by numbers that soon underflow."""
    link = np.arange(5000)
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    vectors = SparseRowIndex(2 * np.arange(5001), np.column_stack([link, 5000 + link // 100]).ravel())
    pattern = SparsityPattern(vectors, sparse.block_diag([chain, sparse.eye_array(50)]))
    diagonal_next_and_blocks = 1 + (link < 4999) + link // 100 + 1
    assert_allclose(np.diff(pattern.indptr)[:5000], diagonal_next_and_blocks)
