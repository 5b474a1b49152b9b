"""The default method, untuned, against CVXPY on seeded problems of many kinds."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Box, Composed, Huber, L2Ball

ROWS, N, SEEDS = 14, 10, 42


def draw(seed):
    """Data, of which two thirds are degenerate in some way."""
    rng = np.random.default_rng(seed)
    A, b, lam = rng.normal(size=(ROWS, N)), rng.normal(size=ROWS), 10 ** rng.uniform(-2, 0.7)
    match seed % 9:
        case 0:
            A[:, 1], A[:, 2] = A[:, 0], 0
        case 1:
            A = A[:, :3] @ rng.normal(size=(3, N))
        case 2:
            A = A * np.logspace(0, -2.5, N) @ np.linalg.qr(rng.normal(size=(N, N)))[0]
        case 3:
            lam = rng.choice([0.0, 1e4])
        case 4:
            b = A @ rng.uniform(-0.3, 0.3, N)
        case 5:
            A, b = np.round(A), np.round(b)
    return A, b, lam, rng.normal(size=N) * rng.choice([0.0, 1.0, 30.0])


def squares(A, b):
    return lambda x: jnp.sum((A @ x - b) ** 2) / 2


def lasso(A, b, lam, x):
    return {"f": squares(A, b), "g": L1(lam)}, cp.sum_squares(A @ x - b) / 2 + lam * cp.norm1(x), []


def boxed_logistic(A, b, lam, x):
    parts = {"f": lambda x: jnp.logaddexp(0, A @ x - b).sum(), "g": L1(lam), "h": Box(-1, 2)}
    return parts, cp.sum(cp.logistic(A @ x - b)) + lam * cp.norm1(x), [x >= -1, x <= 2]


def fused(A, b, lam, x):
    parts = {"f": squares(A, b), "g": (Composed(L1(lam), jnp.diff), L1(0.1))}
    penalty = lam * cp.norm1(cp.diff(x)) + 0.1 * cp.norm1(x)
    return parts, cp.sum_squares(A @ x - b) / 2 + penalty, []


def trend(A, b, lam, x):
    parts = {"f": squares(A, b), "g": Composed(L1(lam), lambda x: jnp.diff(x, 2))}
    return parts, cp.sum_squares(A @ x - b) / 2 + lam * cp.norm1(cp.diff(x, 2)), []


def deviations(A, b, lam, x):
    parts = {"g": Composed(L1(1.0, b), A), "h": L1(lam)}
    return parts, cp.norm1(A @ x - b) + lam * cp.norm1(x), []


def linear_program(A, b, lam, x):
    c, upper = lam * b[:N], abs(b) + 0.1
    parts = {"f": lambda x: c @ x, "g": Composed(Box(-np.inf, upper), A), "h": Box(-1, 1)}
    return parts, c @ x, [A @ x <= upper, cp.abs(x) <= 1]


def robust_in_a_ball(A, b, lam, x):
    parts = {"g": (Composed(Huber(0.5, center=b), A), L1(lam)), "h": L2Ball(0.7)}
    return parts, cp.sum(cp.huber(A @ x - b, 0.5)) / 2 + lam * cp.norm1(x), [cp.norm(x) <= 0.7]


@pytest.mark.parametrize(
    "family",
    [lasso, linear_program]
    + [
        pytest.param(f, marks=pytest.mark.slow)
        for f in (boxed_logistic, fused, trend, deviations, robust_in_a_ball)
    ],
)
def test_matches_cvxpy(family):
    for seed in range(SEEDS):
        A, b, lam, x0 = draw(seed)
        parts, objective, constraints = family(A, b, lam, x := cp.Variable(N))
        reference = cp.Problem(cp.Minimize(objective), constraints)
        optimum = reference.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        sol = pj.solve(x0, **parts)
        x.value = np.asarray(sol.x)
        assert sol.value == pytest.approx(objective.value, rel=1e-9, abs=1e-12), seed
        assert sol.value == pytest.approx(optimum, rel=1e-5, abs=1e-7), seed
        assert all(np.max(c.violation()) < 1e-5 for c in constraints), seed


def test_a_solution_of_zero_at_a_kink_beside_a_term_with_an_offset():
    """A scale that follows x towards zero ends up below the rounding of the Huber loss's centre."""

    @jax.jit
    def fit(A, b, lam, x0):
        return pj.solve(x0, g=(Composed(Huber(0.5, center=b), A), L1(lam)), h=L2Ball(0.7))

    for seed in range(200):
        A, b, _, x0 = draw(seed)
        slopes = np.clip(b, -0.5, 0.5)
        lam = 1.2 * abs(A.T @ slopes).max()  # above the least λ at which x = 0
        sol = fit(A, b, lam, x0)
        assert sol.status == pj.Status.CONVERGED, seed
        assert sol.value == pytest.approx(slopes @ (b - slopes / 2), rel=1e-5), seed
