import jax
import numpy as np
import pytest

from prisma_jax.linalg.krylov import Budget, least_squares

RNG = np.random.default_rng(0)
EPS = np.finfo(float).eps


@jax.jit
def fit(A, b, radius, steps):
    adjoint = A.conj().T
    return least_squares(lambda x: A @ x, lambda r: adjoint @ r, b, radius, Budget(steps, EPS))[:2]


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_the_fit_of_least_norm_loses_only_the_condition_number(shape):
    U, _, V = np.linalg.svd(RNG.normal(size=shape) + 1j * RNG.normal(size=shape), False)
    A = U * np.logspace(0, -6, 5) @ V
    exact = V.conj().T @ RNG.normal(size=5)
    x, residual = fit(A, A @ exact, 0.0, 200)
    np.testing.assert_allclose(x, exact, atol=100 * 1e6 * EPS)
    np.testing.assert_allclose(residual, 0, atol=100 * EPS)


def test_it_stops_at_the_radius_at_the_least_residual_or_at_its_budget():
    A, b = RNG.normal(size=(12, 5)), RNG.normal(size=12)
    least, size = np.linalg.lstsq(A, b)[1][0] ** 0.5, np.linalg.norm(b)
    middle = (least + size) / 2
    for radius, steps, left in [(middle, 99, middle), (0, 99, least), (9, 99, size), (0, 0, size)]:
        x, residual = fit(A, b, float(radius), steps)
        np.testing.assert_allclose(residual, b - A @ x, atol=100 * EPS)
        assert np.linalg.norm(residual) == pytest.approx(left, rel=100 * EPS)
