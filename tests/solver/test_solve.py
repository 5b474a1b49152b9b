"""``solve`` on ordinary problems, and its keywords."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import prisma_jax as pj
from prisma_jax.terms import L1, Box, Composed, Custom
from tests.solver.problems import BOUND, LAM, X0, A, B, boxed, lasso, loss, optimum


def test_three_terms_give_exact_zeros_and_a_readable_summary():
    value, x = optimum()
    with jax.debug_nans(True):
        sol = boxed()
    assert sol.value == pytest.approx(value, rel=1e-9)
    np.testing.assert_allclose(sol.x, x, atol=1e-6)
    assert (sol.x == 0).any() and abs(sol.x).max() == BOUND
    np.testing.assert_array_equal(sol.x == 0, abs(x) < 1e-7)
    assert sol.status == pj.Status.CONVERGED and sol.value - value <= sol.gap + 1e-9 < 1e-4
    assert repr(sol).startswith("Solution(CONVERGED after") and len(repr(sol)) < 120


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_units_change_neither_the_answer_nor_the_work(dtype):
    def solve(unit):
        f = loss((unit * B).astype(dtype), A.astype(dtype))
        return pj.solve(X0.astype(dtype), f=f, g=L1(unit * LAM), h=Box(-unit * BOUND, unit * BOUND))

    for unit in (1e-8, 1e-3, 1.0, 1e8):
        sol = solve(unit)
        assert sol.x.dtype == sol.value.dtype == dtype
        np.testing.assert_allclose(sol.x / unit, optimum()[1], atol=1e-4)
        assert abs(sol.steps - solve(1.0).steps) <= 20


@pytest.mark.slow
def test_an_ill_conditioned_f_takes_fewer_gradients_than_three_operator_splitting():
    X, y = load_breast_cancer(return_X_y=True)
    Z = (X - X.mean(0)) / X.std(0) * (2 * y - 1)[:, None]
    parts = {"f": lambda w: jnp.logaddexp(0, -Z @ w).mean(), "g": L1(1e-3), "h": Box(-2, 2)}
    sol = pj.solve(np.zeros(30), **parts, tol=1e-10, history=True)
    error = np.asarray(sol.history.value / sol.value - 1)
    # copt's minimize_three_split takes 557 and 2,101. A check adds a gradient every ten steps.
    assert 1.1 * np.argmax(error < 1e-4) < 557 and 1.1 * np.argmax(error < 1e-6) < 2101


@pytest.mark.slow
def test_complex_pytree_variables():
    y = {"z": np.array([3 + 4j, 0.1j]), "r": np.array(-2.0)}

    def f(x):
        return jnp.sum(abs(x["z"] - y["z"]) ** 2) / 2 + (x["r"] - y["r"]) ** 2 / 2

    sol = pj.solve({"z": np.zeros(2, complex), "r": 0}, f=f, g=(L1(0.25), L1(0.75)))
    np.testing.assert_allclose(sol.x["z"], [2.4 + 3.2j, 0], atol=1e-6)
    assert sol.x["r"] == pytest.approx(-1, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "x0", "expected"),
    [
        ({"f": loss(A @ np.ones(8))}, X0, 1.0),
        ({"f": lambda x: jnp.sum(x**2)}, [1, 2], 0.0),
        ({"f": loss(), "g": L1(1e3), "h": Box(-1, 1)}, X0 + 1, 0.0),
        ({"f": lambda x: 5 + x[0] / 2, "g": Composed(L1(), A)}, X0 + 1, 0.0),
        ({"h": L1(1.0, 5e6)}, [0, 0], 5e6),
        ({"g": L1(1.0, 3.0), "h": Box(0, 1)}, [0, 0], 1.0),
        ({"f": lambda x: jnp.sum(x), "h": Box(-4e3, 1)}, [0, 0], -4e3),
        ({"f": lambda x: jnp.sum(x - 1e-3 * jnp.log(x))}, [5, 9], 1e-3),
    ],
)
def test_each_part_is_optional(parts, x0, expected):
    np.testing.assert_allclose(pj.solve(x0, **parts).x, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_a_custom_term_may_close_over_values():
    def solve(lam):
        term = Custom(lambda x: lam * abs(x).sum(), lambda x, step: pj.prox.l1(x, lam * step))
        return pj.solve(X0, f=loss(), g=term)

    for lam in (0.5, 2.0):
        np.testing.assert_allclose(solve(lam).x, lasso(lam).x, atol=1e-6)
    assert jax.grad(lambda lam: solve(lam).value)(2.0) == pytest.approx(abs(lasso(2.0).x).sum())


def test_a_function_sees_its_data_change():
    data = {"b": B}

    def f(x):
        return loss(data["b"])(x)

    first = pj.solve(X0, f=f, g=L1(LAM))
    data["b"] = -B
    np.testing.assert_allclose(pj.solve(X0, f=f, g=L1(LAM)).x, -first.x)


def test_a_constraint_in_g_reports_its_violation():
    parts = {"f": loss(), "g": Composed(Box(0.0, np.inf), jnp.diff)}
    with pytest.warns(pj.ConvergenceWarning):
        early = pj.solve(np.cos(np.arange(8.0)), **parts, max_steps=0)
    assert early.violation == pytest.approx(np.linalg.norm(np.minimum(np.diff(early.x), 0)))
    assert early.violation > 1e-2 > 1e-6 > pj.solve(X0, **parts).violation


def test_a_warm_start_carries_the_dual_point():
    cold = boxed()
    assert boxed(warm_start=cold).steps == 0 < cold.steps
    assert boxed(1.4, warm_start=cold).value == pytest.approx(optimum(1.4)[0], rel=1e-7)


@pytest.mark.slow
def test_history_and_progress_leave_the_solve_as_it_was(capsys):
    plain = lasso()
    sol = jax.jit(lambda: lasso(history=True, progress=True, max_steps=200))()
    jax.effects_barrier()
    assert f"{sol.steps}/200" in capsys.readouterr().err
    assert sol.steps == plain.steps and sol.history.value.shape == (200,)
    with pytest.warns(pj.ConvergenceWarning):
        first = lasso(max_steps=1)
    assert sol.history.value[0] == pytest.approx(float(first.value), rel=1e-12)
    assert sol.history.residual[0] == pytest.approx(float(first.residual), rel=1e-9)
    assert sol.history.value[-1] == sol.value and np.all(sol.history.gap == np.inf)


def test_a_plain_solve_has_no_callback():
    assert "callback" not in str(jax.make_jaxpr(boxed)(1.0))


@pytest.mark.parametrize("memory", [0, 10])
def test_init_and_step_run_in_a_scan(memory):
    problem = pj.Problem(f=loss(), g=L1(LAM), h=Box(-BOUND, BOUND))
    method = pj.Recentred(memory=memory)

    @jax.jit
    def run(problem):
        start = method.init(problem, X0)
        return jax.lax.scan(lambda s, _: (method.step(problem, s), None), start, length=400)[0]

    np.testing.assert_allclose(run(problem).x, optimum()[1], atol=1e-6)
