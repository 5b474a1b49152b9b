"""jit, vmap, derivatives, export and sharding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import prisma_jax as pj
from prisma_jax.applications.robust_pca import douglas_rachford

SHAPE = (24, 10)
RNG = np.random.default_rng(1)
M, DIRECTION, WEIGHTS = RNG.normal(size=(3, *SHAPE))
MASK = RNG.random(SHAPE) < 0.9
LOW_RANK = np.outer(1 + RNG.random(24), 1 + RNG.random(10))
SPARSE = 8.0 * (np.arange(240).reshape(SHAPE) % 47 == 0)


def figures(M, lam, mask=MASK):
    sol = pj.robust_pca(M, lam, mask, tol=1e-12)
    return jnp.stack([sol.value, jnp.vdot(WEIGHTS, sol.x), jnp.vdot(WEIGHTS, sol.sparse)])


def central(fun, h=1e-5):
    return (fun(h) - fun(-h)) / (2 * h)


@jax.jit
def slopes(M, lam, mask, dM, dlam):
    """The derivative along one direction, by forward mode and by reverse mode."""
    _, forward = jax.linearize(lambda M, lam: figures(M, lam, mask), M, lam)
    in_M, in_lam = jax.vmap(jax.linear_transpose(forward, M, lam))(jnp.eye(3))
    return forward(dM, dlam), jnp.tensordot(in_M, dM) + in_lam * dlam


@pytest.mark.parametrize("lam", [0.25, 0.02, 5.0])
def test_derivatives_match_finite_differences(lam):
    expected = central(lambda h: figures(M + h * DIRECTION, lam + 0.1 * h))
    for found in slopes(M, lam, MASK, DIRECTION, 0.1):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_derivatives_at_exact_recovery_where_the_dual_is_not_unique():
    turn, everything = DIRECTION @ LOW_RANK.T @ LOW_RANK / 100, np.ones(SHAPE, bool)
    grow = SPARSE * WEIGHTS
    U, _, Vt = np.linalg.svd(LOW_RANK)
    in_value = U[:, 0] @ turn @ Vt[0] + 0.3 * grow.sum() + 0.1 * SPARSE.sum()
    expected = [in_value, np.vdot(WEIGHTS, turn), np.vdot(WEIGHTS, grow)]
    for found in slopes(LOW_RANK + SPARSE, 0.3, everything, turn + grow, 0.1):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    # Dense noise changes the rank and the support at once: there is no derivative that way.
    assert np.isnan(slopes(LOW_RANK + SPARSE, 0.3, everything, DIRECTION, 0.0)[0][1])


@pytest.mark.slow
def test_the_hessian_of_the_value():
    def value(t):
        return pj.robust_pca(M + t[0] * DIRECTION, 0.25 + t[1], MASK, tol=1e-12).value

    def gradient(t):
        at = M + t[0] * DIRECTION, 0.25 + t[1], MASK
        return np.array([slopes(*at, d * DIRECTION, 1.0 - d)[1][0] for d in (1.0, 0.0)])

    expected = [central(lambda h, e=e: gradient(h * e)) for e in np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(np.zeros(2)), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_lane_that_outgrows_its_subspace_takes_the_others_with_it():
    low_rank = RNG.normal(size=(128, 2)) @ RNG.normal(size=(2, 140))
    Ms = np.stack([low_rank, low_rank + RNG.normal(size=low_rank.shape)])
    sweep = jax.vmap(pj.robust_pca)(Ms)
    for lane, solo in enumerate(map(pj.robust_pca, Ms)):
        assert sweep.converged[lane] and sweep.steps[lane] == solo.steps
        np.testing.assert_allclose(sweep.x[lane], solo.x, atol=1e-6)


def test_new_numbers_do_not_recompile(monkeypatch):
    pj.robust_pca(M)
    monkeypatch.setattr(douglas_rachford, "stage", lambda *_: pytest.fail("traced again"))
    pj.robust_pca(jnp.asarray(2 * M), 1, tol=1e-3, max_steps=500)
    pj.robust_pca(np.where(MASK, M, np.nan), np.float32(0.3), MASK)


def test_float32_gradient_without_x64_under_debug_nans():
    with jax.enable_x64(False), jax.debug_nans(True):
        slope = jax.jit(jax.grad(lambda lam: pj.robust_pca(M, lam, MASK).value))(0.25)
    assert slope.dtype == np.float32
    np.testing.assert_allclose(slope, abs(pj.robust_pca(M, 0.25, MASK).sparse).sum(), rtol=2e-2)


def test_solve_and_gradient_lower_for_accelerators_at_full_precision():
    loss = jax.jit(jax.value_and_grad(lambda M: jnp.sum(pj.robust_pca(M).x ** 2)))
    for platform in ("cuda", "tpu"):
        text = jax.export.export(loss, platforms=[platform])(M.astype(np.float32)).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_rows_stay_on_their_devices(axis_type):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))
    by_rows = NamedSharding(mesh, PartitionSpec("rows", None))
    sharded = jax.device_put(M, by_rows)
    if axis_type == AxisType.Auto:  # The program holds both forms of thresholding.
        solve = jax.jit(pj.robust_pca).lower(sharded).compile()
        text = solve.as_text()
        assert "all-reduce" in text and "all-gather" not in text and "all-to-all" not in text
    sol = pj.robust_pca(sharded)
    np.testing.assert_allclose(sol.x, pj.robust_pca(M).x, atol=1e-9)
    for array in sol.x, sol.sparse, sol.state.v:
        assert array.sharding.is_equivalent_to(by_rows, 2)
    with pytest.raises(ValueError, match="infinite"):
        pj.robust_pca(jax.device_put(M + np.inf, by_rows))
