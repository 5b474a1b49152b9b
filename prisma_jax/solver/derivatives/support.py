"""How a regression's answer moves with its numbers: one linear system, on the support."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding
from prisma_jax.core.tree import ratio
from prisma_jax.linalg import dense
from prisma_jax.methods.working_set.hessian import ByColumns
from prisma_jax.methods.working_set.method import WorkingSetState
from prisma_jax.methods.working_set.penalty import Penalty
from prisma_jax.methods.working_set.problem import Regression
from prisma_jax.solver.derivatives.implicit import (
    optimal_value,
    stationary_point,
    to_the_last_digits,
    with_tangent,
)

# The Hessian on this many entries of the support is factorised. If there are no more, MINRES needs
# one or two steps; otherwise this preconditions it, and the others have their diagonal.
_FACTORISED = 256


class _Support(NamedTuple):
    """A problem and its answer, whose smooth entries are to move by ``unit`` times a point."""

    problem: Regression
    loss: Callable[[Array], Array]  # with its constants, which may carry derivatives too
    x: Array
    holder: Array  # 1 where the upper bound holds an entry, −1 where the lower does, else 0
    smooth: Array
    unit: Array
    factorised: Array  # the flat indices of the entries that ``factor`` covers
    factor: Array


def on_support(
    problem: Regression,
    loss: Callable[[Array], Array],
    end: WorkingSetState,
    value: Array,
    trusted: Array,
) -> tuple[Array, Array]:
    """x and ``value``, with the derivatives of the exact solution in ``problem``'s numbers."""
    x, penalty, smooth = end.x, problem.penalty, problem.smooth
    for kink in problem.kinks:
        penalty, smooth = kink.near(penalty, smooth, x)
    problem = Regression(problem.design, problem.loss, penalty, smooth)
    fixed = lax.stop_gradient(problem)
    support = _Support(problem, loss, x, _holder(fixed.penalty, end), *_factorise(fixed, end))
    gradient = jax.grad(_objective, 1)
    strategy = functools.partial(to_the_last_digits, 1)
    move = stationary_point(
        gradient, support, jnp.zeros_like(x), trusted, precondition=_inverse, reduce=strategy
    )
    moved = with_tangent(x, _position(support, move))
    return moved, optimal_value(_objective, support, move, value, trusted)


def _holder(penalty: Penalty, end: WorkingSetState) -> Array:
    """A bound holds an entry that it touches, unless a kink would hold it without that bound.

    A tie goes to the bound. If the two bounds are equal, the gradient's direction says which.
    """
    if penalty.bounds is None:
        return jnp.zeros_like(end.x)
    x, kinks, (lower, upper) = end.x, penalty._replace(bounds=None), penalty.bounds
    # A group is woken by what the bounds leave of the gradient, and by this entry's own part.
    pressed = ((x <= lower) & (end.gradient > 0)) | ((x >= upper) & (end.gradient < 0))
    excess = jnp.maximum(abs(end.gradient) - (1 - rounding.slack(x)) * penalty.l1, 0)
    escapes = excess > 0
    if (groups := penalty.groups) is not None:
        others = groups.total(jnp.where(pressed, 0, excess**2))
        escapes &= (others + excess**2 > groups.weight**2) | (groups.norm(x) > 0)
    moves = kinks.is_smooth(x) | (pressed & escapes) | (lower == upper)
    rises = jnp.where(lower == upper, end.gradient + kinks.gradient(x) < 0, x >= upper)
    return jnp.where(moves & ((x <= lower) | (x >= upper)), jnp.where(rises, 1, -1), 0 * x)


def _position(support: _Support, move: Array) -> Array:
    """x after a move. An entry follows the bound that holds it."""
    x, bounds = support.x, support.problem.penalty.bounds
    if bounds is not None:
        x = jnp.where(support.holder < 0, bounds[0], jnp.where(support.holder > 0, bounds[1], x))
    return x + jnp.where(support.smooth, support.unit * move, 0)


