"""``solve`` with f = Composed(loss, A): its answers, its gap and its transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import prisma_jax as pj
from prisma_jax import terms as T
from tests.solver.regressions import draw, infimum, objective, optimum, solve

TALL, WIDE = (60, 12), (30, 300)
slow = pytest.mark.slow
unfinished = pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")


@unfinished
@pytest.mark.parametrize(
    ("loss", "shape", "rich", "intercept", "dtype"),
    [
        ("squares", TALL, False, True, "float64"),
        ("logistic", WIDE, False, True, "float32"),
        ("huber", TALL, True, False, "float64"),
        pytest.param("squares", TALL, False, False, "float32", marks=slow),
        pytest.param("squares", WIDE, True, True, "float32", marks=slow),
        pytest.param("poisson", TALL, False, True, "float32", marks=slow),
        pytest.param("softmax", TALL, True, True, "float64", marks=slow),
    ],
)
def test_the_gap_is_true_at_any_step_and_closes_on_raw_features(
    loss, shape, rich, intercept, dtype
):
    for seed in range(4):
        fit = draw(seed, loss, shape, rich=rich, raw=seed > 0)
        best = optimum(fit, loss, intercept=intercept)
        for steps in (0, 1, 2, 3, 100):
            sol = solve(fit.astype(dtype), loss, rich=rich, intercept=intercept, max_steps=steps)
            value = objective(fit, loss, sol.x)
            assert max(value, float(sol.value)) - best <= float(sol.gap) + 1e-14 * abs(best)
        if dtype == "float32" and 0 < best < 1e-4:  # the residuals are a few roundings of y
            assert sol.status <= pj.Status.STALLED and value <= 1.01 * best
            continue
        assert sol.converged and sol.value.dtype == dtype
        size = best - infimum(fit, loss)
        np.testing.assert_allclose(sol.value, value, atol=float(sol.gap))
        assert float(sol.gap) <= (1e-8 if dtype == "float64" else 2e-4) * size


@unfinished
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_a_unix_time_column_is_fitted_beside_an_intercept(dtype):
    fit, rng = draw(1, "squares", TALL), np.random.default_rng(0)
    fit.A[:, 0] = np.float32(1.7e9 + 86400 * 365 * rng.random(60))
    fit.y[:] += (fit.A[:, 0] - 1.7e9) / 1e7
    fit = fit._replace(l1=np.full(12, 1e-4)).astype(np.float32).astype(float)
    sol, best = solve(fit.astype(dtype), "squares"), optimum(fit, "squares")
    assert sol.converged and objective(fit, "squares", sol.x) - best <= float(sol.gap) + 1e-9 * best


def test_an_optimum_of_zero_is_met_to_rounding():
    fit = draw(0, "squares", TALL, raw=False)
    sol = solve(fit._replace(y=fit.A @ np.arange(12.0) + 3, l1=np.zeros(12)), "squares")
    np.testing.assert_allclose(np.append(*sol.x), [*range(12), 3], atol=1e-10)


def test_constant_empty_and_repeated_columns_do_no_harm():
    fit = draw(2, "squares", TALL)
    fit.A[:, 5], fit.A[:, 6], fit.A[:, 7], fit.l1[5:9] = 0.1, 0, fit.A[:, 8], 0
    without = fit._replace(A=fit.A.copy(), l1=fit.l1.copy())
    without.A[:, 5:8], without.l1[5:8] = fit.A[:, :3], np.inf
    np.testing.assert_allclose(solve(fit, "squares").value, optimum(without, "squares"), 1e-6)


def test_a_warm_start_is_judged_against_the_problem_at_hand():
    fit, other = draw(1, "squares", TALL), draw(2, "squares", TALL)
    cold, stale = solve(fit, "squares"), solve(other, "squares")
    broken = jax.tree.map(lambda leaf: jnp.full_like(leaf, -1) // 0, stale.state)
    for warm_start in (stale, stale.state, broken):
        warm = solve(fit, "squares", warm_start=warm_start)
        assert warm.steps <= cold.steps + 1
        np.testing.assert_allclose(warm.value, cold.value, 1e-6)


RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=WIDE), RNG.normal(size=30)


def net(l1, l2=0.0, A=A, y=Y, **options):
    f = T.Composed(T.SquaredL2(1.0, y), A)
    return pj.solve(jnp.zeros(A.shape[1]), f=f, g=T.ElasticNet(l1, l2), **options)


def assert_optimal(x, l1, l2=0.0, A=A, y=Y):
    force = (y - A @ np.asarray(x)) @ A - l2 * np.asarray(x)
    np.testing.assert_allclose(force[x != 0], l1 * np.sign(x[x != 0]), rtol=1e-4)
    assert np.all(abs(force) <= l1 * (1 + 1e-4))


def test_lanes_finish_apart_and_a_support_may_outgrow_the_working_set():
    l1, l2 = np.array([100, 5, 0.1, 0.1, -1]), np.array([0, 0, 0, 50, 0.0])
    sol = jax.jit(jax.vmap(lambda *weights: net(*weights, history=True, max_steps=30)))(l1, l2)
    assert list(sol.status) == [0, 0, 0, 0, pj.Status.INVALID_INPUT]
    assert np.count_nonzero(sol.x[3]) > 200 and sol.steps[0] == 1
    for lane in range(4):
        assert_optimal(sol.x[lane], l1[lane], l2[lane])
        assert np.all(sol.history.value[lane] - sol.value[lane] <= sol.history.gap[lane])


@slow
def test_a_large_sparse_problem_is_solved_by_products_alone():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((900, 1500), density=0.01, rng=rng).tocsr()
    A, y = A * 10 ** rng.uniform(-1, 1, (1, 1500)), rng.normal(size=900) + 5
    f = T.Composed(T.SquaredL2(1.0, y), T.WithIntercept(A))
    w, b = pj.solve((np.zeros(1500), 0.0), f=f, g=T.PerLeaf((T.L1(0.5), None))).x
    assert np.count_nonzero(w) > 400 and abs(np.mean(y - A @ w - b)) < 1e-9
    assert_optimal(w, 0.5, A=A.toarray(), y=y - np.asarray(b))


@slow
def test_several_tasks_share_their_features_under_l21():
    y = RNG.normal(size=(30, 2))
    x = pj.solve(np.zeros((300, 2)), f=T.Composed(T.SquaredL2(1.0, y), A), g=3 * T.L21(2.0)).x
    force, size = A.T @ (y - A @ x), np.linalg.norm(x, axis=1, keepdims=True)
    np.testing.assert_allclose(force * size, 6 * x, atol=1e-5)
    assert 0 < np.count_nonzero(size) < 60 and np.linalg.norm(force, axis=1).max() < 6 + 1e-5


@pytest.mark.parametrize(
    ("loss", "shape", "rich"),
    [
        ("squares", TALL, False),
        pytest.param("poisson", TALL, True, marks=slow),
        pytest.param("softmax", TALL, False, marks=slow),
    ],
)
def test_derivatives_match_finite_differences(loss, shape, rich):
    fit, rng = draw(1, loss, shape, rich=rich), np.random.default_rng(0)
    rates = [rng.normal(size=part.shape) * np.where(np.isfinite(part), part, 0) for part in fit]
    rates[0], rates[1] = rates[0] / 100, rates[1] * (loss != "softmax")

    def outputs(t):
        moved = fit._make(part + t * rate for part, rate in zip(fit, rates, strict=True))
        sol = solve(moved, loss, rich=rich, tol=1e-13)
        z = fit.A @ sol.x[0] + sol.x[1][None]
        return jnp.sum(jnp.sin(jnp.diff(z, axis=-1))), sol.value

    both = jax.jit(lambda t: (outputs(t), jax.jacrev(outputs)(t)))
    ahead, behind = (np.array(both(t)[0]) for t in (1e-5, -1e-5))
    np.testing.assert_allclose(both(0.0)[1], (ahead - behind) / 2e-5, rtol=1e-4)


@slow
@pytest.mark.parametrize("h", [None, T.Box(-0.1, 0.2)])
def test_results_start_and_resume_the_general_route_and_the_reverse(h):
    f, x0 = T.Composed(T.SquaredL2(1.0, Y), A[:, :12]), np.zeros(12)
    ours = pj.solve(x0, f=f, g=T.L1(1.0), h=h)
    general = pj.solve(x0, f=f, g=T.L1(1.0), h=h, method=pj.Recentred(), warm_start=ours.state)
    assert general.steps <= 30
    back = pj.solve(x0, f=f, g=T.L1(1.0), h=h, warm_start=general)
    np.testing.assert_allclose([general.x, back.x], [ours.x] * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("x0", "f", "message"),
    [
        (np.zeros(5), lambda: T.Composed(T.Logistic(), A), "cannot multiply x"),
        (np.zeros(300), lambda: T.Composed(T.Logistic(labels=Y > 0), A), "2 \\* y - 1"),
        (np.zeros(300), lambda: T.Composed(T.Logistic(), T.WithIntercept(A)), "a pair"),
        ((np.zeros(300), Y), lambda: T.Composed(T.Logistic(), T.WithIntercept(A)), "intercept has"),
        (np.zeros(300), lambda: T.Composed(T.Poisson(counts=Y), A), "counts must be"),
        (np.zeros(300), lambda: T.Composed(T.Softmax(labels=0), A), "a column for each class"),
        (np.zeros((300, 2)), lambda: T.Composed(T.Softmax(labels=2), A), "must be below 2"),
    ],
)
def test_bad_input_is_named(x0, f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.solve(x0, f=f())


def test_a_path_measures_the_columns_and_forms_their_gram_matrix_once():
    def path(A):
        return pj.regularization_path(lambda lam, **options: net(lam, A=A, **options), [9, 3, 1])

    def calls(jaxpr, looped=False):
        for eqn in jaxpr.eqns:
            yield eqn.params.get("name"), looped
            if eqn.primitive.name == "scan" or eqn.params.get("name") == "_path":
                yield from calls(eqn.params["jaxpr"].jaxpr, eqn.primitive.name == "scan")

    found = set(calls(jax.make_jaxpr(path)(A[:, :12]).jaxpr))
    assert {("_survey_dense", False), ("_hessian", False), ("_first_stage", True)} <= found
    assert not {("_survey_dense", True), ("_hessian", True)} & found
