"""Operators on the eigenvalues of a Hermitian matrix, or the singular values of any matrix."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.linalg import spectral_routines as routines
from prisma_jax.linalg.spectral import Singular, eigen, level_below, singular, sum_above
from prisma_jax.linalg.spectral_rules import diagonal, entries, positive_part, root, valued
from prisma_jax.prox.arguments import operator
from prisma_jax.prox.levels import above_level, l1_ball, linf, max_entry, simplex


@operator("square matrix", complex_ok=True)
def psd(x: Array) -> Array:
    """Project onto the positive semidefinite matrices."""
    parts = eigen(x)
    return parts.rebuild(root(parts.core, jnp.zeros_like(x)))


@operator("square matrix", complex_ok=True)
def neg_log_det(x: Array, step: Array) -> Array:
    """The prox of −log det P over the positive definite matrices. ``x`` may be indefinite."""
    parts = eigen(x)
    return parts.rebuild(root(parts.core, diagonal(step, x)))


def _top_slice(core: Array, mass: Array) -> Array:
    """max(core − τ, 0), for the τ that makes its trace ``mass``."""
    core = core - diagonal(entries(core)[-1], core)
    active = above_level(entries(core), mass)
    top = sum_above(core, level_below(entries(core), active, lowest=entries(core)[0] - mass))
    return positive_part(core, (top - mass) / jnp.sum(active, dtype=mass.dtype))


@operator("square matrix", complex_ok=True)
def spectraplex(x: Array, radius: Array) -> Array:
    """Project onto the positive semidefinite matrices whose trace is ``radius``."""
    parts = eigen(x)
    values = simplex(entries(parts.core), lax.stop_gradient(radius))
    return parts.rebuild(valued(diagonal(values, x), _top_slice(parts.core, radius)))


@operator("square matrix", complex_ok=True)
def max_eigenvalue(x: Array, step: Array) -> Array:
    """The prox of the largest eigenvalue."""
    parts = eigen(x)
    values = max_entry(entries(parts.core), lax.stop_gradient(step))
    return parts.rebuild(valued(diagonal(values, x), parts.core - _top_slice(parts.core, step)))


@operator("matrix", complex_ok=True)
def nuclear(x: Array, step: Array) -> Array:
    """The prox of the sum of the singular values: soft thresholding of each."""
    if x.shape[0] < x.shape[1]:
        return nuclear(x.T, step).T
    return singular(x, floor=step).shrink(step)


def _into_nuclear_ball(parts: Singular, radius: Array) -> Array:
    inside = (jnp.sum(parts.values) <= radius) & (radius > 0)
    radius = jnp.where(inside, 0, radius)
    active = above_level(parts.values, radius) & (parts.values > 0)
    level = (parts.sum_of(active) - radius) / jnp.maximum(jnp.sum(active, dtype=radius.dtype), 1)
    return jnp.where(inside, parts.x, jnp.where(jnp.any(active), parts.shrink(level), 0))


def _on_singular_values(
    x: Array, on_values: Callable[..., Array], number: Array, as_whole: Callable[[Singular], Array]
) -> Array:
    """x with the singular values ``on_values(σ, number)``, and the derivatives of ``as_whole``."""
    if x.shape[0] < x.shape[1]:
        return _on_singular_values(x.T, on_values, number, as_whole).T
    left, values, right = routines.svd(x)
    p = left * on_values(values, lax.stop_gradient(number)).astype(x.dtype)[None, :] @ right
    return valued(p, as_whole(Singular.of(x, values, right)))


@operator("matrix", complex_ok=True)
def nuclear_ball(x: Array, radius: Array) -> Array:
    """Project onto the matrices whose singular values sum to at most ``radius``."""
    return _on_singular_values(x, l1_ball, radius, lambda svd: _into_nuclear_ball(svd, radius))


@operator("matrix", complex_ok=True)
def spectral_norm(x: Array, step: Array) -> Array:
    """The prox of the largest singular value."""
    return _on_singular_values(x, linf, step, lambda svd: svd.x - _into_nuclear_ball(svd, step))


@operator("matrix", complex_ok=True)
def spectral_ball(x: Array, radius: Array) -> Array:
    """Project onto the matrices with no singular value above ``radius``."""
    return _on_singular_values(x, jnp.minimum, radius, lambda svd: svd.x - svd.shrink(radius))
