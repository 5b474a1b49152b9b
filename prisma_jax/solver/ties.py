"""Which kinks give way, where more rows hold x than it takes to hold it.

At a bound of zero beside an ℓ1 penalty, the entry follows the bound when that moves, and leaves the
kink. The linearised optimality conditions would have it obey both. The multipliers are then not
unique, but fill a polytope. In its interior the proxes show which rows hold x. A move of those rows
sends the multipliers to a vertex, where some are at the end of a subdifferential (Bonnans and
Shapiro, 2000), and the derivative is taken with these released. If the solution has a derivative
there, every vertex gives it.
"""

import functools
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

# More unknowns than this earn a fit no more steps, and a term's ties with itself no crossover.
_FEW = 256


class _Rows(NamedTuple):
    """How the rows of M stand at the solution."""

    stiffness: Map  # the generalised Hessian of G's envelope
    at_kink: Array  # of a penalty
    edge: Array  # ±1 where y is at an end of its subdifferential: the way in
    margin: Array  # how near to an end that is
    least: Array  # the ends, at a kink
    most: Array


class _Crossover(NamedTuple):
    y: Array
    inner: Array  # y after the first pass
    edge: Array  # as in ``_Rows``, for the rows that this pass has taken inside
    sides: Array  # ±1 for a row that is released: the end that it has reached
    work: Array  # so far


def settled(
    problem: Problem, like: Tree, x: Array, y: Array, steps: Array, units: Array
) -> tuple[Array, Array]:
    """Multipliers at which the proxes show what holds x, times √``steps``; and the released rows.

    Only the numbers of ``problem`` that are being differentiated count as moving.
    """
    stacked, roots = Stacked(lax.stop_gradient(problem), like), jnp.sqrt(steps)
    diagonal = list(map(has_diagonal_jacobian, stacked.terms, stacked.arguments))
    kinked = [d and not term.is_indicator for d, term in zip(diagonal, stacked.terms, strict=True)]
    has_map = any(isinstance(term, Composed) for term in problem.g)
    may_tie = len(kinked) > 1 or (has_map and len(x) <= _FEW)
    if not (any(kinked) and stacked.rows and may_tie):
        return y * roots, jnp.zeros(len(y), bool)
    rows = _rows(stacked, diagonal, kinked, x, y, steps)
    sides = jnp.where(rows.at_kink & _is_still(stacked, rows.stiffness, steps, units), _sign(y), 0)
    if 2 * len(x) <= _MOST_WORK and (has_map or sum(kinked) > 1 or not all(diagonal)):
        arguments = problem._replace(f=None), like, x, y, steps
        move = probe(_primal_residual, arguments, krylov.scattered) / roots
        move, f_moves = jnp.where(jnp.isfinite(move), move, 0), is_differentiated(problem.f)
        first = _Crossover(y, y, rows.edge, sides, jnp.int32(0))
        one_pass = functools.partial(_one_pass, stacked, rows, move, f_moves, roots, units)
        _, y, _, sides, _ = lax.while_loop(lambda s: s.work < _MOST_WORK, one_pass, first)
    beyond = sides * rounding.limits(y).max ** 0.4  # any slope of a penalty
    return jnp.where(sides == 0, y * roots, beyond), sides != 0


def _rows(
    stacked: Stacked, diagonal: list[bool], kinked: list[bool], x: Array, y: Array, steps: Array
) -> _Rows:
    sizes, w = list(map(tree.size, stacked.arguments)), stacked.image(x) + steps * y
    size = abs(w) + jnp.sqrt(steps) * jnp.max(abs(y) * jnp.sqrt(steps))
    aside = rounding.eps(x) ** 0.5 * size + rounding.tiny(x) ** 0.25

    def is_held(w: Array) -> Array:
        share = steps * stacked.smoothing(w, steps)[1](jnp.ones_like(w))
        return np.repeat(diagonal, sizes) & (share >= 1 - rounding.cancellation(x))

    def penalties(z: Array) -> Array:
        parts = zip(stacked.terms, stacked.split(z), kinked, strict=True)
        return sum(term(at) for term, at, flag in parts if flag)  # type: ignore[return-value]

    z, stiffness = stacked.smoothing(w, steps)
    below, above = jax.vmap(is_held)(jnp.stack([w - aside, w + aside]))
    ends = jax.vmap(jax.grad(penalties))(jnp.stack([z - aside, z + aside]))
    edge = tree.cast(above, y) - tree.cast(below, y)
    return _Rows(stiffness, (below | above) & np.repeat(kinked, sizes), edge, aside / steps, *ends)


def _one_pass(
    stacked: Stacked,
    rows: _Rows,
    move: Array,
    f_moves: Array,
    roots: Array,
    units: Array,
    old: _Crossover,
) -> _Crossover:
    """Move y along a null direction of Mᵀ: first a little way in, and then as ``move`` asks."""

    def held(v: Array) -> Array:
        plain = jnp.where(old.edge == 0, roots * rows.stiffness(roots * v), v)
        return jnp.where(old.sides == 0, plain, 0)

    first = old.work == 0
    null = _null_direction(stacked, held, held(jnp.where(first, old.edge, move)), roots, units)
    clear, rate = abs(null) > rounding.visible(null) * jnp.max(abs(null)), null / roots
    end, bounded = jnp.where(rate > 0, rows.most, rows.least), clear & (first | rows.at_kink)
    room = jnp.where(first, rows.margin, end - old.y)
    length = jnp.min(jnp.where(bounded, abs(room / rate), jnp.inf))
    moves = bounded.any() & ~(first & (clear & (old.edge * rate < 0)).any())
    y = jnp.where(moves, old.y + length * rate, old.y)
    reached = abs(end - y) <= rounding.slack(y) ** 0.5 * (rows.most - rows.least)
    reached &= bounded & ~first
    # Releasing several together would let a move of f through, which the kinks in truth stop.
    reached &= ~f_moves | (np.arange(len(y)) == jnp.argmax(reached))
    return _Crossover(
        y=y,
        inner=jnp.where(first, y, old.inner),
        edge=jnp.where(first & ~(moves & clear), 0, old.edge),
        sides=jnp.where(reached, _sign(rate), old.sides),
        work=jnp.where(first | reached.any(), old.work + stacked.unknowns, _MOST_WORK),
    )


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


def _null_direction(stacked: Stacked, held: Map, move: Array, roots: Array, units: Array) -> Array:
    """The part of a ``move`` of the held rows that no move of x gives; zero unless it is clear."""

    def forward(d: Array) -> Array:
        return held(stacked.image(units * d) / roots)

    def adjoint(v: Array) -> Array:
        return units * stacked.pull(held(v) / roots)

    slack, budget = rounding.slack(move), _STEPS_PER_UNKNOWN * (min(stacked.unknowns, _FEW) + 1)
    radius = rounding.visible(move) ** 1.5 * jnp.sqrt(kernels.dot(move, move))
    null = krylov.least_squares(
        forward, adjoint, move, radius / 2, krylov.Budget(budget, slack / 4)
    )[1]
    size, *errors = kernels.reduced([null**2, adjoint(null) ** 2, (null - held(null)) ** 2])
    return jnp.where((size > radius**2) & (sum(errors) <= slack**2 * size), null, 0)
