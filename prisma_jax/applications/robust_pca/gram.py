"""Singular values of a wide matrix from Gram matrices alone.

The long side is only ever summed over, so a matrix that is sharded along it stays where it is.
Wide, because x·xᵀ runs up to twice as fast as xᵀ·x on a CPU.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import gram_error
from prisma_jax.linalg import low_rank
from prisma_jax.linalg.low_rank import Subspace
from prisma_jax.linalg.spectral_routines import eigh, gram_root, svd

# Ranks up to this share of the rows are tracked, if there are enough rows to repay the compiling.
# Float32 is left out: its Gram matrix cannot prove that no singular value was missed.
_TRACKED_SHARE, _FEWEST_TRACKED_ROWS = 0.1, 128


class Thresholded(NamedTuple):
    """A matrix after each singular value σ has been replaced by max(σ − 1, 0)."""

    matrix: Array
    norm: Array  # nuclear
    error: Array  # a bound on the error in ``norm``
    rank: Array
    subspace: Subspace | None
    coarse: Array  # whether it lacks the accuracy that was asked for


def one_pass(x: Array) -> tuple[Array, Array]:
    """Left singular vectors and ascending singular values. Each σ errs by eps·σmax²/σ."""
    return _eigen_roots(x @ x.T)


def second_pass(x: Array, basis: Array) -> tuple[Array, Array]:
    """Refine the first pass's ``basis``, so that each σ errs by eps·σmax, as in an SVD."""
    _, values, turn = svd(gram_root(x, basis)[::-1, ::-1])  # best with large first
    return basis @ turn.T[::-1, ::-1], values[::-1]


def nuclear_norm(x: Array) -> Array:
    """The sum of the singular values, as accurate as an SVD's."""
    peak = jnp.max(jnp.abs(x))
    x = tree.ratio(x, peak)  # squares must stay in range
    return peak * jnp.sum(second_pass(x, one_pass(x)[0])[1])


def first_subspace(x: Array) -> Subspace | None:
    """What ``threshold`` can track for matrices like ``x``; ``None`` where that would not pay."""
    if len(x) < _FEWEST_TRACKED_ROWS or x.dtype == jnp.float32:
        return None
    return low_rank.new_subspace(len(x), int(_TRACKED_SHARE * len(x)), x)


def threshold(
    x: Array, accuracy: Array, subspace: Subspace | None = None, *, careful: bool = True
) -> Thresholded:
    """Threshold the singular values at 1, getting those above it to a relative ``accuracy``.

    While there are few of them, the ``subspace`` of the call before saves a full decomposition.
    Unless it is ``careful`` it takes no second pass, and only says that one was needed.
    """
    gram, one = x @ x.T, jnp.ones((), x.dtype)

    def in_full() -> Thresholded:
        basis, values = _eigen_roots(gram)
        error_bound = gram_error(values[-1] ** 2, len(x))
        coarse = error_bound > accuracy * jnp.maximum(values[0], 1) ** 2
        if careful:
            basis, values = lanes.when(coarse, lambda: second_pass(x, basis), (basis, values))
            error_bound = jnp.where(coarse, 0, error_bound)
        tracked = subspace and low_rank.after_full(subspace, basis, values, one)
        return _shrink(x, basis, values, error_bound, tracked)._replace(
            coarse=coarse & (not careful)
        )

    if subspace is None:
        return in_full()

    def refine() -> tuple[Array, Array, Array]:
        tolerance = jnp.maximum(accuracy, gram_error(tree.norm(gram), 1))
        pairs, trusted = low_rank.top_pairs(gram, subspace, one, 0 * one, tolerance)
        values = jnp.sqrt(jnp.maximum(pairs.values, 0))
        # An error δ in the Gram matrix moves the part of the answer that has the value σ by δ/σ.
        resolved = (pairs.values < 1 - tolerance) | (tolerance <= accuracy * jnp.maximum(values, 1))
        return pairs.basis, values, trusted & jnp.all(resolved)

    untried = subspace.basis, jnp.zeros_like(subspace.basis[0]), jnp.asarray(False)
    basis, values, trusted = lanes.when(subspace.pause == 0, refine, untried)

    def in_part() -> Thresholded:
        error_bound = gram_error(values[-1] ** 2, len(x))
        return _shrink(x, basis, values, error_bound, subspace._replace(basis=basis))

    return lanes.either(trusted, in_part, in_full)


def _shrink(
    x: Array, basis: Array, values: Array, error_bound: Array, subspace: Subspace | None
) -> Thresholded:
    """From singular pairs of ``x`` that include all above 1, and the error of their squares."""
    floored, above = jnp.maximum(values, 1), values > 1
    matrix = jnp.linalg.multi_dot([basis * (1 - 1 / floored)[None, :], basis.T, x])
    error = jnp.sum(jnp.where(above, error_bound / (2 * floored), 0))
    norm, rank = jnp.sum(floored - 1), jnp.count_nonzero(above)
    return Thresholded(matrix, norm, error, rank, subspace, jnp.asarray(False))


def _eigen_roots(gram: Array) -> tuple[Array, Array]:
    vectors, squares = eigh(gram)
    return vectors, jnp.sqrt(jnp.maximum(squares, 0))
