import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse

import prisma_jax as pj

KINDS = [
    "plain",
    "dependent rows",
    "repeated columns",
    "ill-conditioned",
    "unequal rows",
    "zeros and ones",
    "free entries",
    "unequal weights",
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_equations_match_cvxpy(pursuit, kind, nonnegative):
    for seed, density in enumerate([0.1, 0.4, 1.0]):
        A, b, w = pursuit.draw(kind, seed, density=density, nonnegative=nonnegative)
        sol = pj.basis_pursuit(A, b, weights=w, nonnegative=nonnegative)
        pursuit.verify(sol, A, b, w, nonnegative=nonnegative)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "unequal rows"])
@pytest.mark.parametrize("noise", [0.0, 1e-3, 0.3])
def test_complex_data_and_a_noise_bound_match_cvxpy(pursuit, kind, noise):
    A, b, w = pursuit.draw(kind, complex_=True)
    sigma = noise * np.linalg.norm(b)
    pursuit.verify(pj.basis_pursuit(A, b, weights=w, sigma=sigma), A, b, w, sigma)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 5])
def test_highly_correlated_columns_and_a_dense_solution(seed):
    rng = np.random.default_rng(seed)
    A, b = np.cumsum(rng.normal(size=(120, 400)), axis=1), rng.normal(size=120)
    best = scipy.optimize.linprog(np.ones(800), A_eq=np.c_[A, -A], b_eq=b).fun
    assert pj.basis_pursuit(A, b).value == pytest.approx(best, rel=1e-6)


def test_a_sparse_vector_is_recovered_with_exact_zeros(pursuit):
    A, _, _ = pursuit.draw()
    x = np.zeros(30)
    x[[3, 17]] = 2.0, -1e-3
    with jax.debug_nans():
        sol = pj.basis_pursuit(A, A @ x, weights=1)
    np.testing.assert_allclose(sol.x, x, rtol=1e-11, atol=0)
    y = np.asarray(sol.state.y)
    assert abs(A.T @ y).max() <= 1 + 1e-12 and A @ x @ y == pytest.approx(2.001, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("density", [0.1, 0.4])
def test_units_change_nothing(pursuit, dtype, density):
    A, b, w = pursuit.draw(density=density)
    steps, accuracy = [], {"tol": 1e-4, "rounding": 1e-5} if dtype == np.float32 else {}
    for a, c, d in [(1, 1, 1), (1e8, 1e-8, 1e8), (1e-8, 1e8, 1e-8), (1e-8, 1e-8, 1e8)]:
        sol = pj.basis_pursuit((a * A).astype(dtype), (c * b).astype(dtype), weights=d * w)
        assert sol.x.dtype == sol.value.dtype == sol.gap.dtype == dtype
        value, gap = float(sol.value) * a / c / d, float(sol.gap) * a / c / d
        pursuit.verify(sol._replace(x=sol.x * a / c, value=value, gap=gap), A, b, w, **accuracy)
        steps.append(int(sol.steps))
    assert max(steps) <= min(steps) + 10


@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["plain", "ill-conditioned", "free entries"])
def test_any_step_gives_a_feasible_answer_and_a_true_gap(pursuit, dtype, kind):
    A, b, w = (part.astype(dtype) for part in pursuit.draw(kind))
    best = pursuit.optimum(A.astype(float), b.astype(float), w.astype(float))
    for steps in (0, 1, 2, 7, 30, 104, 150, 220, 10_000):
        sol = pj.basis_pursuit(A, b, weights=w, max_steps=steps, tol=0)
        x = np.asarray(sol.x, float)
        assert np.linalg.norm(A @ x - b) <= 100 * np.finfo(dtype).eps * np.linalg.norm(b)
        assert w @ abs(x) - best <= float(sol.gap) + 1e-9 * best < np.inf
        assert sol.steps == steps or sol.status == pj.Status.STALLED
    assert sol.steps < 1000, "a tolerance below rounding should stall"


@pytest.mark.slow
def test_history_is_true_at_every_step_and_changes_nothing(pursuit):
    A, b, w = pursuit.draw(density=1.0)
    plain = pj.basis_pursuit(A, b, weights=w)
    sol = pj.basis_pursuit(A, b, weights=w, history=True, max_steps=400)
    assert sol.steps == plain.steps and sol.history.gap.shape == (400,)
    assert sol.history.value[-1] == sol.value and np.isfinite(sol.history.gap).all()
    assert np.all(sol.history.value - sol.history.gap <= pursuit.optimum(A, b, w) * (1 + 1e-9))


def test_warm_starts(pursuit):
    A, b, w = pursuit.draw(density=1.0)
    cold = pj.basis_pursuit(A, b, weights=w)
    assert pj.basis_pursuit(A, b, weights=w, warm_start=cold).steps == 0
    near = pj.basis_pursuit(A, b + 1e-3, weights=w, warm_start=cold.state)
    pursuit.verify(near, A, b + 1e-3, w)
    assert 2 * near.steps < cold.steps
    heavy = pj.basis_pursuit(A, b + 1e-3, weights=1e9 * w)
    assert pj.basis_pursuit(A, b, weights=w, warm_start=heavy).steps <= cold.steps


