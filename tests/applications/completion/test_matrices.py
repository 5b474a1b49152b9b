"""max_norm_completion: answers, certificates and input."""

import jax
import numpy as np
import pandas as pd
import pytest

import prisma_jax as pj

unfinished = pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
CONIC = 1e-7  # the reference solver's own relative error


@pytest.mark.parametrize("lam", [20.0, 5.0, 1.0, 1e-2, 1e-5])
@pytest.mark.parametrize("seen", [0.3, 0.7, 1.0])
def test_matches_the_semidefinite_programme(draw, optimum, objective, lam, seen):
    M = draw(1, seen)
    sol, best = pj.max_norm_completion(M, lam), optimum(M, lam)
    assert sol.converged and sol.gap <= 1e-6 * sol.value
    np.testing.assert_allclose(sol.x, sol.left @ sol.right.T, atol=1e-14)
    np.testing.assert_allclose(sol.value, objective(M, lam, sol), rtol=1e-9)
    assert -CONIC * best <= sol.value - best <= sol.gap + CONIC * best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_converges_when_rows_differ_widely_in_size(draw, seed):
    rng = np.random.default_rng(seed)
    M = draw(seed, rng.uniform(0.2, 1)) * np.exp(rng.normal(size=(7, 1)))
    for lam in 10.0 ** np.arange(2, -8, -1.5):
        assert pj.max_norm_completion(M, lam).converged


@pytest.mark.slow
@unfinished
@pytest.mark.parametrize("method", [None, pj.Prisma(), pj.Recentred()])
@pytest.mark.parametrize("lam", [5.0, 0.1])
def test_gap_is_true_at_any_step(draw, optimum, objective, method, lam):
    M = draw()
    best = optimum(M, lam)
    for steps in (0, 1, 2, 7, 30, 150):
        sol = pj.max_norm_completion(M, lam, method=method, max_steps=steps)
        assert sol.steps <= steps and np.isfinite(sol.gap)
        np.testing.assert_allclose(sol.value, objective(M, lam, sol), rtol=1e-10)
        assert sol.value - sol.gap <= best * (1 + CONIC)
    assert sol.gap < sol.value


def test_recentred_converges_and_warm_starts_from_the_default(draw):
    default = pj.max_norm_completion(draw(), 5.0)
    cold = pj.max_norm_completion(draw(), 5.0, method=pj.Recentred())
    warm = pj.max_norm_completion(draw(), 5.0, method=pj.Recentred(), warm_start=default)
    np.testing.assert_allclose(cold.value, default.value, rtol=1e-6)
    assert 2 * warm.steps < cold.steps


