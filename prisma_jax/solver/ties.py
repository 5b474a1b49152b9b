"""Which kinks give way, where more rows hold x than it takes to hold it.

At a bound of zero beside an ℓ1 penalty, the entry follows the bound when that moves, and leaves the
kink. The linearised optimality conditions would have it obey both. The multipliers are then not
unique, but fill a polytope. In its interior the proxes show which rows hold x. A move of those rows
sends the multipliers to a vertex, where some are at the end of a subdifferential (Bonnans and
Shapiro, 2000), and the derivative is taken with these released. If the solution has a derivative
there, every vertex gives it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.core.jax_internals.inspection import is_differentiated, probe
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import krylov
from prisma_jax.methods.dense_newton.matrices import has_diagonal_jacobian
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.stacked import Map, Stacked
from prisma_jax.terms.composed import Composed

# Each pass is a least-squares fit. Their number times that of the unknowns is at most this.
_MOST_WORK = 2**13

# Rounding stretches such a fit to a few steps for each unknown.
_STEPS_PER_UNKNOWN = 4


class _Crossover(NamedTuple):
    y: Array
    inner: Array  # y after the first pass, in the relative interior if that was found
    edge: Array  # ±1 for a row that is held although y is at its end: the way in
    sides: Array  # ±1 for a row that is released: the end of its subdifferential
    passes: Array


def settled(
    problem: Problem, like: Tree, x: Array, y: Array, steps: Array, units: Array
) -> tuple[Array, Array]:
    """Multipliers at which the proxes show what holds x, times √``steps``; and the released rows.

    Only the numbers of ``problem`` that are being differentiated count as moving.
    """
    stacked, roots = Stacked(lax.stop_gradient(problem), like), jnp.sqrt(steps)
    blocks = list(zip(stacked.terms, stacked.arguments, strict=True))
    diagonal = [has_diagonal_jacobian(*block) for block in blocks]
    kinked = [d and not term.is_indicator for d, term in zip(diagonal, stacked.terms, strict=True)]
    if not (any(kinked) and stacked.rows and (len(blocks) > 1 or _is_composed(problem))):
        return y * roots, jnp.zeros(len(y), bool)
    sizes, w = [tree.size(like) for _, like in blocks], stacked.image(x) + steps * y
    near = rounding.slack(x) * (abs(w) + roots * jnp.max(abs(y) * roots)) + rounding.tiny(x) ** 0.25
    margin = near / rounding.slack(x) ** 0.5

    def is_held(w: Array) -> Array:
        share = steps * stacked.smoothing(w, steps)[1](jnp.ones_like(w))
        return np.repeat(diagonal, sizes) & (share >= 1 - rounding.cancellation(x))

    below, above = jax.vmap(is_held)(jnp.stack([w - margin, w + margin]))
    (z, stiffness), at_kink = (
        stacked.smoothing(w, steps),
        (below | above) & np.repeat(kinked, sizes),
    )
    sides = jnp.where(at_kink & _is_still(stacked, stiffness, steps, units), _sign(y), 0)
    least, most = (_slopes(stacked, kinked, z + aside) for aside in (-near, near))
    arguments = problem._replace(f=None), like, x, y, steps
    move = probe(_primal_residual, arguments, krylov.scattered) / roots
    f_moves = is_differentiated(problem.f)

    def one_pass(old: _Crossover) -> _Crossover:
        """Move y along a null direction of Mᵀ: first a little way in, then to a kink's end."""

        def held(v: Array) -> Array:
            plain = jnp.where(old.edge == 0, roots * stiffness(roots * v), v)
            return jnp.where(old.sides == 0, plain, 0)

        first = old.passes == 0
        wish = jnp.where(first, old.edge, jnp.where(jnp.isfinite(move), move, 0))
        null = _null_direction(stacked, held, held(wish), roots, units)
        clear, rate = abs(null) > rounding.visible(x) * jnp.max(abs(null)), null / roots
        end, bounded = jnp.where(rate > 0, most, least), clear & (first | at_kink)
        room = jnp.where(first, margin / steps, end - old.y)
        length = jnp.min(jnp.where(bounded, abs(room / rate), jnp.inf))
        moves = bounded.any() & ~(first & (clear & (old.edge * rate < 0)).any())
        y = jnp.where(moves, old.y + length * rate, old.y)
        reached = bounded & ~first & (abs(end - y) <= rounding.slack(x) ** 0.5 * (most - least))
        # Releasing several together would let a move of f through, which the kinks in truth stop.
        reached &= ~f_moves | (np.arange(len(y)) == jnp.argmax(reached))
        return _Crossover(
            y=y,
            inner=jnp.where(first, y, old.inner),
            edge=jnp.where(first & ~(moves & clear), 0, old.edge),
            sides=jnp.where(reached, _sign(rate), old.sides),
            passes=jnp.where(first | reached.any(), old.passes + 1, most_passes),
        )

    edge = tree.cast(above, y) - tree.cast(below, y)
    end, most_passes = _Crossover(y, y, edge, sides, jnp.int32(0)), _MOST_WORK // len(x)
    if most_passes > 1:
        end = lax.while_loop(lambda s: s.passes < most_passes, one_pass, end)
    beyond = end.sides * rounding.limits(y).max ** 0.4  # any slope of a penalty
    return jnp.where(end.sides == 0, end.inner * roots, beyond), end.sides != 0


