"""How a regression's answer moves with its numbers: one linear system, on the support."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from prisma_jax.core import lanes, rounding
from prisma_jax.core.tree import ratio
from prisma_jax.methods.working_set.hessian import ByColumns
from prisma_jax.methods.working_set.method import Regression
from prisma_jax.solver.derivative import optimal_value, stationary_point, with_tangent

# The Hessian on this many entries of the support is factorised. If there are no more, MINRES needs
# one or two steps; otherwise this preconditions it, and the others have their diagonal.
_FACTORISED = 256


class _Support(NamedTuple):
    """A problem and its answer, whose smooth entries are to move by ``unit`` times a point."""

    problem: Regression
    loss: Callable[[Array], Array]  # with its constants, which may carry derivatives too
    x: Array
    smooth: Array
    unit: Array
    factorised: Array  # the flat indices of the entries that ``factor`` covers
    factor: Array


def on_support(
    problem: Regression, loss: Callable[[Array], Array], x: Array, value: Array, trusted: Array
) -> tuple[Array, Array]:
    """``x`` and ``value``, with the derivatives of the exact solution in ``problem``'s numbers."""
    problem = problem._replace(fixed=None)
    support = _Support(problem, loss, x, *_factorise(lax.stop_gradient(problem), x))
    gradient = jax.grad(_objective, 1)
    move = stationary_point(gradient, support, jnp.zeros_like(x), trusted, precondition=_inverse)
    moved = with_tangent(x, _position(support, move))
    return moved, optimal_value(_objective, support, move, value, trusted)


def _position(support: _Support, move: Array) -> Array:
    """x after a move. An entry on a bound follows that bound, unless a kink holds it too."""
    x, penalty = support.x, support.problem.penalty
    if penalty.bounds is not None:
        lower, upper = penalty.bounds
        held = ~penalty._replace(bounds=None).is_smooth(x)
        x = jnp.where(held, x, jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x)))
    return x + jnp.where(support.smooth, support.unit * move, 0)


def _objective(support: _Support, move: Array) -> Array:
    problem, x = support.problem, _position(support, move)
    return support.loss(problem.design.times(x)) + jnp.sum(problem.penalty.values(x))


def _factorise(problem: Regression, x: Array) -> tuple[Array, ...]:
    """The last four fields of a ``_Support``. Without a derivative, the compiler drops all this."""
    design, penalty, m = problem.design, problem.penalty, x.shape[1]
    smooth, groups = penalty.is_smooth(x), penalty.groups
    curvature = problem.loss.curvature(design.times(x), jnp.zeros((), x.dtype))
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
    return smooth, unit, index, lanes.in_turn(jnp.linalg.cholesky, matrix)


def _inverse(support: _Support, move: Array, residual: Array) -> Array:
    flat = residual.ravel()
    part = cho_solve((support.factor, True), flat[support.factorised])
    return flat.at[support.factorised].set(part).reshape(residual.shape)