@pytest.mark.slow
@pytest.mark.parametrize("method", [pj.Prisma(), pj.Recentred()])
def test_explicit_methods(pursuit, method):
    tol = 1e-3 if isinstance(method, pj.Prisma) else 1e-6
    for kind in ("plain", "dependent rows", "free entries"):
        A, b, w = pursuit.draw(kind, density=0.1 if kind == "plain" else 0.4)
        sol = pj.basis_pursuit(A, b, weights=w, method=method, tol=tol, max_steps=10**5)
        pursuit.verify(sol, A, b, w, tol=tol)


@pytest.mark.slow
def test_prisma_is_algorithm_1_in_the_users_units(pursuit):
    A, b, w = pursuit.draw()
    b, w, a, pinv = 50 * b, 7 * w, 0.3, np.linalg.pinv(A)
    x = y = pinv @ b
    for k in range(1, 21):  # with f = 0, θ = 1/k
        point = y - np.clip(y, -w / (a * k), w / (a * k))
        x, before = point - pinv @ (A @ point - b), x
        y = x + (k - 1) / (k + 1) * (x - before)
    with pytest.warns(pj.ConvergenceWarning):
        sol = pj.basis_pursuit(A, b, weights=w, method=pj.Prisma(a=a), max_steps=20)
    np.testing.assert_allclose(sol.x, x, rtol=1e-8)


@pytest.mark.slow
def test_several_right_hand_sides_each_have_their_own_units_and_noise(pursuit):
    A, b, w = pursuit.draw()
    B = np.stack([b, 1e-6 * b[::-1], b, 0 * b], axis=1)
    sigma = np.array([0.5, 0, 1e3, 0])
    sol = pj.basis_pursuit(A, B, weights=w, sigma=sigma)
    best = [pursuit.optimum(A, b, w, 0.5), 1e-6 * pursuit.optimum(A, b[::-1], w), 0, 0]
    np.testing.assert_allclose(w @ abs(np.asarray(sol.x)), best, rtol=1e-6)
    assert np.all(np.linalg.norm(A @ np.asarray(sol.x) - B, axis=0) <= sigma + 1e-13)
    assert sol.converged and sol.value == pytest.approx(sum(best), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "unequal rows", "free entries"])
def test_sparse_matrices_and_functions(pursuit, kind):
    A, b, w = pursuit.draw(kind)
    pursuit.verify(pj.basis_pursuit(scipy.sparse.csr_array(A), b, weights=w), A, b, w)
    image = pj.basis_pursuit(
        lambda X: (A @ X.ravel()).reshape(3, 4),
        b.reshape(3, 4),
        weights=w.reshape(5, 6),
        shape=(5, 6),
    )
    assert image.x.shape == (5, 6)
    pursuit.verify(image._replace(x=image.x.ravel()), A, b, w)


@pytest.mark.slow
def test_fourier_samples_in_32_bit_mode():
    rng = np.random.default_rng(0)
    x, kept = np.zeros(256, complex), rng.permutation(256)[:80]
    x[rng.permutation(256)[:8]] = rng.normal(size=8) + 1j * rng.normal(size=8)
    with jax.enable_x64(False):
        sol = pj.basis_pursuit(lambda x: jnp.fft.fft(x)[kept], scipy.fft.fft(x)[kept], shape=256)
    assert sol.x.dtype == np.complex64
    np.testing.assert_allclose(sol.x, x, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_a_tiny_entry_does_not_hold_up_the_solve():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(128, 400)), np.zeros(400)
    x[:12] = [*rng.choice([-1, 1], 10), 1e-5, -1e-7]
    sol = pj.basis_pursuit(A, A @ x, tol=1e-10)
    assert sol.converged and sol.steps <= 50
    np.testing.assert_allclose(sol.x, x, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nearly_parallel_free_columns_leave_the_gap_true(pursuit, dtype):
    A, _, w = (part.astype(dtype) for part in pursuit.draw())
    b, w[:2] = np.eye(12, dtype=dtype)[0], 0
    for first, roundings in [(0, 1e-3), (0, 2), (0, 1e3), (1, 1e2), (1, 1e3), (1, 1e5)]:
        A[:, 1] = A[:, 0]
        A[0, :2] = first, first + roundings * np.finfo(dtype).eps
        for steps in (3, 30, 10_000):  # b is a multiple of the difference, so the optimum is zero
            sol = pj.basis_pursuit(A, b, weights=w, max_steps=steps)
            assert sol.value <= sol.gap and sol.status != pj.Status.INFEASIBLE


def test_dependent_free_columns_do_no_harm(pursuit):
    A, b, w = pursuit.draw("free entries")
    A[:, :3], A[:, 3] = np.eye(3)[np.arange(12) % 3], 1  # an intercept beside all the dummies
    pursuit.verify(pj.basis_pursuit(A, b, weights=w), A, b, w)


@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_independent_rows_are_never_called_infeasible(pursuit, dtype):
    A, b, w = pursuit.draw()
    turn = np.linalg.qr(A[:, :12])[0]
    for digits in np.finfo(dtype).precision + np.arange(-2, 4):
        graded = turn @ (np.logspace(0, -digits, 12)[:, None] * A)
        sol = pj.basis_pursuit(graded.astype(dtype), b.astype(dtype), weights=w)
        assert sol.status in (pj.Status.CONVERGED, pj.Status.STALLED)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 7])
def test_a_leap_that_is_cut_short_does_not_diverge(pursuit, seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    A, b = turn @ (np.logspace(0, -3, 40)[:, None] * rng.normal(size=(40, 90))), rng.normal(size=40)
    pursuit.verify(pj.basis_pursuit(A, b), A, b, np.ones(90))
