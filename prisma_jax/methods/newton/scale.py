"""The natural sizes of a problem's variables and rows, near the point at which Newton stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.core.sums import largest, sums
from prisma_jax.methods.newton.model import Model

# Passes of Ruiz's equilibration. A sparse matrix may have no balanced form, and then every pass
# drives the weights further apart. So each scaling starts afresh, and keeps only the old level.
_PASSES = 4


class Scale(NamedTuple):
    """With these, weights·x² and τ·y² are both about ``energy``, entry by entry."""

    weights: Array  # for each variable: its curvature, or a slope over a length if that is more
    steps: Array  # τ, for each row: about the diagonal of M·diag(weights)⁻¹·Mᵀ
    energy: Array


class Sample(NamedTuple):
    """What was seen near x."""

    gradient: Array
    curvature: Array  # the diagonal of ∇²f
    primal_energy: Array  # Σ p²/τ, for the primal residual p
    gap: Array  # Fenchel–Young's


def rescaled(
    model: Model, old: Scale, seen: Sample, x: Array, y: Array, kept: Array | float = 0.0
) -> Scale:
    """Equilibrate K (Ruiz, 2001), add ∇²f, and set the level from the sizes of x and of ∇f.

    The size of x counts as at least the share ``kept`` of its old one.
    """
    n, shape = model.unknowns, seen.curvature
    if not model.is_quadratic:  # a loss such as the logistic has no curvature far out, but a slope
        (work,) = sums(abs(seen.gradient * x))
        shape = jnp.maximum(shape, tree.ratio(seen.gradient**2, n * work))
    weights = _equilibrated(model, shape, old.weights)

    gradient_size = abs(seen.gradient) + model.adjoint_size(jnp.where(model.of_g, y, 0))
    squares, curved, overall, work, total, cost = sums(
        weights * x**2,
        (seen.curvature / weights) ** 2,
        gradient_size**2 / weights,
        gradient_size * abs(x),
        jnp.sqrt(weights) * abs(x),
        abs(seen.gradient),
    )
    curved, overall = jnp.sqrt(curved / n), jnp.sqrt(overall / n)
    length = jnp.sqrt(jnp.maximum(squares / n, seen.primal_energy / max(model.rows, 1)))
    length = jnp.maximum(length, kept * jnp.sqrt(old.energy))
    # A huge cost on a variable that stays at zero does no work, and so hardly counts, unless none
    # does any: a start may be zero just where the costs are.
    slope = tree.positive_or(work / total, overall) + rounding.eps(x) * overall
    length = tree.positive_or(length, tree.positive_or(slope / curved, 1))
    if model.is_quadratic:  # at a solution of zero the scale would follow x down for ever
        length = jnp.maximum(length, rounding.eps(x) * tree.ratio(slope, curved))
    slope = jnp.maximum(slope, seen.gap / (n * length))  # a penalty's slope, before y knows it
    level = tree.positive_or(jnp.maximum(slope / length, curved), 1)
    if all(term.is_indicator for term in model.terms):  # with no cost, y and the level would vanish
        level = jnp.where(cost + curved > 0, level, 1)
    return Scale(level * weights, model.tied(_rows(model, weights) / level), level * length**2)


def for_derivatives(scale: Scale, curvature: Array) -> Scale:
    """Near the origin the weights dwarf f's curvature, which a derivative must still see."""
    curved = largest(curvature / scale.weights)
    least = rounding.eps(scale) ** 0.5
    share = jnp.where(curved > 0, jnp.clip(curved / least, least, 1), 1)
    return Scale(share * scale.weights, scale.steps / share, scale.energy / share)


def _rows(model: Model, weights: Array) -> Array:
    return tree.positive_or(model.squares(1 / weights), 1)


def _shared(model: Model, pattern: Array) -> Array:
    """Variables that the prox of h couples have one step, which suits them only in one unit."""
    if model.problem.h is None or model.blocks[-1].is_diagonal:
        return pattern
    filled = tree.positive_or(pattern, tree.positive_or(jnp.mean(pattern), 1))
    return model.tied(jnp.pad(filled, (model.smoothed, 0), constant_values=1))[model.smoothed :]


def _equilibrated(model: Model, curvature: Array, weights: Array) -> Array:
    count = sum(tree.size(block.like) for block in model.blocks if block.has_map)
    if not count:
        return tree.positive_or(curvature, weights)

    def improve(index: Array, pattern: Array) -> Array:
        by_row, by_column = model.squares_of_maps(index.astype(jnp.int32))
        rows = tree.positive_or(by_row(1 / tree.positive_or(pattern, 1)), 1)
        return _shared(model, by_column(1 / rows) * (len(pattern) / count))

    pattern = lax.fori_loop(0, _PASSES, improve, jnp.ones_like(weights))
    excess = largest(pattern / weights)
    return tree.positive_or(jnp.maximum(curvature, tree.ratio(pattern, excess)), weights)
