"""A loss may leave out a failed lane, and then has the gradient of the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import Box, Composed
from tests.applications.subjects import SUBJECTS

pytestmark = pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")


def test_an_infeasible_lane_and_one_with_nan_inside_f():
    G = np.array([[1.0, 1.0, 1.0], [-1.0, -1.0, -1.0]])
    bounds = np.array([[1.0, 0.0], [0.0, -1.0], [0.5, 3.0], [1.0, 0.0]])  # the second: 1 ≤ Σx ≤ 0
    scales = np.array([1.0, 1.0, 1.0, np.nan])

    def project(w, upper, scale):
        g = Composed(Box(upper=upper), G)
        sol = pj.solve(jnp.zeros(3), f=lambda x: jnp.sum((x - scale * w) ** 2) / 2, g=g)
        return jnp.stack([sol.x[0], sol.value])

    @jax.jit
    def slopes(w, kept):
        _, forward = jax.linearize(lambda w: jax.vmap(project, (None, 0, 0))(w, bounds, scales), w)
        return forward(w), jax.linear_transpose(forward, w)(kept)[0]

    w, good = np.array([2.0, 1.0, -1.0]), np.array([1.0, 0.0, 1.0, 0.0])
    forward, of_x = slopes(w, np.outer(good, [1, 0]))
    np.testing.assert_array_equal(np.isnan(forward), np.outer(1 - good, [1, 1]))
    np.testing.assert_allclose(of_x, [4 / 3, -2 / 3, -2 / 3], atol=1e-5)
    # The value is (Σw − bound)² / 6.
    np.testing.assert_allclose(slopes(w, np.outer(good, [0, 1]))[1], (1 + 1.5) / 3, atol=1e-5)
    for unmasked in np.eye(8)[[2, 3, 6, 7]]:
        assert np.isnan(slopes(w, unmasked.reshape(4, 2))[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", SUBJECTS)
def test_every_application_beside_an_unfinished_lane_and_an_invalid_one(name):
    subject = SUBJECTS[name]
    data, direction = subject.data(), subject.data(2)
    lanes, limits = np.stack([data, data, data + np.inf]), np.array([10_000, 0, 10_000])

    def figures(t, data, max_steps):
        sol = subject.solve(data + t * direction, 1.0, tol=1e-10, max_steps=max_steps)
        probe = np.cos(np.arange(sol.x.size)).reshape(sol.x.shape)
        return jnp.stack([sol.value, jnp.vdot(probe, sol.x)])

    @jax.jit
    def slopes(kept):
        _, forward = jax.linearize(lambda t: jax.vmap(figures, (None, 0, 0))(t, lanes, limits), 0.0)
        return forward(1.0), jax.linear_transpose(forward, 0.0)(kept)[0]

    for index, kept in enumerate(np.eye(6).reshape(6, 3, 2)):
        forward, reverse = slopes(kept)
        if index < 2:
            assert np.isfinite(reverse) and np.isnan(forward[1:]).all()
            np.testing.assert_allclose(reverse, forward[0, index], rtol=1e-2)
        else:
            assert np.isnan(reverse)
