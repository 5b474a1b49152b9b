"""Which preconditioner an operator gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prisma_jax.linalg import preconditioning


@pytest.mark.parametrize(
    ("size", "lag", "is_factor"),
    [(20, 9, True), (300, 99, True), (2600, 2, True), (2600, 99, False)],
)
def test_it_is_the_inverse_unless_the_matrix_is_both_large_and_wide(size, lag, is_factor):
    def matvec(x):
        ends = jnp.pad(x[lag:] - x[:-lag], lag)
        return ends[:-lag] - ends[lag:]

    @jax.jit
    def solved(b):
        found = preconditioning.best(matvec, jnp.ones(size), lambda: jnp.full(size, 3.0))
        return found.solve(b), found.is_factor

    b = np.random.default_rng(0).normal(size=size)
    x, found = solved(b)
    assert found == is_factor
    np.testing.assert_allclose(matvec(x) + x if is_factor else 3 * x, b, atol=1e-10)
