"""Where the optimum is not unique, the entries that were not observed still follow the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj


def test_a_loose_row_gets_the_shortest_factor():
    # The block is s·sᵀ shrunk by λ / 2·6·9. The last row needs a factor of length 0.1 / t only.
    signs = np.array([1.0, -1, 1, 1, -1, -1, 1, -1, 1])
    M = np.vstack([np.outer(signs[:6], signs), np.full(9, np.nan)])
    M[6, 0] = 0.1
    np.testing.assert_allclose(pj.max_norm_completion(M, 10.0).x[6], 0.1 * signs, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_answer_does_not_depend_on_the_start(draw, seed):
    M = draw(seed)
    M[0, 0] = 6  # it alone sets the norm, so that every other node is loose
    cold = pj.max_norm_completion(M, 1.0)
    other = pj.max_norm_completion(np.where(np.isnan(M), draw(9, 1.0), M), 1.0)
    np.testing.assert_allclose(
        pj.max_norm_completion(M, 1.0, warm_start=other).x, cold.x, atol=1e-3
    )


def held_out(lam, M, mask, truth):
    return jnp.mean(
        jnp.where(mask, 0, pj.max_norm_completion(M, lam, mask, rank=16).x - truth) ** 2
    )


@jax.jit
def slopes(lam, *data):
    _, forward = jax.linearize(lambda lam: held_out(lam, *data), lam)
    return forward(1.0), jax.linear_transpose(forward, lam)(1.0)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "lam"), [(0, 20.0), (1, 20.0), (2, 30.0), (4, 30.0), (0, 0.5)])
def test_the_gradient_of_a_held_out_loss(seed, lam):
    rng = np.random.default_rng([7, seed])
    truth = rng.normal(size=(15, 2)) @ rng.normal(size=(2, 20))
    data = truth + 0.5 * rng.normal(size=truth.shape), rng.random(truth.shape) < 0.6, truth
    step = lam / 500
    expected = (held_out(lam + step, *data) - held_out(lam - step, *data)) / (2 * step)
    np.testing.assert_allclose(slopes(lam, *data), expected, rtol=0.03)
