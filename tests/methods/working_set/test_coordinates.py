"""Coordinate descent on a sparse regression's model."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from prisma_jax.linalg.design import survey
from prisma_jax.methods.working_set import coordinates
from prisma_jax.methods.working_set.hessian import ByProducts
from prisma_jax.methods.working_set.losses import Curvature
from prisma_jax.methods.working_set.model import Model
from prisma_jax.methods.working_set.penalty import Penalty


@pytest.mark.parametrize("intercept", [False, True])
def test_repeated_entries_padding_weights_and_bounds(intercept):
    rng, (n, p) = np.random.default_rng(0), (40, 12)
    places = np.c_[rng.integers(n, size=150), rng.integers(p - 1, size=150)]  # one column is empty
    places = np.r_[np.tile(places, (4, 1)), [[n, p]] * 3].astype(np.int32)
    data = np.r_[np.tile(rng.uniform(0.5, 2, 150), 4), 7, 7, 7] * 10.0 ** (places[:, 1] % 4)
    design = survey(BCOO((jnp.asarray(data), jnp.asarray(places)), shape=(n, p)), intercept)
    A, weights, y = np.asarray(design.dense()), rng.uniform(0, 2, n), 3 + rng.normal(size=n)
    l1 = np.r_[2 * 10.0 ** (np.arange(p) % 4), 0][: A.shape[1]]
    lower, upper = np.full_like(l1, -0.01), np.where(l1 > 0, 0.05, np.inf)

    G = ByProducts.of(design, Curvature(jnp.asarray(weights[:, None])))
    penalty = jax.tree.map(lambda a: a[:, None], Penalty(l1, 0.1 * l1, (lower, upper)))
    zero, gradient = jnp.zeros((len(l1), 1)), -(weights * y @ A)[:, None]
    model = Model(zero, gradient, G, penalty, jnp.where(G.diagonal > 0, G.diagonal, 1))
    answer = jax.jit(coordinates.minimise)(model, np.ones(len(l1), bool), 1e-10, zero)

    x = cp.Variable(len(l1))
    total = weights @ (A @ x - y) ** 2 / 2 + l1 @ (cp.abs(x) + 0.05 * x**2)
    best = cp.Problem(cp.Minimize(total), [x >= lower, x[:p] <= upper[:p]]).solve("CLARABEL")
    x.value = np.asarray(answer.x[:, 0])
    assert answer.done and np.all((lower <= x.value) & (x.value <= upper))
    assert total.value == pytest.approx(best, rel=1e-7)
