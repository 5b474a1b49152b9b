"""The gap for a black-box f bounds the error at any point, and closes at the optimum."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax import terms as T
from prisma_jax.solver.termination.gap import duality_gap, may_have_gap

RNG = np.random.default_rng(0)
A, B, K = RNG.normal(size=(9, 6)), 3 * RNG.normal(size=9), RNG.normal(size=(4, 6))
COFINITE = {
    "box": (T.Box(-0.3, 0.5), lambda x: (0, [x >= -0.3, x <= 0.5])),
    "simplex": (T.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "ball": (T.L2Ball(0.4), lambda x: (0, [cp.norm(x) <= 0.4])),
    "elastic net": (T.ElasticNet(1.0, 2.0), lambda x: (cp.norm1(x) + cp.sum_squares(x), [])),
}


def loss(x):
    return jnp.sum((A.astype(x.dtype) @ x - B.astype(x.dtype)) ** 2) / 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", COFINITE)
def test_it_bounds_the_error_and_closes(name, dtype):
    h, twin = COFINITE[name]
    x, z = cp.Variable(6), cp.Variable(4)
    penalty, constraints = twin(x)
    rows = [K @ x == z, cp.sum(x[:2]) <= 0.1]
    objective = cp.sum_squares(A @ x - B) / 2 + cp.norm1(z) + penalty
    best = cp.Problem(cp.Minimize(objective), rows + constraints).solve("CLARABEL")
    g = T.Composed(T.L1(1.0), K), T.Composed(T.Box(upper=0.1), np.eye(1, 6) + np.eye(1, 6, 1))
    problem = pj.Problem(f=loss, g=g, h=h)

    @jax.jit
    def measure(size, noise):
        size, noise = size.astype(dtype), noise.astype(dtype)
        point = x.value.astype(dtype) + size * noise[:6]
        point = h.prox(point, 1e-12)
        u = (np.atleast_1d(row.dual_value).astype(dtype) for row in rows)
        u = next(u) + size * noise[6:10], next(u) + size * noise[10:]
        return loss(point) + g[0](point) + h.value_at_prox(point), duality_gap(problem, point, u)

    for size in np.array([10, 1, 1e-1, 1e-2, 1e-4, 0]):
        value, gap = measure(size, RNG.normal(size=11))
        assert float(value) - best <= float(gap) + 1e-8 * best < np.inf
    assert float(gap) <= 1e-3 * best


@pytest.mark.parametrize("h", [None, T.NonNegative(), T.PSD(), T.Custom(jnp.sum, lambda x, t: x)])
def test_structure_rules_it_out(h):
    assert not may_have_gap(pj.Problem(f=jnp.sum, h=h), jnp.zeros((2, 2)))


def test_a_slope_within_rounding_of_a_larger_one_proves_nothing():
    cost = jnp.array([1.0, -1e-17])
    problem = pj.Problem(f=lambda x: cost @ x, h=T.Box(0.0, jnp.inf))
    assert duality_gap(problem, jnp.zeros(2), ()) == np.inf
