"""``proximal_optimizer`` against CVXPY, and against optax where there is no term."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Box, Composed, GroupLasso, Hyperplane, L2Ball

_rng = np.random.default_rng(0)
A = _rng.normal(size=(256, 6)) * np.array([1, 3, 0.5, 1, 2, 1])
B = A @ np.array([1.0, -0.5, 0, 0, 0.4, 0.02]) + 0.1 * _rng.normal(size=256)
ADAM = {"momentum": 0.9, "adaptive": True}


def train(optimizer, steps, batch=32):
    def step(carry, rows):
        params, state = carry
        features, targets = jnp.asarray(A)[rows], jnp.asarray(B)[rows]
        gradient = features.T @ (features @ params - targets) / batch
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    order = np.random.default_rng(1).permuted(np.tile(np.arange(256), (steps, 1)), axis=1)
    batches = order.reshape(-1, batch)[:steps]
    return jax.lax.scan(step, (jnp.ones(6), optimizer.init(jnp.ones(6))), batches)[0]


def pairs(x):
    return sum(cp.norm(x[i : i + 2]) for i in (0, 2, 4))


PROBLEMS = {
    "box": (L1(0.3), Box(-0.3, 0.3), lambda x: (0.3 * cp.norm1(x), [cp.abs(x) <= 0.3])),
    "groups in a ball": (
        GroupLasso([0, 0, 1, 1, 2, 2], 0.4),
        L2Ball(0.6),
        lambda x: (0.4 * pairs(x), [cp.norm(x) <= 0.6]),
    ),
    "hyperplane": (
        L1(0.3),
        Hyperplane(np.ones(6), 0.7),
        lambda x: (0.3 * cp.norm1(x), [cp.sum(x) == 0.7]),
    ),
    "two terms and a map": (
        [Composed(L1(0.05), jnp.diff), L1(0.3)],
        None,
        lambda x: (0.05 * cp.tv(x) + 0.3 * cp.norm1(x), []),
    ),
}


@pytest.mark.parametrize("options", [{}, ADAM], ids=["sgd", "adam"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_minibatches_reach_the_optimum_with_exact_zeros(name, options):
    g, h, twin = PROBLEMS[name]
    x = cp.Variable(6)
    penalty, constraints = twin(x)
    objective = cp.sum_squares(A @ x - B) / 512 + penalty
    best = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    zeros = abs(x.value) < 1e-6

    schedule = optax.warmup_cosine_decay_schedule(0.0, 0.03, 10, 3990)  # the last rates are zero
    params, state = train(pj.proximal_optimizer(schedule, g=g, h=h, **options), 4000)
    x.value = np.asarray(pj.feasible_params(state, params))
    assert objective.value == pytest.approx(best, rel=1e-4)
    assert all(np.max(constraint.violation()) < 1e-10 for constraint in constraints)
    if options:  # without momentum, the noise of the last batch can lift an entry off zero
        assert zeros.any() and np.array_equal(x.value == 0, zeros)


@pytest.mark.parametrize(
    ("options", "peer"), [({}, optax.sgd(0.01)), (ADAM, optax.adam(0.01))], ids=["sgd", "adam"]
)
def test_with_no_term_it_is_optaxs_optimiser(options, peer):
    with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power
        expected = train(peer, 20)[0]
    np.testing.assert_allclose(train(pj.proximal_optimizer(0.01, **options), 20)[0], expected, 1e-6)


def test_zeros_that_h_forbids_are_given_up():
    optimizer = pj.proximal_optimizer(0.01, g=L1(1e3), h=Box(0.5, 1.0))
    params, state = train(optimizer, 3)
    np.testing.assert_array_equal(pj.feasible_params(state, params), 0.5)


@pytest.mark.parametrize("bad", [{"learning_rate": -1}, {"momentum": 1.5}, {"b2": -1}, {"eps": 0}])
def test_bad_numbers_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        pj.proximal_optimizer(**({"learning_rate": 0.1} | bad))
