import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.applications.covariance.problem import LARGE
from prisma_jax.linalg.definite import invert_by_blocks


def problem(n, samples, seed=0):
    """S, λ, a direction for each, and weights that turn a solution into a number."""
    rng = np.random.default_rng(seed)
    data = (rng.normal(size=(samples, n)) + rng.normal(size=(samples, 1))) * rng.uniform(1, 2, n)
    dS, dlam, probe = rng.normal(size=(3, n, n))
    return np.cov(data.T), rng.uniform(0.4, 0.9, (n, n)), dS + dS.T, dlam, probe


S, LAM, DS, DLAM, PROBE = problem(8, 6)


def solve(S, lam, tol=1e-13, **options):
    return pj.sparse_inverse_covariance(S, lam, False, tol=tol, **options)


def loss(S, lam, **options):
    sol = solve(S, lam, **options)
    return jnp.sum(PROBE.astype(S.dtype) * (sol.x + sol.covariance)) + sol.value


gradient = jax.jit(jax.grad(loss, argnums=(0, 1)))


def along(gradients, dS=DS, dlam=DLAM):
    return np.vdot(gradients[0], dS) + np.vdot(gradients[1], dlam)


def difference(fun, h=1e-4):
    ahead, behind = (np.asarray(fun(S + t * DS, LAM + t * DLAM)) for t in (h, -h))
    return (ahead - behind) / (2 * h)


def test_gradient_matches_differences_and_is_symmetric():
    with jax.debug_nans():
        gradients = gradient(S, LAM)
    assert along(gradients) == pytest.approx(difference(loss), rel=1e-3)
    for part in gradients:
        np.testing.assert_allclose(part, part.T, atol=1e-12)
    assert np.all(np.diag(gradients[1]) == 0)


def test_an_excluded_entry_has_no_slope():
    excluded = abs(np.arange(8)[:, None] - np.arange(8)) > 2
    infinite, heavy = (gradient(S, np.where(excluded, weight, LAM)) for weight in (np.inf, 1e3))
    np.testing.assert_allclose(infinite, heavy, atol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_forward_mode_and_the_envelope_rule():
    def both(S, lam):
        sol = solve(S, lam, method=pj.Recentred())
        return sol.x, sol.value

    (X, _), (dX, dvalue) = jax.jit(lambda: jax.jvp(both, (S, LAM), (DS, DLAM)))()
    np.testing.assert_allclose(dX, difference(lambda *args: solve(*args).x), atol=3e-3)
    np.testing.assert_array_equal(dX == 0, X == 0)
    assert dvalue == pytest.approx(along((X, abs(X) - np.diag(np.diag(X)))), rel=1e-10)


@pytest.mark.slow
def test_second_derivative_through_a_scan():
    def scanned(t):
        return jax.lax.map(lambda t: loss(S + t * DS, LAM + t * DLAM), t[None])[0]

    second = jax.jit(jax.hessian(scanned))(0.0)
    expected = difference(lambda *args: along(gradient(*args)), h=3e-4)
    assert second == pytest.approx(expected, rel=3e-3)


def test_closed_form_with_tied_eigenvalues():
    # With no penalty X = S⁻¹, and X + X⁻¹ is stationary at the identity.
    gradients = gradient(np.eye(8), 0 * LAM)
    np.testing.assert_allclose(gradients[0], np.eye(8), atol=1e-12)


def test_lanes_and_failures_in_float32():
    matrices = np.stack([S, 1e6 * S, -S, np.nan * S]).astype(np.float32)
    weights = np.stack([LAM, 1e6 * LAM, LAM, LAM]).astype(np.float32)

    def scale_free(S, lam):
        return (
            jnp.sum(np.float32(PROBE) * solve(S, lam, tol=1e-5).x)
            * jax.lax.stop_gradient(S[0, 0]) ** 2
        )

    found = jax.jit(jax.vmap(jax.grad(scale_free)))(matrices, weights)
    expected = S[0, 0] ** 2 * np.vdot(PROBE, difference(lambda S, _: solve(S, LAM).x))
    np.testing.assert_allclose([np.vdot(lane, DS) for lane in found[:2]], expected, rtol=2e-2)
    assert np.isnan(np.diagonal(found[2:], axis1=1, axis2=2)).all()


@pytest.mark.slow
def test_a_large_problem_starts_in_float32_and_ends_in_float64():
    n = LARGE + 5
    S, lam, dS, dlam, _ = problem(n, 60)

    @jax.jit
    def moving(tol):
        return jax.jvp(lambda S, lam: solve(S, lam, tol), (S, lam), (dS, dlam))

    off = 1 - np.eye(n)
    weights, dweights = off * (lam + lam.T) / 2, off * (dlam + dlam.T) / 2
    for tol, accuracy in ((1e-7, 3e-3), (2e-14, 1e-6)):
        sol, tangent = moving(tol)
        X, dX = np.asarray(sol.x), np.asarray(tangent.x)
        W, support = np.linalg.inv(X), X != 0
        assert sol.converged and 0.01 < support.mean() < 0.5 and np.array_equal(X, X.T)
        # The optimality conditions, and their derivative.
        assert abs(W - S - weights * np.sign(X))[support].max() < 10 * accuracy
        assert np.all((abs(W - S) < weights + 10 * accuracy)[~support])
        dslope = dS + dweights * np.sign(X)
        assert abs(W @ dX @ W + dslope)[support].max() < accuracy * abs(dslope).max()


def test_block_inverse():
    A = problem(401, 40)[0] + np.eye(401)
    invert = jax.jit(invert_by_blocks)
    inverse, log_det = invert(A)
    np.testing.assert_allclose(inverse, np.linalg.inv(A), atol=1e-9)
    assert log_det == pytest.approx(np.linalg.slogdet(A)[1])
    assert invert(A - 1.5 * np.eye(len(A)))[1] == -np.inf


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_solve_and_gradient_lower_for_accelerators(platform):
    spec = jax.ShapeDtypeStruct((8, 8), np.float32)
    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=[platform])
    text = exported(spec, spec).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "= " in line]
    products = [line for line in products if "stablehlo." in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_lanes_never_share_a_cholesky_call_on_a_cpu():
    # Two batched LAPACK calls at once can deadlock XLA's thread pool.
    text = jax.jit(jax.vmap(gradient)).lower(np.stack([S] * 3), np.stack([LAM] * 3)).as_text()
    calls = [line for line in text.splitlines() if "potrf" in line or "trsm" in line]
    assert calls and not any("3x8x8" in line for line in calls)
