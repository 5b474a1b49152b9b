"""Other ways to solve max-norm completion, and the objective that judges every answer."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks import datasets
from prisma_jax.applications.completion import triplets

# Armijo's rule: the share of the promised decrease to insist on, and the most halvings.
ARMIJO, HALVINGS = 1e-4, 30
# The length of NCPP's history, which is fixed so that any number of steps shares a compilation.
MOST_STEPS = 10_000


class Ratings(NamedTuple):
    """The arguments of ``pj.max_norm_factorization``."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]
    lam: float

    @classmethod
    def centred(cls, rows: Any, cols: Any, values: Any, shape: Any) -> "Ratings":
        """Ratings less their mean, at λ = 0.4·|Ω|."""
        return cls(rows, cols, values - values.mean(), shape, 0.4 * len(values))

    @classmethod
    def movielens(cls, size: int | None = None) -> "Ratings":
        """The block of that size, or all 100,000 ratings."""
        if size is None:
            return cls.centred(*datasets.movielens(), datasets.MOVIELENS_SHAPE)
        M = datasets.movielens_block(size)
        rows, cols = np.nonzero(~np.isnan(M))
        return cls.centred(rows, cols, M[rows, cols], M.shape)

    @classmethod
    def filmtrust(cls, share: float) -> "Ratings":
        """FilmTrust at λ = share·|Ω|. Most of its films have only a few ratings."""
        data = datasets.arrays("filmtrust")
        rows, cols, values = data["rows"].astype(int), data["cols"].astype(int), data["values"]
        ratings = cls.centred(rows, cols, values, (int(rows.max()) + 1, int(cols.max()) + 1))
        return ratings._replace(lam=share * len(values))

    def matrix(self) -> np.ndarray:
        """The matrix with NaN in its holes."""
        M = np.full(self.shape, np.nan)
        M[self.rows, self.cols] = self.values
        return M


def objective(ratings: Ratings, factors: Any) -> float:
    """The objective at a pair of factors, whose longest rows bound the max norm."""
    left, right = (np.asarray(factor, float) for factor in factors)
    residual = (left @ right.T)[ratings.rows, ratings.cols] - ratings.values
    norm = np.linalg.norm(left, axis=1).max() * np.linalg.norm(right, axis=1).max()
    return float(ratings.lam * norm + residual @ residual)


def conic(ratings: Ratings, solver: str, **settings: Any) -> tuple[Any, Any]:
    """The semidefinite programme through CVXPY: feasible factors, and the solved problem."""
    import cvxpy as cp

    m, n = ratings.shape
    X, size = cp.Variable((m + n, m + n), PSD=True), cp.Variable()
    loss = cp.sum_squares(X[ratings.rows, m + ratings.cols] - ratings.values)
    problem = cp.Problem(cp.Minimize(ratings.lam * size + loss), [cp.diag(X) <= size])
    problem.solve(solver=solver, **settings)
    eigenvalues, vectors = np.linalg.eigh(np.asarray(X.value))
    F = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    # A row that oversteps the bound would be charged at the full λ, so it is pulled back.
    lengths = np.maximum(np.linalg.norm(F, axis=1, keepdims=True), np.finfo(float).tiny)
    F *= np.minimum(np.sqrt(np.maximum(np.asarray(size.value), 0)) / lengths, 1)
    return (F[:m], F[m:]), problem


def squash(A: Array, weight: Array) -> Array:
    """The minimiser of ‖B − A‖² + weight·(the longest row of B)²: the long rows, cut to a level."""
    lengths = jnp.linalg.norm(A, axis=1)
    count = jnp.arange(1, len(A) + 1, dtype=A.dtype)
    level = jnp.max(jnp.cumsum(jnp.sort(lengths, descending=True)) / (count + weight))
    return A * jnp.minimum(level / lengths, 1)[:, None]


def ncpp(ratings: Ratings, rank: int, step: float, steps: int) -> tuple[Any, np.ndarray]:
    """The non-convex proximal-point method: its factors, and its objective after each step.

    Lee, Recht, Salakhutdinov, Srebro and Tropp, "Practical large-scale optimization for max-norm
    regularization" (2010): a gradient step on the stacked factors, ``squash``, and Armijo's rule
    along the way there. It uses the library's sparse products, so its steps cost what ours do.
    """
    rows, cols, values, shape, lam = ratings
    A = np.random.default_rng(0).normal(size=(sum(shape), rank)) * 0.3 / rank**0.5
    data = rows.astype("i4"), cols.astype("i4"), values
    A, history = _ncpp(A, *data, lam, step, shape, steps, np.zeros(MOST_STEPS))
    return (A[: shape[0]], A[shape[0] :]), np.asarray(history)[:steps]


@functools.partial(jax.jit, static_argnames="shape")
def _ncpp(
    A: Array,
    rows: Array,
    cols: Array,
    values: Array,
    lam: Array,
    step: Array,
    shape: tuple[int, int],
    steps: int,
    history: Array,
) -> tuple[Array, Array]:
    observations, constant = triplets.pack(rows, cols, values, shape)

    def sample(A: Array) -> tuple[Array, Array, Array]:
        R = observations.entries(A) - observations.values
        return A, R, lam * jnp.max(jnp.sum(A * A, axis=1)) + jnp.sum(R * R) + constant

    def advance(index: Array, carry: Any) -> tuple[Any, Array]:
        (A, R, value), history = carry
        move = squash(A - 2 * step * observations.times(R, A), 2 * step * lam) - A
        promised = ARMIJO * jnp.sum(move * move) / step

        def too_long(trial: Any) -> Array:
            length, there = trial
            return (there[2] > value - length * promised) & (length > 0.5**HALVINGS)

        def halve(trial: Any) -> Any:
            return trial[0] / 2, sample(A + trial[0] / 2 * move)

        _, there = lax.while_loop(too_long, halve, (jnp.ones_like(value), sample(A + move)))
        return there, history.at[index].set(there[2])

    (A, _, _), history = lax.fori_loop(0, steps, advance, (sample(A), history))
    return A, history
