"""A solve inside a model, and PRISMA as a model's optimiser."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Box
from tests.solver.problems import BOUND, LAM, SMOOTHNESS, X0, loss, optimum


def train(optimizer, f, params, steps):
    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(f)(params)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)


class TestOptimizer(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_takes_prismas_steps(self):
        terms = {"g": L1(LAM), "h": Box(-BOUND, BOUND)}
        optimizer = pj.prisma_optimizer(1 / SMOOTHNESS, a=2.0, **terms)
        (params, state), _ = self.variant(lambda x: train(optimizer, loss(), x, 9))(jnp.asarray(X0))
        f = pj.Smooth(loss(), lipschitz=SMOOTHNESS)
        expected = pj.unroll(X0, f=f, method=pj.Prisma(a=2.0), steps=9, **terms)
        chex.assert_trees_all_close(pj.feasible_params(state, params), expected.x, atol=1e-12)
        chex.assert_trees_all_close(params, expected.state.memory.y, atol=1e-12)


def test_it_chains_and_masks():
    prisma = pj.prisma_optimizer(1 / SMOOTHNESS, g=L1(LAM), h=Box(-BOUND, BOUND))
    optimizer = optax.chain(
        optax.clip(1e3),
        optax.masked(prisma, {"w": True, "bias": False}),
        optax.masked(optax.sgd(0.1), {"w": False, "bias": True}),
    )
    start = {"w": jnp.asarray(X0), "bias": jnp.zeros(())}
    (params, state), _ = train(
        optimizer, lambda p: loss()(p["w"]) + (p["bias"] - 3) ** 2, start, 5000
    )
    feasible = pj.feasible_params(state, params)
    assert abs(feasible["w"]).max() == BOUND and feasible["bias"] == pytest.approx(3)
    np.testing.assert_allclose(feasible["w"], optimum()[1], atol=1e-3)


class SparseCoder(nn.Module):
    @nn.compact
    def __call__(self, signal):
        atoms = self.param("atoms", nn.initializers.normal(0.5), (6, 4), float)
        lam = jnp.exp(self.param("log_lam", nn.initializers.constant(-2.0), (), float))
        code = pj.solve(jnp.zeros(4), f=loss(signal, atoms), g=L1(lam)).x
        return nn.Dense(1, param_dtype=float)(code)[0]


@pytest.mark.slow
def test_a_flax_network_with_a_solve_for_a_layer_trains():
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(16, 6))
    targets, model = signals @ rng.normal(size=6), SparseCoder()
    start = jax.jit(model.init)(jax.random.key(0), signals[0])

    def error(params):
        return jnp.mean((jax.vmap(model.apply, (None, 0))(params, signals) - targets) ** 2)

    # The head is frozen, so all that is learnt comes through the solve.
    frozen = optax.masked(
        optax.set_to_zero(), {"params": {"Dense_0": True, "atoms": False, "log_lam": False}}
    )
    with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power
        _, errors = train(optax.chain(optax.adam(0.03), frozen), error, start, 100)
    assert errors[-1] < 0.2 * errors[0]
