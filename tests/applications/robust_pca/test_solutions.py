"""Answers and certificates. The cases share one shape, and so one compilation."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import prisma_jax as pj
from prisma_jax.applications.robust_pca import gram, tuning
from prisma_jax.applications.robust_pca.certificate import allowance

SHAPE = (24, 10)
LAM = 24**-0.5
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=SHAPE)
LOW_RANK = np.outer(1 + RNG.random(24), RNG.choice([-1, 1], 10) * (1 + RNG.random(10)))
SPARSE = np.zeros(SHAPE)
SPARSE[[1, 5, 9, 16, 20], [0, 2, 4, 7, 9]] = [9, -7, 8, 12, -6]
HOLES = np.where(RNG.random(SHAPE) < 0.2, np.nan, LOW_RANK + SPARSE + 0.1 * NOISE)
HOLES[3], HOLES[:, 6] = np.nan, np.nan
CASES = {
    "noise": (NOISE, LAM),
    "exact": (LOW_RANK + SPARSE, 0.3),
    "holes": (HOLES, LAM),
    "completion": (HOLES, 3.0),
    "small lam": (NOISE, 0.13),
    "duplicated": (np.repeat(NOISE[:, :5], 2, axis=1), 0.4),
    "constant": (np.ones(SHAPE), LAM),
}
quiet = pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")


def objective(M, lam, W):
    W = np.asarray(W, float)
    return np.linalg.norm(W, "nuc") + lam * np.nansum(np.abs(M - W))


@functools.cache
def optimum(name):
    """The objective at Clarabel's answer, so never below the optimum."""
    M, lam = CASES[name]
    W = cp.Variable(SHAPE)
    misfit = cp.sum(cp.multiply(~np.isnan(M), cp.abs(np.nan_to_num(M) - W)))
    cp.Problem(cp.Minimize(cp.normNuc(W) + lam * misfit)).solve(cp.CLARABEL)
    return objective(M, lam, W.value)


@quiet
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_the_gap_is_true_at_any_step_and_closes(name, dtype, tol):
    M, lam = CASES[name]
    for steps in (0, 1, 3, 12, 37, 10_000):
        sol = pj.robust_pca(M.astype(dtype), lam, max_steps=steps)
        assert objective(M, lam, sol.x) - optimum(name) <= float(sol.gap)
        assert float(sol.value) == pytest.approx(objective(M, lam, sol.x), rel=tol / 50)
    assert sol.converged and sol.gap <= tol * sol.value and sol.x.dtype == dtype
    assert float(sol.value) == pytest.approx(optimum(name), rel=tol)
    np.testing.assert_allclose(sol.sparse, np.nan_to_num(M - np.asarray(sol.x)), atol=tol / 50)


@pytest.mark.parametrize("level", [0.7, 1.3, 1.9])
def test_the_float32_allowance_covers_long_sums_of_equal_terms(level):
    x = np.full((4, 3000), level, np.float32)
    largest = float(jax.jit(gram.threshold)(x, np.float32(0))[1]) + 1
    assert abs(largest / (level * 12_000**0.5) - 1) < allowance(x.shape, x.dtype)


def test_exact_recovery_and_the_default_lam():
    np.testing.assert_allclose(pj.robust_pca(*CASES["exact"], tol=1e-12).x, LOW_RANK, atol=1e-9)
    assert pj.robust_pca(NOISE).value == pytest.approx(optimum("noise"), rel=1e-6)


