"""Which kinks give way, where more rows hold x than it takes to hold it.

At a bound of zero beside an ℓ1 penalty, the entry follows the bound when that moves, and leaves the
kink. The linearised optimality conditions would have it obey both. The multipliers are then not
unique, but fill a polytope. In its interior the proxes show which rows hold x. A move of those rows
sends the multipliers to a vertex, where some are at the end of a subdifferential (Bonnans and
Shapiro, 2000), and the derivative is taken with these released. If the solution has a derivative
there, every vertex gives it.

Within the tolerance, a solve can also hold a row that is not at its kink. No x then meets all the
held rows, and the same pivot along their residuals releases the one that is at fault.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.core.jax_internals.inspection import is_differentiated, probe
from prisma_jax.core.sums import sums
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import krylov
from prisma_jax.linalg.probes import scattered
from prisma_jax.methods.newton.model import has_diagonal_jacobian
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.stacked import Map, Stacked
from prisma_jax.solver.derivatives.implicit import MOST_STEPS
from prisma_jax.terms.composed import Composed

# What a pass moves the multipliers along: the rows' residuals, the way into the polytope, the move.
_RESIDUAL, _INWARD, _MOVE = range(3)

# Each pass is a least-squares fit. They share the budget of the derivative's own linear solve. One
# of the first two kinds, whose failure spoils nothing, gets this part.
_FIRST_SHARE = 20

# A combination of rows may have this many times the largest of their residuals.
_SPREAD = 10


class Settled(NamedTuple):
    """Multipliers at which the proxes show what holds x."""

    y: Array  # times the roots of the steps
    released: Array
    # Whether x can then follow every move of the penalties' rows. If not, forward mode finds the
    # system inconsistent, but reverse mode would settle for least squares.
    is_complete: Array


class _Rows(NamedTuple):
    """How the rows of M stand at the solution."""

    y: Array  # with which the proxes let go of the rows that are off their kinks
    held: Map  # the projection on the moves of Mx that the terms stop
    of_penalty: np.ndarray
    at_kink: Array  # of an entrywise penalty
    edge: Array  # ±1 where y is at an end of its subdifferential: the way in
    margin: Array  # how near to an end that is
    least: Array  # the ends, at a kink
    most: Array
    residual: Array  # Mx − z, over the roots of the steps
    error: Array  # its rounding
    distance: Array  # likewise scaled: from the kink, less rounding, where y is at an end


class _Move(NamedTuple):
    """What a scattered change of the numbers that are differentiated does to the rows."""

    residual: Array  # Mx − z, over the roots of the steps
    error: Array  # the length of that which the error in x explains
    of_f: Array  # whether f changes too


class _Crossover(NamedTuple):
    y: Array
    edge: Array  # as in ``_Rows``, for the rows that the inward pass has taken inside
    sides: Array  # ±1 for a row that is released: the end that it has reached
    unmet: Array  # the part of the move that x cannot follow: each pass projects it further
    products: Array  # so far
    phase: Array
    goes_on: Array
    is_complete: Array


def settled(
    problem: Problem, like: Tree, x: Array, y: Array, steps: Array, units: Array, by_newton: bool
) -> Settled:
    """Only the numbers of ``problem`` that are being differentiated count as moving.

    Residuals are read only for a point found ``by_newton``: those of others are mostly their error.
    """
    stacked, roots = Stacked(lax.stop_gradient(problem), like), jnp.sqrt(steps)
    diagonal = list(map(has_diagonal_jacobian, stacked.terms, stacked.arguments))
    penalties, yes = [not term.is_indicator for term in stacked.terms], jnp.asarray(True)
    has_map = any(isinstance(term, Composed) for term in problem.g)
    if not (any(penalties) and stacked.rows and (len(penalties) > 1 or has_map)):
        return Settled(y * roots, jnp.zeros(len(y), bool), yes)
    rows = _rows(stacked, diagonal, penalties, x, y, steps)
    sides = jnp.where(rows.at_kink & _is_still(stacked, rows.held, roots, units), _sign(y), 0)
    phase = jnp.int32(_RESIDUAL if by_newton else _INWARD)
    end = _Crossover(rows.y, rows.edge, sides, y, jnp.int32(0), phase, yes, yes)
    if has_map or sum(penalties) > 1 or not all(diagonal):
        move = _move(problem, like, x, y, steps)
        end = end._replace(unmet=move.residual)
        one_pass = functools.partial(_one_pass, stacked, rows, move, roots, units)
        end = kernels.while_loop(lambda crossover: crossover.goes_on, one_pass, end)
    beyond = end.sides * rounding.limits(y).max ** 0.4  # any slope of a penalty
    released = end.sides != 0
    return Settled(jnp.where(released, beyond, end.y * roots), released, end.is_complete)


def _rows(
    stacked: Stacked, diagonal: list[bool], penalties: list[bool], x: Array, y: Array, steps: Array
) -> _Rows:
    sizes, image = list(map(tree.size, stacked.arguments)), stacked.image(x)
    is_diagonal, of_penalty = np.repeat(diagonal, sizes), np.repeat(penalties, sizes)
    roots, w, short = jnp.sqrt(steps), image + steps * y, rounding.eps(x) ** 0.5
    z, size = stacked.prox(w, steps), abs(w) + roots * jnp.max(abs(y) * roots)
    # y is taken to be known to the root of the residual (Facchinei, Fischer and Kanzow, 1998).
    known = tree.ratio(abs(image - z), size) + rounding.eps(x)
    aside = jnp.sqrt(known) * size + rounding.tiny(x) ** 0.25

    def is_held(w: Array) -> Array:
        share = steps * stacked.smoothing(w, steps)(jnp.ones_like(w))
        return is_diagonal & (share >= 1 - rounding.cancellation(x))

    def entrywise_penalties(z: Array) -> Array:
        parts = zip(stacked.terms, stacked.split(z), diagonal, penalties, strict=True)
        return sum((term(at) for term, at, *flags in parts if all(flags)), tree.cast(0, z))

    below, here, above = jax.vmap(is_held)(jnp.stack([w - aside, w, w + aside]))
    # As the steps shrink, the envelope's Hessian times the steps loses all mere curvature.
    hessian = stacked.smoothing(z + short * (w - z), short * steps)

    def stopped(v: Array) -> Array:
        return short * roots * hessian(roots * v)

    def held(v: Array) -> Array:
        coupled = 0 if all(diagonal) else stopped(stopped(v))  # once leaves √eps of the curvature
        return jnp.where(is_diagonal, jnp.where(here, v, 0), coupled)

    ends = jax.vmap(jax.grad(entrywise_penalties))(jnp.stack([z - aside, z + aside]))
    # Where y is at an end, only Mx can show whether the row is at its kink. A tied row follows
    # from those that are held, so it misses the kink by no more than a few of their residuals.
    edge = tree.cast(above, y) - tree.cast(below, y)
    off = edge * (stacked.prox(w + edge * aside, steps) - image)
    residuals = jnp.where(edge == 0, abs(held((image - z) / roots)), -off / roots)
    distance = (off - rounding.accumulation(x) * size) / roots
    is_off = distance > _SPREAD * jnp.max(residuals, initial=0)
    return _Rows(
        y=jnp.where(is_off & here, y - edge * aside / steps, y),
        held=lambda v: jnp.where(is_off, 0, held(v)),
        of_penalty=of_penalty,
        at_kink=(below | here | above) & of_penalty & ~is_off,
        edge=jnp.where(is_off, 0, edge),
        margin=aside / steps,
        least=ends[0],
        most=ends[1],
        residual=jnp.where(is_diagonal, (image - z) / roots, 0),
        error=rounding.cancellation(x) * size / roots,
        distance=distance,
    )


def _move(problem: Problem, like: Tree, x: Array, y: Array, steps: Array) -> _Move:
    def parts(arguments: tuple[Problem, Tree, Array, Array, Array]) -> Array:
        problem, like, x, y, steps = arguments
        moving, fixed = Stacked(problem, like), Stacked(lax.stop_gradient(problem), like)
        image = moving.image(x)
        by_maps = image - fixed.prox(image + steps * y, steps)
        by_terms = -moving.prox(lax.stop_gradient(image) + steps * y, steps)
        return jnp.stack([by_maps, by_terms, moving.image(x * _sign(scattered(x)))])

    def direction(numbers: Tree) -> Tree:
        return tree.from_real(scattered(tree.to_real(numbers)), numbers)

    arguments = problem._replace(f=None), like, x, y, steps
    moves = probe(parts, arguments, direction) * lax.rsqrt(steps)[None]
    by_maps, by_terms, uncancelled = jnp.where(jnp.isfinite(moves), moves, 0)
    # A map's move grows with x, and so does its error, which must not hide the move of a bound.
    # That is made twice as long, since moves of equal length would cancel in a single row.
    size, visible = tree.norm(uncancelled), rounding.visible(x)
    residual = by_maps + by_terms * jnp.maximum(tree.ratio(2 * size, tree.norm(by_terms)), 1)
    error = visible * size + visible**1.5 * tree.norm(residual)
    return _Move(residual, error, is_differentiated(problem.f))


def _one_pass(
    stacked: Stacked, rows: _Rows, move: _Move, roots: Array, units: Array, old: _Crossover
) -> _Crossover:
    """Move y along a null direction of Mᵀ, as its phase asks."""
    checks, first, follows = (old.phase == phase for phase in (_RESIDUAL, _INWARD, _MOVE))

    def held(v: Array) -> Array:
        return jnp.where(old.sides == 0, jnp.where(checks | (old.edge == 0), rows.held(v), v), 0)

    def forward(d: Array) -> Array:
        return held(stacked.image(units * d) / roots)

    def adjoint(v: Array) -> Array:
        return units * stacked.adjoint(held(v) / roots)

    # What no move of x gives, of a move of the held rows, is a null direction.
    slack, visible = rounding.slack(roots), rounding.visible(roots)
    wanted = held(jnp.where(follows, old.unmet, jnp.where(first, old.edge, rows.residual)))
    whole = jnp.where(follows, rows.held(move.residual), wanted)
    square, rounded = sums(whole**2, jnp.where(wanted == 0, 0, rows.error**2))
    error = jnp.where(follows, move.error, jnp.where(first, 0, jnp.sqrt(rounded)))
    radius = visible**1.5 * jnp.sqrt(square) + error
    left = jnp.where(follows, MOST_STEPS - old.products, MOST_STEPS // _FIRST_SHARE)
    fit = krylov.least_squares(forward, adjoint, wanted, radius / 2, krylov.Budget(left, slack / 4))
    null, products = fit.residual, old.products + fit.steps + 1
    size, miss = sums(null**2, adjoint(null) ** 2)
    large = (abs(null) > visible * jnp.max(abs(null))) & (size > radius**2)
    clear, rate = large & (miss <= slack**2 * size), null / roots

    end, bounded = jnp.where(rate > 0, rows.most, rows.least), clear & (first | rows.at_kink)
    room = jnp.where(first, rows.margin, end - old.y)
    length = jnp.min(jnp.where(bounded, abs(room / rate), jnp.inf))
    moves = bounded.any() & ~(first & (clear & (old.edge * rate < 0)).any())
    y = jnp.where(moves, old.y + length * rate, old.y)
    reached = bounded & ~first & (abs(end - y) <= slack**0.5 * (rows.most - rows.least))
    # Releasing several together would let a move of f through, which the kinks in truth stop.
    reached &= ~move.of_f | (np.arange(len(y)) == jnp.argmax(reached))
    # Without the residuals of the rows at fault, others may prove to be off their kinks too.
    was_misled = checks & ~reached.any() & (old.products > 0)
    is_off = was_misled & rows.at_kink & (old.edge != 0) & (old.sides == 0)
    is_off &= rows.distance > _SPREAD * jnp.max(abs(wanted))
    return _Crossover(
        y=y,
        edge=jnp.where(first & ~(moves & clear), 0, old.edge),
        sides=jnp.where(reached, _sign(rate), jnp.where(is_off, -old.edge, old.sides)),
        unmet=jnp.where(follows, null, old.unmet),
        products=products,
        phase=jnp.where(follows | reached.any(), old.phase, old.phase + 1),
        goes_on=(~follows | reached.any()) & (products < MOST_STEPS),
        is_complete=~(large & rows.of_penalty).any(),
    )


def _sign(v: Array) -> Array:
    return jnp.where(v < 0, -1, jnp.ones_like(v))


def _is_still(stacked: Stacked, held: Map, roots: Array, units: Array) -> Array:
    """The rows that constraints with no map keep still. All give way at once, with no pivot."""

    def before_and_after(move: Array) -> tuple[Array, Array]:
        before = stacked.image(move)
        for index, given in enumerate((*stacked.problem.g, stacked.problem.h)):
            if given is not None and given.is_indicator and not isinstance(given, Composed):
                stopped = roots * held(stacked.image(move) / roots)
                move -= tree.to_vector(stacked.split(stopped)[index])
        return before**2, stacked.image(move) ** 2

    # A row may happen to be blind to one move, but not to three.
    moves = scattered(jax.ShapeDtypeStruct((3, len(units)), units.dtype)) * units[None, :]
    before, after = jax.vmap(before_and_after)(moves)
    return after.sum(axis=0) <= rounding.slack(units) * before.sum(axis=0)
