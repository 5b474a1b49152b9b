"""What the suite of terms does not reach: large inputs, extreme units, and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

from prisma_jax import prox
from prisma_jax.prox import ordered
from prisma_jax.prox.jumps import jump_signs


def soft_svd(x, step):
    left, values, right = np.linalg.svd(x.astype(float), full_matrices=False)
    return left * np.maximum(values - step, 0) @ right


def assert_solves_total_variation(x, p, step):
    dual, jumps = np.cumsum(p - x), np.sign(np.diff(p).round(11))
    assert np.abs(dual).max() <= step + 1e-10 and abs(dual[-1]) < 1e-10
    np.testing.assert_allclose(dual[:-1][jumps != 0], step * jumps[jumps != 0], atol=1e-10)


mend, by_one_pass = jax.jit(ordered._mend_jumps), jax.jit(jump_signs)


def signals():
    rng = np.random.default_rng(0)
    noise, ramp = rng.normal(size=300), np.linspace(-2, 2, 300)
    return noise, noise.cumsum(), noise.round(), ramp, ramp**3, -np.exp(ramp), np.ones(300)


@pytest.mark.parametrize("step", [0.0, 0.01, 1.0, 30.0, 1e4])
def test_total_variation_is_exact_from_any_guess(step):
    rng = np.random.default_rng(1)
    for x in signals():
        assert_solves_total_variation(x, np.asarray(prox.total_variation(x, step)), step)
        guess = np.append(rng.integers(-1, 2, len(x) - 1), 0).astype(np.int8)
        for jumps in (mend(x, step, guess), by_one_pass((x, step))):
            p = ordered._level_runs(x, jumps, step) if step else x
            assert_solves_total_variation(x, np.asarray(p), step)


def test_monotone_matches_scikit_learn():
    for x in signals():
        p = np.asarray(prox.monotone(x))
        np.testing.assert_allclose(p, isotonic_regression(x), atol=1e-12)
        assert np.all(np.diff(p) >= 0)


def test_total_variation_averages_over_a_plateau():
    jacobian = jax.jacfwd(prox.total_variation)(jnp.array([0.0, 5, 5, 0]), 0.5)
    np.testing.assert_allclose(jacobian[1:3, 1:3], 0.5)


def test_a_zero_step_has_the_derivative_of_the_identity():
    x = jnp.array([0.0, 0, 2, 2])
    for operator in (
        prox.l1,
        prox.l2,
        prox.linf,
        prox.max_entry,
        prox.total_variation,
        prox.sorted_l1,
    ):
        np.testing.assert_array_equal(jax.jit(jax.jacfwd(operator))(x, 0.0), np.eye(4))


def test_a_long_simplex_sums_to_one_in_single_precision():
    x = np.append(0.999, np.zeros(20000)).astype(np.float32)
    assert np.asarray(prox.simplex(x, 1.0), float).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-11)])
def test_nuclear_is_accurate_where_the_gram_matrix_is_not(dtype, tolerance):
    rng = np.random.default_rng(2)
    left, _, right = np.linalg.svd(rng.normal(size=(30, 12)), full_matrices=False)
    steps = np.logspace(-10, 0, 11)
    batched = jax.jit(jax.vmap(prox.nuclear, (None, 0)))
    for unit in (1e-8, 1.0, 1e8):
        x = (unit * left * np.logspace(0, -11, 12) @ right).astype(dtype)
        expected = [soft_svd(x, unit * step) for step in steps]
        np.testing.assert_allclose(batched(x, unit * steps), expected, atol=unit * tolerance)


def test_neg_log_det_keeps_a_tiny_eigenvalue():
    p = prox.neg_log_det(np.diag([-1e9, 1.0]), 2.0)
    np.testing.assert_allclose(np.diag(p), [2e-9, 2], rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_spectral_derivatives_at_exact_ties_in_any_unit(unit):
    x, move = unit * np.eye(3, dtype=np.float32), np.arange(9, dtype=np.float32).reshape(3, 3)
    even, odd = (move + move.T) / 2, (move - move.T) / 2
    for fun, expected in [
        (prox.psd, even),
        (lambda x: prox.neg_log_det(x, 2 * unit**2), even * 2 / 3),
        (lambda x: prox.nuclear(x, unit / 4), even + odd * 3 / 4),
    ]:
        np.testing.assert_allclose(jax.jvp(fun, (x,), (move,))[1], expected, atol=1e-5)


@pytest.mark.parametrize("fun", [prox.psd, lambda x: prox.nuclear(x, 0.5)])
def test_the_linearised_operator_decomposes_nothing(fun):
    x = np.random.default_rng(3).normal(size=(4, 4))
    text = jax.jit(jax.linearize(fun, x)[1]).lower(x).as_text()
    assert "dot_general" in text and "lapack" not in text


def test_a_third_derivative_inside_a_scan():
    def trace(t):  # of the prox at a tied point, which is 3·p(t) for the scalar root p
        step = lambda x, _: (prox.neg_log_det(x, 2.0), None)  # noqa: E731
        return jnp.trace(jax.lax.scan(step, t * jnp.eye(3), length=1)[0])

    third = jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(trace))))(1.0)
    assert third == pytest.approx(3 * -12 / 9**2.5)


def test_affine_ignores_the_units_of_each_row():
    rng = np.random.default_rng(4)
    A, b, x = rng.normal(size=(3, 7)), rng.normal(size=(3, 2)), rng.normal(size=(7, 2))
    units = np.array([[1e-20], [1.0], [1e20]])
    expected = x - np.linalg.pinv(A) @ (A @ x - b)
    np.testing.assert_allclose(prox.affine(x, units * A, units * b), expected, atol=1e-12)


def test_nan_is_not_swallowed():
    x = np.array([np.nan, 1.0, -2.0, 0.0])
    names = (
        "l1 l2 l2_ball l1_ball linf simplex max_entry entropy log_barrier total_variation sorted_l1"
    )
    for name in names.split():
        assert np.isnan(getattr(prox, name)(x, 0.5)).any(), name


def test_bad_arguments_are_named():
    np.testing.assert_array_equal(prox.l1([3, -1], 2), [1, 0])
    for call, message in [
        (lambda: prox.l1([1.0], -1), "step must be non-negative"),
        (lambda: prox.l1([1.0, 2], np.ones((2, 2))), "step has shape"),
        (lambda: prox.psd(np.ones((2, 3))), "square matrix"),
        (lambda: prox.nuclear(np.ones(3), 1), "matrix"),
        (lambda: prox.box([1j], 0, 1), "x must be real"),
        (lambda: prox.sorted_l1([1.0, 2], [1, 2]), "step must not increase"),
        (lambda: prox.affine([1.0, 2], [[1, 1], [1, 1]], [0, 1]), "no solution"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_many_lanes_of_independent_decompositions_finish():
    x = np.random.default_rng(5).normal(size=(32, 40, 40))
    both = jax.jit(jax.vmap(lambda x: (prox.psd(x), prox.psd(-x), prox.nuclear(x, 1.0))))
    for _ in range(5):
        up, down, _ = both(x)
        np.testing.assert_allclose(up - down, (x + x.swapaxes(1, 2)) / 2, atol=1e-12)
