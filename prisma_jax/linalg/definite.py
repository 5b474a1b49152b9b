"""Inverses and log-determinants of matrices that ought to be positive definite."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, tree
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.rounding import cholesky_error
from prisma_jax.linalg.dense import cholesky
from prisma_jax.linalg.spectral_rules import hermitian

# Halving saves a third of a sweep's work but doubles the code to compile, so it stops at this size
# or after this many levels.
_LEAF_SIZE, _LEVELS = 352, 3

# The largest block that OpenBLAS solves on one thread. Once woken, its other threads spin and take
# the cores from XLA's, which doubles the time of a step.
_PIVOT_SIZE = 31


def log_det_below(A: Array) -> Array:
    """log det A, erring low; −inf unless A is positive definite by more than rounding."""
    shrunk = jnp.where(jnp.eye(len(A), dtype=bool), (1 - cholesky_error(A)) * A, A)
    return _log_det(jnp.diagonal(_cholesky(shrunk)))


def invert(A: Array) -> tuple[Array, Array]:
    """A⁻¹ and log det A. If A is not positive definite they are NaN and −inf."""
    half = lanes.in_turn(_inverse_factor, A)
    return half @ half.T, _log_det(1 / jnp.diagonal(half))


def invert_by_blocks(A: Array, levels: int = _LEVELS) -> tuple[Array, Array]:
    """``invert`` through Schur complements: faster, but less accurate if A is ill-conditioned."""
    if len(A) <= _LEAF_SIZE or levels == 0:
        return _sweep(A)
    k = len(A) // 2
    first, first_log_det = invert_by_blocks(A[:k, :k], levels - 1)
    regression = first @ A[:k, k:]
    last, last_log_det = invert_by_blocks(A[k:, k:] - A[k:, :k] @ regression, levels - 1)
    corner = regression @ last
    blocks = [[first + corner @ regression.T, -corner], [-corner.T, last]]
    return jnp.block(blocks), first_log_det + last_log_det


def _sweep(A: Array) -> tuple[Array, Array]:
    """``invert`` by symmetric Gauss-Jordan elimination, one block of pivots at a time."""
    n, count = len(A), -(-len(A) // _PIVOT_SIZE)
    size = -(-n // count)
    index = jnp.arange(count * size)
    padded = jnp.pad(A, (0, len(index) - n)) + jnp.diag((index >= n).astype(A.dtype))

    def eliminate(A: Array, first: Array) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(A, first, size)
        half = lanes.in_turn(_inverse_factor, lax.dynamic_slice_in_dim(rows, first, size, axis=1))
        rows = lax.dynamic_update_slice_in_dim(rows, -jnp.eye(size, dtype=A.dtype), first, axis=1)
        whitened = half.T @ rows
        pivots = (index >= first) & (index < first + size)
        kept = jnp.where(pivots[:, None] | pivots[None, :], 0, A)
        return kept - whitened.T @ whitened, jnp.diagonal(half)

    swept, reciprocals = lax.scan(eliminate, padded, index[::size])
    return -swept[:n, :n], _log_det(1 / reciprocals)


def inverse(A: Array) -> Array:
    """A⁻¹, exactly symmetric, with a derivative that costs two products."""
    return with_derivative(_inverse_tangent, hermitian(invert(lax.stop_gradient(A))[0]), A)


@tree.precise
def _inverse_tangent(result: Array, A: Array, push: Callable[..., Array]) -> Array:
    return -result @ push(hermitian) @ result


def _cholesky(A: Array) -> Array:
    # LAPACK reads by columns. Handing it the transpose, the same matrix, saves XLA from storing
    # everything upstream by columns too and copying it back and forth.
    return cholesky(A.T)


def _inverse_factor(A: Array) -> Array:
    """The upper triangular R with A⁻¹ = R·Rᵀ."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    return lax.linalg.triangular_solve(_cholesky(A), identity, left_side=True, lower=True).T


def _log_det(pivots: Array) -> Array:
    total = 2 * jnp.sum(jnp.log(pivots))
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)
