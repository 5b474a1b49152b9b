"""Reading a band from products, and solving with it."""

import jax
import numpy as np
import pytest

from prisma_jax.linalg import banded


def definite(size, width, dtype=float):
    """Variables in mixed units, each tied to ``width`` neighbours on either side."""
    rng = np.random.default_rng(0)
    root = np.triu(np.tril(rng.normal(size=(size, size))), -width)
    units = 10 ** rng.uniform(-3, 3, size)
    return (units[:, None] * (root @ root.T + np.eye(size)) * units).astype(dtype), units


@jax.jit
def read_and_solve(matrix, shift, b):
    band, fits = banded.band_of(lambda x: matrix @ x, b)
    return banded.substitute(banded.factorise(band, shift), b), fits


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("width", [0, 2, banded.WIDTH])
def test_a_banded_system_is_solved(width, dtype):
    matrix, units = definite(60, width, dtype)
    shift, b = dtype(units**2), dtype(units * np.cos(np.arange(60)))
    x, fits = read_and_solve(matrix, shift, b)
    balanced = (np.float64(matrix) + np.diag(shift)) / np.outer(units, units)
    exact = np.linalg.solve(balanced, b / units)
    rounding = 32 * np.finfo(dtype).eps * np.linalg.cond(balanced) * abs(exact).max()
    assert fits
    np.testing.assert_allclose(np.asarray(x) * units, exact, atol=rounding, rtol=0)


@pytest.mark.parametrize("size", [5, *(pytest.param(n, marks=pytest.mark.slow) for n in (64, 77))])
def test_cyclic_reduction_gives_the_same(size):
    matrix, units = definite(size, banded.WIDTH)
    b = units * np.cos(np.arange(size))
    x = banded.cyclic_reduction(banded.band_of(lambda x: matrix @ x, b)[0], b)
    balanced = matrix / np.outer(units, units)
    exact = np.linalg.solve(balanced, b / units)
    rounding = 32 * np.finfo(float).eps * np.linalg.cond(balanced) * abs(exact).max()
    np.testing.assert_allclose(np.asarray(x) * units, exact, atol=rounding, rtol=0)


def test_one_entry_outside_the_band_is_noticed():
    matrix, units = definite(60, 2)
    for column in (5 + banded.WIDTH + 1, 5 + 2 * banded.WIDTH + 1, 59):
        linked = matrix.copy()
        linked[5, column] = linked[column, 5] = 0.1 * units[5] * units[column]
        assert not read_and_solve(linked, units**2, units)[1]
