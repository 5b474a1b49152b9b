"""Newton's decrement without matrices: the estimate of ⟨r, x − x*⟩ in the test of ``kkt.py``."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods.stacked import Stacked

# A change of the active set can open a near-null direction, so up to this many steps are followed.
_MOST_NEWTON_STEPS = 3


class DecrementRule(enum.Enum):
    """How far conjugate gradients go, which approach the decrement from below.

    Images and semidefinite programmes are degenerate: many directions are flat and lead nowhere,
    so the steps would never end. Their entries share their units.
    """

    COMPLETE = "to the end, or a bound on what is left counts as error"
    TRUNCATED = "as far as the budget goes"
    RADIUS = "not at all: the solution is taken to lie within ‖x‖ of x"


class Linearisation(NamedTuple):
    """The problem near x: f's quadratic model, and G's envelope with these steps around w."""

    stacked: Stacked
    x: Array
    y: Array  # the envelope's gradient at w
    r: Array  # the model's gradient
    w: Array
    steps: Array
    damping: Array
    diagonal: Array  # about that of the model's Hessian


class _Gain(NamedTuple):
    move: Array
    decrement: Array
    remainder: Array  # a bound on what more products would have added to it
    products: Array


def newton_steps(model: Linearisation, allowed: Array, budget: Array, rule: DecrementRule) -> _Gain:
    """Damped steps, until one gains nothing, their sum passes ``allowed``, or the budget is out."""
    stacked, x, y, r, w, steps, damping, diagonal = model
    hessian = stacked.curvature(x)

    def solve(at: Array, slope: Array, plenty: Array, budget: Array) -> _Gain:
        envelope = stacked.smoothing(at, steps)

        def matvec(d: Array) -> Array:
            return hessian(d) + stacked.adjoint(envelope(stacked.image(d)))

        limits = {"enough": allowed / 10, "plenty": plenty, "max_steps": budget}
        move, remainder, products = conjugate_gradients(
            matvec, damping, -slope, lambda r: r / diagonal, tol=rounding.eps(w), **limits
        )
        return _Gain(move, abs(slope @ move), remainder, products)

    if rule is DecrementRule.TRUNCATED:
        return solve(w, r, 2 * allowed, budget)._replace(remainder=0 * allowed)

    def advance(carry: tuple[_Gain, Array]) -> tuple[_Gain, Array]:
        old, left = carry
        at = w + stacked.image(old.move)
        change = (at - stacked.prox(at, steps)) / steps - y
        is_real = abs(change) * steps > rounding.cancellation(w) * abs(at)
        change = jnp.where(is_real & (old.products > 0), change, 0)
        slope = r + hessian(old.move) + damping * old.move + stacked.adjoint(change)
        new = solve(at, slope, 2 * allowed - old.decrement, budget - old.products)
        total = tree.add(old, new)
        goes_on = (new.products > 1) & (total.decrement <= allowed) & (new.remainder == 0)
        return total, jnp.where(goes_on, left - 1, 0)

    none = _Gain(jnp.zeros_like(r), 0 * allowed, 0 * allowed, jnp.int32(0))
    rounds = jnp.where(budget > 0, jnp.int32(_MOST_NEWTON_STEPS), 0)
    return lax.while_loop(lambda carry: carry[1] > 0, advance, (none, rounds))[0]
