"""Bad input and unsolvable problems end in an error or a status that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Affine, Box, Composed, Custom
from tests.solver.problems import X0, A, lasso, loss


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"x0": [np.nan] * 8}, ValueError, "x0 contains NaN"),
        ({"x0": np.zeros(0)}, ValueError, "x0 is empty"),
        ({"x0": "zeros"}, TypeError, "x0 must be an array"),
        ({"f": None}, ValueError, "nothing to minimise"),
        ({"f": 3.0}, TypeError, "f must be a function"),
        ({"f": lambda x: x}, TypeError, "f must return a real scalar"),
        ({"g": abs}, TypeError, "g must be a term"),
        ({"h": Composed(L1(), A)}, TypeError, "h cannot be Composed"),
        ({"g": Composed(L1(), A.T)}, ValueError, "K has shape"),
        ({"g": Composed(L1(), lambda x: x + 1)}, ValueError, "K is not linear"),
        ({"g": Composed(L1(), jnp.abs)}, ValueError, "K is not linear"),
        ({"g": Composed(L1(), jnp.sort)}, ValueError, "K is not linear"),
        ({"g": Composed(L1(), lambda x: x.clip(-5, 5))}, ValueError, "K is not linear"),
        ({"g": Custom(jnp.sum, lambda x, step: x[1:])}, ValueError, "prox must return"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"max_steps": 1.5}, TypeError, "max_steps must be an integer"),
        ({"method": "prisma"}, TypeError, "method must be"),
        ({"warm_start": X0}, TypeError, "warm_start must be"),
    ],
)
def test_bad_arguments_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        pj.solve(**({"x0": X0, "f": loss()} | keywords))


def test_a_nonlinear_map_is_an_error_inside_jit_too():
    with pytest.raises(ValueError, match="K is not linear"):
        jax.jit(lambda lam: pj.solve(X0, f=loss(), g=Composed(L1(lam), jnp.sin)))(1.0)


def test_traced_bad_values_give_a_status():
    solve = jax.jit(lambda lam, x0, tol: lasso(lam, x0=x0, tol=tol))
    for arguments in [
        (-1.0, X0, 1e-6),
        (np.nan, X0, 1e-6),
        (1.0, X0 + np.inf, 1e-6),
        (1.0, X0, -1.0),
    ]:
        assert solve(*arguments).status == pj.Status.INVALID_INPUT


@pytest.mark.slow
@pytest.mark.parametrize("method", [pj.Recentred(), pj.Prisma()])
def test_a_nan_from_f_ends_the_loop(method):
    for edge in (-1.0, 0.5):  # at the start, and between the start and the optimum

        def f(x, edge=edge):
            return jnp.sum((x - 2) ** 2) + jnp.where(x[0] > edge, jnp.nan, 0.0)

        with pytest.warns(pj.ConvergenceWarning, match="NONFINITE"):
            assert pj.solve(X0, f=f, g=L1(0.1), h=Box(-5, 5), method=method).steps < 500


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"f": jnp.sum, "h": L1(0.5)},
        {"f": loss(), "g": Box(2, 3), "h": Box(0, 1)},
        {"g": Box(2, 3), "h": Box(0, 1)},
    ],
)
def test_a_problem_with_no_solution_never_converges(parts):
    with pytest.warns(pj.ConvergenceWarning):
        assert not pj.solve(X0, **parts, max_steps=3000).converged


@pytest.mark.slow
def test_an_empty_set_is_infeasible():
    with pytest.warns(pj.ConvergenceWarning, match="INFEASIBLE"):
        pj.solve(np.zeros(2), g=L1(), h=Affine(np.ones((2, 2)), [0, 1]))


def test_the_warning_points_at_the_caller():
    with pytest.warns(pj.ConvergenceWarning, match="Raise max_steps") as caught:
        sol = pj.solve(X0, f=loss(), g=L1(1.0), max_steps=1)
    assert caught[0].filename == __file__
    assert sol.steps == 1 and pj.Status(sol.status) is pj.Status.MAX_STEPS


def test_throw_raises_under_jit_and_vmap_too():
    with pytest.raises(pj.ConvergenceError, match="MAX_STEPS"):
        lasso(max_steps=1, throw=True)
    sweep = jax.jit(jax.vmap(lambda lam: lasso(lam, throw=True).x))
    np.testing.assert_allclose(sweep(jnp.array([1.0, 2.0]))[1], lasso(2.0).x, atol=1e-12)
    with pytest.raises(Exception, match="INVALID_INPUT"):
        sweep(jnp.array([1.0, -2.0])).block_until_ready()


def test_advice_names_only_what_applies():
    with pytest.warns(pj.ConvergenceWarning):
        sol = lasso(max_steps=1)
    stalled = sol._replace(status=jnp.int32(pj.Status.STALLED))
    assert "float64" not in stalled.message and "change_tol" not in stalled.message
    assert "float64" in stalled._replace(value=jnp.float32(0)).message
    assert "change_tol" in stalled._replace(route="Prisma").message
