"""Anderson acceleration (type II) of a fixed-point iteration on vectors, with a safeguard."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import dense

# An extrapolation is taken back if it leaves the residual this many times its best so far. The
# norm in use is not quite the one in which plain steps contract, so 1 would reject good steps.
_GROWTH = 2.0

# Every fixed point of a firmly non-expansive map lies ahead of its step. A jump whose cosine with
# the step is below minus this is dropped: where the objective is linear, going the wrong way
# leaves the residual as it was, and nothing else would notice.
_BACKWARD = 0.3

# A ridge, relative to the squared residual. It bounds the weights by 1/(2·√ridge), which matters
# where the iteration drifts at a constant residual and the differences are noise.
_RIDGE = 1e-6

# A ridge relative to each difference, in units of rounding, which keeps the system definite.
_ROUNDING = 30.0


class Anderson(NamedTuple):
    """Rings of the latest differences, and the last step that was kept."""

    moves: Array  # differences of outputs, one a row
    changes: Array  # differences of residuals
    gram: Array  # changes @ changes.T
    output: Array
    residual: Array
    square: Array  # the squared norm of ``residual``
    best: Array  # its least since the last reset
    kept: Array  # the number of steps kept since then


def empty(size: int, like: Array) -> Anderson:
    """A memory of ``size`` differences of vectors like this one."""
    dtype = like.dtype
    return Anderson(
        moves=jnp.zeros((size, like.size), dtype),
        changes=jnp.zeros((size, like.size), dtype),
        gram=jnp.zeros((size, size), dtype),
        output=jnp.zeros_like(like),
        residual=jnp.zeros_like(like),
        square=jnp.zeros((), dtype),
        best=jnp.zeros((), dtype),
        kept=jnp.int32(0),
    )


def extrapolate(
    memory: Anderson, point: Tree, step: Tree, weigh: Callable[[Tree], Tree], reset: Array
) -> tuple[Tree, Anderson]:
    """The next input, given the map's output ``point`` and its residual ``step``.

    ``weigh`` takes a difference of points to the coordinates of ``step``. ``reset`` says that
    the map has changed, so that the older steps no longer describe it.
    """
    size, output, residual = len(memory.gram), tree.to_vector(point), tree.to_vector(step)
    square = tree.dot(residual, residual)
    count = jnp.where(reset, 0, memory.kept)
    taken_back = (count > 1) & ~(square <= _GROWTH**2 * memory.best)
    best = jnp.where(count == 0, square, jnp.fmin(square, memory.best))
    count = jnp.where(taken_back, 0, count)
    before = memory.output, memory.residual, memory.square
    output, residual, square = tree.where(taken_back, before, (output, residual, square))

    # A reset clears nothing: the ring fills again from row 0, and the other rows are masked.
    row = (count - 1) % size
    moves = lax.dynamic_update_index_in_dim(memory.moves, output - memory.output, row, 0)
    change = residual - memory.residual
    changes = lax.dynamic_update_index_in_dim(memory.changes, change, row, 0)
    overlaps, target = changes @ change, changes @ residual
    rows = jnp.arange(size, dtype=jnp.int32)
    gram = jnp.where((rows == row)[:, None], overlaps[None, :], memory.gram)
    gram = jnp.where((rows == row)[None, :], overlaps[:, None], gram)

    live = rows < count
    ridge = _ROUNDING * rounding.eps(gram) * gram + _RIDGE * square
    diagonal = rows[:, None] == rows[None, :]
    system = jnp.where(live[:, None] & live[None, :], gram + jnp.where(diagonal, ridge, 0), 0)
    weights = dense.eliminate(system, jnp.where(live, target, 0))

    jump = -weights @ moves
    weighed = tree.to_vector(weigh(tree.from_vector(jump, point)))
    forward = tree.dot(weighed, residual) >= -_BACKWARD * tree.norm(weighed) * jnp.sqrt(square)
    memory = Anderson(moves, changes, gram, output, residual, square, best, count + 1)
    return tree.from_vector(jnp.where(forward, output + jump, output), point), memory
