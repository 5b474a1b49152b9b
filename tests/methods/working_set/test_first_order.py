"""The first-order solvers of a regression's model."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import prisma_jax as pj
from prisma_jax.core.jax_internals import hints
from prisma_jax.linalg.design import survey, times_sparse
from prisma_jax.methods.working_set import coordinates, descent
from prisma_jax.methods.working_set.penalty import Groups, Penalty
from prisma_jax.methods.working_set.problem import Regression
from prisma_jax.terms.glm import SquaredLoss


def minimised(design, weights, y, penalty, minimise):
    """The answer for the model of a squared loss at the origin, which is the whole problem."""
    problem = Regression(design, SquaredLoss(weights[:, None], y[:, None]), penalty)
    model = problem.model(0 * penalty.l1, jnp.zeros((len(y), 1)), 1.0)
    answer = jax.jit(minimise)(model)
    assert answer.done
    np.testing.assert_allclose(answer.z, design.times(answer.x), atol=1e-12)
    np.testing.assert_allclose(answer.theta, problem.loss.gradient(answer.z), atol=1e-8)
    return np.asarray(answer.x[:, 0])


def by_coordinates(model):
    return coordinates.minimise(model, jnp.ones(len(model.x), bool), 1e-10, 1e6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("intercept", "minimise"),
    [(False, by_coordinates), (True, by_coordinates), (True, lambda m: descent.minimise(m, 1e-10))],
)
def test_repeated_entries_padding_weights_and_bounds(intercept, minimise):
    rng, (n, p) = np.random.default_rng(0), (40, 12)
    places = np.c_[rng.integers(n, size=150), rng.integers(p - 1, size=150)]  # one column is empty
    places = np.r_[np.tile(places, (4, 1)), [[n, p]] * 3].astype(np.int32)
    data = np.r_[np.tile(rng.uniform(0.5, 2, 150), 4), 7, 7, 7] * 10.0 ** (places[:, 1] % 4)
    matrix = BCOO((jnp.asarray(data), jnp.asarray(places)), shape=(n, p))
    A, weights, y = np.asarray(matrix.todense()), rng.uniform(0, 2, n), 3 + rng.normal(size=n)
    A = np.c_[A - A.mean(0), np.ones(n)] if intercept else A
    l1 = np.r_[2 * 10.0 ** (np.arange(p) % 4), 0][: A.shape[1]]
    lower, upper = np.where(l1 > 0, -0.01, -np.inf), np.where(l1 > 0, 0.05, np.inf)
    penalty = jax.tree.map(lambda a: a[:, None], Penalty(l1, 0.1 * l1, (lower, upper)))

    x = cp.Variable(len(l1))
    total = weights @ (A @ x - y) ** 2 / 2 + l1 @ (cp.abs(x) + 0.05 * x**2)
    best = cp.Problem(cp.Minimize(total), [x[:p] >= -0.01, x[:p] <= 0.05]).solve("CLARABEL")
    x.value = minimised(survey(matrix, intercept), weights, y, penalty, minimise)
    assert np.all((lower <= x.value) & (x.value <= upper))
    assert total.value == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("hints_allowed", [True, False])
def test_a_sparse_matrix_is_laid_out_alike_with_and_without_native_loops(
    hints_allowed, monkeypatch
):
    monkeypatch.setattr(hints, "ALLOWED", hints_allowed)
    rng = np.random.default_rng(0)
    A = rng.integers(-3, 4, (30, 7)) * (rng.random((30, 7)) < np.linspace(0, 1, 7)) * 1.0
    x, theta = rng.normal(size=(8, 1)), rng.normal(size=(30, 2))

    def products(matrix):
        design = survey(matrix, True)
        return (
            design.times(jnp.asarray(x)),
            times_sparse(design, jnp.asarray(x)),
            design.adjoint(jnp.asarray(theta)),
        )

    found, A = jax.jit(products)(BCOO.fromdense(A)), np.c_[A - A.mean(0), np.ones(30)]
    for ours, exact in zip(found, (A @ x, A @ x, A.T @ theta), strict=True):
        np.testing.assert_allclose(ours, exact, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 20), (21, 2), (21, 9)])
@pytest.mark.parametrize("copy", [True, False])
def test_a_dense_matrix_is_laid_out_and_measured_whatever_its_shape(shape, copy):
    A = np.random.default_rng(0).integers(-9, 10, shape) * 1.0
    design, exact = survey(A, True, copy), np.c_[A - A.mean(0), np.ones(len(A))]
    np.testing.assert_allclose(design.transposed.T, exact, atol=4 * np.spacing(abs(A).max()))
    np.testing.assert_allclose(design.size, np.linalg.norm(exact, axis=0), len(A) * np.spacing(1))


@pytest.mark.slow
def test_scattered_groups_of_long_dense_columns():
    """The columns are so long that XLA would leave an ordinary sum of one to a library."""
    rng, labels = np.random.default_rng(0), np.array([0, 1, -1, 0, 2, 1, 1, 2, -1])
    A = rng.normal(size=(5000, 8)) + rng.normal(size=(5000, 1)) * [1, -1, 1, -1, 0, 1, 2, 0]
    y, weight = A[:, :4].sum(1) + 5, np.where(labels < 0, 0, 900.0)[:, None]
    l1 = np.r_[np.full(8, 100.0), 0][:, None]
    penalty = Penalty(l1, groups=Groups.of(labels, jnp.asarray(weight)))
    x = minimised(survey(A, True), np.ones(5000), y, penalty, by_coordinates)
    force = np.append((y - (A - A.mean(0)) @ x[:-1] - x[-1]) @ A, 0)
    term = pj.terms.GroupLasso(labels, 900.0, l1=l1[:, 0])
    np.testing.assert_allclose(term.prox(x + force / 5000, 1 / 5000), x, atol=1e-8)
    assert x[-1] == pytest.approx(y.mean()) and not x[labels == 2].any()


def test_even_the_loosest_target_lowers_the_model():
    """The first gradient step is too long here, and one that is refused must not end the search."""
    A = np.linalg.cholesky(0.9 + 0.1 * np.eye(8)).T
    y, ones = np.linalg.solve(A.T, np.full(8, 2.0)), np.ones(8)
    loose, tight = (
        minimised(
            survey(A, False), ones, y, Penalty(ones[:, None]), lambda m, s=s: descent.minimise(m, s)
        )
        for s in (100.0, 1e-10)
    )
    assert np.sum((A @ loose) ** 2) / 2 - loose.sum() < -0.4
    np.testing.assert_allclose(tight, 1 / 7.3, rtol=1e-7)
