"""Newton's decrement at a point: how much a second-order model can still gain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.linalg import dense
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods.newton import MOST_DENSE
from prisma_jax.methods.scaling import stiff_diagonal
from prisma_jax.methods.stacked import Map, Stacked

# Conjugate gradients meet the flattest valley last, and on uncentred data only after tens of steps
# for each unknown. So after one each, and this many more, they begin again with a factorisation.
_SPARE_STEPS, _FACTOR_STEPS = 30, 100

# Their steps where the matrix is too large to form.
_MATRIX_FREE_STEPS = 5000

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
    unseen: Array  # a bound on what more steps would have added to it; zero if they were enough
    predicted: Array  # the envelope's gradient after ``move``, if no kink is in the way
    z: Array  # this and the next two are from before any move
    y: Array
    diagonal: Array
    left: Array


def newton_steps(
    local: Local, curvature: Array, damping: Array, enough: Array, plenty: Array, factorises: bool
) -> Step:
    """One damped step; and more if it ends past a kink, which may have hidden a valley.

    Each is solved until the decrement can rise by no more than ``enough``. All work ends once it
    has passed ``plenty``.
    """
    stacked, gradient, hessian, w, beta = local
    formable = stacked.unknowns <= MOST_DENSE
    most = stacked.unknowns + _SPARE_STEPS if formable else _MATRIX_FREE_STEPS

    def advance(old: Step) -> Step:
        there = w + stacked.image(old.move)
        z, stiffness = stacked.smoothing(there, beta)
        y, first = (there - z) / beta, old.left == _MOST_KINKS
        past_kink = abs(y - old.predicted) * beta > 4 * rounding.cancellation(w) * abs(there)
        wanted = first | jnp.any(past_kink)
        diagonal = curvature + damping + stiff_diagonal(stacked, stiffness, beta)
        r = gradient + hessian(old.move) + damping * old.move + stacked.pull(y)

        def matvec(d: Array) -> Array:
            return hessian(d) + stacked.pull(stiffness(stacked.image(d)))

        def solve(precondition: Map, steps: ArrayLike) -> tuple[Array, Array]:
            return conjugate_gradients(
                matvec,
                damping,
                -r,
                precondition,
                tol=rounding.eps(r),
                enough=enough,
                plenty=plenty - old.decrement,
                max_steps=steps,
            )

        def with_factor() -> tuple[Array, Array]:
            return solve(dense.cholesky_solver(dense.matrix_of(matvec, r), damping), _FACTOR_STEPS)

        d, unseen = solve(lambda r: r / diagonal, jnp.where(wanted, most, 0))
        if formable and factorises:
            d, unseen = lanes.when(unseen > 0, with_factor, (d, unseen))
        predicted, left = y + stiffness(stacked.image(d)), jnp.where(wanted, old.left - 1, 0)
        z, y, diagonal = tree.where(first, (z, y, diagonal), (old.z, old.y, old.diagonal))
        decrement, unseen = old.decrement + abs(r @ d), old.unseen + unseen
        return Step(old.move + d, decrement, unseen, predicted, z, y, diagonal, left)

    zero, rounds = jnp.zeros((), w.dtype), jnp.int32(_MOST_KINKS)
    start = Step(jnp.zeros_like(gradient), zero, zero, w, w, w, damping, rounds)
    return lax.while_loop(lambda s: (s.left > 0) & ~(s.decrement > plenty), advance, start)
