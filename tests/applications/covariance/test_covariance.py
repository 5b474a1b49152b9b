"""Every case is 8×8 with λ as a matrix unless it says otherwise, so that few compile."""

import functools
import warnings

import chex
import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import prisma_jax as pj

N = 8
EYE = np.eye(N, dtype=bool)
ONES = np.ones((N, N))


def sample_covariance(samples, n=N, seed=0):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(samples, n)) + rng.normal(size=(samples, 1))
    return np.cov((data * rng.uniform(0.5, 2, n)).T)


S, SINGULAR = sample_covariance(30), sample_covariance(4)
LAM = 0.3 * ONES
WEIGHTS = np.random.default_rng(1).uniform(0, 0.8, (N, N))
BAND = abs(np.arange(N)[:, None] - np.arange(N)) <= 1
DUPLICATED = S[np.ix_([0, *range(N - 1)], [0, *range(N - 1)])]
CONSTANT = S * np.outer(np.arange(N) > 0, np.arange(N) > 0)
INDEFINITE = np.where(EYE, 1.0, -0.4)
METHODS = {"default": None, "Recentred": pj.Recentred(), "Prisma": pj.Prisma()}

# S, λ and whether the diagonal is penalised.
PROBLEMS = {
    "plain": (S, LAM, True),
    "free diagonal": (S, LAM, False),
    "asymmetric weights": (S, WEIGHTS, True),
    "singular": (SINGULAR, 0.05 * ONES, False),
    "known edges": (SINGULAR, np.where(BAND, 0, 5.0), True),
    "duplicated": (DUPLICATED, LAM, False),
    "constant": (CONSTANT, LAM, True),
    "indefinite": (INDEFINITE, 0.3 * ONES, False),
}


def solve(*args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.ConvergenceWarning)
        return jax.device_get(pj.sparse_inverse_covariance(*args, **kwargs))


def objective(S, lam, X):
    X = np.asarray(X, float)
    return np.sum(S * X + lam * abs(X)) - 2 * np.log(np.diag(np.linalg.cholesky(X))).sum()


def weights_of(name):
    _, lam, diagonal = PROBLEMS[name]
    return np.where(EYE & (not diagonal), 0, lam)


@functools.cache
def reference(name):
    """CVXPY's point and the objective there, which is no less than the optimum."""
    S, lam = PROBLEMS[name][0], weights_of(name)
    X = cp.Variable((N, N), symmetric=True)
    cost = cp.trace(S @ X) - cp.log_det(X) + cp.sum(cp.multiply(lam, cp.abs(X)))
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return X.value, objective(S, lam, X.value)