def _objective(support: _Support, move: Array) -> Array:
    problem, x = support.problem, _position(support, move)
    value = support.loss(problem.design.times(x)) + jnp.sum(problem.penalty.values(x))
    # Where a bound holds an entry on a kink, loosening it takes the entry to that side.
    l1 = jnp.where((support.x == 0) & (problem.penalty.l1 < jnp.inf), problem.penalty.l1, 0)
    value += jnp.sum(support.holder * l1 * x)
    return value if problem.smooth is None else value + problem.smooth(x)


def multipliers(
    problem: Regression, parts: Sequence[tuple[Penalty, Any, Any]], x: Array, end: WorkingSetState
) -> list[Array]:
    """A subgradient of each of the penalty's ``parts`` at x. Together they cancel the loss's.

    Each part supplies its own gradient. On a kink or a bound, those that hold the entry take what
    is left in turn, as far as they can: ℓ1 weights, then bounds, then a group that is zero.
    """
    design, loss = problem.design, problem.loss
    gradient = design.adjoint(loss.gradient(design.times(x)))
    if problem.smooth is None and not problem.kinks:  # the gap's dual point is feasible
        gradient = with_tangent(end.gradient, gradient)
    duals, turns = [], []
    for index, (part, smooth, kinks) in enumerate(parts):
        l1, center = kinks[0] if kinks else (part.l1, 0)
        own = l1 * jnp.sign(x - center) if kinks else part.gradient(x)
        duals.append(own if smooth is None else own + jax.grad(smooth)(x))
        turns.append((index, (jnp.where(x == center, -l1, 0), jnp.where(x == center, l1, 0))))
    left = -gradient - sum(duals)
    for index, (part, *_) in enumerate(parts):
        if part.bounds is not None:
            low, high = x <= part.bounds[0], x >= part.bounds[1]
            turns.append(
                (index, (jnp.where(low, -jnp.inf, 0 * x), jnp.where(high, jnp.inf, 0 * x)))
            )
    for index, (part, *_) in enumerate(parts):
        if part.groups is not None:
            room = jnp.where((part.groups.weight > 0) & (part.groups.norm(x) == 0), jnp.inf, 0 * x)
            turns.append((index, (-room, room)))
    for index, (low, high) in turns:
        # A part that holds an entry takes its derivative even when its multiplier is zero.
        taken = jnp.where(left < low, low, jnp.where((left > high) | (low == high), high, left))
        duals[index], left = duals[index] + taken, left - taken
    return duals


def _factorise(problem: Regression, end: WorkingSetState) -> tuple[Array, ...]:
    """The last four fields of a ``_Support``. Without a derivative, the compiler drops all this."""
    x, m = end.x, end.x.shape[1]
    design, _, curvature, _, penalty, *_ = problem.model(x, end.z, jnp.zeros((), x.dtype))
    smooth, groups = penalty.is_smooth(x), penalty.groups
    own = jnp.zeros_like(x) if penalty.l2 is None else penalty.l2
    if groups is not None:
        size = groups.norm(x)
        own += ratio(groups.weight, size)
    unit = ratio(jnp.ones_like(x), jnp.sqrt(design.squares(curvature.diagonal) + own), 1)

    rows = lax.top_k(jnp.any(smooth, 1).astype(jnp.float32), min(len(x), -(-_FACTORISED // m)))[1]
    index = (rows[:, None] * m + jnp.arange(m, dtype=rows.dtype)[None]).ravel()
    matrix = ByColumns.of(design.columns(rows), curvature).gram + jnp.diag(own.ravel()[index])
    if groups is not None:
        radial = (jnp.sqrt(ratio(groups.weight, size)) * ratio(x, size)).ravel()[index]
        leader = groups.leader.ravel()[index]
        matrix -= jnp.where(leader[:, None] == leader[None], jnp.outer(radial, radial), 0)
    kept = jnp.where(smooth, unit, 0).ravel()[index]
    # The shift covers a support that is not unique, as with softmax's intercepts.
    shift = jnp.where(kept > 0, rounding.slack(x), jnp.ones_like(kept))
    matrix = kept[:, None] * matrix * kept[None] + jnp.diag(shift)
    return smooth, unit, index, dense.cholesky(matrix)


def _inverse(support: _Support, move: Array, residual: Array) -> Array:
    flat = residual.ravel()
    part = dense.solve(support.factor, flat[support.factorised])
    return flat.at[support.factorised].set(part).reshape(residual.shape)
