"""Infinite weights, and a prox with a step for each entry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import prisma_jax as pj
from prisma_jax import terms

WEIGHTS, X = np.array([1.0, 1.0, np.inf]), np.array([3.0, 0.2, -2.0])


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (terms.L1, [2, 0, 0]),
        (terms.SquaredL2, [1.5, 0.1, 0]),
        (lambda weights: terms.ElasticNet(weights, weights), [1, 0, 0]),
        (lambda weights: terms.GroupLasso([0, 1, 2], weights), [2, 0, 0]),
        (lambda weights: terms.GroupLasso([0, 1, 2], 0.0, l1=weights), [2, 0, 0]),
    ],
)
def test_an_infinite_weight_excludes_an_entry(make, expected):
    def outputs(scale, x):
        term = scale * make(WEIGHTS)
        return jnp.sum(p := term.prox(x, 1.0)) + term(p), (p, term(p), term(x), term.prox(x, 0.0))

    slopes, (p, inside, outside, nearest) = jax.jit(jax.grad(outputs, (0, 1), has_aux=True))(1.0, X)
    assert_allclose(p, expected)
    assert_allclose(nearest, [3, 0.2, 0])
    assert np.isfinite(inside) and outside == np.inf
    assert np.isfinite(slopes[0]) and np.all(np.isfinite(slopes[1])) and slopes[1][2] == 0


def test_a_solve_leaves_out_an_entry_with_an_infinite_weight():
    sol = pj.solve(np.ones(3), f=lambda x: jnp.sum((x - X) ** 2) / 2, g=terms.L1(WEIGHTS))
    assert_allclose(sol.x, [2, 0, 0], atol=1e-6)
    assert sol.value == pytest.approx(2 + (1 + 0.04 + 4) / 2)


@pytest.mark.parametrize(
    ("term", "distinct"),
    [
        (2 * terms.L1(0.3, 0.1), 6),
        (terms.Shifted(terms.Huber(0.5), 1.0), 6),
        (terms.Conjugate(terms.SquaredL2(2.0)), 6),
        (terms.GroupLasso([0, 0, 1, 1, -1, -1], 0.4, l1=0.1), 4),
        (terms.L21(0.5), 2),
        (terms.AlongAxis(terms.L2(0.5), 0), 3),
        (terms.TotalVariation(0.5), 1),
    ],
)
def test_a_prox_with_tied_steps_minimises_its_objective(term, distinct):
    rng = np.random.default_rng(0)
    x, steps, nudges = (
        rng.normal(size=(2, 3)),
        10 ** rng.uniform(-1, 1, (2, 3)),
        rng.normal(size=(200, 2, 3)),
    )

    @jax.jit
    def rises(x, steps):
        steps = term.tied(steps)
        p = term.metric_prox(x, steps)
        cost = jax.vmap(lambda q: term(q) + jnp.sum((q - x) ** 2 / steps) / 2)
        return steps, cost(p[None] + 1e-4 * nudges * (nudges > 0.5 * nudges[::-1])) - cost(p[None])

    steps, rise = rises(x, steps)
    assert len(np.unique(np.round(steps, 10))) == distinct
    assert rise.min() >= -1e-14