def _is_composed(problem: Problem) -> bool:
    return any(isinstance(term, Composed) for term in problem.g)


def _sign(v: Array) -> Array:
    return jnp.where(v < 0, -1, jnp.ones_like(v))


def _primal_residual(arguments: tuple[Problem, Tree, Array, Array, Array]) -> Array:
    problem, like, x, y, steps = arguments
    image = (stacked := Stacked(problem, like)).image(x)
    return image - stacked.prox(image + steps * y, steps)


def _is_still(stacked: Stacked, stiffness: Map, steps: Array, units: Array) -> Array:
    """The rows that constraints with no map keep still. All give way at once, with no pivot."""

    def before_and_after(move: Array) -> tuple[Array, Array]:
        before = stacked.image(move)
        for index, given in enumerate((*stacked.problem.g, stacked.problem.h)):
            if given is not None and given.is_indicator and not isinstance(given, Composed):
                move -= tree.to_vector(stacked.split(steps * stiffness(stacked.image(move)))[index])
        return before**2, stacked.image(move) ** 2

    # A row may happen to be blind to one move, but not to three.
    moves = krylov.scattered(jax.ShapeDtypeStruct((3, len(units)), units.dtype)) * units[None, :]
    before, after = jax.vmap(before_and_after)(moves)
    return after.sum(axis=0) <= rounding.slack(units) * before.sum(axis=0)


def _slopes(stacked: Stacked, kinked: list[bool], z: Array) -> Array:
    def total(z: Array) -> Array:
        parts = zip(stacked.terms, stacked.split(z), kinked, strict=True)
        return sum(term(at) for term, at, flag in parts if flag)  # type: ignore[return-value]

    return jax.grad(total)(z)


def _null_direction(stacked: Stacked, held: Map, move: Array, roots: Array, units: Array) -> Array:
    """The part of a ``move`` of the held rows that no move of x gives; zero unless it is clear."""

    def forward(d: Array) -> Array:
        return held(stacked.image(units * d) / roots)

    def adjoint(v: Array) -> Array:
        return units * stacked.pull(held(v) / roots)

    slack, budget = rounding.slack(move), _STEPS_PER_UNKNOWN * (stacked.unknowns + 1)
    radius = rounding.visible(move) ** 1.5 * jnp.sqrt(kernels.dot(move, move))
    null = krylov.least_squares(
        forward, adjoint, move, radius / 2, krylov.Budget(budget, slack / 4)
    )[1]
    size, *errors = kernels.reduced([null**2, adjoint(null) ** 2, (null - held(null)) ** 2])
    return jnp.where((size > radius**2) & (sum(errors) <= slack**2 * size), null, 0)
