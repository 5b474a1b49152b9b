"""L-BFGS (Liu and Nocedal, 1989), for a function that may change between steps.

Two needs set it apart from ``optax.lbfgs``. The caller may move the point or alter the function
and keep the memory; and the line search goes by the slope once values differ only by rounding
(Hager and Zhang, 2005), because the duality gap is first order in the gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.methods.line_search import step_length

# Pairs remembered. More save few steps here, and each costs four passes over the factors.
MEMORY = 6
# The line search ends once the slope is within this share of its first (Wolfe's condition).
CURVATURE = 0.9
# Values closer than this many rounding errors are treated as equal.
ROUNDINGS = 100.0


class Evaluation(NamedTuple):
    """A function at one point."""

    point: Array
    value: Array
    gradient: Array
    extra: Any


Objective = Callable[[Array], Evaluation]


class InverseHessian(Protocol):
    """A guess H at the inverse Hessian."""

    def apply(self, gradient: Array) -> Array:
        """H·gradient."""

    def square(self, gradient: Array) -> Array:
        """⟨gradient, H·gradient⟩."""


class Memory(NamedTuple):
    """The last few moves s and changes of gradient y, flattened, in a ring.

    This is the compact form of Byrd, Nocedal and Schnabel (1994). T is the triangular matrix of
    ⟨sᵢ, yⱼ⟩ for i no newer than j. A slot that holds nothing has a zero row and column in T⁻¹.
    """

    moves: Array
    changes: Array
    t_inverse: Array  # T⁻¹
    scale: Array  # the multiple of the preconditioner assumed in every other direction
    steps: Array


class Descent(NamedTuple):
    """The state of L-BFGS."""

    here: Evaluation
    stale: Array  # whether the point or the function has changed since ``here`` was evaluated
    memory: Any


def start(objective: Objective, x0: Array) -> Descent:
    """The first step evaluates ``x0``, so that the function is compiled only once."""
    blank = tree.zeros_like(jax.eval_shape(objective, x0))
    ring = jnp.zeros((MEMORY, x0.size), x0.dtype)
    triangle = jnp.zeros((MEMORY, MEMORY), x0.dtype)
    memory = Memory(ring, ring, triangle, jnp.ones((), x0.dtype), jnp.int32(0))
    return Descent(blank._replace(point=x0), jnp.asarray(True), memory)


def step(objective: Objective, H: InverseHessian, state: Descent) -> Descent:
    """Move downhill; or, if the state is stale, only evaluate its point again."""
    here, stale, memory = state
    direction = jnp.where(stale, 0, _direction(H, here.gradient, memory))
    descent = -jnp.vdot(here.gradient, direction)
    ceiling = here.value + ROUNDINGS * rounding.eps(descent) * jnp.abs(here.value)

    def slope(length: Array) -> tuple[Array, Evaluation]:
        """Infinite where the value has risen, since the function need not be convex."""
        there = objective(here.point + length * direction)
        is_lower = stale | (there.value <= ceiling)
        return jnp.where(is_lower, jnp.vdot(there.gradient, direction), jnp.inf), there

    length, there = step_length(slope, here, descent, CURVATURE * descent)
    return Descent(there, jnp.asarray(False), _remember(H, memory, here, there, length > 0))


def _remember(
    H: InverseHessian, memory: Memory, here: Evaluation, there: Evaluation, found: Array
) -> Memory:
    """Add the latest pair. A line search that failed clears the others."""
    move, change = there.point - here.point, there.gradient - here.gradient

    slot = memory.steps % MEMORY
    moves = lax.dynamic_update_index_in_dim(memory.moves, move.ravel(), slot, 0)
    changes = lax.dynamic_update_index_in_dim(memory.changes, change.ravel(), slot, 0)
    products = moves @ change.ravel()
    curvature = products[slot]
    usable = found & (curvature > rounding.tiny(move) ** 0.5)
    newest = jnp.arange(MEMORY, dtype=jnp.int32) == slot
    kept = jnp.where(found & ~newest[:, None] & ~newest[None], memory.t_inverse, 0)
    column = jnp.where(usable, tree.ratio(jnp.where(newest, 1, -kept @ products), curvature), 0)
    scale = tree.ratio(curvature, H.square(change))
    t_inverse = jnp.where(newest[None], column[:, None], kept)
    scale = jnp.where(usable, scale, memory.scale)
    return Memory(moves, changes, t_inverse, scale, memory.steps + 1)


def _direction(H: InverseHessian, gradient: Array, memory: Memory) -> Array:
    """The two-loop recursion, with each loop as one product with T⁻¹."""
    moves, changes, t_inverse, scale, _ = memory
    alphas = t_inverse @ (moves @ gradient.ravel())
    middle = scale * H.apply(gradient - (alphas @ changes).reshape(gradient.shape))
    betas = (tree.ratio(alphas, jnp.diag(t_inverse)) - changes @ middle.ravel()) @ t_inverse
    return -middle - (betas @ moves).reshape(gradient.shape)
