"""The natural sizes of a small problem's variables and rows, read from its matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.methods.dense_newton.matrices import Explicit

# Passes of Ruiz's equilibration. A sparse matrix may have no balanced form, and then every pass
# drives the weights further apart. So each scaling starts afresh, and keeps only the old level.
_PASSES = 4


class Scale(NamedTuple):
    """With these, weights·x² and τ·y² are both about ``energy``, entry by entry."""

    weights: Array  # for each variable: its curvature, or a force over a length if that is more
    steps: Array  # τ, for each row: about the diagonal of M·diag(weights)⁻¹·Mᵀ
    energy: Array


class Sample(NamedTuple):
    """What was seen near x."""

    gradient: Array
    curvature: Array  # the diagonal of ∇²f
    missed: Array  # Σ p²/τ, for the primal residual p
    gap: Array  # Fenchel–Young's


def rescaled(model: Explicit, old: Scale, seen: Sample, x: Array, y: Array) -> Scale:
    """Equilibrate K (Ruiz, 2001), add ∇²f, and set the level from the sizes of x and its forces."""
    n, shape = model.unknowns, seen.curvature
    if not model.is_quadratic:  # a loss such as the logistic has no curvature far out, but a slope
        (work,) = kernels.reduced([abs(seen.gradient * x)])
        shape = jnp.maximum(shape, tree.ratio(seen.gradient**2, n * work))
    weights = _equilibrated(model, shape, old.weights)

    push = abs(seen.gradient) + model.pull(jnp.where(model.of_g, abs(y), 0), abs)
    squares, bend, overall, work, total, cost = kernels.reduced(
        [
            weights * x**2,
            (seen.curvature / weights) ** 2,
            push**2 / weights,
            push * abs(x),
            jnp.sqrt(weights) * abs(x),
            abs(seen.gradient),
        ]
    )
    bend, overall = jnp.sqrt(bend / n), jnp.sqrt(overall / n)
    length = jnp.sqrt(jnp.maximum(squares / n, seen.missed / max(model.rows, 1)))
    # A huge cost on a variable that stays at zero does no work, and so hardly counts.
    force = tree.ratio(work, total, overall) + rounding.eps(x) * overall
    length = tree.positive_or(length, tree.positive_or(force / bend, 1))
    if model.is_quadratic:  # at a solution of zero the scale would follow x down for ever
        length = jnp.maximum(length, rounding.eps(x) * tree.ratio(force, bend))
    force = jnp.maximum(force, seen.gap / (n * length))  # a penalty's slope, before y knows it
    level = tree.positive_or(jnp.maximum(force / length, bend), 1)
    if all(term.is_indicator for term in model.terms):  # with no cost, y and the level would vanish
        level = jnp.where(cost + bend > 0, level, 1)
    return Scale(level * weights, model.tied(_rows(model, weights) / level), level * length**2)


def for_derivatives(scale: Scale, curvature: Array) -> Scale:
    """Near the origin the weights dwarf f's curvature, which a derivative must still see."""
    (bend,), least = kernels.reduced(maxima=[curvature / scale.weights]), rounding.eps(scale) ** 0.5
    share = jnp.where(bend > 0, jnp.clip(bend / least, least, 1), 1)
    return Scale(share * scale.weights, scale.steps / share, scale.energy / share)


def _rows(model: Explicit, weights: Array) -> Array:
    return tree.positive_or(model.image(1 / weights, jnp.square), 1)


def _equilibrated(model: Explicit, curvature: Array, weights: Array) -> Array:
    matrices = [block.matrix for block in model.blocks if block.matrix is not None]
    if not sum(map(len, matrices)):
        return tree.positive_or(curvature, weights)
    squares = jnp.concatenate(matrices) ** 2

    def improve(_: int, pattern: Array) -> Array:
        rows = tree.positive_or(squares @ (1 / tree.positive_or(pattern, 1)), 1)
        return (1 / rows) @ squares * (len(pattern) / len(squares))

    pattern = lax.fori_loop(0, _PASSES, improve, jnp.ones_like(weights))
    (excess,) = kernels.reduced(maxima=[pattern / weights])
    return tree.positive_or(jnp.maximum(curvature, tree.ratio(pattern, excess)), weights)