@pytest.mark.parametrize("method", ["default", "Recentred"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_matches_cvxpy(name, method):
    X, optimum = reference(name)
    sol = solve(*PROBLEMS[name], method=METHODS[method], tol=1e-11)
    assert sol.converged and sol.gap <= 1.01e-11 * N
    assert sol.value == pytest.approx(optimum, abs=1e-6)
    np.testing.assert_allclose(sol.x, X, atol=1e-3 * abs(X).max())
    np.testing.assert_array_equal(sol.x == 0, abs(X) < 1e-6)
    np.testing.assert_allclose(sol.covariance @ sol.x, np.eye(N), atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_answer_and_gap_hold_at_any_step(name, method):
    for steps in (0, 1, 2, 3, 5, 9, 14, 30):
        sol = solve(*PROBLEMS[name], method=METHODS[method], max_steps=steps)
        value = objective(PROBLEMS[name][0], weights_of(name), sol.x)  # Cholesky must succeed
        np.testing.assert_array_equal(sol.x, sol.x.T)
        assert sol.steps <= steps and sol.status in (pj.Status.CONVERGED, pj.Status.MAX_STEPS)
        assert sol.value == pytest.approx(value, rel=1e-10)
        assert sol.gap >= max(value - reference(name)[1], 0)


@pytest.mark.parametrize("seed", range(30))
def test_float32_gap_is_true_down_to_rounding(seed):
    rng = np.random.default_rng(seed)
    S = np.float32(10 ** rng.uniform(-6, 6) * sample_covariance(rng.integers(3, 20), seed=seed))
    lam = np.float32(10 ** rng.uniform(-4, -0.5) * S.mean() * ONES)
    best = solve(np.float64(S), np.float64(lam), tol=1e-10)
    for tol in (None, 0.0):
        sol = solve(S, lam, tol=tol)
        assert sol.x.dtype == sol.gap.dtype == np.float32
        assert sol.status in (pj.Status.CONVERGED, pj.Status.STALLED)
        assert max(objective(S, lam, sol.x), sol.value) - best.value <= sol.gap


def test_float32_converges_without_x64():
    with jax.enable_x64(False):
        sol = solve(S, LAM)
    assert sol.converged and sol.x.dtype == np.float32
    assert sol.value == pytest.approx(reference("plain")[1], rel=1e-3)


def test_prisma_follows_the_papers_iterates():
    R, lam, steps = S / np.sqrt(np.outer(np.diag(S), np.diag(S))), 0.2, 25
    a, theta = lam * (1 + lam) * np.sqrt(N), 1.0
    x = y = np.eye(N) / (1 + lam)
    for k in range(1, steps + 1):
        values, vectors = np.linalg.eigh(y - (R + np.clip(a * k * y, -lam, lam)) / (a * k))
        new = vectors * (values + np.sqrt(values**2 + 4 / (a * k))) / 2 @ vectors.T
        following = 2 / (1 + np.sqrt(1 + 4 * (k + 1) / (k * theta**2)))
        x, y, theta = new, new + following * (1 / theta - 1) * (new - x), following
    expected = np.where(abs(x) * a * (steps + 1) >= lam, x, 0)
    for method in (pj.Prisma(), pj.Prisma(a=a * 100**2)):
        sol = solve(100 * R, 100 * lam * ONES, method=method, max_steps=steps, tol=0)
        np.testing.assert_allclose(100 * sol.x, expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_variable_may_have_its_own_unit(dtype):
    scale = np.logspace(-8, 8, N)
    units = np.sqrt(np.outer(scale, scale))
    plain, scaled = solve(dtype(S), dtype(LAM)), solve(dtype(S * units), dtype(LAM * units))
    assert scaled.converged and scaled.steps == plain.steps
    np.testing.assert_allclose(scaled.x * units, plain.x, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "S, lam",
    [
        (SINGULAR, 0 * ONES),
        (sample_covariance(N), 0 * ONES),
        (CONSTANT, LAM),
        (0 * S, LAM),
        (-S, LAM),
        (DUPLICATED, np.where(BAND, 0, LAM)),
        (INDEFINITE, 0.2 * ONES),
    ],
)
def test_unbounded_problems_say_so(S, lam, method):
    sol = solve(S, lam, False, method=METHODS[method])
    assert sol.status == pj.Status.UNBOUNDED and "positive definite" in sol.message


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_does_not_hide_a_null_vector(dtype, seed):
    S = dtype(sample_covariance(N, seed=seed))
    assert solve(S, dtype(0 * ONES)).status == pj.Status.UNBOUNDED


@pytest.mark.parametrize("method", METHODS)
def test_an_infinite_weight_excludes_an_entry(method):
    sol = solve(S, np.where(BAND, 0, np.inf), method=METHODS[method], tol=1e-5)
    # A chain's precision matrix is the sum of its edges' inverses, less those of the joints.
    expected = -np.diag(np.r_[0, 1 / np.diag(S)[1:-1], 0])
    for i in range(N - 1):
        expected[i : i + 2, i : i + 2] += np.linalg.inv(S[i : i + 2, i : i + 2])
    assert sol.converged and not sol.x[~BAND].any()
    assert sol.value - sol.gap <= objective(S, 0, expected) <= sol.value + 1e-12


def test_closed_forms():
    np.testing.assert_allclose(solve(S, 0 * ONES).x, np.linalg.inv(S), rtol=1e-9)
    np.testing.assert_allclose(solve(0 * S, 2 * ONES).x, np.eye(N) / 2)
    np.testing.assert_allclose(solve(S, 1e300 * ONES, False).x, np.diag(1 / np.diag(S)))
    single = solve([[3]], 1)
    assert single.converged and single.x == pytest.approx(0.25)


def test_lam_max_is_where_the_last_edge_goes():
    top = float(pj.lam_max_covariance(S))
    assert np.count_nonzero(solve(S, 1.001 * top * ONES, tol=1e-12).x) == N
    assert np.count_nonzero(solve(S, 0.999 * top * ONES, tol=1e-12).x) == N + 2


def test_ordinary_input_just_works():
    counts = np.round(10 * S).clip(0) + 30 * np.eye(N)
    expected = solve(counts, 3 * ONES).x
    rounded = counts + 1e-9 * np.triu(ONES, 1)
    for given in (counts.astype(np.uint8), counts.tolist(), pd.DataFrame(counts), rounded):
        np.testing.assert_allclose(solve(given, 3 * ONES).x, expected, atol=1e-9)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"S": np.ones((2, 3))}, ValueError, "S must be a square"),
        ({"S": np.ones((0, 0))}, ValueError, "S is empty"),
        ({"S": np.triu(S)}, ValueError, "S must be symmetric"),
        ({"S": S * np.nan}, ValueError, "S contains NaN"),
        ({"S": S + 0j}, TypeError, "S must be real"),
        ({"lam": -1}, ValueError, "lam must be non-negative"),
        ({"lam": np.inf}, ValueError, "lam must be finite"),
        ({"lam": np.ones(N)}, ValueError, "lam must be a scalar or have shape"),
        ({"penalize_diagonal": "no"}, TypeError, "penalize_diagonal"),
        ({"method": "admm"}, TypeError, "method"),
        ({"warm_start": S}, TypeError, "warm_start"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        pj.sparse_inverse_covariance(**{"S": S, "lam": 0.1} | arguments)


def test_failure_warns_or_raises():
    with pytest.warns(pj.ConvergenceWarning, match="MAX_STEPS"):
        pj.sparse_inverse_covariance(S, LAM, max_steps=1)
    with pytest.raises(pj.ConvergenceError, match="UNBOUNDED"):
        pj.sparse_inverse_covariance(SINGULAR, 0 * ONES, throw=True)


@pytest.mark.parametrize("method", ["default", "Recentred"])
def test_warm_start(method):
    run = functools.partial(solve, method=METHODS[method])
    first = run(SINGULAR, 0.1 * LAM)
    assert run(SINGULAR, 0.1 * LAM, warm_start=first).steps == 0
    assert run(SINGULAR, 0.101 * LAM, warm_start=first).steps < first.steps
    # A start from another problem, or from one that broke down, does no harm.
    for earlier in (first, jax.tree.map(lambda leaf: leaf * np.nan, first), run(-S, LAM)):
        sol = run(S, LAM, warm_start=earlier)
        assert sol.converged and sol.value == pytest.approx(reference("plain")[1], abs=1e-5)


@pytest.mark.parametrize("name", ["singular", "known edges"])
def test_history_is_true_and_changes_nothing(name):
    plain, sol = solve(*PROBLEMS[name]), solve(*PROBLEMS[name], history=True, max_steps=500)
    assert sol.converged and sol.steps == plain.steps
    assert sol.history.value[-1] == sol.value == pytest.approx(plain.value, rel=1e-12)
    assert np.all(sol.history.gap >= sol.history.value - reference(name)[1])
    assert sol.history.value[2] == pytest.approx(solve(*PROBLEMS[name], max_steps=3).value)


@pytest.mark.slow
def test_lanes_equal_solo_runs():
    good = [PROBLEMS[name][:2] for name in ("plain", "singular", "known edges")]
    good.append((SINGULAR, 0 * ONES))
    bad = [(S * np.nan, LAM), (S, -LAM), (np.triu(S), LAM)]
    swept = jax.vmap(pj.sparse_inverse_covariance)(*map(np.stack, zip(*good, *bad, strict=True)))
    assert np.all(swept.status[len(good) :] == int(pj.Status.INVALID_INPUT))
    for lane, problem in enumerate(good):
        alone = solve(*problem)
        assert (swept.status[lane], swept.steps[lane]) == (alone.status, alone.steps)
        np.testing.assert_allclose(swept.x[lane], alone.x, atol=1e-8)


def test_new_values_do_not_recompile(caplog):
    first = solve(S, LAM)
    with jax.log_compiles():
        solve(SINGULAR, WEIGHTS, False, tol=1e-3, max_steps=7, warm_start=first)
    assert "Compiling" not in caplog.text

    chex.clear_trace_counter()
    traced = jax.jit(chex.assert_max_traces(pj.sparse_inverse_covariance, n=1))
    assert traced(S, LAM, tol=1e-4).gap > traced(2 * S, LAM, tol=1e-10).gap
