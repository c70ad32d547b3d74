"""The known precision matrix of a random term whose levels are correlated, as relatives or neighbours are."""

import hashlib

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from bayesfrail._types import Array


class LevelPrecision:
    """A sparse, symmetric, positive definite matrix ``Q``. The term's effects have the covariance ``sd^2 inv(Q)``.

    Attributes
    ----------
    matrix : scipy.sparse.csc_array, ``(n_levels, n_levels)``
    log_determinant : float
    elimination_position : array, ``(n_levels,)``
        Each level's place in an order that keeps the Cholesky factor sparse.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csc_array(matrix, dtype=float).sorted_indices()
        try:
            lu = self._factorise()
            is_positive_definite = (lu.U.diagonal() > 0).all() and (lu.perm_r == lu.perm_c).all()
        except RuntimeError:  # SuperLU's, for a singular matrix
            is_positive_definite = False
        if not is_positive_definite:
            raise ValueError("The precision matrix of a term's levels must be positive definite.")
        self.log_determinant = float(np.log(lu.U.diagonal()).sum())
        self.elimination_position = lu.perm_c.astype(np.int64)

    def _factorise(self) -> linalg.SuperLU:
        """Return the LU factors of the permuted matrix, where ``U = D L'``. They cannot be pickled, so are not kept."""
        return linalg.splu(self.matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def fingerprint(self) -> bytes:
        """Return a hash of the matrix."""
        return hashlib.sha256(np.concatenate([self.matrix.indptr, self.matrix.indices, self.matrix.data])).digest()

    def correlate(self, normals: Array) -> Array:
        """Return normals of covariance ``inv(Q)``, from independent standard ones. Both are ``(n_sets, n_levels)``."""
        lu = self._factorise()
        # Once the permutation is undone this has covariance Q, so solving with Q gives covariance inv(Q).
        with_covariance_q = lu.L @ (normals * np.sqrt(lu.U.diagonal())).T
        return lu.solve(with_covariance_q[lu.perm_c]).T
