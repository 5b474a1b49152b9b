"""Newton's decrement at a point, without a matrix: how much a second-order model can still gain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods.scaling import stiff_diagonal
from prisma_jax.methods.stacked import Map, Stacked

# Conjugate gradients meet the flattest valley last: with rounding, after up to about two steps for
# each unknown. So they get this many for each, up to the second number. An easy problem needs few.
_STEPS_EACH, _MOST_STEPS = 5, 5000

# Newton steps on the local problem, each but the first after a kink was crossed.
_MOST_KINKS = 3


class Local(NamedTuple):
    """The problem near x: f's quadratic model, and G's envelope with natural steps."""

    stacked: Stacked
    gradient: Array
    hessian: Map
    w: Array  # Mx + βu
    beta: Array


class Step(NamedTuple):
    """Newton steps on the local problem."""

    move: Array
    decrement: Array
    predicted: Array  # the envelope's gradient after ``move``, if no kink is in the way
    z: Array  # this and the next two are from before any move
    y: Array
    diagonal: Array
    left: Array


def newton_steps(
    local: Local, curvature: Array, damping: Array, enough: Array, plenty: Array
) -> Step:
    """One damped step; and more if it ends past a kink, which may have hidden a valley.

    Each is solved until the decrement can rise by no more than ``enough``. All work ends once it
    has passed ``plenty``.
    """
    stacked, gradient, hessian, w, beta = local
    most = min(_STEPS_EACH * stacked.unknowns, _MOST_STEPS)

    def advance(old: Step) -> Step:
        there = w + stacked.image(old.move)
        z, stiffness = stacked.smoothing(there, beta)
        y, first = (there - z) / beta, old.left == _MOST_KINKS
        past_kink = abs(y - old.predicted) * beta > 4 * rounding.cancellation(w) * abs(there)
        wanted = first | jnp.any(past_kink)
        diagonal = curvature + damping + stiff_diagonal(stacked, stiffness, beta)
        r = gradient + hessian(old.move) + damping * old.move + stacked.pull(y)
        d = conjugate_gradients(
            lambda d: hessian(d) + stacked.pull(stiffness(stacked.image(d))),
            damping,
            -r,
            lambda r: r / diagonal,
            tol=rounding.eps(r),
            enough=enough,
            plenty=plenty - old.decrement,
            max_steps=jnp.where(wanted, most, 0),
        )
        predicted, left = y + stiffness(stacked.image(d)), jnp.where(wanted, old.left - 1, 0)
        z, y, diagonal = tree.where(first, (z, y, diagonal), (old.z, old.y, old.diagonal))
        return Step(old.move + d, old.decrement + abs(r @ d), predicted, z, y, diagonal, left)

    zero = jnp.zeros((), w.dtype)
    start = Step(jnp.zeros_like(gradient), zero, w, w, w, damping, jnp.int32(_MOST_KINKS))
    return lax.while_loop(lambda s: (s.left > 0) & ~(s.decrement > plenty), advance, start)
