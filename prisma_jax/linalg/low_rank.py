"""The few eigenpairs above a level, from a warm subspace, with a proof that none was missed.

Chebyshev-filtered subspace iteration (Zhou and Saad, 2007) refines the subspace of the call
before. A residual shows that its pairs are accurate, and a Cholesky factorisation that the rest
of the spectrum is below the level. If either fails, the caller decomposes in full.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding
from prisma_jax.core.tree import ratio, reciprocal
from prisma_jax.linalg import spectral_routines as routines
from prisma_jax.linalg.krylov import largest_eigenvalue
from prisma_jax.linalg.spectral_rules import adjoint, diagonal

# Columns beyond the rank. They open the gap in the spectrum that sets the rate of convergence.
SPARE_COLUMNS = 8
# With fewer than this many rows to a column, the full decomposition is as fast.
ROWS_PER_COLUMN = 4
# A full decomposition takes about as long as multiplying by this many times n columns.
BUDGET = 3
# The filter's highest degree: past it, the steps between two tests of the residual are wasted.
MAX_DEGREE = 16
# Lanczos steps for the lower end of the spectrum, and the margin put on their estimate.
LANCZOS_STEPS, LANCZOS_MARGIN = 10, 1.1
# Calls that go straight to the full decomposition after a failed attempt.
PAUSE = 3


class Subspace(NamedTuple):
    """What one call hands the next."""

    basis: Array  # orthonormal columns: the top eigenvectors, ascending
    pause: Array  # calls left before the subspace is worth a try


class Pairs(NamedTuple):
    """Ritz pairs, ascending, and the norm of the residual of those above the level."""

    basis: Array
    values: Array
    residual: Array


def new_subspace(size: int, rank: int, like: Array) -> Subspace | None:
    """A subspace that the first call fills; ``None`` if the matrix is too small to gain."""
    columns = rank + SPARE_COLUMNS
    if ROWS_PER_COLUMN * columns > size:
        return None
    return Subspace(jnp.eye(size, columns, dtype=like.dtype), jnp.asarray(1, jnp.int32))


def after_full(old: Subspace, basis: Array, values: Array, level: Array) -> Subspace:
    """The subspace that a full decomposition leaves."""
    columns = old.basis.shape[1]
    pause = jnp.where(old.pause == 0, PAUSE, old.pause - 1)
    outgrown = jnp.sum(values > level) > columns - SPARE_COLUMNS
    return Subspace(basis[:, -columns:], jnp.where(outgrown, jnp.maximum(pause, 1), pause))


def _ritz(x: Array, block: Array, level: Array) -> Pairs:
    basis = routines.orthonormal(block)
    image = x @ basis
    turn, values = routines.eigh(adjoint(basis) @ image)
    basis = basis @ turn
    misfit = image @ turn - basis * values.astype(x.dtype)[None, :]
    return Pairs(basis, values, jnp.linalg.norm(jnp.where(values[None, :] > level, misfit, 0)))


def _filter(x: Array, pairs: Pairs, bottom: Array) -> tuple[Array, Array]:
    """Damp the spectrum between ``bottom`` and the least Ritz value. Also returns the degree."""
    top, eps = pairs.values[-1], rounding.eps(x)
    half = jnp.maximum((pairs.values[0] - bottom) / 2, eps * (jnp.abs(top) + jnp.abs(bottom)))
    centre = bottom + half
    # The top pair may gain 1/eps on the others; more would lift its rounding above them.
    growth = jnp.arccosh(jnp.maximum(ratio(top - centre, half), 1 + eps))
    degree = jnp.clip(-jnp.log(eps) / growth, 1, MAX_DEGREE).astype(jnp.int32)
    shift, scale = centre.astype(x.dtype), reciprocal(half).astype(x.dtype)

    def times(block: Array) -> Array:
        return scale * (x @ block - shift * block)

    def advance(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        return last[1], 2 * times(last[1]) - last[0]

    start = pairs.basis, times(pairs.basis)
    return lax.fori_loop(jnp.int32(1), degree, advance, start)[1], degree


def lowest_eigenvalue(x: Array, top: Array) -> Array:
    """An estimate a little below the spectrum. A poor one costs speed, not accuracy.

    The ``top`` subspace is left out: near a solution its eigenvalues dwarf the negative ones.
    """

    def rest(v: Array) -> Array:
        return v - top @ (adjoint(top) @ v)

    def square(v: Array) -> Array:
        return rest(x @ rest(x @ rest(v)))

    estimate = largest_eigenvalue(square, x[0], steps=LANCZOS_STEPS)
    return -LANCZOS_MARGIN * jnp.sqrt(estimate)


def top_pairs(
    x: Array, start: Subspace, level: Array, bottom: Array, tolerance: Array
) -> tuple[Pairs, Array]:
    """The eigenpairs of a Hermitian x above ``level``, and whether they can be trusted.

    If so, they are exactly those of a matrix within about ``tolerance`` of x.
    """
    size, columns = start.basis.shape

    def unfinished(carry: tuple[Pairs, Array]) -> Array:
        pairs, products = carry
        hopeful = (start.pause == 0) & (pairs.values[0] <= level)
        return hopeful & (pairs.residual > tolerance) & (products * columns < BUDGET * size)

    def refine(carry: tuple[Pairs, Array]) -> tuple[Pairs, Array]:
        block, degree = _filter(x, carry[0], bottom)
        return _ritz(x, block[:, ::-1], level), carry[1] + degree + 2

    first = _ritz(x, start.basis, level), jnp.asarray(0, jnp.int32)
    pairs, _ = lax.while_loop(unfinished, refine, first)
    # Moving the pairs that were found well below the level must leave nothing above it.
    drop = jnp.where(pairs.values > level, 2 * (pairs.values - level) + tolerance, 0)
    rest = x - pairs.basis * drop.astype(x.dtype)[None, :] @ adjoint(pairs.basis)
    accurate = (start.pause == 0) & (pairs.residual <= tolerance)
    return pairs, accurate & routines.is_definite(diagonal(level + tolerance, x) - rest)
