"""Operators that cut the largest entries at a common level.

The entries above the level are found first, as constants. The level is then a closed form in
them, so the Jacobian is right at ties, which that of a sort is not.
"""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.rounding import cancellation
from prisma_jax.core.tree import ratio
from prisma_jax.linalg.spectral_rules import valued
from prisma_jax.prox.arguments import direction, modulus, operator


def _level(x: Array, active: Array, mass: Array) -> Array:
    return (jnp.sum(jnp.where(active | jnp.isnan(x), x, 0)) - mass) / jnp.sum(active, dtype=x.dtype)


def _below_top(x: Array) -> Array:
    """x − max x, so that a small mass is not lost beside a large x."""
    fixed = lax.stop_gradient(x)
    top = jnp.max(fixed)
    # The compiler may fuse the subtraction with what made x, and round that differently.
    is_top = (fixed >= top) | (jnp.arange(x.size).reshape(x.shape) == jnp.argmax(fixed))
    return valued(jnp.where(is_top & jnp.isfinite(top), 0, jnp.minimum(fixed - top, 0)), x)


def largest(x: Array) -> Array:
    """max x. Its derivative is the mean over the entries that tie, but for rounding."""
    top = lax.stop_gradient(jnp.max(x))
    tied = _below_top(x) >= -cancellation(x) * jnp.abs(top)
    return valued(top, _level(x, tied, jnp.zeros_like(top)))


def above_level(x: Array, mass: Array) -> Array:
    """Which entries reach the level τ at which Σ max(xᵢ − τ, 0) = mass.

    Michelot's method: a few passes over ``x``, each dropping entries, and no sort.
    """
    x, mass = lax.stop_gradient((_below_top(x), mass))

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        active, _ = carry
        kept = active & (x >= _level(x, active, mass))
        return kept, jnp.any(kept != active)

    return lax.while_loop(lambda carry: carry[1], drop, (x >= -mass, jnp.asarray(True)))[0]


@operator()
def simplex(x: Array, radius: Array) -> Array:
    """Project onto p ≥ 0, Σ pᵢ = radius."""
    active, x = above_level(x, radius), _below_top(x)
    level = _level(x, active, radius)
    p = jnp.where(active | jnp.isnan(level), x - level, 0)
    clean = jnp.maximum(p, 0)
    return valued(clean * ratio(radius, jnp.sum(clean)), p)  # the level's rounding adds up


@operator()
def max_entry(x: Array, step: Array) -> Array:
    """The prox of maxᵢ pᵢ. The entries that it lowers come out exactly equal."""
    active = above_level(x, step)
    level = _level(x, active, step)
    lowered = jnp.where(active | jnp.isnan(level), level, x)
    return jnp.where(step == 0, x - simplex(lax.stop_gradient(x), step), lowered)


@operator("square matrix", complex_ok=True)
def max_diag(x: Array, step: Array) -> Array:
    """The prox of maxᵢ Pᵢᵢ. Only the real part of the diagonal changes."""
    old = jnp.diagonal(x)
    new = max_entry(jnp.real(old), step)
    new = lax.complex(new, jnp.imag(old)) if jnp.iscomplexobj(x) else new
    return jnp.where(jnp.eye(len(x), dtype=bool), new[:, None], x)


@operator(complex_ok=True)
def l1_ball(x: Array, radius: Array) -> Array:
    """Project onto ‖p‖₁ ≤ radius."""
    size = modulus(x)
    inside = (jnp.sum(size) <= radius) & (radius > 0)
    cut = simplex(size, jnp.where(inside, 0, radius))
    return jnp.where(inside, x, direction(x) * cut.astype(x.dtype))


@operator(complex_ok=True)
def linf(x: Array, step: Array) -> Array:
    """The prox of maxᵢ |pᵢ|."""
    size = modulus(x)
    level = _level(size, active := above_level(size, step), step)
    lowered = jnp.where(active, direction(x) * level.astype(x.dtype), x)
    untouched = x - l1_ball(lax.stop_gradient(x), step)
    return jnp.where(step == 0, untouched, jnp.where(jnp.sum(size) <= step, 0, lowered))
