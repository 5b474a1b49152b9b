"""CONVERGED is never said of a wrong answer, whatever the units, shift, constant or start."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import prisma_jax as pj
from benchmarks.hunt.search import hunt
from prisma_jax.terms import L1, Box, Composed, NonNegative
from tests.solver.problems import X0, A, lasso, loss, optimum

slow = pytest.mark.slow


def programme(rows, upper, cost, *, curvature=0.0, constant=0.0, **options):
    """Two variables and two rows in float32, so that every case shares one compilation."""
    rows, upper, cost = (np.float32(part) for part in (rows, upper, cost))

    def f(x):
        return np.float32(curvature) * x @ x + cost @ x + np.float32(constant)

    g = Composed(Box(upper=upper), rows)
    return pj.solve(np.zeros(2, np.float32), f=f, g=g, h=NonNegative(), **options)


TRAPS = {
    "a large cost on an unused variable": (([[1, -1], [0, 0]], [1, 1], [-1, 1e5]), {}, [1, 0]),
    "rows in different units": (([[1e6, 0], [0, 1]], [1e6, 1], [-4, -4]), {"curvature": 1}, [1, 1]),
    "a constant in f": (([[1, 2], [3, 1]], [4, 6], [-1, -1]), {"constant": 1e8}, [1.6, 1.2]),
    "a variable in tiny units": (([[1, 0], [0, 1e-6]], [1, 1], [-1, -1e-6]), {}, [1, 1e6]),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_the_default_solves_what_fools_a_norm(trap):
    data, keywords, expected = TRAPS[trap]
    assert_allclose(programme(*data, **keywords).x, expected, rtol=1e-2, atol=1e-2)


@slow
@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("method", [pj.Recentred(), pj.Prisma()])
def test_a_chosen_method_is_right_or_says_that_it_is_not(method):
    for data, keywords, expected in TRAPS.values():
        sol = programme(*data, **keywords, method=method)
        assert sol.status <= pj.Status.STALLED
        assert not sol.converged or np.allclose(sol.x, expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (([[1, 1], [-1, -1]], [1, -2], [1, 0]), "INFEASIBLE"),
        (([[1e4, 1e4], [0, 0]], [-1, 1], [1, 1]), "INFEASIBLE"),
        (([[1, -1], [-1, 1]], [1, 1], [-1, -1]), "UNBOUNDED"),
        (([[1, 0], [0, 0]], [1, 1], [1, -1e-3]), "UNBOUNDED"),
    ],
)
def test_a_problem_with_no_solution_is_named(data, status):
    with pytest.warns(pj.ConvergenceWarning, match=status):
        assert programme(*data).steps < 1000


@slow
@pytest.mark.parametrize(
    ("dtype", "apart", "promise"), [(np.float64, 5e-8, 1e-4), (np.float32, 6e-5, 1e-2)]
)
def test_a_flat_valley_is_found_among_many_correlated_unknowns(dtype, apart, promise):
    @jax.jit
    def fit(X, y):
        return pj.solve(jnp.zeros(100, dtype), f=lambda x: jnp.sum((X @ x - y) ** 2))

    correlation = 0.95 ** abs(np.subtract.outer(np.arange(100), np.arange(100)))
    solved = 0
    for rng in map(np.random.default_rng, range(10)):
        X = rng.normal(size=(120, 100)) @ np.linalg.cholesky(correlation).T
        X[:, 1:10:2] = X[:, 0:10:2] + apart * rng.normal(size=(120, 5))
        X, y = X.astype(dtype), (X @ rng.normal(size=100) + rng.normal(size=120)).astype(dtype)
        sol, X = fit(X, y), X.astype(float)
        least = np.sum((X @ np.linalg.lstsq(X, y, rcond=0)[0] - y) ** 2)
        assert not sol.converged or np.sum((X @ np.asarray(sol.x) - y) ** 2) / least - 1 <= promise
        solved += int(sol.converged)
    assert solved >= 5


@slow
def test_a_regression_with_nearly_collinear_columns_has_no_wrong_gradient():
    """With seeds 14 and 216, a linear solve that stops at a small residual is over 10% off."""
    findings = hunt("lasso, as a regression", "float32", [*range(100), 216])
    assert not [found for found in findings if found.false or found.wrong_slope]
    assert np.mean([np.isfinite(found.slope_error) for found in findings]) > 0.5


@slow
def test_a_flat_valley_is_found_among_many_uncentred_features():
    findings = hunt("lasso", "float64", range(15, 25), size="large", gradients=False)
    assert all(found.status == pj.Status.CONVERGED and not found.false for found in findings)


def test_a_far_solution_is_not_called_unbounded():
    sol = programme([[1, -1], [-1, 1.001]], [1, 1], [-1, -1])
    assert_allclose(sol.x, [2001, 2000], rtol=1e-2)


def test_a_tolerance_below_rounding_stalls_soon():
    data, _, expected = TRAPS["a constant in f"]
    with pytest.warns(pj.ConvergenceWarning, match="STALLED"):
        sol = programme(*data, tol=1e-12)
    assert sol.steps < 500
    assert_allclose(sol.x, expected, rtol=1e-4)


@slow
def test_a_state_is_tested_against_the_problem_at_hand():
    assert_allclose(lasso(4.0, warm_start=lasso(1.0).state).x, lasso(4.0).x, atol=1e-6)


@slow
def test_a_state_from_another_map_is_only_a_start():
    def solve(K, **options):
        return pj.solve(X0, f=loss(), g=Composed(L1(0.1), K), h=Box(-1, 1), **options)

    resumed = solve(30 * A, warm_start=solve(A / 30).state)
    assert resumed.value == pytest.approx(float(solve(30 * A).value), rel=1e-5)


@slow
def test_the_derivative_of_an_unfinished_solve_is_nan_even_past_an_inactive_bound():
    def second(top):
        def f(x):
            return 1e6 * x[0] ** 2 + (x[1] - 9) ** 2 - 1e3 * x[0] * (1 + x[1])

        return pj.solve(np.zeros(2), f=f, h=Box(upper=top), max_steps=0).x[1]

    with warnings.catch_warnings(action="ignore", category=pj.ConvergenceWarning):
        assert np.isnan(jax.grad(second)(5.0))


class DavisYin(pj.Method):
    rate: float

    def init(self, problem, x0):
        state = super().init(problem, x0)
        return state._replace(memory=state.x)

    def step(self, problem, state):
        z, (g,) = state.memory, problem.g
        y = g.prox(z, self.rate)
        x = problem.h.prox(2 * y - z - self.rate * jax.grad(problem.f)(y), self.rate)
        return state._replace(x=x, u=((z - y) / self.rate,), memory=z + x - y)


@slow
def test_a_method_of_ones_own_gets_the_termination_test_lanes_and_derivatives():
    def value(lam, rate):
        sol = pj.solve(X0, f=loss(), g=L1(lam), h=Box(-0.4, 0.4), method=DavisYin(rate))
        return sol.value, sol

    rates = jnp.array([0.02, 1e-9])  # the second hardly moves, which is not convergence
    slopes, sols = jax.vmap(jax.grad(value, has_aux=True), (None, 0))(1.5, rates)
    best, x = optimum()
    assert list(sols.status) == [pj.Status.CONVERGED, pj.Status.MAX_STEPS]
    assert sols.value[0] == pytest.approx(best, rel=1e-6)
    assert slopes[0] == pytest.approx(abs(x).sum(), rel=1e-5) and np.isnan(slopes[1])


@slow
@pytest.mark.parametrize(
    ("family", "dtype", "least"),
    [("lasso", "float32", 0.85), ("QP", "float64", 0.98), ("quantile", "float64", 0.98)],
)
def test_a_slice_of_the_hunt(family, dtype, least):
    hard = [299, 409, 427, 808, 913, 1101, 1183]  # near a kink, or nearly collinear
    findings = hunt(family, dtype, [*range(150), *hard])
    assert not [found for found in findings if found.false or found.wrong_slope]
    assert np.mean([found.status == pj.Status.CONVERGED for found in findings]) >= least
    assert np.mean([np.isfinite(found.slope_error) for found in findings]) > 0.3
    assert not [found.seed for found in findings if found.excused]
