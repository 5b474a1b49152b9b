"""The three linear maps, each against the matrix that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from prisma_jax.linalg.operators import DenseMap, FunctionMap, SparseMap

A = np.array([[1, 0, 2j, 0], [0, 3e-4, 0, -4e-4], [1, 1, 0, 1j]])
X, Y, ROWS = np.array([1, 2j, 3, -1]), np.array([2, 1 - 1j, 0]), np.array([2.0, 1, 3])
MAPS = {
    "dense": lambda: DenseMap(jnp.asarray(A)),
    "sparse": lambda: SparseMap(BCOO((A[A != 0], np.argwhere(A)), shape=A.shape)),
    "function": lambda: FunctionMap(
        jax.tree_util.Partial(jnp.matmul, A), np.ones(3, complex), (4,)
    ),
}


@pytest.mark.parametrize("kind", MAPS)
def test_a_scaled_map_has_its_products_and_sizes(kind):
    @jax.jit
    def use(K):
        scaled = K.scaled(jnp.asarray(ROWS + 0j), jnp.full(4, 0.5 + 0j))
        return scaled(X), scaled.adjoint(Y), K.row_sizes(), K.column_sizes(jnp.asarray(ROWS))

    image, adjoint, rows, columns = use(MAPS[kind]())
    matrix = ROWS[:, None] * A
    assert_allclose(image, matrix @ X / 2, atol=1e-14)
    assert_allclose(adjoint, matrix.conj().T @ Y / 2, atol=1e-14)
    if kind == "function":  # whose sizes are estimates, and equal unless they differ by far
        assert rows[0] == rows[2] > 100 * rows[1] > 0 and np.ptp(columns) == 0
    else:
        assert_allclose(rows, np.linalg.norm(A, axis=1), rtol=1e-14)
        assert_allclose(columns, np.linalg.norm(matrix, axis=0), rtol=1e-14)
