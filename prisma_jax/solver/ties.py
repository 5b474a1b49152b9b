"""Which term holds an entry, where a constraint and a penalty's kink hold it both.

At a bound of zero beside an ℓ1 penalty, the entry follows the bound when that moves, and leaves the
kink. The linearised optimality conditions would have it obey both. So the derivative is taken with
the penalty's multiplier pushed past the end of its subdifferential, which leaves the constraint to
hold the entry alone. If the solution has a derivative there, this is it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.linalg.krylov import scattered
from prisma_jax.methods.dense_newton.matrices import has_diagonal_jacobian
from prisma_jax.methods.stacked import Map, Stacked
from prisma_jax.terms.composed import Composed

# A row may happen to be blind to one move, but not to this many.
_PROBES = 3


def tied_rows(
    stacked: Stacked,
    x: Array,
    y: Array,
    steps: Array,
    units: Array,
    projection: Callable[[], Map] | None = None,
) -> Array:
    """The rows at a penalty's kink that the active constraints keep still by themselves.

    ``projection()`` takes a move of x to one that those constraints allow. Without it, only the
    constraints that have no linear map are heeded.
    """
    blocks = list(zip(stacked.terms, stacked.arguments, strict=True))
    kinked = [not term.is_indicator and has_diagonal_jacobian(term, like) for term, like in blocks]
    if not (any(kinked) and any(term.is_indicator for term in stacked.terms)):
        return jnp.zeros(stacked.rows, bool)
    stiffness = stacked.smoothing(stacked.image(x) + steps * y, steps)[1]

    def by_plain_constraints(move: Array) -> Array:
        for index, given in enumerate((*stacked.problem.g, stacked.problem.h)):
            if given is not None and given.is_indicator and not isinstance(given, Composed):
                held = steps * stiffness(stacked.image(move))
                move -= tree.to_vector(stacked.split(held)[index])
        return move

    project = by_plain_constraints if projection is None else projection()
    moves = scattered(jax.ShapeDtypeStruct((_PROBES, len(x)), x.dtype)) * units[None, :]
    before, after = jax.vmap(lambda d: (stacked.image(d), stacked.image(project(d))))(moves)
    still = jnp.sum(after**2, axis=0) <= rounding.slack(x) * jnp.sum(before**2, axis=0)
    at_kink = steps * stiffness(jnp.ones_like(y)) >= 1 - rounding.cancellation(x)
    rows = [jnp.full(tree.size(like), flag) for flag, (_, like) in zip(kinked, blocks, strict=True)]
    return jnp.concatenate(rows) & at_kink & still


def released(y: Array, tied: Array) -> Array:
    """Balanced multipliers, with those of the ``tied`` rows beyond any slope of a penalty."""
    beyond = tree.cast(rounding.limits(y).max ** 0.4, y)
    return jnp.where(tied, jnp.where(y < 0, -beyond, beyond), y)
