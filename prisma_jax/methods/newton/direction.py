"""The direction of a Newton step: its regularisation, its matrix, and the solve with that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.linalg.dense import Blocks, block_product
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods.newton.model import Hessian, Model, System
from prisma_jax.methods.newton.residuals import PrimalDualPoint
from prisma_jax.methods.newton.schedule import Iterate

# The accuracy and the most steps of conjugate gradients, which mend the factorisation's rounding.
# With no factor a rough direction is enough, since the next step corrects it.
_REFINING, _MOST_REFINING = 1e-4, 20
_ROUGH, _MOST_PRODUCTS = 1e-2, 500


class Direction(NamedTuple):
    d: Array
    unseen: Array  # a bound on the decrement that more products would have found
    products: Array

    @property
    def is_cut_short(self) -> Array:
        return self.products >= _MOST_PRODUCTS


def regularisation(
    s: Iterate, point: PrimalDualPoint, gradient_size: Array, allowed: Array
) -> Array:
    """The ρ at which a slope that is only rounding adds no more than ``allowed`` to the decrement.

    Nor may that slope carry a variable with no curvature so far that Md is lost in rounding. One
    with no cost either has only the rounding of the multipliers, whatever its own gradient's size.
    """
    (weights, _, energy), eps = s.scale, rounding.eps(allowed)
    rho = tree.ratio((rounding.accumulation(allowed) * gradient_size) ** 2, allowed)
    linear = jnp.where(point.gradient == 0, weights, gradient_size * jnp.sqrt(weights / energy))
    return rho + jnp.where(point.hessian.diagonal == 0, eps * rounding.visible(allowed) * linear, 0)


def with_secants(model: Model, s: Iterate, W: Blocks, z: Array, y: Array, steps: Array) -> Blocks:
    """W, with curvature for each row that a round predicts to return to a kink which it has left.

    Its own is zero, so a step would overshoot, and the line search would shorten it for all rows.
    The secant to the predicted multiplier is the primal-dual Newton method of Chan, Golub and
    Mulet (1999); for an inequality it is an interior-point method's multiplier over slack.
    """
    natural, predicted, blocks = s.scale.steps, jnp.where(s.taken == 0, s.y, s.predicted), []
    for block, own, B in zip(model.blocks, model.steps_by_term(natural), W, strict=True):
        if block.is_diagonal:
            tau, beta, near = natural[block.rows], steps[block.rows], z[block.rows]
            w = near + tau * predicted[block.rows]
            there = block.prox(own)(w)
            change = y[block.rows] - (w - there) / tau
            is_real = abs(change) * tau > rounding.cancellation(w) * abs(w)
            secant = jnp.clip(tree.ratio(change, near - there + beta * change), 0, 1 / beta)
            B = B + jnp.where(~s.local & is_real & (beta * B < 0.5), secant, 0)
        blocks.append(B)
    return tuple(blocks)


def solve(
    model: Model,
    s: Iterate,
    matrix: tuple[Hessian, Blocks, Array],
    system: System,
    b: Array,
    decides: Array,
    allowed: Array,
) -> Direction:
    """Solve (∇²f + MᵀWM + ρ)·d = b, where those three parts are the ``matrix``.

    The factorisation cannot see curvature below its rounding, but conjugate gradients can. They go
    all the way only where the decrement ``decides``, and so must be known to within ``allowed``.
    """
    hessian, W, rho = matrix
    refining = jnp.where(s.local & s.round.is_first, 1, _MOST_REFINING)
    refining = jnp.where(decides, min(max(len(b), _MOST_REFINING), _MOST_PRODUCTS), refining)
    rough = jnp.where(s.local & ~decides, 1, _MOST_PRODUCTS)  # then a local step is only a test
    tol, most = tree.where(system.is_factor, (_REFINING, refining), (_ROUGH, rough))
    d, unseen, products = conjugate_gradients(
        lambda d: hessian.product(d) + model.adjoint(block_product(W, model.image(d))),
        rho,
        b,
        system.solve,
        tol=jnp.where(decides, rounding.eps(b), tol),
        max_steps=most,
        enough=jnp.where(decides, allowed / 10, 0),
    )
    return Direction(jnp.where(jnp.isfinite(d), d, 0), jnp.where(decides, unseen, 0), products)
