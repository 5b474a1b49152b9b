"""The route for small problems: layers, multipliers, warm starts and awkward functions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import prisma_jax as pj
from benchmarks.hunt.search import hunt
from benchmarks.models import layers
from prisma_jax.terms import L1, Box, Composed, NonNegative, Simplex
from tests.solver.problems import X0, boxed, lasso

slow = pytest.mark.slow


def transport(cost, supply, demand, ridge=0.0, **options):
    """One of its equalities is redundant."""
    rows = Composed(Box(supply, supply), lambda plan: plan.sum(1))
    columns = Composed(Box(demand, demand), lambda plan: plan.sum(0))

    def f(plan):
        return jnp.sum(plan * (cost + ridge * plan))

    return pj.solve(jnp.zeros_like(cost), f=f, g=(rows, columns), h=NonNegative(), **options)


def shipping(seed):
    rng = np.random.default_rng(seed)
    return rng.random((4, 5)), rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(5))


@slow
def test_the_multipliers_are_transport_potentials():
    cost, supply, demand = shipping(0)
    sol, plan = transport(cost, supply, demand), cp.Variable((4, 5), nonneg=True)
    balances = [cp.sum(plan, 1) == supply, cp.sum(plan, 0) == demand]
    best = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), balances).solve("HIGHS")
    rows, columns, bounds = sol.dual
    assert sol.route == "small" and sol.value == pytest.approx(best, rel=1e-6)
    assert -(rows @ supply + columns @ demand) == pytest.approx(best, rel=1e-6)
    assert_allclose(cost + rows[:, None] + columns[None, :] + bounds, 0, atol=1e-6)


def test_with_no_cost_or_an_optimum_of_zero_the_residuals_decide():
    cost, supply, demand = shipping(1)
    unused = np.asarray(transport(cost, supply, demand).x) == 0
    for cheap in (0 * cost, cost * unused):
        sol = transport(cheap, supply, demand)
        assert sol.converged and sol.value == 0
        assert_allclose(sol.x.sum(1), supply, rtol=1e-6)


@slow
def test_a_start_that_is_zero_just_where_the_cost_is():
    """An epigraph: the only cost is on t, and the bounds move only the others from the origin."""

    @jax.jit
    def least(A, b, lower):
        g = Composed(Box(upper=b), A)
        return pj.solve(jnp.zeros(9), f=lambda x: x[-1], g=g, h=Box(lower, 1e3))

    for rng in map(np.random.default_rng, range(20)):
        A = np.c_[rng.normal(size=(12, 8)) * 10 ** rng.uniform(-2, 2, 8), -np.ones(12)]
        b, lower = 100 + rng.normal(size=12), np.append(rng.random(8), -np.inf)
        sol, bounds = least(A, b, lower), [(low, 1e3) for low in lower]
        assert sol.converged and sol.steps < 100
        assert sol.value == pytest.approx(linprog(np.eye(9)[-1], A, b, bounds=bounds).fun, rel=1e-6)


def test_a_price_has_a_derivative():
    def price(c):  # of projecting c on sum(x) ≤ 1, which is (sum(c) − 1)/3
        row = Composed(Box(upper=1.0), np.ones((1, 3)))
        return pj.solve(jnp.zeros(3), f=lambda x: jnp.sum((x - c) ** 2) / 2, g=row).dual[0][0]

    value, slope = jax.jit(jax.value_and_grad(price))(jnp.array([2.0, 1.0, 1.0]))
    assert_allclose([value, *slope], [1, 1 / 3, 1 / 3, 1 / 3], rtol=1e-6)


@slow
def test_a_redundant_row_leaves_the_gradient_finite_in_float32():
    def slope(cost, supply, demand):
        def spread(cost):
            return jnp.sum(
                transport(cost, supply / supply.sum(), demand / demand.sum(), 1.0).x ** 3
            )

        return jax.grad(spread)(cost)

    data = [np.stack(parts) for parts in zip(*map(shipping, range(100)), strict=True)]
    exact, single = (jax.vmap(slope)(*(part.astype(t) for part in data)) for t in ("f8", "f4"))
    assert_allclose(single, exact, atol=1e-3 * abs(exact).max(), equal_nan=False)


@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("simplex with caps", 32),
        *(pytest.param(name, None, marks=slow) for name in layers.LAYERS),
    ],
)
def test_float32_layers_converge_with_right_gradients(name, batch):
    found = layers.audit(name, 96, batch)
    assert found.converged == 96 and found.compared > 80 and found.undefined == found.wrong == 0


@slow
def test_warm_starts_save_steps_along_a_control_loop():
    start = jnp.array([3.0, 0.0, -2.0, 0.5])
    warm, cold = (layers.control_loop(start, warm=warm, length=12) for warm in (True, False))
    assert warm.converged.all() and 10 * warm.steps.sum() <= 6 * cold.steps.sum()
    assert_allclose(warm.x, cold.x, atol=1e-5)


@slow
def test_a_warm_plan_converges_while_a_speed_limit_holds_every_force_at_zero():
    """The multipliers are large, x is nearly zero, and so no force does any work."""
    lags = np.subtract.outer(np.arange(20), np.arange(20))
    to_speed, to_position = np.float32([0.2 * (lags >= 0), 0.04 * np.maximum(lags + 0.5, 0)])

    def plan(position, speed, **options):
        coasting = position + speed * np.float32(0.2 * np.arange(1, 21))

        def f(force):
            return jnp.sum((coasting + to_position @ force) ** 2) + 0.1 * force @ force

        g = Composed(Box(-1 - speed, 1 - speed), to_speed)
        return pj.solve(0 * coasting, f=f, g=g, h=Box(-1.0, 1.0), **options)

    def tick(carry, _):
        (position, speed), last = carry
        sol = plan(position, speed, warm_start=last)
        cart = position + 0.2 * speed + 0.02 * sol.x[0], speed + 0.2 * sol.x[0]
        return (cart, sol), sol.converged

    def drive(position):
        cart = position, 0 * position
        return jax.lax.scan(tick, (cart, plan(*cart, max_steps=0)), length=25)[1]

    assert jax.lax.map(drive, np.arange(3, 9, 0.25, dtype="f4")).all()


@slow
def test_caps_that_leave_the_simplex_short_are_infeasible_in_float32():
    rng = np.random.default_rng(0)
    caps, scores = rng.uniform(0.15, 0.24, (60, 4)), 0.3 * rng.normal(size=(60, 20))
    sectors = np.kron(np.eye(4), np.ones(5)).astype("f4")

    def status(data):
        g = Composed(Box(upper=data[0]), sectors)
        return pj.solve(0 * data[1], f=lambda w: w @ (w / 2 - data[1]), g=g, h=Simplex()).status

    assert (
        jax.lax.map(status, (caps.astype("f4"), scores.astype("f4"))) == pj.Status.INFEASIBLE
    ).all()


def test_a_broken_warm_start_is_a_cold_one():
    broken = jax.tree.map(lambda leaf: leaf * jnp.nan if leaf.ndim else leaf, lasso().state.x)
    sol = lasso(warm_start=lasso()._replace(state=lasso().state._replace(x=broken)))
    assert sol.converged and sol.steps == lasso().steps


@slow
def test_an_f_that_is_not_finite_outside_the_domain_of_h():
    def f(x):  # its minimum has x₂ = 0, and it is NaN just beyond
        return jnp.sum(x**2.5) / 2.5 + x @ jnp.array([-1.0, -8.0, 1.0])

    assert_allclose(pj.solve(jnp.ones(3), f=f, h=NonNegative()).x, [1, 4, 0], atol=1e-6)
    weights = np.array([3.0, 1.0, 1e-3])
    sol = pj.solve(jnp.ones(3) / 3, f=lambda x: -weights @ jnp.log(x), h=Simplex())
    assert_allclose(sol.x, weights / weights.sum(), rtol=1e-5)


@slow
def test_newton_takes_steps_in_a_loop_of_ones_own():
    problem, method = pj.Problem(f=lambda x: jnp.sum(jnp.cosh(x - 2)), g=L1(1.0)), pj.Newton()
    end = jax.lax.fori_loop(0, 20, lambda _, s: method.step(problem, s), method.init(problem, X0))
    assert_allclose(end.x, 2 - np.arcsinh(1), rtol=1e-8)


@pytest.mark.slow
def test_record_follows_x():
    target = boxed().x
    sol = boxed(record=lambda x: {"distance": jnp.linalg.norm(x - target), "x": x}, max_steps=40)
    distance = sol.history.recorded["distance"]
    assert distance.shape == (40,) and distance[0] > 1e-2 and distance[sol.steps - 1] < 1e-12
    assert_allclose(sol.history.recorded["x"][-1], sol.x, atol=1e-12)
    with pytest.raises(TypeError, match="record must be a function"):
        boxed(record=True)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("family", ["degenerate LP", "optimum of zero", "no objective"])
def test_no_degenerate_programme_is_wrong_and_few_are_refused(family, dtype):
    findings = hunt(family, dtype, range(100), gradients=family == "degenerate LP")
    assert not [found for found in findings if found.false or found.wrong_slope]
    assert sum(found.refused for found in findings) <= (2 if dtype == "float32" else 0)


@slow
def test_a_ball_around_the_weights_of_rare_and_common_features():
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((2000, 60)) < np.geomspace(0.9, 1e-3, 60))
    signs = np.where(X[:, :5].sum(1) + rng.normal(size=2000) > 4.5, 1.0, -1.0)
    w, Z = cp.Variable(60), -signs[:, None] * X
    objective = cp.sum(cp.logistic(Z @ w)) / 2000 + 1e-3 * cp.norm1(w)
    best = cp.Problem(cp.Minimize(objective), [cp.norm(w) <= 1]).solve("CLARABEL")
    sol = pj.solve(
        np.zeros(60), f=lambda w: jnp.logaddexp(0, Z @ w).mean(), g=L1(1e-3), h=pj.terms.L2Ball(1.0)
    )
    assert sol.value == pytest.approx(best, rel=1e-6)


@slow
@pytest.mark.parametrize(
    ("family", "seeds"),
    [
        ("non-negative least squares", [3599]),  # x is lost far along a null direction
        ("degenerate LP", [4228, 4980]),  # an entry that is only rounding has a huge cost
    ],
)
def test_rounding_excuses_no_visible_error(family, seeds):
    assert not any(found.false for found in hunt(family, "float32", seeds, gradients=False))


@slow
def test_a_sparse_programme_that_takes_many_rounds():
    """Its matrix has no balanced form, so repeated equilibration would run away."""

    @jax.jit
    def solve(A, b, cost):
        rows = Composed(Box(b, b), A)
        return pj.solve(jnp.zeros(90), f=lambda x: cost @ x, g=rows, h=NonNegative())

    for rng in map(np.random.default_rng, range(8)):
        A = rng.normal(size=(40, 50)) * (rng.random((40, 50)) < 0.08) * 10 ** rng.uniform(-2, 2, 50)
        A, cost = np.hstack([A, np.eye(40)]), 10 ** rng.uniform(-2, 3, 90)
        b = A @ (rng.exponential(100, 90) * (rng.random(90) < 0.5))
        sol, best = solve(A, b, cost), linprog(cost, A_eq=A, b_eq=b).fun
        assert sol.converged and sol.value == pytest.approx(best, rel=1e-4)