@unfinished
def test_prisma_is_the_papers_iteration(draw):
    M, lam, (m, n) = 3 * draw(), 8.0, draw().shape
    seen = ~np.isnan(M)
    a = lam * np.sqrt(seen.sum()) / ((m + n) * np.linalg.norm(M[seen]))
    x = y = np.zeros((m + n, m + n))
    theta = 1.0
    for k in range(1, 21):
        L, next_L = 1 + a * k, 1 + a * (k + 1)
        gradient = np.zeros_like(y)
        gradient[:m, m:] = np.where(seen, y[:m, m:] - M, 0)
        level = np.max((np.cumsum(-np.sort(-np.diag(y))) - lam / (a * k)) / np.arange(1, m + n + 1))
        gradient += gradient.T + np.diag(a * k * np.maximum(np.diag(y) - level, 0))
        values, vectors = np.linalg.eigh(y - gradient / L)
        new = vectors * np.maximum(values, 0) @ vectors.T
        next_theta = 2 / (1 + np.sqrt(1 + 4 * next_L / (theta**2 * L)))
        x, y, theta = new, new + next_theta * (1 / theta - 1) * (new - x), next_theta
    sol = pj.max_norm_completion(M, lam, method=pj.Prisma(), max_steps=20)
    np.testing.assert_allclose(sol.x, x[:m, m:], atol=1e-10)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-4)])
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_units_and_precision(draw, optimum, objective, dtype, tol, unit):
    M = draw().astype(dtype)
    plain, best = pj.max_norm_completion(M, 8.0), optimum(M.astype(float), 8.0) * unit**2
    sol = pj.max_norm_completion(M * dtype(unit), 8.0 * unit)
    assert sol.x.dtype == sol.value.dtype == dtype
    assert abs(int(sol.steps) - int(plain.steps)) <= 10 and sol.gap <= tol * sol.value
    assert (
        objective(M.astype(float) * unit, 8.0 * unit, sol) - best <= float(sol.gap) + CONIC * best
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_ends_of_the_path(draw, dtype):
    M = draw().astype(dtype)
    seen = ~np.isnan(M)
    exact = pj.max_norm_completion(M, 0)
    np.testing.assert_allclose(exact.x[seen], M[seen], atol=np.finfo(dtype).eps ** 0.6)
    for lam in (100, 1e30):
        sol = pj.max_norm_completion(M, lam)
        assert not sol.x.any()
        np.testing.assert_allclose(sol.value, np.nansum(M**2), rtol=1e-6)


def test_one_observation_is_soft_thresholded_and_empty_rows_are_zero():
    M = np.full((7, 9), np.nan)
    for lam in (1.0, 0.0):
        assert not pj.max_norm_completion(M, lam).x.any()
        assert not pj.max_norm_completion(np.zeros((7, 9)), lam).x.any()
    M[2, 3] = -3.0
    for lam in (1.0, 5.99, 6.0, 6.01):
        x = pj.max_norm_completion(M, lam, tol=1e-10).x
        np.testing.assert_allclose(x, np.nan_to_num(M) * max(1 - lam / 6, 0), atol=1e-5)


def test_ways_to_say_missing_share_one_compilation(draw, caplog):
    M = np.round(2 * draw() + 9)
    seen = ~np.isnan(M)
    filled = np.where(seen, M, 77)
    expected = pj.max_norm_completion(M, 5.0)
    pj.max_norm_completion(M, 5.0, warm_start=expected)
    with jax.log_compiles():
        solutions = [
            pj.max_norm_completion(filled.astype(np.uint8), 5, seen),
            pj.max_norm_completion(np.ma.array(filled, mask=~seen), np.float64(5)),
            pj.max_norm_completion(pd.DataFrame(M), 5.0, max_steps=999),
            pj.max_norm_completion(M.tolist(), 5.0, tol=1e-6),
        ]
        pj.max_norm_completion(draw(3), 2.0, tol=1e-3, warm_start=expected)
    assert "Compiling" not in caplog.text
    for sol in solutions:
        np.testing.assert_array_equal(sol.x, expected.x)


def test_warm_start(draw):
    M = draw()
    first, cold = pj.max_norm_completion(M, 8.0, tol=1e-8), pj.max_norm_completion(M, 7.99)
    assert pj.max_norm_completion(M, 8.0, warm_start=first).steps == 1
    assert pj.max_norm_completion(M, 7.99, warm_start=first).steps < cold.steps
    broken = jax.tree.map(lambda leaf: leaf * np.nan, first.state)
    zero = pj.max_norm_completion(M, 1e3)
    for earlier in (broken, zero, pj.max_norm_completion(draw(5), 1e-3)):
        sol = pj.max_norm_completion(M, 7.99, warm_start=earlier)
        np.testing.assert_allclose(sol.value, cold.value, rtol=1e-6)


def test_a_start_from_other_data_is_dropped(draw):
    cold, other = pj.max_norm_completion(draw(), 8.0), pj.max_norm_completion(-1e6 * draw(), 1e3)
    np.testing.assert_array_equal(pj.max_norm_completion(draw(), 8.0, warm_start=other).x, cold.x)


@pytest.mark.slow
def test_a_low_rank_answer_never_leaves_the_first_stage():
    rng = np.random.default_rng(0)
    M = np.where(rng.random((500, 510)) < 0.05, rng.normal(size=(500, 510)), np.nan)
    sol = pj.max_norm_completion(M + 0.5, 0.6 * np.sum(~np.isnan(M)), tol=1e-4)
    assert sol.left.any() and not sol.left[:, 32:].any()


@pytest.mark.slow
def test_a_large_sparse_matrix_outgrows_the_first_rank(objective):
    rng = np.random.default_rng(0)
    M = np.full((500, 510), np.nan)
    block = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    M[-40:, -40:] = block
    sol = pj.max_norm_completion(M, 1.0)
    # An orthogonal matrix has max norm 1, and is its own dual certificate.
    shrink = 1 - 1.0 / 80
    np.testing.assert_allclose(sol.value, shrink + 40 * (1 - shrink) ** 2, rtol=1e-6)
    np.testing.assert_allclose(sol.value, objective(M, 1.0, sol), rtol=1e-10)
    assert np.linalg.matrix_rank(sol.x, 0.5) == 40 and sol.state.dual.ndim == 1


@pytest.mark.parametrize(
    ("change", "error", "name"),
    [
        ({"M": np.ones(3)}, ValueError, "M"),
        ({"M": np.ones((0, 3))}, ValueError, "M"),
        ({"M": np.full((7, 9), np.inf)}, ValueError, "M"),
        ({"M": np.ones((2, 2)) * 1j}, TypeError, "M"),
        ({"lam": -1.0}, ValueError, "lam"),
        ({"lam": np.nan}, ValueError, "lam"),
        ({"lam": [1.0, 2.0]}, ValueError, "lam"),
        ({"mask": np.ones((9, 7), bool)}, ValueError, "mask"),
        ({"rank": 0}, ValueError, "rank"),
        ({"rank": 2.5}, TypeError, "rank"),
        ({"rank": 2, "method": pj.Prisma()}, ValueError, "rank"),
        ({"method": "prisma"}, TypeError, "method"),
        ({"warm_start": np.ones((7, 9))}, TypeError, "warm_start"),
    ],
)
def test_bad_input_is_named(draw, change, error, name):
    with pytest.raises(error, match=name):
        pj.max_norm_completion(**({"M": draw(), "lam": 1.0} | change))


def test_warm_start_of_another_shape_is_refused(draw):
    with pytest.raises(ValueError, match="warm_start"):
        pj.max_norm_completion(np.ones((3, 3)), 1.0, warm_start=pj.max_norm_completion(draw(), 5.0))
