"""Dense semidefinite systems: an operator's matrix, and the factorisations that solve with it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from prisma_jax.core import rounding, tree
from prisma_jax.core.lanes import in_turn

# A block-diagonal matrix. A vector among its blocks stands for a diagonal one, and a block
# that is never formed is a ``Product``.
Blocks = tuple[Any, ...]

# Columns are formed together while the widest array that this takes stays within 160 MB.
_MOST_ENTRIES = 2 * 10**7

# The diagonal is raised by this many times √n roundings, so that the factor exists; and by the
# second factor more, each time that it does not.
_RAISE, _RAISE_AGAIN = 4.0, 100.0


class Product(NamedTuple):
    """A matrix that is known by its products."""

    apply: Callable[[Array], Array]
    shape: tuple[int, ...]

    def __matmul__(self, vector: Array) -> Array:
        return self.apply(vector)


def matrix_of(matvec: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a symmetric operator on vectors like this one."""
    size, equations = like.size, jax.make_jaxpr(matvec)(like).eqns
    widest = max((var.aval.size for eqn in equations for var in eqn.outvars), default=1)  # type: ignore[attr-defined]
    batches = min(size, math.ceil(size * widest / _MOST_ENTRIES))
    units = jnp.eye(batches * math.ceil(size / batches), size, dtype=like.dtype)
    if batches == 1:
        return jax.vmap(matvec)(units)
    return lax.map(jax.vmap(matvec), units.reshape(batches, -1, size)).reshape(-1, size)[:size]


def factorise(matrix: Array, shift: Array) -> tuple[Array, Array]:
    """Units, and in them the factor of a matrix within rounding of this + diag(shift)."""
    size = len(matrix)
    units = lax.rsqrt(tree.positive_or(abs(jnp.diagonal(matrix)) + shift, 1))
    balanced = units[:, None] * matrix * units[None, :]

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = balanced + jnp.diag(shift * units**2 + carry[1])
        return cholesky(raised), _RAISE_AGAIN * carry[1]

    def failed(carry: tuple[Array, Array]) -> Array:
        return ~(carry[0][-1, -1] > 0) & (carry[1] < _RAISE_AGAIN * size)

    first = tree.cast(least_lift(matrix), matrix)
    factor, _ = lax.while_loop(failed, attempt, (jnp.zeros_like(matrix), first))
    return units, factor


def substitute(factors: tuple[Array, Array], b: Array) -> Array:
    """Solve with the result of ``factorise``."""
    units, factor = factors
    return units * solve(factor, units * b)


def least_lift(like: Array) -> float:
    """The share of its diagonal that a semidefinite matrix needs, for its factor to exist."""
    return _RAISE * len(like) ** 0.5 * rounding.eps(like)


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle; NaN if the matrix is not definite."""
    return in_turn(lambda A: lax.linalg.cholesky(A, symmetrize_input=False), matrix)


def solve(factor: Array, b: Array) -> Array:
    """Solve with the matrix that has this Cholesky factor."""
    return cho_solve((factor, True), b, check_finite=False)


def eliminate(matrix: Array, b: Array, least: float = 0.0, unroll: bool = False) -> Array:
    """Solve a tiny semidefinite system. Unlike LAPACK, this vectorises and suits a native loop.

    It is Gauss-Jordan elimination. An unknown depends on those before it, and is left at zero, if
    its pivot is no more than the share ``least`` of its entry on the diagonal.
    """
    rows = jnp.arange(len(b))[:, None]

    def clear_column(k: Any, table: Array) -> Array:
        is_new = table[k, k] > least * matrix[k, k]
        pivot = jnp.where(is_new, table[k] / table[k, k], 0)[None, :]
        return jnp.where(rows == k, pivot, table - table[:, k, None] * pivot)

    table = jnp.column_stack([matrix, b])
    if not unroll:
        return lax.fori_loop(0, len(b), clear_column, table)[:, -1]
    for k in range(len(b)):
        table = clear_column(k, table)
    return table[:, -1]


def diagonal_matrix(entries: Array) -> Array:
    """``jnp.diag``, as a select that fuses into its neighbours."""
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries[None, :], 0)


def diagonal(matrix: Array) -> Array:
    """``jnp.diagonal``, as a slice that fuses into its neighbours."""
    return matrix.ravel()[:: len(matrix) + 1]


def block_product(blocks: Blocks, vector: Array) -> Array:
    """The product of a block-diagonal matrix and a vector."""
    products, rest = [vector[:0]], vector
    for B in blocks:
        part, rest = rest[: B.shape[0]], rest[B.shape[0] :]
        products.append(B * part if len(B.shape) == 1 else B @ part)
    return jnp.concatenate(products)
