"""Where the prox of total variation jumps, by one pass each way (Johnson, 2013).

Given entry k, the least cost of the entries up to it has a slope that is piecewise linear and
rising. Entry k follows entry k + 1 between the two points at which that slope is ±width. Each
entry adds those two knots and removes the ones outside them, so the whole takes linear time.
"""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.jax_internals.native import entry, put
from prisma_jax.core.tree import Tree


def jump_signs(arguments: tuple[Array, Array]) -> Array:
    """For x and the width: the sign of each pᵢ₊₁ − pᵢ, then a zero."""
    x, width = arguments
    n, one = len(x), jnp.ones((), x.dtype)

    def crossing(
        knots: Array, side: int, end: Array, stop: Array, shift: Array, level: Array
    ) -> Tree:
        """Pass knots from an ``end`` until the slope is ``level``. Each is a place and a line."""

        def is_passed(walk: Tree) -> Array:
            at, rise, shift = walk
            return (at != stop) & (side * (rise * entry(knots, at)[0] + shift - level) < 0)

        def cross(walk: Tree) -> Tree:
            at, rise, shift = walk
            knot = side * entry(knots, at)
            return at + side, rise + knot[1], shift + knot[2]

        at, rise, shift = lax.while_loop(is_passed, cross, (end, one, shift))
        place = (level - shift) / rise
        knot = jnp.stack([place, side * rise, side * (shift - level)])
        return put(knots, knot, at - side), at - side, place

    def forward(state: Tree, given: Tree) -> Tree:
        (knots, first, last), (value, before, after) = state, given
        knots, first, low = crossing(knots, 1, first, last + 1, -value - before, -after)
        knots, last, high = crossing(knots, -1, last, first, before - value, after)
        return (knots, first, last), (low, high)

    def backward(later: Array, bounds: Tree) -> Tree:
        signs = (later > bounds[1]).astype(jnp.int8) - (later < bounds[0]).astype(jnp.int8)
        return jnp.clip(later, *bounds), signs

    links = jnp.full(n - 1, width)
    start = jnp.zeros((2 * n, 3), x.dtype), jnp.int32(n), jnp.int32(n - 1)
    low, high = lax.scan(forward, start, (x, jnp.pad(links, (1, 0)), jnp.pad(links, (0, 1))))[1]
    return jnp.pad(lax.scan(backward, low[-1], (low[:-1], high[:-1]), reverse=True)[1], (0, 1))
