"""Both optimisers behave as optax's own do."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import prisma_jax as pj
from prisma_jax.terms import L1, Box, Composed, L2Ball

Y, ANSWER = np.array([3.0, 0.5, -9.0, 1.5]), np.array([2.0, 0.0, -4.0, 0.5])
TERMS = {"g": L1(1.0), "h": Box(-4.0, 4.0)}
adam = functools.partial(pj.proximal_optimizer, momentum=0.5, adaptive=True)
pytestmark = pytest.mark.parametrize("make", [pj.prisma_optimizer, adam], ids=["prisma", "adam"])


def step(optimizer, params, state):
    grads = jax.tree.map(lambda leaf: leaf - Y.astype(leaf.dtype), params)
    updates, state = optimizer.update(grads, state, params, value=0.0, unheard_of=None)
    chex.assert_trees_all_equal_dtypes(updates, params)
    return optax.apply_updates(params, updates), state


def fit(optimizer, params, steps=3000):
    carry = params, jax.jit(optimizer.init)(params)
    params, state = jax.lax.fori_loop(0, steps, lambda _, carry: step(optimizer, *carry), carry)
    return pj.feasible_params(state, params)


def test_steps_too_small_for_half_precision_add_up(make):
    params = {"brain": jnp.zeros(4, jnp.bfloat16), "half": jnp.zeros(4, jnp.float16)}
    found = fit(make(0.005, **TERMS), params, 6000)
    chex.assert_trees_all_equal_dtypes(found, params)
    for leaf in found.values():  # the gradient is rounded, and Prisma's smoothing leaves a bias
        np.testing.assert_allclose(np.float32(leaf), ANSWER, atol=0.03)


@pytest.mark.slow
def test_injected_hyperparameters(make):
    schedule = optax.warmup_constant_schedule(0.0, 0.1, 5)
    injected = optax.inject_hyperparams(make, static_args=("g", "h"))(schedule, **TERMS)
    with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix ints and floats
        found = fit(injected, jnp.zeros(4), 50)
        with pytest.raises(TypeError, match="static_args"):
            optax.inject_hyperparams(make)(0.1, g=L1(1.0)).init(jnp.zeros(4))
    np.testing.assert_allclose(found, fit(make(schedule, **TERMS), jnp.zeros(4), 50), atol=1e-6)


def test_tree_map_params_finds_what_is_shaped_like_the_parameters(make):
    optimizer = make(0.1, g=[L1(1.0), Composed(L1(1.0), lambda p: p["w"][1:])], h=Box(0.0, 1.0))
    state = jax.eval_shape(optimizer.init, {"w": jnp.zeros(4)})
    marks = optax.tree_map_params(
        optimizer, lambda _: True, state, transform_non_params=lambda _: False
    )
    assert jax.tree.leaves(marks) == [leaf.shape == (4,) for leaf in jax.tree.leaves(state)]


def test_a_mask_that_is_all_false(make):
    optimizer, params = optax.masked(make(0.1, **TERMS), {"w": False}), {"w": jnp.zeros(4)}
    new, state = step(optimizer, params, optimizer.init(params))
    np.testing.assert_array_equal(pj.feasible_params(state, new)["w"], -Y)


def test_donated_buffers(make):
    optimizer, params = make(0.1, **TERMS), jnp.ones(4)
    state, donating = optimizer.init(params), jax.jit(step, static_argnums=0, donate_argnums=(1, 2))
    first = pj.feasible_params(state, params)
    for _ in range(2):
        params, state = donating(optimizer, params, state)
    assert np.all(first == 1) and np.all(params != 1)


def test_a_gradient_of_another_shape_is_refused(make):
    optimizer, params = make(0.1, **TERMS), jnp.zeros(4)
    with pytest.raises(AssertionError, match="shapes"):
        optimizer.update(jnp.zeros(1), jax.eval_shape(optimizer.init, params), params)


def test_a_key_among_the_parameters_is_refused(make):
    with pytest.raises(TypeError, match=r"params\['rng'\] is a PRNG key"):
        make(0.1, **TERMS).init({"w": jnp.zeros(4), "rng": jax.random.PRNGKey(0)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [pytest.param(AxisType.Auto, marks=pytest.mark.slow), AxisType.Explicit]
)
def test_the_state_is_sharded_like_the_parameters(make, kind):
    mesh = jax.make_mesh((2,), ("i",), (kind,))
    places = {"a": PartitionSpec("i", None), "b": PartitionSpec(None, "i")}
    places = {name: NamedSharding(mesh, spec) for name, spec in places.items()}
    # On automatic axes it is the compiler that places what a ball makes of all leaves together.
    optimizer = make(0.1, g=L1(1.0), h=L2Ball(1.0) if kind == AxisType.Explicit else Box(0.0, 1.0))
    params = jax.device_put({"a": np.ones((4, 4)), "b": np.ones((4, 4))}, places)
    first = jax.jit(optimizer.init)(params) if kind == AxisType.Explicit else optimizer.init(params)
    second = jax.jit(optimizer.update)(params, first, params)
    leaves = [pair for pair in jax.tree.leaves_with_path((first, second)) if pair[1].ndim]
    assert len(leaves) > 8
    for path, leaf in leaves:
        assert leaf.sharding.is_equivalent_to(places[path[-1].key], 2), path
