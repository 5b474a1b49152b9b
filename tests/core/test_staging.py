"""Staged functions share a compilation exactly when they are the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.core.jax_internals.staging import has_jvp, stage
from prisma_jax.terms import L1

X = np.zeros(2)


def same(first, second):
    return jax.tree.structure(stage(first, X)) == jax.tree.structure(stage(second, X))


def with_vjp(y, power=1):
    @jax.custom_vjp
    def loss(x):
        return jnp.sum((x - y) ** 2) / 2

    loss.defvjp(lambda x: (loss(x), x), lambda x, c: (c * (x - y) ** power,))
    return loss


def with_jvp(y, power=1):
    loss = jax.custom_jvp(lambda x: jnp.sum((x - y) ** 2) / 2)
    loss.defjvps(lambda t, _, x: jnp.sum((x - y) ** power * t))
    return loss


def with_second_rule(y, power=1):
    slope = jax.custom_jvp(lambda x: x)
    slope.defjvps(lambda t, _, x: t * y**power)
    loss = jax.custom_jvp(lambda x: jnp.sum(x**2) / 2)
    loss.defjvps(lambda t, _, x: jnp.sum(slope(x) * t))
    return loss


def in_a_scan(fun):
    return lambda x: jax.lax.map(fun, x[None])[0]


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit, jax.checkpoint, in_a_scan])
@pytest.mark.parametrize("make", [with_vjp, with_jvp, with_second_rule])
def test_rules_and_what_they_close_over_count(make, wrap):
    y = np.array([3.0, 0.5])
    assert same(wrap(make(y)), wrap(make(y.copy())))
    assert not same(wrap(make(y)), wrap(make(y, power=3)))
    for kind in (np.asarray, jnp.asarray, lambda y: float(y[0])):
        assert not same(wrap(make(kind(y))), wrap(make(kind(-y))))


def test_a_rule_whose_data_is_changed_in_place():
    y = np.array([3.0, 0.5])
    loss = with_vjp(y)
    before = jax.tree.structure(stage(loss, X))
    y[0] = 4
    assert before != jax.tree.structure(stage(loss, X))


@pytest.mark.parametrize(
    "fun", [jax.nn.softplus, jax.nn.relu, jax.nn.log_sigmoid, jax.scipy.special.logit, jnp.sinc]
)
def test_jaxs_own_rules_are_shared(fun):
    assert same(lambda x: fun(2.0 * x), lambda x: fun(3.0 * x))


@pytest.mark.slow
def test_a_second_solve_has_its_own_answer():
    def fit(y):
        return pj.solve(X, f=with_vjp(y), g=L1(1.0)).x

    ys, expected = jnp.array([[3.0, 0.5], [-5.0, 4.0]]), [[2, 0], [-4, 3]]
    np.testing.assert_allclose([fit(y) for y in ys], expected, atol=1e-6)


def test_whether_forward_mode_works():
    def on_the_host(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert has_jvp(jax.grad(with_jvp(X)), X) and has_jvp(lambda x, t: t * x["a"], {"a": X}, X)
    for fun in (with_vjp(X), in_a_scan(with_vjp(X)), jax.jit(with_vjp(X)), on_the_host):
        assert not has_jvp(fun, X)
