"""Minimise the model by products alone, when its Hessian is too large to factorise.

Accelerated proximal gradient steps (Beck and Teboulle, 2009) in the metric diag(G), with restarts
(O'Donoghue and Candès, 2015). The slope is linear in x, so a step takes one product with G.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.core.sums import sums
from prisma_jax.linalg.krylov import minres
from prisma_jax.methods.momentum import restarted
from prisma_jax.methods.working_set.model import Minimiser, Subproblem

# The curvature in use falls by this factor with each step, so that it follows the support's. It
# is raised to this much above any that a step meets, and that step is taken again.
_RELAX, _RAISE = 0.98, 1.3

# The method's next step goes on from there, with new columns.
_MOST_STEPS = 1000


class _Accelerated(NamedTuple):
    x: Array
    slope: Array
    ahead: Array  # x with momentum
    slope_ahead: Array
    theta: Array
    curvature: Array
    first: Array  # the squared residual of the first step that was taken
    done: Array
    steps: Array


def minimise(model: Subproblem, forcing: Array) -> Minimiser:
    """Go on until the residual falls to the share ``forcing`` of the first, or to rounding."""
    design, penalty = model.design, model.penalty
    gradient, gradient_error = model.gradient(), model.gradient_error
    scale = model.scale(design.squares(model.curvature.diagonal))
    root = jnp.sqrt(scale)

    def hessian(move: Array) -> Array:
        return design.adjoint(model.curvature.times(design.times(move)))

    def advance(point: _Accelerated) -> _Accelerated:
        steps = 1 / (point.curvature * scale)
        x = penalty.prox(point.ahead - steps * point.slope_ahead, steps)
        move, slope = x - point.ahead, gradient + hessian(x - model.x)
        error = gradient_error + rounding.eps(x) * point.curvature * scale * abs(x)
        length, along, floor = sums(
            scale * move**2,
            move * (slope - point.slope_ahead),
            jnp.where(x == 0, 0, error**2 / scale),
        )
        met, residual = tree.ratio(along, length), point.curvature**2 * length
        first = jnp.where(point.first > 0, point.first, residual)
        done = residual <= forcing**2 * first + floor

        momentum, next_theta = restarted(root * point.x, root * point.ahead, root * x, point.theta)
        count = point.steps + 1
        ahead = x + momentum * (x - point.x), slope + momentum * (slope - point.slope)
        taken = _Accelerated(
            x, slope, *ahead, next_theta, _RELAX * point.curvature, first, done, count
        )
        refused = point._replace(curvature=_RAISE * met, steps=count)
        return tree.where(met > point.curvature, refused, taken)

    one, here = jnp.ones((), scale.dtype), (model.x, gradient)
    start = _Accelerated(*here, *here, one, one, 0 * one, jnp.asarray(False), jnp.int32(0))
    end = lax.while_loop(lambda point: ~point.done & (point.steps < _MOST_STEPS), advance, start)

    # The gap needs the slope of the unpenalised entries to be zero.
    free = penalty.is_smooth(end.x) & (penalty.gradient(jnp.ones_like(scale)) == 0)
    unit = jnp.where(free, lax.rsqrt(scale), 0)
    residual = -unit * end.slope
    tol = rounding.cancellation(unit) + tree.ratio(
        tree.norm(unit * gradient_error), tree.norm(residual)
    )
    move = minres(lambda y: unit * hessian(unit * y), residual, tol=tol, max_steps=_MOST_STEPS)
    move = jnp.where(jnp.isfinite(jnp.sum(move)), unit * move, 0)
    return model.answer(end.x, end.x - model.x + move, end.done)
