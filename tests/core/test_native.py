"""Loops that are compiled as one kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import prisma_jax as pj
from prisma_jax import terms as T
from prisma_jax.core import lanes
from prisma_jax.core.jax_internals import native


def running_sum(x, unread):
    def routine(arguments):
        return lax.scan(lambda total, row: (total + row,) * 2, 0 * arguments[0][0], arguments[0])[1]

    return lanes.natively(routine, (x, unread)), native.is_available()


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (40, 300)])
def test_any_shape_and_an_unread_argument_give_the_same_sums(shape):
    x = np.random.default_rng(0).integers(10, size=(3, *shape)).astype(float)
    np.testing.assert_array_equal(jax.jit(running_sum)(x[0], x[1])[0], x[0].cumsum(0))
    np.testing.assert_array_equal(jax.jit(jax.vmap(running_sum))(x, x)[0], x.cumsum(1))


def test_a_constant_argument_and_listed_places():
    x = np.random.default_rng(0).integers(2, size=(40, 70)).astype(float)
    np.testing.assert_array_equal(jax.jit(lambda y: running_sum(y, x))(x)[0], x.cumsum(0))
    for chosen in x[0] > 0, x[0] > -1, x[0] > 1:
        places, count = jax.jit(lambda c: lanes.natively(native.listed, c))(chosen)
        np.testing.assert_array_equal(places[:count], np.flatnonzero(chosen))


def test_only_a_single_cpu_takes_the_mark():
    x, mark = jnp.ones((40, 6)), "xla_cpu_small_call"
    traced = jax.jit(running_sum).trace(x, x)
    assert mark in traced.lower().as_text() and jax.jit(running_sum)(x, x)[1]
    assert mark not in traced.lower(lowering_platforms=("tpu",)).as_text()
    rows = NamedSharding(Mesh(jax.devices()[:2], "i"), PartitionSpec("i"))
    sums, available = jax.jit(running_sum)(jax.device_put(x, rows), x)
    assert not available
    np.testing.assert_array_equal(sums, np.ones((40, 6)).cumsum(0))


def lasso(A, b):
    return pj.solve(np.zeros(A.shape[1]), f=T.Composed(T.SquaredL2(1.0, b), A), g=T.L1())


USERS = {
    "lasso": lasso,
    "sparse lasso": lambda A, b: lasso(BCOO.fromdense(A, nse=A.size), b),
    "total variation": lambda A, b: T.TotalVariation().prox(b, 1.0),
    "covariance": lambda A, b: pj.sparse_inverse_covariance(A.T @ A, 0.1),
}


@pytest.mark.parametrize("user", USERS)
def test_no_loop_of_the_package_loses_its_mark(user, monkeypatch):
    """One thin constant is enough, and makes coordinate descent twenty times as slow."""
    is_marked, as_one_kernel = [], native.as_one_kernel

    def watched(routine):
        def call(*arguments):
            program = jax.make_jaxpr(as_one_kernel(routine))(*arguments)
            is_marked.append("xla_cpu_small_call" in str(program))
            return as_one_kernel(routine)(*arguments)

        return call

    monkeypatch.setattr(native, "as_one_kernel", watched)
    jax.jit(USERS[user]).lower(np.ones((300, 700)), np.ones(300))
    assert is_marked and all(is_marked)
