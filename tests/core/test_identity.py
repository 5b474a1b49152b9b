"""The derivative rule by itself, on an equation with a closed-form root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prisma_jax.solver.derivatives.implicit import optimal_value, stationary_point, with_tangent


def lagrangian(p, x):
    return jnp.exp(x) - p * x


def solved(p):
    root, trusted = jax.lax.stop_gradient(jnp.log(p)), jnp.asarray(True)
    x = stationary_point(jax.grad(lagrangian, 1), p, root, trusted)
    value = optimal_value(lagrangian, p, x, jax.lax.stop_gradient(lagrangian(p, root)), trusted)
    return with_tangent(root, x) + value


def exact(p):
    return jnp.log(p) + p - p * jnp.log(p)


@pytest.mark.parametrize("mapped", [jax.lax.map, lambda fun, ps: jax.vmap(jax.jit(fun))(ps)])
@pytest.mark.slow
def test_hessians_inside_a_scan_or_a_vmap(mapped):
    ps = jnp.array([0.5, 2.0])
    found = jax.jit(jax.hessian(lambda ps: mapped(solved, ps).sum()))(ps)
    np.testing.assert_allclose(found, np.diag(jax.vmap(jax.hessian(exact))(ps)), atol=1e-12)


def test_a_third_derivative():
    def third(fun):
        return jax.jit(jax.grad(jax.grad(jax.grad(fun))))(2.0)

    np.testing.assert_allclose(third(solved), third(exact))
