"""Primal-dual splitting, reflected, anchored and restarted.

H. Lu and J. Yang, "Restarted Halpern PDHG for linear programming" (2024). A step takes one product
with A and one with Aᴴ. On orthonormal rows it is the recentred PRISMA step with another kind of
acceleration, and it needs no factorisation on any others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem
from prisma_jax.core import tree
from prisma_jax.core.rounding import eps
from prisma_jax.methods import review
from prisma_jax.methods.method import Method

# Restart at the end of an epoch, or once the fixed-point residual has fallen to this share, PDLP's.
_SUFFICIENT = 0.2
# The step needs a bound on ‖A‖ only along the moves that it makes. Sparse moves see much less
# than ‖A‖, so the bound starts at a column's length and grows by this margin when it is passed.
_MARGIN = 1.1

# β is a primal distance over a dual one. It is kept within this factor of one, so that an
# infeasible problem cannot drive it out of range.
_BETA_RANGE = 1e8

# A move shorter than this many roundings of x says nothing about A.
_SHORTEST_MOVE = 100


class Pair(NamedTuple):
    """A primal and a dual point with their products, which then never need computing twice."""

    x: Array
    y: Array
    Ax: Array
    Ay: Array  # Aᴴy


class HalpernState(NamedTuple):
    """``point`` is the latest output of the proxes, so it has their exact zeros."""

    point: Pair
    current: Pair
    anchor: Pair
    beta: Array
    norm: Array
    first_residual: Array
    epoch: Array  # steps since the restart
    steps: Array


class Halpern(Method):
    """It finds ‖A‖, and the balance β of its step sizes, as it goes."""

    def init(self, problem: BasisPursuitProblem, x0: tuple[Array, Array, Array]) -> HalpernState:
        """The state at x, y and β."""
        x, y, beta = x0
        point = Pair(x, y, problem.A(x), problem.A.adjoint(y))
        one, zero = tree.cast(1, x), jnp.int32(0)
        return HalpernState(point, point, point, tree.cast(beta, x), one, one, zero, zero)

    def step(self, problem: BasisPursuitProblem, state: HalpernState) -> HalpernState:
        old, primal, dual = state.current, state.beta / state.norm, 1 / (state.beta * state.norm)
        x = problem.primal_prox(tree.add(old.x, old.Ay, primal), primal)
        Ax = problem.A(x)
        y = problem.dual_prox(tree.add(old.y, 2 * Ax - old.Ax, -dual), dual)
        return _accelerate(state, Pair(x, y, Ax, problem.A.adjoint(y)))


def _accelerate(state: HalpernState, new: Pair) -> HalpernState:
    """Reflect through ``new`` and pull towards the anchor; or restart there, if that is due."""
    old, beta, x = state.current, state.beta, new.x
    move = tree.sub(new, old)
    dx, dy = tree.norm(move.x), tree.norm(move.y)
    square = dx**2 / beta + beta * dy**2 + 2 * tree.dot(move.y, move.Ax) / state.norm
    residual = jnp.sqrt(jnp.maximum(square, 0))
    first = jnp.where(state.epoch == 0, residual, state.first_residual)
    epoch, steps = state.epoch + 1, state.steps + 1
    overdue = tree.cast(epoch, x) > review.EPOCH_SHARE * tree.cast(steps - epoch, x)
    stretch = tree.ratio(tree.norm(move.Ax), dx + _SHORTEST_MOVE * eps(x) * tree.norm(x))
    too_long = stretch > state.norm * (1 + eps(x) ** 0.5)
    restart = too_long | overdue | (residual < _SUFFICIENT * first)

    share = 1 / tree.cast(epoch + 1, x)
    reflected = jax.tree.map(lambda new, old: 2 * new - old, new, old)
    anchored = tree.add(tree.scale(1 - share, reflected), state.anchor, share)
    return HalpernState(
        point=new,
        current=tree.where(restart, new, anchored),
        anchor=tree.where(restart, new, state.anchor),
        beta=jnp.where(restart, _balanced(beta, new, state.anchor), beta),
        norm=jnp.where(too_long, _MARGIN * stretch, state.norm),
        first_residual=first,
        epoch=jnp.where(restart, 0, epoch),
        steps=steps,
    )


def _balanced(beta: Array, new: Pair, anchor: Pair) -> Array:
    """The next β. It stays while x is still zero, as in the first steps."""
    dx, dy = tree.norm(new.x - anchor.x), tree.norm(new.y - anchor.y)
    proposal = jnp.clip(review.primal_weight(beta, dx, dy), 1 / _BETA_RANGE, _BETA_RANGE)
    return jnp.where((dx > 0) & (dy > 0), proposal, beta)
