import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO

import prisma_jax as pj

A, b = np.ones((2, 3)), np.ones(2)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": b}, ValueError, "A must be a matrix"),
        ({"A": np.ones((2, 0))}, ValueError, "A is empty"),
        ({"A": "A"}, TypeError, "A must be an array"),
        ({"A": A * np.inf}, ValueError, "A contains NaN or inf"),
        ({"A": BCOO.fromdense(A * np.inf)}, ValueError, "A contains NaN or inf"),
        ({"A": BCOO.fromdense(A), "method": pj.Prisma()}, ValueError, "A must be dense"),
        ({"A": lambda x: x[:2]}, TypeError, "needs shape"),
        ({"A": lambda x: x[:2], "shape": 0}, ValueError, "shape must hold positive"),
        ({"A": lambda x: x[:2] + 1, "shape": 3}, ValueError, "A is not linear"),
        ({"A": lambda x: (x, x), "shape": 3}, TypeError, "must return one array"),
        ({"shape": 3}, ValueError, "shape is only for a function"),
        ({"b": np.ones(3)}, ValueError, r"b has shape \(3,\)"),
        ({"b": np.ones((2, 0))}, ValueError, "b is empty"),
        ({"b": b * np.nan}, ValueError, "b contains NaN"),
        ({"b": b * 1j, "nonnegative": True}, TypeError, "needs real A and b"),
        ({"nonnegative": "yes"}, TypeError, "nonnegative must be True or False"),
        ({"weights": -1}, ValueError, "weights must be finite and non-negative"),
        ({"weights": b}, ValueError, r"weights has shape \(2,\)"),
        ({"sigma": -1}, ValueError, "sigma must be finite and non-negative"),
        ({"sigma": b}, ValueError, r"sigma has shape \(2,\)"),
        ({"method": "prisma"}, TypeError, "method must be"),
        ({"warm_start": b}, TypeError, "warm_start must be"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        pj.basis_pursuit(**({"A": A, "b": b} | changes))


@pytest.mark.slow
def test_one_column_given_as_lists_integers_and_frames():
    for A, b in [
        ([[2], [4]], [3, 6]),
        (np.array([[2], [4]], np.uint8), np.array([3, 6], np.uint8)),
        (pd.DataFrame([[2.0], [4.0]]), pd.Series([3, 6])),
    ]:
        np.testing.assert_allclose(pj.basis_pursuit(A, b).x, [1.5], rtol=1e-14)
    with pytest.raises(pj.ConvergenceError, match="INFEASIBLE.*give or raise sigma"):
        pj.basis_pursuit([[2], [4]], [3, 6.0001], throw=True)


def test_zeros(pursuit):
    A, b, w = pursuit.draw()
    for sol in (pj.basis_pursuit(A, 0 * b, weights=w), pj.basis_pursuit(0 * A, 0 * b, weights=w)):
        assert sol.converged and sol.value == 0 and not sol.x.any()
    for free in (30, 12):  # the unpenalised entries explain b by themselves
        sol = pj.basis_pursuit(A, b, weights=np.arange(30) >= free)
        assert sol.converged and sol.value == 0
        np.testing.assert_allclose(A @ sol.x, b, rtol=1e-12)


@pytest.mark.slow
def test_infeasible_problems_say_so(pursuit):
    A, b, w = pursuit.draw("dependent rows")
    wrong = b + 1e-4 * (np.arange(12) == 11)
    for solve in (
        lambda: pj.basis_pursuit(A, wrong, weights=w),
        lambda: pj.basis_pursuit(A, wrong, weights=w, max_steps=1),
        lambda: pj.basis_pursuit(0 * A, b, weights=w),
        lambda: pj.basis_pursuit(A, wrong, weights=w, method=pj.Recentred()),
        lambda: pj.basis_pursuit(BCOO.fromdense(A, nse=A.size), wrong, weights=w),
        lambda: pj.basis_pursuit(abs(A), -abs(A) @ w, weights=w, nonnegative=True),
        lambda: pj.basis_pursuit(A + 0j, wrong, weights=w, sigma=1e-6),
    ):
        with pytest.warns(pj.ConvergenceWarning, match="INFEASIBLE"):
            assert solve().gap == np.inf
    pursuit.verify(pj.basis_pursuit(A + 0j, wrong, weights=w, sigma=1e-3), A + 0j, wrong, w, 1e-3)


def test_lanes_are_independent_and_new_numbers_do_not_recompile(pursuit):
    A, easy, w = pursuit.draw("dependent rows", density=0.1)
    sides = np.stack([easy, A @ np.cos(np.arange(30)), easy + 1, easy * np.nan, easy])
    weights = np.stack([w, w, w, w, -w])
    swept = jax.vmap(lambda b, w: pj.basis_pursuit(A, b, weights=w))(sides, weights)
    expected = ["CONVERGED", "CONVERGED", "INFEASIBLE", "INVALID_INPUT", "INVALID_INPUT"]
    assert [pj.Status(code).name for code in swept.status] == expected

    pj.basis_pursuit(A, easy, weights=w)
    on_device = jnp.asarray(A)
    with jax.no_tracing():
        alone = [
            pj.basis_pursuit(on_device, list(sides[0]), weights=w, tol=1e-6),
            pj.basis_pursuit(A, sides[1], weights=w, max_steps=5000),
        ]
    for lane, sol in enumerate(alone):
        assert swept.steps[lane] == sol.steps
        np.testing.assert_allclose(swept.x[lane], sol.x, rtol=1e-9)
