"""Tall least squares, solved through their Gram matrix. Long doubles give the true values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax import terms as T
from prisma_jax.core.jax_internals import hints
from prisma_jax.linalg.design import survey
from prisma_jax.methods.working_set.reduction import Reduction
from prisma_jax.terms.glm import SquaredLoss
from tests.solver.regressions import draw, objective, optimum, solve

N, P, EPS = 1500, 6, np.finfo(float).eps
RNG = np.random.default_rng(0)
A, NOISE, W = RNG.normal(size=(N, P)), RNG.normal(size=N), RNG.uniform(0, 2, N)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")


@pytest.mark.parametrize("hints_allowed", [True, False])
def test_the_bounds_hold_on_sorted_dummies_and_an_empty_column(hints_allowed, monkeypatch):
    """Equal terms round the same way, which is the worst case of a sum."""
    monkeypatch.setattr(hints, "ALLOWED", hints_allowed)
    B = np.c_[np.repeat(np.eye(3), N // 3, 0) * [0.1, 7e5, 1 / 3], np.zeros(N), A[:, :2]]
    y, w = np.c_[B.sum(1) + NOISE, B[:, 1]], np.c_[W, W].round(1)

    @jax.jit
    def reduced(anchor, x):
        design, loss = survey(jnp.asarray(B), True, copy=False), SquaredLoss(w, jnp.asarray(y))
        small = Reduction.of(design, loss)
        small = small._replace(anchor=small.anchor_at(anchor, design, loss))
        z = small.design.times(x)
        gradient = small.design.adjoint(small.loss.gradient(z))
        return design.transposed.T, small.loss.value(z), gradient, *small.errors(x)

    x = RNG.normal(size=(P + 1, 2))
    for anchor in 0 * x, x + 1e-3, x:
        C, value, gradient, in_value, in_gradient = map(np.asarray, reduced(anchor, x))
        residual = C.astype(np.longdouble) @ x - y
        assert abs(value - np.sum(w * residual**2) / 2) <= in_value + 8 * EPS * value
        assert np.all(abs(gradient - C.T @ (w * residual)) <= in_gradient)
    assert in_value <= 20 * EPS * value


@pytest.mark.parametrize("noise", [1, 1e-3, 1e-6, 0])
@pytest.mark.parametrize("apart", [1, 1e-3, 1e-6])
def test_a_close_fit_on_close_columns_has_a_true_gap(noise, apart):
    B = np.c_[A[:, 0] + apart * A[:, 1], A[:, 0], A[:, 2:]]
    y = B @ np.arange(P) + noise * NOISE
    sol = pj.solve(np.zeros(P), f=T.Composed(T.SquaredL2(W, y), B), g=T.L1(0.0))
    residual = np.sqrt(W) * (B.astype(np.longdouble) @ np.asarray(sol.x) - y)
    basis = np.linalg.qr(np.sqrt(W)[:, None] * np.c_[B[:, 0] - B[:, 1], B[:, 1:]])[0]
    error, value = np.sum((residual @ basis) ** 2) / 2, residual @ residual / 2
    assert sol.converged and error + max(float(sol.value) - value, 0) <= float(sol.gap)
    assert float(sol.gap) <= 1e-8 * value + (10 * EPS) ** 2 * (W @ y**2)
    assert sol.steps == 1 or min(noise, apart) < 1


@slow
@pytest.mark.parametrize("rich", [False, True])
def test_the_gap_is_true_at_any_step_on_raw_features(rich):
    for seed in range(4):
        fit = draw(seed, "squares", (600, 12), rich=rich)
        best = optimum(fit, "squares")
        for steps in (0, 1, 2, 100):
            sol = solve(fit, "squares", rich=rich, max_steps=steps)
            value = objective(fit, "squares", sol.x)
            assert max(value, float(sol.value)) - best <= float(sol.gap) + 1e-14 * best
        assert sol.converged and abs(sol.value - value) <= sol.gap <= 1e-9 * best


@slow
@pytest.mark.parametrize("tasks", [(), (2,)])
def test_lanes_and_derivatives_match_the_normal_equations_about_a_centre(tasks):
    y, center = RNG.normal(size=(N, *tasks)), RNG.normal(size=(P, *tasks))

    def ours(A, y, weight, center):
        f = T.Composed(T.SquaredL2(weight, y), T.WithIntercept(A))
        g = T.PerLeaf((T.SquaredL2(50.0, center), None))
        return jnp.sum(jnp.sin(pj.solve((0 * center, 0 * y[0]), f=f, g=g).x[0]))

    def exact(A, y, weight, center):
        weight = jnp.broadcast_to(weight, N)
        B = A - (weight @ A / weight.sum())[None]
        weighted = B.T * weight[None]
        x = jnp.linalg.solve(weighted @ B + 50 * jnp.eye(P), weighted @ y + 50 * center)
        return jnp.sum(jnp.sin(x))

    weights = np.array([1.0, 3]) if tasks else np.stack([W, 1.0 * (W > 1)])
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(fun, (0, 1, 2, 3)), (None, None, 0, None)))(
            A + 5, y, weights, center
        )
        for fun in (ours, exact)
    )
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, atol=N * EPS * 10)


def least_squares(weight, y, **options):
    f = T.Composed(T.SquaredL2(weight, y), A)
    return pj.solve(np.zeros(P), f=f, g=T.L1(0.0), **options)


@pytest.mark.parametrize("max_steps", [0, 1, 100])
def test_a_value_that_the_gram_matrix_rounds_to_zero_is_no_proof(max_steps):
    y = A @ np.full(P, 1e9) + NOISE
    sol = least_squares(W, y, max_steps=max_steps)
    residual = A.astype(np.longdouble) @ np.asarray(sol.x) - y
    assert abs(float(sol.value) - W @ residual**2 / 2) <= float(sol.gap)
    assert not sol.converged or sol.gap <= 1e-4 * sol.value
    assert max_steps < 100 or abs(float(sol.value) / (W @ residual**2 / 2) - 1) < 1e-6


def test_what_a_weightless_sample_holds_does_not_matter():
    kept = W > 1
    sol = least_squares(1.0 * kept, np.where(kept, A @ np.arange(P), -9999))
    assert sol.converged
    np.testing.assert_allclose(sol.x, np.arange(P), atol=100 * EPS)


def test_single_steps_from_warm_starts_finish_a_close_fit():
    y = A @ np.arange(P) + 1e-5 * NOISE
    sol = least_squares(W, y, max_steps=1)
    for _ in range(3):
        sol = least_squares(W, y, max_steps=1, warm_start=sol)
    assert sol.converged
