"""Problems on which first-order steps crawl, so that the large route goes on by Newton's method."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model

import prisma_jax as pj
from prisma_jax.linalg import preconditioning
from prisma_jax.linalg.dense import block_product
from prisma_jax.methods.newton.explicit import Explicit
from prisma_jax.methods.newton.implicit import Implicit
from prisma_jax.solver import routing
from prisma_jax.terms import L1, L2, Box, Composed, GroupLasso, PerLeaf

slow, rng = pytest.mark.slow, np.random.default_rng


@pytest.fixture(autouse=True)
def large_route(monkeypatch):
    """Small data show the same faults sooner."""
    monkeypatch.setattr(routing, "MOST_SMALL", 0)


def lasso_with_intercept(X, y, lam):
    return pj.solve(
        {"w": np.zeros(X.shape[1]), "b": 0.0},
        f=lambda p: jnp.mean((X @ p["w"] + p["b"] - y) ** 2) / 2,
        h=PerLeaf({"w": L1(lam), "b": None}),
    )


@slow
@pytest.mark.parametrize(("times", "offset"), [(False, 0.0), (True, 0.0), (False, 1e9)])
def test_raw_diabetes_with_unix_times_or_a_large_intercept(times, offset, monkeypatch):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    if times:
        X[:, 0] = 1.7e9 + 86400 * np.arange(len(X))
    sol = lasso_with_intercept(X, y + offset, 0.1)
    peer = linear_model.Lasso(0.1, tol=1e-12, max_iter=10**6).fit(X, y)
    best = np.mean((peer.predict(X) - y) ** 2) / 2 + 0.1 * abs(peer.coef_).sum()
    assert sol.value == pytest.approx(best, rel=1e-6)
    monkeypatch.undo()  # so few unknowns take the small route, which also gives x more digits
    sol = lasso_with_intercept(X, y + offset, 0.1)
    assert sol.value == pytest.approx(best, rel=1e-6)
    assert_allclose(sol.x["w"] * X.std(0), peer.coef_ * X.std(0), atol=1e-2)


@slow
def test_logistic_regression_on_raw_tumours_in_a_float32_sweep():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    Z = np.float32(np.c_[X, np.ones(len(X))] * (1 - 2 * y)[:, None])

    def fit(lam):
        weights = lam * np.append(np.ones(30, np.float32), np.float32(0))
        x0 = np.zeros(31, np.float32)
        return pj.solve(x0, f=lambda w: jnp.mean(jnp.logaddexp(0, Z @ w)), h=L1(weights))

    sols = jax.jit(jax.vmap(fit))(np.float32([0.01, -1.0]))
    assert list(sols.status) == [pj.Status.CONVERGED, pj.Status.INVALID_INPUT]
    assert sols.value[0] == pytest.approx(0.1131499, rel=1e-3)  # Clarabel


@slow
def test_complex_groups_in_mixed_units():
    A = (rng(0).normal(size=(30, 6)) + 1j * rng(1).normal(size=(30, 6))) * np.logspace(-2, 3, 6)
    b = A @ (np.logspace(2, -3, 6) * [1, 1j, 0, 0, 1, -1]) + rng(2).normal(size=30)
    groups, x = np.arange(6) // 2, cp.Variable(6, complex=True)
    sol = pj.solve(
        np.zeros(6, complex),
        f=lambda x: jnp.sum(abs(A @ x - b) ** 2),
        g=GroupLasso(groups, 0.05),
    )
    penalty = 0.05 * sum(cp.norm(x[groups == k]) for k in range(3))
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + penalty)).solve("CLARABEL")
    assert sol.route == "large" and sol.value == pytest.approx(best, rel=1e-5)


@slow
def test_a_loss_with_no_forward_mode():
    t = rng(0).uniform(150, 550, 30)
    A, y = np.vander(t, 3), 2e5 + 500 * t + 4e4 * np.sin(t / 60)

    @jax.custom_vjp
    def f(w):
        return jnp.mean((A @ w - y) ** 2)

    def slope(w):
        shape = jax.ShapeDtypeStruct(w.shape, w.dtype)
        return jax.pure_callback(lambda w: 2 * A.T @ (A @ np.asarray(w) - y) / 30, shape, w)

    f.defvjp(lambda w: (f(w), w), lambda w, c: (c * slope(w),))
    sol = pj.solve(np.zeros(3), f=f, tol=1e-10)  # the error in x is about its square root
    assert_allclose(sol.x, np.linalg.lstsq(A, y)[0], rtol=1e-4)


@slow
def test_a_trend_filter_without_a_matrix(monkeypatch):
    monkeypatch.setattr(preconditioning, "MOST_DENSE", 0)
    y, x = 7 + np.cumsum(0.01 * rng(0).normal(size=301)), cp.Variable(301)
    g = Composed(L1(5.0), lambda x: jnp.diff(x, 2))
    sol = pj.solve(y, f=lambda x: jnp.sum((x - y) ** 2) / 2, g=g, h=L1(1e-3))
    objective = cp.sum_squares(x - y) / 2 + 5 * cp.norm1(cp.diff(x, 2)) + 1e-3 * cp.norm1(x)
    assert sol.stats["newton_steps"] > 0
    assert sol.value == pytest.approx(
        cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), rel=1e-5
    )


@slow
def test_a_long_trend_filter():
    y = 7 + np.cumsum(0.01 * rng(0).normal(size=2000))
    g, x = Composed(L1(50.0), lambda x: jnp.diff(x, 2)), cp.Variable(2000)
    sol = pj.solve(y, f=lambda x: jnp.sum((x - y) ** 2) / 2, g=g)
    total = cp.sum_squares(x - y) / 2 + 50 * cp.norm1(cp.diff(x, 2))
    assert sol.value == pytest.approx(cp.Problem(cp.Minimize(total)).solve("CLARABEL"), rel=1e-4)


@slow
def test_an_f_that_is_not_finite_outside_h():
    A = rng(0).normal(size=(40, 12)) * np.logspace(-1, 1, 12) + 30
    b, x = A @ np.maximum(rng(1).normal(size=12), 0), cp.Variable(12, nonneg=True)
    sol = pj.solve(np.ones(12), f=lambda x: jnp.sum((A @ x - b) ** 2) + jnp.sum(x**2.5), h=Box(0.0))
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum(x**2.5))).solve("CLARABEL")
    assert sol.stats["newton_steps"] > 0 and sol.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("term", [L1(1.0), L2(1.0)], ids=["entrywise", "coupled"])
def test_products_give_the_same_envelope_as_matrices(term):
    problem, x = pj.Problem(g=Composed(term, rng(0).normal(size=(5, 3)))), jnp.zeros(3)
    w, change, steps = jnp.array([3.0, 0.5, -2, 0.1, 1.5]), jnp.arange(5.0), jnp.ones(5)

    def product(kind):
        model = kind(problem, x)
        z, J = model.linearised_prox(w, steps)
        return block_product(model.envelope_hessian(J, z, w - z, steps, 1e-3), change)

    assert_allclose(product(Implicit), product(Explicit), rtol=1e-9, atol=1e-9)
