"""vmap, derivatives and export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj

TIGHT = 1e-11
WEIGHTS = np.random.default_rng(7).normal(size=(7, 9))


def outputs(M, lam, weights):
    sol = pj.max_norm_completion(M, lam, tol=TIGHT)
    return jnp.stack([sol.value, jnp.sum(weights * sol.x)])


jacobian = jax.jit(jax.jacrev(outputs, (0, 1)))


def slope(fun, step):
    return (fun(step) - fun(-step)) / (2 * step)


def test_the_value_has_the_gradient_of_soft_thresholding_in_each_lane():
    def value(entry, lam):  # λ·|w| + (w − entry)² is least at λ·|entry| − λ²/4
        M = jnp.full((7, 9), jnp.nan).at[2, 3].set(entry)
        return pj.max_norm_completion(M, lam, rank=2, tol=1e-10).value

    entries = np.array([-3.0, 2.0])
    slopes = jax.jit(jax.vmap(jax.grad(value, (0, 1)), (0, None)))(entries, 1.0)
    np.testing.assert_allclose(slopes, [np.sign(entries), abs(entries) - 0.5], rtol=1e-4)


@pytest.mark.slow
def test_lanes_equal_solo_runs(draw):
    Ms = np.stack([draw(0), draw(1), draw(2) * np.inf, draw(3), draw(4)])
    lams = np.array([8.0, 1e-4, 1.0, -1.0, 1e3])
    sweep = jax.vmap(pj.max_norm_completion)(Ms, lams)
    assert sweep.status.tolist() == [0, 0, pj.Status.INVALID_INPUT, pj.Status.INVALID_INPUT, 0]
    for lane in (0, 1, 4):
        solo = pj.max_norm_completion(Ms[lane], lams[lane])
        np.testing.assert_allclose(sweep.value[lane], solo.value, rtol=1e-6)
    solo = pj.max_norm_completion(Ms[0], lams[0])
    assert sweep.steps[0] == solo.steps < sweep.steps[1]
    np.testing.assert_allclose(sweep.x[0], solo.x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("seen", "lam"), [(0.8, 12.0), (1.0, 3.0), (0.7, 1e-3), (0.7, 100.0)])
def test_gradients_match_finite_differences(draw, seen, lam):
    M, move = draw(0, seen), np.nan_to_num(draw(9, 1.0))
    weights = WEIGHTS if lam > 1 else np.where(np.isnan(M), 0, WEIGHTS)
    with jax.debug_nans():
        in_M, in_lam = jacobian(M, lam, weights)
    assert not in_M[:, np.isnan(M)].any()
    along_M = slope(lambda h: outputs(M + h * move, lam, weights), 1e-4)
    along_lam = slope(lambda h: outputs(M, lam + h, weights), 1e-4)
    np.testing.assert_allclose(np.sum(in_M * move[None], axis=(1, 2)), along_M, rtol=1e-3)
    np.testing.assert_allclose(in_lam, along_lam, rtol=1e-3, atol=1e-9)


@pytest.mark.slow
def test_at_zero_lam_there_is_no_derivative(draw):
    assert np.isnan(jacobian(draw(), 0.0, WEIGHTS)[1]).all()


@pytest.mark.slow
def test_second_derivatives_of_triplets(draw):
    M = draw(0, 0.8)
    rows, cols = np.nonzero(~np.isnan(M))

    def of_lam(lam):
        sol = pj.max_norm_factorization(rows, cols, M[rows, cols], M.shape, lam, rank=8, tol=TIGHT)
        return jnp.stack([sol.value, jnp.sum(WEIGHTS * sol.predict(*np.indices(M.shape)))])

    first, second = jax.jit(lambda lam: jax.jvp(jax.jacrev(of_lam), (lam,), (1.0,)))(12.0)
    np.testing.assert_allclose(first, jacobian(M, 12.0, WEIGHTS)[1], rtol=1e-3)
    expected = slope(lambda h: jacobian(M, 12.0 + h, WEIGHTS)[1], 0.02)
    np.testing.assert_allclose(second, expected, rtol=1e-2)


@pytest.mark.slow
def test_solve_and_gradient_lower_for_accelerators():
    def both(M, rows, cols):
        dense = pj.max_norm_completion(M, 1.0)
        sparse = pj.max_norm_factorization(rows, cols, M[0], M.shape, 1.0, rank=2)
        return jnp.sum(dense.x) + jnp.sum(sparse.predict(rows, cols))

    index = np.zeros(9, np.int32)
    export = jax.export.export(jax.jit(jax.value_and_grad(both)), platforms=["cuda", "tpu"])
    text = export(WEIGHTS.astype(np.float32), index, index).mlir_module()
    assert "callback" not in text and "precision = [DEFAULT" not in text
