"""``solve`` and every application, in one form, each with a judge that uses no JAX.

The shapes are those of the applications' own tests, so that compilations are shared.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from prisma_jax.terms import L1, Box, Composed, SquaredL2


class Subject(NamedTuple):
    solve: Callable  # of the data, the unit that it is in, and the keywords of every solve
    draw: Callable  # data, from a generator
    objective: Callable  # of the data and a result
    programme: Callable  # the problem for CVXPY, from the data
    power: int | None = 1  # of the unit, in x; None if the data has no units
    has_gap: bool = True
    has_holes: bool = False
    floor: Callable = lambda data: 0  # the least size that ``tol`` may be relative to
    awkward: Callable | None = None  # solvable data on which precision runs out, from a size

    def data(self, seed=0):
        return self.draw(np.random.default_rng(seed))


def normal(*shape):
    return lambda rng: rng.normal(size=shape)


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def plain(array):
    return np.asarray(array, float)


def like(data, value):
    return np.asarray(value, data.dtype)


TALL = np.random.default_rng(1).normal(size=(12, 6))
WIDE = np.random.default_rng(2).normal(size=(12, 30))
WEIGHTS = np.linspace(0.5, 2, 30)


def boxed_lasso(b, unit, **keywords):
    def f(x):
        return jnp.sum((like(b, TALL) @ x - b) ** 2) / 2

    g, h = L1(like(b, unit)), Box(like(b, -0.3 * unit), like(b, unit))
    return pj.solve(np.zeros(6, b.dtype), f=f, g=g, h=h, **keywords)


def lasso(b, unit, **keywords):
    f = Composed(SquaredL2(like(b, 1.0), b), like(b, TALL))
    return pj.solve(np.zeros(6, b.dtype), f=f, g=L1(like(b, unit)), **keywords)


def lasso_objective(b, sol):
    return np.sum((TALL @ plain(sol.x) - b) ** 2) / 2 + abs(plain(sol.x)).sum()


def lasso_programme(b, boxed):
    x = cp.Variable(6)
    bounds = [x >= -0.3, x <= 1] if boxed else []
    return least(cp.sum_squares(TALL @ x - b) / 2 + cp.norm1(x), *bounds)


def covariance(S, unit, **keywords):
    return pj.sparse_inverse_covariance(S, np.full((8, 8), 0.2 * unit), **keywords)


def covariance_objective(S, sol):
    X = plain(sol.x)
    return np.sum(S * X + 0.2 * abs(X)) - 2 * np.log(np.diag(np.linalg.cholesky(X))).sum()


def covariance_programme(S):
    X = cp.Variable(S.shape, symmetric=True)
    return least(cp.trace(S @ X) - cp.log_det(X) + 0.2 * cp.sum(cp.abs(X)))


def samples(rng, common=1.0):
    return np.cov((rng.normal(size=(6, 8)) + common * rng.normal(size=(6, 1))).T)


def robust_objective(M, sol):
    return np.linalg.norm(plain(sol.x), "nuc") + 0.25 * abs(M - plain(sol.x)).sum()


def robust_programme(M):
    W = cp.Variable(M.shape)
    return least(cp.normNuc(W) + 0.25 * cp.sum(cp.abs(M - W)))


def pursuit(b, unit, **keywords):
    return pj.basis_pursuit(like(b, WIDE), b, weights=WEIGHTS, **keywords)


def pursuit_programme(b):
    x = cp.Variable(30)
    return least(WEIGHTS @ cp.abs(x), WIDE @ x == b)


def completion_objective(M, sol):
    left, right = plain(sol.left), plain(sol.right)
    norm = np.linalg.norm(left, axis=1).max() * np.linalg.norm(right, axis=1).max()
    return 12 * norm + np.sum((left @ right.T - M) ** 2)


def lifted(M):
    """A semidefinite matrix, and its corner that has the shape of M."""
    X = cp.Variable((sum(M.shape),) * 2, PSD=True)
    return X, X[: len(M), len(M) :]


def completion_programme(M):
    X, W = lifted(M)
    return least(12 * cp.max(cp.diag(X)) + cp.sum_squares(W - M))


def norm_programme(M):
    X, W = lifted(M)
    return least(cp.max(cp.diag(X)), W == M)


def clustering_programme(A):
    X, K = lifted(A)
    return least(cp.sum(cp.abs(A - K)), cp.diag(X) <= 1)


def affinities(rng):
    A = rng.random((12, 12))
    return (A + A.T) / 2


SUBJECTS = {
    "solve": Subject(
        boxed_lasso,
        normal(12),
        lasso_objective,
        functools.partial(lasso_programme, boxed=True),
        has_gap=False,
    ),
    "regression": Subject(
        lasso, normal(12), lasso_objective, functools.partial(lasso_programme, boxed=False)
    ),
    "covariance": Subject(
        covariance,
        samples,
        covariance_objective,
        covariance_programme,
        power=-1,
        awkward=lambda size: samples(np.random.default_rng(0), size),
    ),
    "robust_pca": Subject(
        lambda M, unit, **keywords: pj.robust_pca(M, 0.25, **keywords),
        normal(24, 10),
        robust_objective,
        robust_programme,
        has_holes=True,
    ),
    "basis_pursuit": Subject(
        pursuit, normal(12), lambda b, sol: WEIGHTS @ abs(plain(sol.x)), pursuit_programme
    ),
    "completion": Subject(
        lambda M, unit, **keywords: pj.max_norm_completion(M, 12 * unit, **keywords),
        normal(7, 9),
        completion_objective,
        completion_programme,
        has_holes=True,
    ),
    "max_norm": Subject(
        lambda W, unit, **keywords: pj.max_norm(W, full_output=True, **keywords),
        lambda rng: np.sign(W := rng.normal(size=(6, 4))) + 0.1 * W,
        lambda W, sol: float(sol.value),  # only a semidefinite programme could check it
        norm_programme,
    ),
    "clustering": Subject(
        lambda A, unit, **keywords: pj.max_norm_clustering(A, **keywords),
        affinities,
        lambda A, sol: abs(A - plain(sol.x)).sum(),
        clustering_programme,
        power=None,
        floor=lambda A: 0.1 * abs(A).sum(),
    ),
}

# CVXPY's optimum is trusted to this relative error.
REFERENCE_ERROR = 2e-7


@functools.cache
def optimum(name):
    return SUBJECTS[name].programme(SUBJECTS[name].data()).solve(cp.CLARABEL)
