"""Rounding a relaxed clustering matrix to labels, in static shapes."""

import jax.numpy as jnp
from jax import Array, lax

# Every pass over the points lowers the disagreement, and a few settle it. This bounds the work.
_MOST_PASSES = 20


def round_to_labels(K: Array, A: Array) -> Array:
    """Link the rows of ``K``, cut where that agrees best with ``A``, then move single points."""
    n = len(A)
    # What it costs to put a pair in one cluster rather than in two.
    cost = jnp.where(jnp.eye(n, dtype=bool), 0, jnp.abs(A - 1) - jnp.abs(A))
    products = K @ K.T
    lengths = jnp.diagonal(products)
    labels = _improved(best_cut(lengths[:, None] + lengths[None, :] - 2 * products, cost), cost)
    first = jnp.argmax(labels[:, None] == labels[None, :], axis=1)
    return jnp.cumsum(first == jnp.arange(n), dtype=jnp.int32)[first] - 1


def best_cut(distances: Array, cost: Array) -> Array:
    """The level of the single-linkage hierarchy with the least ``cost`` over the joined pairs.

    In the order in which Prim's algorithm visits the points, every cluster of the hierarchy is
    a contiguous run. So two points join when the longest edge between them in that order does.
    """
    n = len(cost)
    order, edges = _prim(distances)
    level = jnp.argsort(jnp.argsort(edges)).astype(jnp.int32) + 1  # the first edge is infinite
    later = jnp.arange(n)[:, None] < jnp.arange(n)[None, :]
    joins = lax.cummax(jnp.where(later, level[None, :], 0), axis=1)
    changes = jnp.zeros(n, cost.dtype).at[joins].add(jnp.where(later, cost[order][:, order], 0))
    starts = level > jnp.argmin(jnp.cumsum(changes)).astype(jnp.int32)
    return jnp.zeros(n, jnp.int32).at[order].set(jnp.cumsum(starts, dtype=jnp.int32) - 1)


def _prim(distances: Array) -> tuple[Array, Array]:
    """The points in the order that they join the minimum spanning tree, and their edges."""

    def visit(
        carry: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        nearest, visited = carry
        point = jnp.argmin(jnp.where(visited, jnp.inf, nearest))
        carry = jnp.minimum(nearest, distances[point]), visited.at[point].set(True)
        return carry, (point, nearest[point])

    n = len(distances)
    return lax.scan(visit, (jnp.full(n, jnp.inf, distances.dtype), jnp.zeros(n, bool)), length=n)[1]


def _improved(labels: Array, cost: Array) -> Array:
    """Move one point at a time to its best cluster, which may be a new one, until none moves."""

    def move(point: Array, labels: Array) -> Array:
        joining = jnp.zeros_like(cost[point]).at[labels].add(cost[point])
        best = jnp.argmin(joining).astype(labels.dtype)
        return labels.at[point].set(
            jnp.where(joining[best] < joining[labels[point]], best, labels[point])
        )

    def one_pass(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        before, _, passes = carry
        after = lax.fori_loop(0, len(before), move, before)
        return after, jnp.any(after != before), passes + 1

    start = labels, jnp.asarray(True), 0
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_PASSES), one_pass, start)[0]