def test_wide_is_the_transpose_of_tall():
    np.testing.assert_allclose(pj.robust_pca(HOLES.T).x.T, pj.robust_pca(HOLES).x, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_squares_of_the_units_may_be_out_of_range(unit, dtype):
    plain, scaled = pj.robust_pca(HOLES.astype(dtype)), pj.robust_pca((unit * HOLES).astype(dtype))
    assert scaled.converged and abs(scaled.steps - plain.steps) <= 5
    np.testing.assert_allclose(scaled.x / unit, plain.x, atol=1e-3)


def test_extremes_have_exact_answers():
    for sol in (
        pj.robust_pca(np.zeros(SHAPE)),
        pj.robust_pca(NOISE, 0),
        pj.robust_pca(NOISE * np.nan),
    ):
        assert sol.converged and sol.value == 0 and not sol.x.any()
    assert not pj.robust_pca(NOISE, 1e-9).x.any()
    huge = pj.robust_pca(NOISE, 1e30)
    np.testing.assert_array_equal(huge.x, NOISE)
    assert huge.value == pytest.approx(np.linalg.norm(NOISE, "nuc"), rel=1e-12)
    assert pj.robust_pca([[-3]], 0.5).value == pytest.approx(1.5, rel=1e-6)


@quiet
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_tolerance_below_rounding_stalls(dtype):
    sol = pj.robust_pca(NOISE.astype(dtype), tol=0)
    assert sol.status == pj.Status.STALLED and sol.gap < 3 * allowance(SHAPE, dtype) * sol.value


def test_ordinary_input():
    pixels = (NOISE * 30 + 128).astype(np.uint8)
    for M in pixels, pixels.tolist(), pd.DataFrame(pixels):
        np.testing.assert_array_equal(pj.robust_pca(M).x, pj.robust_pca(pixels.astype(float)).x)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"M": np.ones(3)}, ValueError, "M must be a matrix"),
        ({"M": np.ones((0, 3))}, ValueError, "M is empty"),
        ({"M": NOISE + np.inf}, ValueError, "M has an infinite"),
        ({"M": NOISE * 1j}, TypeError, "M must be real"),
        ({"lam": -1}, ValueError, "lam must be finite"),
        ({"lam": np.nan}, ValueError, "lam must be finite"),
        ({"lam": [1, 2]}, ValueError, "lam must be a scalar"),
        ({"mask": np.ones((2, 2))}, ValueError, "mask has shape"),
        ({"method": "prisma"}, TypeError, "method must be"),
        ({"warm_start": NOISE}, TypeError, "warm_start must be"),
        ({"max_steps": 1, "throw": True}, pj.ConvergenceError, "MAX_STEPS"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    with pytest.raises(error, match=message):
        pj.robust_pca(**{"M": NOISE} | keywords)


@quiet
def test_warm_starts():
    cold = pj.robust_pca(NOISE)
    assert pj.robust_pca(NOISE, warm_start=cold).steps == 0
    resumed = pj.robust_pca(NOISE, warm_start=pj.robust_pca(NOISE, max_steps=30).state)
    assert resumed.steps == cold.steps - 30
    np.testing.assert_allclose(resumed.x, cold.x, atol=1e-9)
    moved = pj.robust_pca(*CASES["small lam"], warm_start=cold)
    assert moved.converged and moved.value == pytest.approx(optimum("small lam"), rel=1e-6)
    with pytest.raises(ValueError, match="warm_start is for shape"):
        pj.robust_pca(NOISE.T, warm_start=cold)


@quiet
def test_prisma_is_the_papers_algorithm_with_the_papers_a():
    M = 50 * NOISE
    sol = pj.robust_pca(M, method=pj.Prisma(), max_steps=25, history=True)
    a, theta, x, y = LAM * M.size**0.5 / np.linalg.norm(M), 1.0, 0 * M, 0 * M
    for k in range(1, 26):
        beta = 1 / (a * k)
        U, s, Vt = np.linalg.svd(y - np.clip(y - M, -beta * LAM, beta * LAM), full_matrices=False)
        new = U * np.maximum(s - beta, 0) @ Vt
        after = 2 / (1 + np.sqrt(1 + 4 * (k + 1) / (k * theta**2)))
        x, y, theta = new, new + after * (1 / theta - 1) * (new - x), after
        assert sol.history.value[k - 1] == pytest.approx(objective(M, LAM, x), rel=1e-9)
    assert np.all(sol.history.value - 50 * optimum("noise") <= sol.history.gap)


@pytest.mark.slow
def test_recentred_and_a_warm_start_across_methods():
    sol = pj.robust_pca(HOLES, method=pj.Recentred(), warm_start=pj.robust_pca(HOLES, tol=1e-2))
    assert sol.converged and sol.value == pytest.approx(optimum("holes"), rel=1e-6)


@pytest.mark.parametrize(("dtype", "top"), [(np.float64, 1e10), (np.float32, 3e3)])
def test_thresholding_stays_accurate_where_one_gram_matrix_is_not(dtype, top):
    U, _, Vt = np.linalg.svd(NOISE.T, full_matrices=False)
    values = np.array([top, top / 3, 40, 3, 3, 1.01, 0.99, 0.1, 0, 0])
    x, exact = (U * values @ Vt).astype(dtype), U * np.maximum(values - 1, 0) @ Vt
    guarded, careless = (
        np.asarray(jax.jit(gram.threshold)(x, dtype(a))[0]) for a in (1e-6, np.inf)
    )
    bound = 10 * np.finfo(dtype).eps * top
    assert np.abs(guarded - exact).max() < bound < np.abs(careless - exact).max()


def planted(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    low_rank = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return low_rank, low_rank + 10 * rng.normal(size=shape) * (rng.random(shape) < 0.05)


def test_a_tracked_subspace_thresholds_exactly_and_gives_way_when_outgrown():
    threshold, subspace, parts = jax.jit(gram.threshold), None, []
    for rank in (3, 3, 3, 60, 60):
        x = planted((128, 140), rank)[0] + 0.02 * RNG.normal(size=(128, 140))
        found = threshold(x, 1e-9, subspace or gram.first_subspace(x))
        U, values, Vt = np.linalg.svd(x, full_matrices=False)
        np.testing.assert_allclose(found.matrix, U * np.maximum(values - 1, 0) @ Vt, atol=1e-9)
        subspace = found.subspace
        parts.append((int(found.rank), int(subspace.pause) == 0))
    assert parts == [(3, True)] * 3 + [(60, False)] * 2


@pytest.mark.slow
def test_an_exact_recovery_takes_few_steps():
    low_rank, M = planted((128, 140), 4)
    # At 1e-12 the gap is down to its rounding, so the step at which it passes is chance.
    for tol, steps, error in [(1e-6, 40, 1e-3), (1e-10, 60, 1e-9), (1e-12, 1000, 1e-9)]:
        sol = pj.robust_pca(M, tol=tol)
        assert sol.converged and sol.steps <= steps
        np.testing.assert_allclose(sol.x, low_rank, atol=error)


@pytest.mark.parametrize("lam", [0.4, 0.8, 4.0])
def test_float32_converges_when_no_entry_is_corrupted(lam):
    """Then the residuals always ask for a smaller β, and only rounding limits it."""
    sol = pj.robust_pca((LOW_RANK + 1e-3 * NOISE + 100 * SPARSE).astype(np.float32), lam)
    assert sol.converged and sol.steps < 1000


def test_beta_follows_the_residuals_then_comes_to_rest():
    residual, free = np.array([100.0, 1.0]), np.array([True, False])

    def after(steps, free):
        return tuning.review(np.float64(0.1), np.int32(steps), residual, free, np.float64(0)).beta

    assert after(100, ~free) < 0.1 < after(100, free) == after(1000, free)
    assert after(tuning.LAST_CHANGE, free) == 0.1
