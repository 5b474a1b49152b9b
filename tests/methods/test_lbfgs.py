"""The line search and L-BFGS, against closed forms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from prisma_jax.methods import lbfgs
from prisma_jax.methods.line_search import step_length


@jax.jit
def searched(root, wall):
    def slope(length):
        return jnp.where(length > wall, jnp.nan, length - root), length

    return step_length(slope, 0 * root, root, 0 * root)


@pytest.mark.parametrize(
    ("root", "wall", "expected"), [(0.3, 1, 0.3), (1e-9, 1, 1e-9), (5.0, 1, 1.0), (0.01, 0.2, 0.01)]
)
def test_the_line_search_finds_the_least_point_of_a_parabola(root, wall, expected):
    length, extra = searched(root, float(wall))
    assert length == extra == pytest.approx(expected, rel=0.01)


class Diagonal(NamedTuple):
    entries: np.ndarray

    def apply(self, gradient):
        return self.entries * gradient

    def square(self, gradient):
        return gradient @ self.apply(gradient)


def descend(f, x0, H, steps):
    def objective(x):
        return lbfgs.Evaluation(x, *jax.value_and_grad(f)(x), None)

    def step(state, _):
        state = lbfgs.step(objective, H, state)
        return state, state.here

    return jax.lax.scan(step, lbfgs.start(objective, jnp.asarray(x0)), length=steps)[1]


def test_lbfgs_descends_rosenbrocks_function_to_its_minimum():
    def f(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1

    path = descend(f, [-1.2, 1.0], Diagonal(np.ones(2)), 80)
    assert np.all(np.diff(path.value) <= lbfgs.ROUNDINGS * np.finfo(float).eps * path.value[:-1])
    # Values stop falling at an error of 1e-8, so only the slopes can lead further.
    assert_allclose(path.point[-1], 1, atol=1e-11)


def test_an_exact_preconditioner_gives_newtons_step():
    scales = np.logspace(-4, 4, 5)
    path = descend(lambda x: scales @ (x - 1) ** 2 / 2, np.zeros(5), Diagonal(1 / scales), 2)
    assert_allclose(path.point, [np.zeros(5), np.ones(5)], rtol=1e-14)  # the first only evaluates
