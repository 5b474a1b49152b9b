"""Least squares on many samples, as least squares on one more sample than there are columns.

Let RᵀR be the Gram matrix. If r and g are the residual and the gradient at an *anchor*, then

    2·loss(anchor + d) = ‖R·d + R⁻ᵀ·g‖² + (‖r‖² − ‖R⁻ᵀ·g‖²).

The Gram matrix's rounding matters in proportion to d, and the gap counts it. The first anchor is
the origin, so a path reads the samples once. Where that leaves too large a gap, as in a close fit,
the anchor moves to x. That is iterative refinement, and takes two passes over the samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from prisma_jax.core import rounding
from prisma_jax.core.jax_internals import native
from prisma_jax.core.tree import ratio
from prisma_jax.linalg import dense
from prisma_jax.linalg.design import Dense, prediction_errors
from prisma_jax.terms.glm import Loss, Squares

# Products are summed over this many samples at a time, which stay in the cache and round little.
_BLOCK = 512


class Anchor(NamedTuple):
    x: Array
    target: Array  # of the reduced loss
    residual: Array  # ‖r‖, for each task
    value_error: Array


class Reduction(NamedTuple):
    design: Dense  # R, and a row of zeros for the constant
    error: Array  # of a product of two columns, relative to their norms
    anchor: Anchor

    @classmethod
    def of(cls, design: Dense, loss: Loss) -> "Reduction":
        """About the origin, for a loss whose weights are the same for every task."""
        (n, p), weight = design.shape, loss.weight[:, :1]
        gram = _in_blocks(_gram, design, weight)
        size, factor = jnp.sqrt(dense.diagonal(gram)), dense.factorise(gram, jnp.zeros(p))[1]
        lift = jnp.max(jnp.sum(factor**2, 1)) - 1  # of the diagonal, so that the factor exists
        # The worst case of the two sums, the factorisation, a solve with R and a product with it.
        error = jnp.maximum(lift, 0) + (_BLOCK + n / _BLOCK + 3 * p) * rounding.eps(gram) / 2
        reduced = Dense(jnp.pad(size[:, None] * factor, ((0, 0), (0, 1))), design.mean, size)
        x, z = jnp.zeros((p, loss.target.shape[1])), jnp.zeros_like(loss.target)
        return cls(reduced, error, _anchor(reduced, design, loss, x, z))

    @property
    def loss(self) -> Loss:
        return Squares(jnp.ones_like(self.anchor.target), self.anchor.target)

    def about(self, x: Array, design: Dense, loss: Loss) -> "Reduction":
        return self._replace(anchor=_anchor(self.design, design, loss, x, design.times(x)))

    def errors(self, x: Array) -> tuple[Array, Array]:
        """Bounds on what the reduction changes at x: in the gap, and in the gradient."""
        size = self.design.size[:, None]
        distance = jnp.sum(size * abs(x - self.anchor.x), 0)
        bound = self.error * (self.anchor.residual + 2 * distance)
        return 2 * jnp.sum(bound * distance) + self.anchor.value_error, size * bound[None]


def _anchor(reduced: Dense, design: Dense, loss: Loss, x: Array, z: Array) -> Anchor:
    theta = loss.gradient(z)
    squares = jnp.sum(ratio(theta**2, loss.curvature(z, jnp.ones(())).diagonal), 0)
    factor = reduced.transposed[:, :-1] + jnp.diag((reduced.size == 0).astype(x.dtype))
    explained = solve_triangular(factor, _in_blocks(Dense.back, design, theta), lower=True)
    rest = squares - jnp.sum(explained**2, 0)  # in an exact fit, rounding may make it negative
    residual = jnp.concatenate([explained, jnp.sqrt(jnp.maximum(rest, 0))[None]])
    error = jnp.sum(jnp.maximum(-rest, 0) + rounding.cancellation(x) * squares)
    error += prediction_errors(design, x, theta)[1]
    return Anchor(x, reduced.times(x) - residual, jnp.sqrt(squares), error)


def _gram(design: Dense, weight: Array) -> Array:
    # XLA's product is a third slower if it has to transpose its first factor.
    return lax.optimization_barrier(design.transposed * weight.T) @ design.transposed.T


def _in_blocks(product: Callable[[Dense, Array], Array], design: Dense, values: Array) -> Array:
    """A ``product`` that is a sum over the samples. Other devices have blocks of their own."""
    n, size = len(values), min(_BLOCK, len(values))

    def add(k: Array, found: Array) -> Array:
        start = jnp.minimum(k * size, n - size)
        is_new = start + jnp.arange(size, dtype=k.dtype)[:, None] >= k * size
        own = jnp.where(is_new, lax.dynamic_slice_in_dim(values, start, size), 0)
        return found + product(design.samples(start, size), own)

    def blocks() -> Array:
        zeros = jnp.zeros_like(product(design, values))
        return lax.fori_loop(jnp.int32(0), jnp.int32(-(-n // size)), add, zeros)

    return lax.cond(native.is_available(), blocks, lambda: product(design, values))
