"""Projections onto sets cut out by one linear or conic constraint."""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.rounding import is_cancelled
from prisma_jax.core.tree import dot, norm, ratio
from prisma_jax.linalg.spectral_rules import valued
from prisma_jax.prox.arguments import operator
from prisma_jax.prox.entrywise import box


def hyperplane(x: Array, normal: Array, offset: Array) -> Array:
    """Project onto ⟨normal, p⟩ = offset."""

    def project(x: Array, offset: Array | float) -> Array:
        return x - ((dot(normal, x) - offset) / dot(normal, normal)).astype(x.dtype) * normal

    # Twice, so that the residual is small beside the answer however far away x is.
    free = project(x, 0.0)
    return valued(project(jnp.where(is_cancelled(free, x), 0, free), offset), project(x, offset))


@operator("vector")
def second_order_cone(x: Array) -> Array:
    """Project a vector onto ‖p[1:]‖₂ ≤ p[0]."""
    height, size = x[0], norm(x[1:])
    middle = (height + size) / 2
    edge = jnp.concatenate([middle[None], ratio(middle, size) * x[1:]])
    return jnp.where(size <= -height, 0, jnp.where(size <= height, x, edge))


def box_section(x: Array, lower: Array, upper: Array, normal: Array, offset: Array) -> Array:
    """Project a vector onto the part of a finite box where ⟨normal, p⟩ = offset.

    The answer is box(x − τ·normal). Bisection finds the two kinks in τ that enclose the root;
    between them the same entries are free, and τ is a closed form in those.
    """
    x0, lower0, upper0, normal0, offset0 = lax.stop_gradient((x, lower, upper, normal, offset))
    kinks = jnp.sort(jnp.concatenate([ratio(x0 - lower0, normal0), ratio(x0 - upper0, normal0)]))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        beyond = dot(normal0, box(x0 - kinks[middle] * normal0, lower0, upper0)) >= offset0
        return jnp.where(beyond, middle, ends[0]), jnp.where(beyond, ends[1], middle)

    ends = jnp.asarray(0), jnp.asarray(len(kinks) - 1)
    first, last = lax.fori_loop(0, len(kinks).bit_length(), halve, ends)
    between = x0 - (kinks[first] + kinks[last]) / 2 * normal0
    free = (between > lower0) & (between < upper0)
    p = jnp.where(free, x, jnp.where(between <= lower0, lower, upper))
    slope = jnp.where(free, normal, 0)
    for _ in range(2):  # the second pass removes the rounding of a distant x
        p = p - ratio(dot(normal, p) - offset, dot(slope, slope)) * slope
    return valued(box(lax.stop_gradient(p), lower0, upper0), p)
