import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj


def difference(fun, point, h=1e-6):
    return np.stack([(fun(point + h * e) - fun(point - h * e)) / (2 * h) for e in np.eye(3)], -1)


def test_reverse_mode_at_a_vertex_and_at_an_exact_recovery(pursuit):
    A, b, w = pursuit.draw(density=1.0)
    c = np.cos(np.arange(30))

    @jax.jit
    def pulled_back(A, b, w, max_steps):
        def outputs(A, b, w):
            sol = pj.basis_pursuit(A, b, weights=w, max_steps=max_steps)
            return jnp.stack([c @ sol.x, sol.value]), sol.x

        return jax.jacrev(outputs, argnums=(0, 1, 2), has_aux=True)(A, b, w)

    # At a vertex, x = A_S⁻¹·b and y = A_S⁻ᵀ·(w ∘ sign x).
    (dA, db, dw), x = jax.tree.map(np.asarray, pulled_back(A, b, w, 1000))
    S = x != 0
    expected = np.linalg.solve(A[:, S].T, np.stack([c, w * np.sign(x)], 1)[S]).T
    np.testing.assert_allclose(db, expected, atol=1e-5)
    np.testing.assert_allclose(dA, -expected[:, :, None] * x, atol=1e-5)
    np.testing.assert_allclose(dw, [0 * x, abs(x)], atol=1e-5)

    # With fewer entries the system is singular, and b can move only within their columns' span.
    (_, db, _), x = pulled_back(A, A[:, 3] - A[:, 7], np.ones(30), 1000)
    assert np.flatnonzero(x).tolist() == [3, 7]
    np.testing.assert_allclose(db @ A[:, [3, 7]], [c[[3, 7]], [1, -1]], atol=1e-6)

    assert np.isnan(pulled_back(A, b, w, 3)[0][1]).all(), "an unfinished solve has no derivative"


@pytest.mark.slow
def test_two_derivatives_with_complex_data_and_a_noise_bound(pursuit):
    A, b, w = pursuit.draw(complex_=True)
    dA, db, dw = pursuit.draw(seed=1, complex_=True)

    def outputs(p):
        first, second = p[0].astype(complex), p[1].astype(complex)
        weights, sigma = w + p[2] * dw, 2 + p[2]
        sol = pj.basis_pursuit(
            A + first * dA, b + second * db, weights=weights, sigma=sigma, tol=1e-13
        )
        return jnp.stack([sol.value, jnp.sum(sol.x.real * w + sol.x.imag**2)])

    def slopes(p):
        return (jax.jacrev(outputs)(p),) * 2

    both, point = jax.jit(jax.jacfwd(slopes, has_aux=True)), np.zeros(3)
    hessian, jacobian = both(point)
    np.testing.assert_allclose(jacobian, difference(outputs, point, 1e-4), rtol=1e-3)
    np.testing.assert_allclose(hessian, difference(lambda p: both(p)[1], point, 1e-4), rtol=2e-3)


@pytest.mark.slow
def test_forward_mode_reaches_what_a_function_closes_over(pursuit):
    A, b, w = pursuit.draw(density=1.0)

    @jax.jit
    def moved(gain, b):
        def solve(gain, b):
            return pj.basis_pursuit(lambda x: gain * (A @ x), b, shape=30).x

        return jax.jvp(solve, (gain, b), (1.0, jnp.ones(12)))

    x, dx = map(np.asarray, moved(2.0, b))
    expected = -x / 2
    expected[x != 0] += np.linalg.solve(2 * A[:, x != 0], np.ones(12))
    np.testing.assert_allclose(dx, expected, atol=1e-5)
    assert np.isnan(moved(2.0, A[:, 3])[1][3]), "at a kink no linear rule fits a general move of b"


@pytest.mark.slow
def test_a_solve_and_its_gradient_export(pursuit):
    A, b, _ = (part.astype(np.float32) for part in pursuit.draw())
    loss = jax.value_and_grad(lambda A, b: jnp.sum(pj.basis_pursuit(A, b, sigma=0.1).x), (0, 1))
    module = jax.export.export(jax.jit(loss), platforms=["cuda", "tpu"])(A, b).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in module
