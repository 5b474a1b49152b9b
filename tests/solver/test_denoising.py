"""``solve`` with f a ``SquaredL2`` and g composed."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax import terms as T

RNG = np.random.default_rng(0)
IMAGE = (np.add.outer(np.arange(8) > 3, np.arange(8) > 2) + RNG.normal(size=(8, 8)) / 4).astype(
    "f4"
)
WEIGHTS = RNG.uniform(0.3, 3, (8, 8)).astype("f4")
SIGNAL = abs(np.arange(100.0) - 40) / 10 + RNG.normal(size=100) / 2
SECOND = np.diff(np.eye(100), 2, axis=0)


def optimum(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)


def trend(lam, y=SIGNAL, **options):
    return pj.solve(
        np.zeros(100), f=T.SquaredL2(1.0, y), g=T.Composed(T.L1(lam), SECOND), **options
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_gap_is_true_at_any_step_and_closes_in_any_units(dtype):
    x = cp.Variable((8, 8))
    fit = cp.sum(cp.multiply(WEIGHTS, cp.square(x - IMAGE))) / 2
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    best = optimum(fit + variation / 4, x >= 0, x <= 1)
    for unit in (1.0, 2.0**-12, 2.0**12):
        f = T.SquaredL2(WEIGHTS, unit * IMAGE)
        g = [
            T.Composed(T.L1(unit / 4), lambda x, axis=axis: jnp.diff(x, axis=axis))
            for axis in (0, 1)
        ]
        for steps in (0, 1, 7, 40, 1000):
            sol = pj.solve(np.zeros((8, 8), dtype), f=f, g=g, h=T.Box(0, unit), max_steps=steps)
            x.value = np.asarray(sol.x, float) / unit
            value = (fit + variation / 4).value
            assert value - best <= float(sol.gap) / unit**2 + 1e-10
            np.testing.assert_allclose(sol.value / unit**2, value, 1e-6)
        assert sol.converged and sol.gap <= 1e-4 * sol.value


@pytest.mark.slow
def test_a_trend_filter_hands_over_to_newton_and_keeps_its_gap():
    x = cp.Variable(100)
    best = optimum(cp.sum_squares(x - SIGNAL) / 2 + 50 * cp.norm1(SECOND @ x))
    sol = trend(50.0)
    assert -1e-9 <= sol.value - best <= sol.gap + 1e-9 and sol.gap < 1e-7
    assert 0 < sol.stats["newton_steps"] < sol.stats["first_order_steps"] < 500
    np.testing.assert_allclose(sol.x - SIGNAL, -SECOND.T @ sol.dual[0], atol=1e-5)
    assert trend(50.0, warm_start=sol).steps == 0
    harmful = sol.state._replace(u=(jnp.full(98, jnp.nan),))
    mended = trend(50.0, warm_start=harmful)  # it keeps x, and so takes another path
    assert mended.stats["first_order_steps"] == sol.stats["first_order_steps"]
    assert trend(50.0, warm_start=harmful._replace(x=sol.x * jnp.nan)).steps == sol.steps
    assert trend(50.0, np.arange(100) / 7).steps == 0  # the optimum is zero, but for rounding
    flat = trend(50.0, SECOND.T @ RNG.uniform(-1, 1, 98))  # its solution is the origin
    assert flat.converged and abs(flat.x).max() <= (2 * flat.gap) ** 0.5


@pytest.mark.slow
def test_a_weight_of_zero_leaves_no_gap_and_still_converges():
    g = T.Composed(T.L1(50.0), SECOND)
    sol = pj.solve(np.zeros(100), f=T.SquaredL2(0.0, SIGNAL), g=g)
    assert sol.route == "denoising" and sol.converged and sol.gap == np.inf
    assert abs(SECOND @ sol.x).max() <= 100 * np.finfo(float).eps * abs(sol.x).max()


@pytest.mark.slow
def test_a_weight_of_zero_beside_a_robust_fit():
    x, g = cp.Variable(100), (T.Composed(T.L1(5.0), SECOND), T.L1(1.0, center=SIGNAL))
    sol = pj.solve(np.zeros(100), f=T.SquaredL2(0.0, SIGNAL), g=g)
    best = optimum(cp.norm1(x - SIGNAL) + 5 * cp.norm1(SECOND @ x))
    assert sol.route == "denoising" and sol.value == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_lanes_and_derivatives():
    def outcome(lam):
        return jnp.sum(jnp.sin(trend(lam).x))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(5 + np.array([0, 0.01, -0.01]))
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 0.02, rtol=1e-3)


def test_an_image_of_two_halves_has_its_closed_form_in_each_lane():
    """Each half moves towards the other by λ over its width."""
    y = np.repeat([[0.0, 1.0]], 17, axis=1).repeat(34, axis=0)

    def left(lam):
        g = [T.Composed(T.L1(lam), lambda x, k=k: jnp.diff(x, axis=k)) for k in (0, 1)]
        sol = pj.solve(0 * y, f=T.SquaredL2(1.0, y), g=g)
        assert sol.route == "denoising"
        return jnp.mean(sol.x[:, :17])

    lams = np.array([0.1, 2.0])  # the second is unfinished at the step limit if β falls freely
    levels, slopes = jax.jit(jax.vmap(jax.value_and_grad(left)))(lams)
    np.testing.assert_allclose(levels, lams / 17, rtol=1e-2)  # the gap of 1e-6 bounds its square
    np.testing.assert_allclose(slopes, 1 / 17, rtol=1e-3)


def test_the_route_goes_by_structure_and_not_by_values_or_tracing():
    def name(weight, term):
        return pj.route(SIGNAL, f=T.SquaredL2(weight, SIGNAL), g=T.Composed(term, SECOND)).name

    names = []
    for weight in (1.0, np.ones(100), 1.0 * (SIGNAL > 1)):
        jax.eval_shape(lambda weight, lam: names.append(name(weight, T.L1(lam))), weight, 1.0)
        names.extend([name(weight, 2 * T.Huber()), name(weight, T.L1(np.inf))])
    assert set(names) == {"denoising"} != {name(1.0, 2 * T.NonNegative())}


@pytest.mark.slow
@pytest.mark.parametrize("lam", [50.0, np.inf])
@pytest.mark.parametrize("mask", [1.0 * (SIGNAL > 1), 1.0], ids=["mask", "whole"])
def test_weights_of_zero_or_infinity_are_still_solved(mask, lam):
    x = cp.Variable(100)
    fit = cp.sum(cp.multiply(mask, cp.square(x - SIGNAL))) / 2
    best = (
        optimum(fit + lam * cp.norm1(SECOND @ x)) if lam < np.inf else optimum(fit, SECOND @ x == 0)
    )
    sol = pj.solve(np.zeros(100), f=T.SquaredL2(mask, SIGNAL), g=T.Composed(T.L1(lam), SECOND))
    assert sol.value == pytest.approx(best, rel=1e-6) and sol.value - best <= sol.gap + 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
def test_a_gap_that_an_offset_keeps_above_the_default_tol_is_accepted():
    y, x = (2000 + np.tile(SIGNAL, 3)).astype("f4"), cp.Variable(300)
    best = optimum(cp.sum_squares(x - (y - 2000)) / 2 + cp.norm1(cp.diff(x)))
    f, g = T.SquaredL2(1.0, y), T.Composed(T.L1(1.0), jnp.diff)
    sol = pj.solve(0 * y, f=f, g=g)
    assert sol.converged and float(sol.value) - float(best) <= float(sol.gap)
    assert 1e-4 < sol.gap / sol.value < 1e-2
    assert pj.solve(0 * y, f=f, g=g, tol=1e-4).status == pj.Status.STALLED
