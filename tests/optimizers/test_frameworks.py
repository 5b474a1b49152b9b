"""Flax NNX and Equinox, as people use them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization

import prisma_jax as pj
from prisma_jax import terms as T

C = np.array([2.0, 0.25, -1.0])
SHRUNK = [1.5, 0.0, -0.5]  # the prox at C of ‖x‖₁ / 2
both = pytest.mark.parametrize("make", [pj.proximal_optimizer, pj.prisma_optimizer])


def distance(x):
    return jnp.sum((x.ravel() - C) ** 2) / 2


def test_a_parameter_is_an_array_to_every_kind_of_term():
    def terms(box):
        matrix, vector = box(2 * jnp.eye(3)), box(jnp.ones(3))
        return (
            *(T.L1(box(jnp.array(0.5))), T.L1(vector), T.L2(box(jnp.array(0.5)), vector)),
            *(T.Box(upper=vector), T.Composed(T.L1(), matrix), T.Quadratic(matrix, vector)),
            *(T.Affine(matrix, vector), T.LeastSquares(matrix, vector), T.L1({"w": vector})),
        )

    boxed, plain = terms(nnx.Param), terms(lambda array: array)
    assert jax.tree.structure(boxed) == jax.tree.structure(plain)
    assert jax.tree.all(jax.tree.map(np.array_equal, boxed, plain))


@pytest.mark.slow
def test_a_gradient_reaches_a_modules_weight_through_a_solve():
    class Layer(nnx.Module):
        def __init__(self):
            self.weight = nnx.Param(jnp.array(0.5))

        def __call__(self):
            return pj.solve(np.zeros(3), f=distance, h=T.L1(self.weight)).x[0]

    np.testing.assert_allclose(nnx.grad(lambda layer: layer())(Layer()).weight[...], -1, atol=1e-6)


@both
def test_a_penalty_for_each_leaf_in_a_modules_optimiser(make):
    model = nnx.Linear(3, 1, param_dtype=float, rngs=nnx.Rngs(0))
    params = nnx.state(model, nnx.Param)
    penalty = T.PerLeaf(jax.tree.map(lambda p: T.L1(0.5) if p.ndim == 2 else None, params))
    optimizer = nnx.Optimizer(model, make(1.0, h=penalty), wrt=nnx.Param)

    def loss(model):
        return distance(model.kernel[...]) + jnp.sum((model.bias[...] - 3) ** 2) / 2

    step = nnx.jit(lambda model, optimizer: optimizer.update(model, nnx.grad(loss)(model)))
    for _ in range(5):
        step(model, optimizer)
    nnx.update(model, pj.feasible_params(optimizer.opt_state, nnx.state(model, nnx.Param)))
    np.testing.assert_allclose(model.kernel[...].ravel(), SHRUNK, atol=1e-12)
    np.testing.assert_allclose(model.bias[...], 3)


@both
@pytest.mark.parametrize(
    "params", [jnp.zeros((3, 1)), {"a": jnp.zeros((1, 2)), "b": jnp.zeros(())}]
)
def test_feasible_params_after_flatten(make, params):
    optimizer = optax.flatten(make(1.0, h=T.L1(0.5)))
    unravel = jax.flatten_util.ravel_pytree(params)[1]
    _, state = optimizer.update(unravel(-C), optimizer.init(params), params)
    jax.tree.map(
        np.testing.assert_allclose, pj.feasible_params(state, params), unravel(np.array(SHRUNK))
    )
    with pytest.raises(ValueError, match="optax.flatten"):
        pj.feasible_params(state, (params, params))


def test_a_penalty_for_each_leaf_says_that_flatten_hides_them():
    optimizer = optax.flatten(pj.proximal_optimizer(1.0, h=T.PerLeaf({"a": T.L1(), "b": None})))
    with pytest.raises(ValueError, match="optax.flatten"):
        optimizer.init({"a": C, "b": C})


@pytest.mark.slow
@both
def test_a_whole_module_as_params(make):
    model = eqx.nn.MLP(2, 1, width_size=2, depth=1, key=jax.random.key(0))
    optimizer = make(0.1, h=T.L1(1e6))
    gradient = eqx.filter_grad(lambda m: m(jnp.ones(2))[0])(model)
    _, state = optimizer.update(gradient, optimizer.init(eqx.filter(model, eqx.is_array)), model)
    assert pj.feasible_params(state, model)(jnp.ones(2)) == 0


@both
def test_a_rate_of_zero_moves_nothing(make):
    optimizer = make(0.0, g=T.L1(), h=T.Box(-5, 5))
    updates, _ = optimizer.update(C, optimizer.init(C), C)
    np.testing.assert_allclose(updates, 0, atol=1e-20)


@pytest.mark.slow
def test_a_constraint_trained_inside_a_module():
    term = T.Affine(jnp.ones((1, 3)), jnp.ones(1))
    gradient = eqx.filter_grad(lambda term: term.prox(C, 1.0)[0])(term)
    trained = eqx.apply_updates(term, jax.tree.map(lambda leaf: -0.1 * leaf, gradient))
    sol, a, b = pj.solve(np.zeros(3), f=distance, h=trained), trained.A[0], trained.b[0]
    assert sol.converged and not np.allclose(a, 1)
    np.testing.assert_allclose(sol.x, C - a * (a @ C - b) / (a @ a), atol=1e-6)


def test_results_states_and_terms_go_through_bytes():
    sol = pj.solve(np.zeros(3), f=distance, h=T.L1(0.5))
    for stored in (
        sol,
        sol.state,
        pj.prisma_optimizer(1.0, g=T.L1()).init(C),
        2 * T.Affine([C], [1]),
    ):
        blank = jax.tree.map(np.zeros_like, stored)
        restored = serialization.from_bytes(blank, serialization.to_bytes(stored))
        jax.tree.map(np.testing.assert_array_equal, restored, stored)
