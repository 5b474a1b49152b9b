"""Derivatives of ``solve``, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, PSD, Box, Composed
from tests.solver.problems import BOUND, LAM, X0, A, B, boxed, lasso, loss


def central(fun, at, h=1e-5):
    return np.stack([(fun(at + e) - fun(at - e)) / (2 * h) for e in h * np.eye(len(at))], axis=-1)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_lasso_has_its_closed_form(jacobian):
    x = np.asarray(lasso().x)
    on = x != 0
    assert 0 < on.sum() < len(x)
    inverse = np.zeros((8, 8))
    inverse[np.ix_(on, on)] = np.linalg.inv(A[:, on].T @ A[:, on])
    with jax.debug_nans(True):
        in_lam, in_b = jacobian(lambda lam, b: lasso(lam, b).x, (0, 1))(LAM, B)
    np.testing.assert_allclose(in_lam, -inverse @ np.sign(x), atol=1e-6)
    np.testing.assert_allclose(in_b, inverse @ A.T, atol=1e-6)


@pytest.mark.slow
def test_first_and_second_derivatives_of_every_kind_of_parameter():
    def outputs(p):
        def f(x):
            return jnp.logaddexp(0, A @ x - p[0] * B).sum()

        g = Composed(L1(p[1], p[2]), lambda x: x[1:] - p[3] * x[:-1])
        sol = pj.solve(X0, f=f, g=g, h=Box(-p[4], p[4]), tol=1e-12)
        return jnp.stack([sol.value, jnp.sum(jnp.sin(sol.x))])

    at = np.array([1.0, 0.3, 0.05, 0.9, 0.7])
    first = jax.jit(jax.jacrev(outputs))
    expected = central(jax.jit(outputs), at)
    assert np.all(abs(expected) > 1e-3)
    np.testing.assert_allclose(first(at), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.hessian(outputs))(at), central(first, at), atol=1e-4)


def test_the_value_needs_no_linear_solve():
    def loops(fun):
        return jax.jit(fun).lower(LAM).as_text().count("stablehlo.while")

    value = jax.grad(lambda lam: lasso(lam).value)
    assert loops(value) == loops(lambda lam: lasso(lam).value)
    assert loops(jax.grad(lambda lam: lasso(lam).x[0])) > loops(value)


@pytest.mark.slow
def test_a_singular_but_consistent_system():
    """With a duplicated column the split between the twins is free, but the fit is not."""
    twins = np.column_stack([A, A[:, 0]])

    def fit(lam):
        return twins @ pj.solve(np.zeros(9), f=loss(B, twins), g=L1(lam), tol=1e-10).x

    assert lasso(0.2).x[0] != 0
    expected = (A @ lasso(0.2 + 1e-4, tol=1e-12).x - A @ lasso(0.2 - 1e-4, tol=1e-12).x) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.jacrev(fit))(0.2), expected, atol=1e-5)

    def one_twin(lam):
        return pj.solve(np.zeros(9), f=loss(B, twins), g=L1(lam), tol=1e-10).x[0]

    assert np.isnan(jax.grad(one_twin)(0.2))


def test_an_unfinished_solve_has_no_derivative():
    def slopes(max_steps):
        return jax.jacfwd(lambda lam: (s := lasso(lam, max_steps=max_steps)).x.sum() + s.value)(LAM)

    assert np.isnan(jax.jit(slopes)(1)) and np.isfinite(jax.jit(slopes)(1000))


@pytest.mark.slow
def test_complex_data():
    def size(y):
        f = lambda x: jnp.sum(abs(x - y) ** 2) / 2  # noqa: E731
        return jnp.sum(pj.solve(jnp.zeros_like(y), f=f, h=L1(1.0)).x.real ** 2)

    def closed_form(y):
        return jnp.sum((y.real * jnp.maximum(1 - 1 / abs(y), 0)) ** 2)

    y = jnp.array([3 + 4j, 0.2 - 0.1j])
    np.testing.assert_allclose(jax.grad(size)(y), jax.grad(closed_form)(y), atol=1e-6)


@pytest.mark.slow
def test_tied_eigenvalues():
    def corner(p):
        Y = jnp.diag(jnp.array([2.0, 2.0, -1.0, -1.0])) + p[0] * jnp.ones((4, 4))
        f = lambda X: jnp.sum((X - Y) ** 2) / 2  # noqa: E731
        return pj.solve(jnp.eye(4), f=f, h=PSD(), tol=1e-12).x[0, 3]

    assert jax.grad(corner)(jnp.zeros(1)) == pytest.approx(2 / 3)


@pytest.mark.slow
def test_any_nesting_with_vmap_and_in_float32():
    def size(lam, dtype=np.float64):
        f = loss(B.astype(dtype), A.astype(dtype))
        return jnp.sum(pj.solve(X0.astype(dtype), f=f, g=L1(lam), h=Box(-BOUND, BOUND)).x ** 2)

    lams = np.array([0.7, LAM])
    expected = [
        central(lambda p: jnp.sum(boxed(p[0], tol=1e-12).x ** 2), lam[None])[0] for lam in lams
    ]
    np.testing.assert_allclose(
        jax.grad(lambda v: jax.vmap(size)(v).sum())(lams), expected, rtol=1e-5
    )
    single = jax.jit(jax.vmap(jax.grad(lambda lam: size(lam, np.float32))))(lams.astype(np.float32))
    np.testing.assert_allclose(single, expected, rtol=2e-3)


@pytest.mark.slow
def test_second_derivatives_where_only_the_weight_moves():
    def size(lam):
        return jnp.sum(lasso(lam).x ** 2)

    x = np.asarray(lasso().x)
    on = A[:, x != 0]
    slope = np.linalg.solve(on.T @ on, np.sign(x[x != 0]))
    assert jax.hessian(size)(LAM) == pytest.approx(2 * slope @ slope, rel=1e-5)


def smooth_and_boxed(b=1.0, lam=0.3, slant=0.9, bound=0.7):
    def f(x):
        return jnp.logaddexp(0, A @ x - b * B).sum()

    g = Composed(L1(lam, 0.05), lambda x: x[1:] - slant * x[:-1])
    sol = pj.solve(X0, f=f, g=g, h=Box(-bound, bound), tol=1e-12)
    return sol.value + jnp.sum(jnp.sin(sol.x))


FORWARD, REVERSE = (lambda fun: lambda p: jax.jvp(fun, (p,), (1.0,))[1]), jax.grad


# Each pairing of modes is run with and without an inner jit, and each parameter with both.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "between", "inner", "name", "at"),
    [
        (REVERSE, jax.jit, REVERSE, "lam", 0.3),
        (REVERSE, None, REVERSE, "bound", 0.7),
        (REVERSE, jax.jit, FORWARD, "b", 1.0),
        (REVERSE, None, FORWARD, "slant", 0.9),
        (FORWARD, jax.jit, REVERSE, "slant", 0.9),
        (FORWARD, None, REVERSE, "b", 1.0),
        (FORWARD, jax.jit, FORWARD, "bound", 0.7),
        (FORWARD, None, FORWARD, "lam", 0.3),
    ],
)
def test_every_pairing_of_modes(outer, between, inner, name, at):
    def fun(p):
        return smooth_and_boxed(**{name: p})

    first, h = inner(fun), 1e-3
    expected = float(fun(at + h) - 2 * fun(at) + fun(at - h)) / h**2
    assert abs(expected) > 1e-2
    assert outer(first if between is None else between(first))(at) == pytest.approx(expected, 1e-3)
