"""A regression's gap and its progress, where rounding makes either hard."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

import prisma_jax as pj
from prisma_jax import terms as T

pytestmark = pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")


def close_columns(apart, dtype, n=2000):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, 4))
    y = z[:, 1] + z[:, 2] + 3 * rng.normal(size=n)
    return np.c_[z[:, 0], z[:, 0] + apart * z[:, 1], z[:, 2], z[:, 1]].astype(dtype), y.astype(
        dtype
    )


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("rival", [np.inf, 1e-3])
def test_the_gap_is_true_however_close_two_free_columns_are(dtype, rival):
    """Their difference explains y. A finite ``rival`` offers it at a price, as another column."""
    eps, l1 = np.finfo(dtype).eps, np.array([0, 0, 0, rival], dtype)
    for apart in [0, 1, *(eps * 10.0 ** np.arange(1.5, 6))]:
        A, y = close_columns(apart, dtype)
        f = T.Composed(T.SquaredL2(1 / len(y), y), T.WithIntercept(A))
        x0 = np.zeros(4, dtype), np.zeros((), dtype)
        sol = pj.solve(x0, f=f, g=T.PerLeaf((T.L1(l1), None)))
        A, w = A.astype(float), np.asarray(sol.x[0], float)
        basis = np.c_[A[:, 0], (A[:, 1] - A[:, 0]) / (apart or 1), A[:, 2], np.ones(len(y))]
        fitted = basis @ [w[0] + w[1], apart * w[1], w[2], float(sol.x[1])] + w[3] * A[:, 3]
        value = np.mean((fitted - y) ** 2) / 2 + (w[3] and rival * abs(w[3]))
        best = np.mean((basis @ np.linalg.lstsq(basis, y.astype(float))[0] - y) ** 2) / 2
        assert value - best <= float(sol.gap)
        assert sol.converged or 0 < apart < (eps**0.4 if rival == np.inf else 0.1)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 12))]
)
@pytest.mark.parametrize("apart", [1e-2, 1e-4, 1e-7])
def test_a_wide_lasso_with_near_duplicates_converges_at_a_tiny_weight(seed, apart):
    rng = np.random.default_rng(seed)
    A = np.tile(rng.normal(size=(60, 100)), 6) + apart * rng.normal(size=(60, 600))
    y = A[:, :8] @ rng.normal(size=8) + rng.normal(size=60)
    lam = 1e-4 * abs(y @ A).max()
    sol = pj.solve(np.zeros(600), f=T.Composed(T.SquaredL2(1.0, y), A), g=T.L1(lam))
    residual = y - A @ np.asarray(sol.x)
    dual = residual / max(abs(residual @ A).max() / lam, 1)
    assert sol.converged and sol.value - dual @ (y - dual / 2) <= 1e-4 * sol.value


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 300), (200, 30)])
def test_a_group_logistic_fit_converges_at_a_tiny_weight(shape):
    for seed in range(4):
        rng, labels = np.random.default_rng(seed), np.arange(shape[1]) // 5
        A = (rng.normal(size=shape) + rng.normal(size=(shape[0], 1))) * 10 ** rng.uniform(
            0, seed, shape[1]
        )
        y = np.sign(A[:, 0] / A[:, 0].std() + rng.logistic(size=len(A)) / 2)
        lam = 1e-7 * np.linalg.norm((y @ A).reshape(-1, 5), axis=1).max() / 2
        f = T.Composed(T.Logistic(labels=y), A)
        sol = pj.solve(np.zeros(shape[1]), f=f, g=T.GroupLasso(labels, lam))
        x = np.asarray(sol.x)
        force = ((y * expit(-y * (A @ x))) @ A).reshape(-1, 5)
        # A gradient with the Lipschitz constant L is within √(2·L·gap) of the optimum's.
        room = np.linalg.norm(A, 2) * np.sqrt(float(sol.gap) / 2)
        assert sol.converged and np.linalg.norm(force, axis=1).max() <= lam + room
        penalty = T.GroupLasso(labels, lam)(x)
        assert abs(force.ravel() @ x - penalty) <= np.linalg.norm(A @ x) * np.sqrt(sol.gap)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_a_full_set_of_dummies_beside_an_intercept_converges(dtype):
    rng = np.random.default_rng(0)
    level = rng.integers(4, size=2000)
    A, y = np.eye(4, dtype=dtype)[level], (level + rng.normal(size=2000)).astype(dtype)
    f = T.Composed(T.SquaredL2(1 / len(y), y), T.WithIntercept(A))
    x0, free = (np.zeros(4, dtype), np.zeros((), dtype)), T.L1(np.zeros(4, dtype))
    sol = pj.solve(x0, f=f, g=T.PerLeaf((free, None)))
    means = np.bincount(level, y) / np.bincount(level)
    fitted = np.asarray(sol.x[0], float) + float(sol.x[1])
    assert sol.converged and np.mean((fitted - means)[level] ** 2) / 2 <= float(sol.gap)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_too_many_free_columns_to_factorise_leave_a_true_gap_and_a_ridge_a_proof(dtype):
    """Each of 2,100 columns is a level of a factor, so the optimum has a formula."""
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(2100), 3)
    units = (10 ** rng.uniform(-2, 2, 2100)).astype(dtype)
    A = scipy.sparse.csr_array((units[levels], (np.arange(len(levels)), levels)))
    y = (50 + rng.normal(size=2100)[levels] + rng.normal(size=len(levels))).astype(dtype)
    f, y, units = T.Composed(T.SquaredL2(1.0, y), A), y.astype(float), units.astype(float)
    for ridge in np.zeros(2100, dtype), (units**2 / 1000).astype(dtype):
        exact = units * np.bincount(levels, y) / (3 * units**2 + ridge)
        sol = pj.solve(np.zeros(2100, dtype), f=f, g=T.SquaredL2(ridge))
        error = (3 * units**2 + ridge) @ (np.asarray(sol.x, float) - exact) ** 2 / 2
        promised = (1e-9 if dtype == "float64" else 1e-4) * float(sol.value)
        assert sol.route == "regression" and error <= min(float(sol.gap), promised)
        assert sol.gap <= promised if ridge.any() else sol.gap >= sol.value
        # Float32 cannot rule out a nearly dependent pair, and says so.
        assert sol.converged == (ridge.any() or dtype == "float64")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_close_pair_among_too_many_free_columns_is_fitted_or_not_called_converged(dtype):
    rest = scipy.sparse.eye_array(2100, dtype=dtype)
    for apart in (1e-2, 1e-4) if dtype == "float32" else (1e-4, 1e-9, 1e-12):
        B, y = close_columns(apart, dtype, n=300)
        A = scipy.sparse.block_diag([B[:, :2], rest], "csr", dtype)
        f = T.Composed(T.SquaredL2(1.0, np.r_[y, np.ones(2100, dtype)]), A)
        sol = pj.solve(np.zeros(2102, dtype), f=f, g=T.L1(0.0))
        B, x = B.astype(float), np.asarray(sol.x, float)
        basis = np.c_[B[:, 0], (B[:, 1] - B[:, 0]) / apart]
        miss = basis @ ([x[0] + x[1], apart * x[1]] - np.linalg.lstsq(basis, y.astype(float))[0])
        error = (miss @ miss + np.sum((x[2:] - 1) ** 2)) / 2
        promised = (1e-5 if dtype == "float64" else 1e-3) * float(sol.value)
        assert error <= float(sol.gap) and (error <= promised or not sol.converged), apart


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("in_y", "in_features"), [(3e3, 0), (0, 300), (1e3, 100)])
def test_offsets_beside_a_column_of_ones_are_certified_in_float32(seed, in_y, in_features):
    """Nothing centres these columns, so the model's dual point misses by many roundings."""
    rng = np.random.default_rng(seed)
    A = np.c_[rng.normal(size=(40, 3)) + in_features, np.ones(40)].astype("f")
    y = (A[:, :3] @ [1, -2, 1] + in_y + rng.normal(size=40)).astype("f")
    l1 = np.float32([1, 1, 1, 0])
    sol = pj.solve(np.zeros(4, "f"), f=T.Composed(T.SquaredL2(1.0, y), A), g=T.L1(l1))
    A, y = A.astype(float), y.astype(float)
    inverse = np.linalg.pinv(A)  # the weights are too light to change a sign
    best = inverse @ (y - inverse.T @ [1, -1, 1, 0])
    found, least = (np.sum((A @ x - y) ** 2) / 2 + l1 @ abs(x) for x in (np.asarray(sol.x), best))
    assert sol.converged and found - least <= float(sol.gap) <= 1e-2 * least


@pytest.mark.parametrize("seed", range(6))
def test_an_entry_that_rounding_lifts_off_its_bound_does_not_end_the_descent(seed):
    """A proximal step with a large σ magnifies rounding, which once made the Newton step uphill."""
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(40, 7)) + [300, 100, 0, 0, 0, 200, 500]).astype("f")
    y = (A @ [0.6, 0, 0, 0, 0, 0, 0.9]).astype("f")
    sol = pj.solve(np.zeros(7, "f"), f=T.Composed(T.SquaredL2(1.0, y), A), h=T.NonNegative())
    residual = A.astype(float) @ np.asarray(sol.x) - y
    assert np.linalg.norm(residual) <= 8 * np.finfo("f").eps * np.linalg.norm(y)
