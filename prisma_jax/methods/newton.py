"""Newton's method on the smoothed problem, for when first-order steps are slow.

The proximal method of multipliers (Rockafellar, 1976), with the semismooth Newton solve of Li, Sun
and Toh (2018) and a β for each row as in QPALM (Hermans, Themelis and Patrinos, 2022). All of g and
h is smoothed around the dual point u, and a small pull holds x near a centre:

    φ(x) = f(x) + envelope of G at (Mx + βu) + Σ ρⱼ·(xⱼ − centreⱼ)² / 2

A round minimises φ by Newton steps. Then u becomes the envelope's gradient, the centre moves to x,
and β and ρ shrink wherever they held progress back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import preconditioning
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods.line_search import step_length
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.rescaled import is_entrywise
from prisma_jax.methods.scaling import (
    equilibrate,
    magnitude,
    stiff_diagonal,
    typical,
    typical_force,
)
from prisma_jax.methods.stacked import Map, Stacked
from prisma_jax.methods.stall import Progress
from prisma_jax.methods.state import State

# The accuracy and the most steps of conjugate gradients. After a factorisation they only mend its
# rounding. With no matrix, a rough direction is enough, since the next step corrects it.
MOST_PRODUCTS = 500
_REFINING, _MATRIX_FREE = (1e-4, 10), (1e-2, MOST_PRODUCTS)

# A round ends once its error is this share of its own move.
_ROUND_ACCURACY = 0.3

# Or it ends after a step for each ten unknowns, within these counts: a step frees few rows.
_HARD_ROUND, _LONGEST_ROUND = 50, 400

# The method's budget. It leaves room, within the default limit, to find out why it failed.
MOST_STEPS = 6000

# This many products of conjugate gradients count as one step, so ``max_steps`` bounds the work.
_PRODUCTS_A_STEP = 10

# β and ρ begin at these shares of their natural sizes, and never exceed them.
_FIRST_BETA, _FIRST_RHO = 0.1, 1e-3

# A round should leave this share of each residual. If not, the worst row's β shrinks by the second
# factor and the others in proportion, and ρ by the third.
_EXPECTED, _BETA_SHRINKS, _RHO_SHRINKS = 0.25, 100.0, 10.0

# After a hard round β shrinks by this instead, since a smaller one makes the next harder still.
_BETA_CREEPS = 2.0

# Rounds that may pass without halving the residual: enough for ρ to shrink through a precision.
# Four unfinished ones use it up too, since each is as dear as many others.
_PATIENCE = 20


class Schedule(NamedTuple):
    """β and ρ as shares of their natural sizes, and what the last round showed."""

    beta: Array
    rho: Array
    primal: Array  # the residual |Mx − z|, row by row
    move: Array  # of x
    progress: Progress  # of the larger residual, in rounds


class NewtonState(NamedTuple):
    """The vectors are those of ``Stacked``."""

    x: Array
    u: Array
    centre: Array
    predicted: Array  # the dual point of the last full step, by its linear model
    beta: Array
    longer: Array  # a step at which rounding does not hide the envelope's gradient
    rho: Array
    units: Array  # of x
    rows: Array  # the units of Mx
    image_size: Array  # the sizes of the terms that sum to Mx
    curvature: Array  # about the diagonal of ∇²f
    natural: Array  # in those units, the sizes of x and of the forces on it
    slope_size: Array  # the forces without the share of ∇²f·x
    first: Array  # and the same in the first round
    taken: Array  # steps in this round
    owed: Array  # steps that the last one still counts for
    schedule: Schedule


class Newton(Method):
    """It goes on from a first-order method's state. ``like`` has the shapes of the variable."""

    like: Tree

    def start(self, problem: Problem, x0: Tree, earlier: State) -> NewtonState:
        stacked = Stacked(problem, self.like)
        x = tree.to_vector(x0)
        u = stacked.join(earlier.u + (earlier.v,) * (problem.h is not None))
        u = jnp.where(jnp.isfinite(u), u, 0)
        one, rows = jnp.ones((), x.dtype), jnp.ones_like(u)
        far = one * jnp.inf
        progress = Progress.start(one)
        schedule = Schedule(_FIRST_BETA * rows, _FIRST_RHO * one, far * rows, far, progress)
        sizes = jnp.zeros(2, x.dtype)
        return NewtonState(
            x, u, x, u, rows, rows, x, x, rows, rows, x, sizes, far, sizes,
            jnp.int32(0), jnp.int32(0), schedule,
        )  # fmt: skip

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        """A Newton step; or none, while the last one's products are paid for in steps."""
        idle = state._replace(owed=state.owed - 1)
        return lanes.when(state.owed == 0, lambda: self._newton_step(problem, state), idle)

    def _newton_step(self, problem: Problem, state: NewtonState) -> NewtonState:
        stacked = Stacked(problem, self.like)
        gradient, hessian = stacked.curvature(state.x)
        s = lanes.when(
            state.taken == 0, lambda: _begin_round(stacked, state, gradient, hessian), state
        )

        w = stacked.image(s.x) + s.beta * s.u
        z, stiffness = stacked.smoothing(w, s.beta)
        y = _envelope_gradient(stacked, s, w, z)
        slope = gradient + stacked.pull(y) + s.rho * (s.x - s.centre)
        secant = _secants(stacked, s, z, y, stiffness)

        def damped(change: Array) -> Array:
            return stiffness(change) + secant * change

        d, products = _direction(stacked, s, hessian, damped, -slope)
        along, decrement = stacked.image(d), -slope @ d

        def slope_at(a: Array) -> tuple[Array, Array]:
            value, further = stacked.smooth(s.x + a * d)
            there = w + a * along
            y_new = _envelope_gradient(stacked, s, there, stacked.prox(there, s.beta))
            change = d @ (further - gradient + a * s.rho * d) + along @ (y_new - y)
            return jnp.where(jnp.isfinite(value), change - decrement, jnp.inf), y_new

        error = _rounding_error(s, w, stiffness)
        a, y_new = step_length(slope_at, y, decrement, error)
        x, y_linear = s.x + a * d, y + a * stiffness(along)
        # At a kink the rounding in w is divided by β. The linear prediction of y is free of that.
        agree = abs(y_new - y_linear) * s.beta <= rounding.cancellation(x) * (abs(w) + s.image_size)
        y_new = jnp.where(agree, y_linear, y_new)

        moved = s.beta @ (y - s.u) ** 2 + s.rho @ (s.x - s.centre) ** 2
        solved = ~(decrement > _ROUND_ACCURACY**2 * moved + error)
        solved |= s.taken + 1 >= _longest_round(x.size)
        s = s._replace(x=x, predicted=y + damped(along), taken=s.taken + 1)
        s = s._replace(owed=products // _PRODUCTS_A_STEP)
        return tree.where(solved, _end_round(stacked, s, y_new), s)

    def stalled(self, state: NewtonState) -> Array:
        """Without progress; or x or u has grown past all precision, as with no solution."""
        now = jnp.stack(
            [jnp.max(abs(state.x / state.units)), jnp.max(abs(state.u * state.rows), initial=0)]
        )
        limit = rounding.eps(now) ** -1.5 * state.first
        grown = jnp.any(
            (state.first > 0) & ~(now < jnp.minimum(limit, rounding.limits(now).max ** 0.4))
        )
        is_idle = state.schedule.progress.idle >= _PATIENCE
        return (state.taken + state.owed == 0) & (grown | is_idle)

    def estimate(self, problem: Problem, state: NewtonState) -> tuple[Tree, tuple[Tree, ...]]:
        """x, through the prox of h so that it has exact zeros and is feasible; and u by term."""
        stacked = Stacked(problem, self.like)
        x = state.x
        if problem.h is not None:
            through = stacked.prox_of_h(x + (state.beta * state.u)[stacked.smoothed :], state.beta)
            x = jnp.where(state.first[0] > 0, through, x)
        # A solution at the origin has no rounding of its own, so only the origin itself can pass.
        lost = jnp.max(abs(x / state.units)) < rounding.cancellation(x) * state.natural[0]
        return stacked.variable(jnp.where(lost, 0, x)), stacked.split(state.u)


def natural_steps(stacked: Stacked, s: NewtonState) -> Array:
    """Steps at which βu is about as large as Mx, row by row, so that rounding blurs neither."""
    return tree.positive_or(s.natural[0] / s.natural[1] * stacked.tied(s.rows) ** 2, 1)


def _longest_round(unknowns: int) -> int:
    return min(max(unknowns // 10, _HARD_ROUND), _LONGEST_ROUND)


def _begin_round(stacked: Stacked, s: NewtonState, gradient: Array, hessian: Map) -> NewtonState:
    """Measure the problem's scales at x, and set β and ρ from them."""
    units, rows, curvature = equilibrate(stacked, hessian)
    image_size = magnitude(stacked.image, s.x)
    length = jnp.maximum(
        typical(s.x / units), typical(tree.positive_or(s.schedule.primal, 0) / rows)
    )
    curved = typical(curvature * units**2)
    of_g = jnp.where(jnp.arange(stacked.rows) < stacked.smoothed, s.u, 0)
    force = slope_size = typical_force(abs(gradient) + magnitude(stacked.pull, of_g), s.x, units)
    length = jnp.maximum(length, rounding.slack(s.x) * s.first[0])
    length = tree.positive_or(length, tree.positive_or(force / curved, 1))
    force = tree.positive_or(jnp.maximum(force, curved * length), 1)
    natural = jnp.stack([length, force])
    sizes, shares = (length / force) * stacked.tied(rows) ** 2, stacked.tied(s.schedule.beta)
    visible = rounding.visible(s.x) * image_size / (abs(s.u) + slope_size / rows)
    visible = tree.positive_or(visible, shares * sizes)
    return s._replace(
        beta=shares * sizes,
        longer=jnp.maximum(jnp.sqrt(shares) * sizes, stacked.tied(visible)),
        rho=s.schedule.rho * (force / length) / units**2,
        units=units,
        rows=rows,
        image_size=image_size,
        slope_size=slope_size,
        curvature=curvature,
        natural=natural,
        first=jnp.where(s.first > 0, s.first, natural),
    )


def _envelope_gradient(stacked: Stacked, s: NewtonState, w: Array, z: Array) -> Array:
    """(w − z)/β, whose rounding a small β magnifies. A longer step from z gives it cleaner."""
    again = z + s.longer * ((w - z) / s.beta)
    return (again - stacked.prox(again, s.longer)) / s.longer


def _secants(stacked: Stacked, s: NewtonState, z: Array, y: Array, stiffness: Map) -> Array:
    """Extra curvature for each row that is predicted to return to a kink which it has left.

    Its own is zero, so a step would overshoot, and the line search would shorten it for all rows.
    The secant to the predicted multiplier is the primal-dual Newton method of Chan, Golub and
    Mulet (1999); for an inequality it is an interior-point method's multiplier over slack.
    """
    steps = natural_steps(stacked, s)
    w = z + steps * s.predicted
    there = stacked.prox(w, steps)
    change = y - (w - there) / steps
    change = jnp.where(abs(change) * steps > rounding.cancellation(w) * abs(w), change, 0)
    slopes = jnp.clip(tree.ratio(change, z - there + s.beta * change), 0, 1 / s.beta)
    alone = np.concatenate([np.zeros(0, bool), *(np.full(*block) for block in _blocks(stacked))])
    return jnp.where(alone & (stiffness(s.beta) < 0.5), slopes, 0)


def _blocks(stacked: Stacked) -> list[tuple[int, bool]]:
    """The number of rows of each term, and whether its prox treats each alone."""
    pairs = zip(stacked.terms, stacked.arguments, strict=True)
    return [(tree.size(like), is_entrywise(term, like)) for term, like in pairs]


def _worst_by_term(stacked: Stacked, residuals: Array) -> Array:
    """Rows that a prox may couple share their β, so each counts as the worst of its term."""
    parts, rest = [residuals[:0]], residuals
    for size, is_alone in _blocks(stacked):
        own, rest = rest[:size], rest[size:]
        parts.append(own if is_alone else jnp.full_like(own, jnp.max(own, initial=0)))
    return jnp.concatenate(parts)


def _direction(
    stacked: Stacked, s: NewtonState, hessian: Map, stiffness: Map, b: Array
) -> tuple[Array, Array]:
    """Solve with the Hessian of φ. Also returns the work, in products."""

    def matvec(d: Array) -> Array:
        return hessian(d) + stacked.pull(stiffness(stacked.image(d)))

    def diagonal() -> Array:
        return s.curvature + s.rho + stiff_diagonal(stacked, stiffness, s.beta)

    precondition, factorised = preconditioning.best(matvec, s.rho, diagonal)
    tol, most = tree.where(factorised, _REFINING, _MATRIX_FREE)
    d, _, taken = conjugate_gradients(
        matvec, s.rho, b, precondition, tol=tree.cast(tol, b), max_steps=most.astype(jnp.int32)
    )
    return jnp.where(jnp.all(jnp.isfinite(d)), d, 0), taken


def preconditioner(matvec: Map, shift: Array, diagonal: Array) -> Map:
    """For a semidefinite operator plus a shift: a factor, dense or banded, or else the diagonal."""
    return preconditioning.best(matvec, shift, lambda: diagonal).solve


def _rounding_error(s: NewtonState, w: Array, stiffness: Map) -> Array:
    """The decrement that rounding alone would give."""
    size = abs(w) + s.image_size
    return (4 * rounding.eps(w)) ** 2 * (abs(stiffness(size)) @ size + s.curvature @ s.x**2)


def _end_round(stacked: Stacked, s: NewtonState, y: Array) -> NewtonState:
    """Move u and the centre, and review β and ρ."""
    old, eps, (length, force) = s.schedule, rounding.eps(y), s.natural
    primal, move = abs(s.beta * (y - s.u)), typical((s.x - s.centre) / s.units)
    noise = rounding.cancellation(y) * (s.image_size + abs(s.beta * s.u) + 1e-3 * length * s.rows)
    missed = _worst_by_term(stacked, jnp.where(primal > noise, primal / s.rows, 0))
    worst = jnp.max(missed, initial=0)
    most = tree.cast(jnp.where(s.taken > _HARD_ROUND, _BETA_CREEPS, _BETA_SHRINKS), y)
    factor = jnp.maximum(most * tree.ratio(missed, worst), 1)
    before = _worst_by_term(stacked, old.primal / s.rows)
    beta = jnp.where(missed > _EXPECTED * before, old.beta / factor, old.beta)
    # A small β magnifies rounding, and makes a round hard. The y of an unfinished one is no good.
    unfinished = s.taken >= _longest_round(s.x.size)
    beta = jnp.where((worst > 0) & ~unfinished, beta, _RHO_SHRINKS * old.beta)

    dual = typical(s.rho * (s.x - s.centre) * s.units)
    needless = unfinished | (dual < eps * s.slope_size)
    quick = jnp.where(s.taken <= 2, _RHO_SHRINKS, 1)  # a round that was easy can be far longer
    rho = jnp.where(move > _EXPECTED * old.move, old.rho / _RHO_SHRINKS / quick, old.rho)
    rho = jnp.where(needless, _RHO_SHRINKS * old.rho, rho)

    residual = jnp.maximum(typical(primal / s.rows) / length, dual / force)
    schedule = Schedule(
        beta=jnp.clip(beta, eps**0.6, _FIRST_BETA),
        rho=jnp.clip(rho, eps**1.5, _FIRST_RHO),
        primal=primal,
        move=move,
        progress=old.progress.after(residual, jnp.where(unfinished, _PATIENCE // 4, 1)),
    )
    y = jnp.where(unfinished, s.u, y)
    return s._replace(u=y, centre=s.x, taken=jnp.int32(0), schedule=schedule)
