"""Least squares on many samples, as least squares on one more sample than there are columns.

Let RᵀR be the Gram matrix. If r and g are the residual and the gradient at an *anchor*, then

    2·loss(anchor + d) = ‖R·d + R⁻ᵀ·g‖² + (‖r‖² − ‖R⁻ᵀ·g‖²).

The Gram matrix's rounding matters in proportion to d, and the gap counts it. The first anchor is
the origin, so a path reads the samples once. Where that leaves too large a gap, as in a close fit,
the anchor moves to x. That is iterative refinement, and takes two passes over the samples.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from prisma_jax.core import rounding, tree
from prisma_jax.core.jax_internals import native
from prisma_jax.core.sums import largest, row_sums
from prisma_jax.core.tree import ratio
from prisma_jax.linalg import dense
from prisma_jax.linalg.design import Dense
from prisma_jax.methods.working_set.model import prediction_errors
from prisma_jax.terms.glm import Loss, SquaredLoss

# Products are summed over this many samples at a time, which stay in the cache and round little.
_BLOCK = 500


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
        products = _in_blocks(_products, design, jnp.concatenate([weight, -loss.target], 1))
        gram, gradient = products[:p, :p], products[:p, p:]
        size, factor = jnp.sqrt(dense.diagonal(gram)), dense.factorise(gram, jnp.zeros(p))[1]
        lift = largest(row_sums(factor**2)[0] - 1)  # so that the factor exists
        # At worst: two sums, the factorisation, a solve and a product with R, and eight scalings.
        in_sums = tree.cast(jnp.where(native.is_available(), _BLOCK + n / _BLOCK, n), lift)
        error = lift + (in_sums + 3 * p + 8) * rounding.eps(gram) / 2
        reduced = Dense(jnp.pad(size[:, None] * factor, ((0, 0), (0, 1))), design.mean, size)
        squares = dense.diagonal(products)[p:]
        anchor = _anchor(reduced, jnp.zeros_like(gradient), gradient, squares, error, 0)
        return cls(reduced, error, anchor)

    @property
    def loss(self) -> Loss:
        return SquaredLoss(jnp.ones_like(self.anchor.target), self.anchor.target)

    def anchor_at(self, x: Array, design: Dense, loss: Loss) -> Anchor:
        theta = loss.gradient(z := design.times(x))
        residual = ratio(theta, jnp.sqrt(loss.curvature(z, jnp.ones(())).diagonal))
        in_z = prediction_errors(design._replace(size=self.design.size), x, residual)[1]
        gradient, squares = _in_blocks(Dense.adjoint, design, theta), jnp.sum(residual**2, 0)
        return _anchor(self.design, x, gradient, squares, rounding.cancellation(x), in_z)

    def errors(self, x: Array) -> tuple[Array, Array]:
        """Bounds on what the reduction changes at x: in the gap, and in the gradient."""
        size = self.design.size[:, None]
        distance = row_sums((size * abs(x - self.anchor.x)).T)[0]
        bound = self.error * (self.anchor.residual + 2 * distance)
        return 2 * jnp.sum(bound * distance) + self.anchor.value_error, size * bound[None]


def _anchor(
    reduced: Dense, x: Array, gradient: Array, squares: Array, share: Any, error: Any
) -> Anchor:
    """``squares`` is ‖r‖², which may be wrong by this ``share`` of it, and a further ``error``."""
    factor = reduced.transposed[:, :-1] + jnp.diag((reduced.size == 0).astype(x.dtype))
    explained = solve_triangular(factor, gradient, lower=True)
    rest = squares - row_sums(explained.T**2)[0]  # in an exact fit, rounding may make it negative
    residual = jnp.concatenate([explained, jnp.sqrt(jnp.maximum(rest, 0))[None]])
    error += jnp.sum(jnp.maximum(-rest, 0) + share * squares)
    return Anchor(x, reduced.times(x) - residual, jnp.sqrt(squares), error)


def _products(design: Dense, values: Array) -> Array:
    """Bᵀ·W·B for B = [A, r], where ``values`` is [w, r]."""
    rows = jnp.concatenate([design.transposed, values.T[1:]]) * jnp.sqrt(values.T[:1])
    rows = lax.optimization_barrier(rows)  # a product is slower if it transposes its first factor
    return rows @ rows.T


def _in_blocks(product: Callable[[Dense, Array], Array], design: Dense, values: Array) -> Array:
    """A ``product`` that is a sum over the samples. Blocks pay only on one CPU device."""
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
