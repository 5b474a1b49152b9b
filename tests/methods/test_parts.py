"""The parts that the first-order methods share, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import prisma_jax as pj
from prisma_jax.core.stall import Progress
from prisma_jax.methods import anderson, curvature, kernel, momentum, review
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.terms import L1, Box, Composed

RNG = np.random.default_rng(0)
K, X, U = RNG.normal(size=(3, 4)), RNG.normal(size=4), RNG.normal(size=3)
PROBLEM = pj.Problem(f=lambda x: 2 * x @ x, g=Composed(L1(0.7), K), h=Box(-0.5, 0.5))


@pytest.fixture(scope="module")
def state():
    first = jax.jit(pj.Method().init)(PROBLEM, X)
    return first._replace(u=(U,), beta=np.float64(0.3), smoothness=np.float64(4))


def test_the_primal_dual_step_is_condat_and_vus(state):
    new = jax.jit(kernel.primal_dual)(PROBLEM, state, X, (U,), 4 * X, 1 / state.beta)
    tau, sigma = 1 / (4 + 1 / 0.3), 1 / (0.3 * state.norms[0])
    x = np.clip(X - tau * (4 * X + K.T @ U), -0.5, 0.5)
    assert state.norms[0] >= np.linalg.norm(K, 2) ** 2
    assert_allclose(new.x, x, atol=1e-14)
    assert_allclose(new.u[0], np.clip(U + sigma * K @ (2 * x - X), -0.7, 0.7), atol=1e-14)


@pytest.mark.parametrize(
    ("primal", "dual", "even", "beta"),
    [(1.2, 1.0, 0.0, 0.6), (1.0, 0.0, 0.0, 3.0), (0.0, 0.0, 0.0, 0.3), (1.2, 1.0, 0.1, 0.5)],
    ids=["the geometric mean", "at most tenfold", "nothing moved", "f sets the step"],
)
def test_beta_follows_the_distances(state, primal, dual, even, beta):
    assert_allclose(jax.jit(review.balanced)(state, primal, dual, even), beta, rtol=1e-14)


def test_backtracking_measures_the_curvature_and_raises_its_constant():
    reading = jax.jit(curvature.read)(PROBLEM, X, GradientAt(0 * X, 0 * X))
    assert_allclose(reading.curvature, 4, rtol=1e-13)
    for given, expected in ((1.0, 4.0), (4.0, 4.0), (9.0, 9.0)):
        failed, found = curvature.backtrack(reading, given, given)
        assert failed == (given < 4) and found == pytest.approx(expected, rel=1e-13)


def test_anderson_finds_a_fixed_point_that_plain_steps_crawl_to():
    rates = np.array([0.99, 0.9, 0.5])

    def step(carry, _):
        x, memory = carry
        output = rates * (x - 1) + 1
        return anderson.extrapolate(memory, output, output - x, lambda d: d, False), None

    x = jnp.zeros(3)
    (found, _), _ = jax.lax.scan(step, (x, anderson.empty(5, x)), length=15)
    assert_allclose(found, 1, atol=1e-9)  # plain steps would be 0.86 away


def test_momentum_is_fistas_until_it_leads_uphill():
    t = (1 + 5**0.5) / 2  # Beck and Teboulle's second t, which is 1/θ
    later = (1 + (1 + 4 * t**2) ** 0.5) / 2
    restarted = jax.jit(momentum.restarted)
    assert_allclose(restarted(0 * X, X, 2 * X, 1 / t), [(t - 1) / later, 1 / later], rtol=1e-14)
    assert_allclose(restarted(0 * X, 2 * X, X, 1 / t), [0, 1 / t], rtol=1e-14)


def test_idle_work_counts_from_the_last_halving():
    progress, seen = Progress.start(np.float64(0)), []
    for error in (8.0, 5.0, np.nan, 3.9, 2.0):
        progress = progress.after(error, 10)
        seen.append(int(progress.idle))
    assert seen == [0, 10, 20, 0, 10] and progress.best == 3.9
    assert progress.after(3.0, gained=True) == (3.0, 0)
    assert progress.after(np.nan, gained=True) == (3.9, 0)
