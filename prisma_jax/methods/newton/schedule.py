"""Runs of local steps and rounds of the method of multipliers: when each ends, and what follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.core.stall import Progress
from prisma_jax.core.sums import largest, sums
from prisma_jax.linalg import dense
from prisma_jax.methods.newton.model import Model
from prisma_jax.methods.newton.scale import Sample, Scale, rescaled

# A run ends after this many steps that do not halve its least residual: a damped one that has
# gained a digit, the first, and any later one. It ends at once if the square of the residual grows
# by the last factor.
_DAMPED_IDLE_STEPS, _FIRST_IDLE_STEPS, _IDLE_STEPS, _DIVERGED = 10, 4, 2, 1e6

# A round is given up for an easier one after a step for each ten unknowns, within these counts.
_HARD_ROUND, _LONGEST_ROUND = 50, 400

# After a hard round β shrinks by only this factor, since a smaller one makes the next harder still.
_CREEPS = 2.0

# β and ρ begin at these shares of their natural sizes, and never exceed them. A small β makes few
# rounds, each hard unless it begins with the right active set, as a warm start nearly does.
_FIRST_BETA, _WARM_BETA, _FIRST_RHO = 0.1, 1e-3, 1e-3

# β stays above eps to this power, by the bytes of a number. It magnifies rounding; but where x is
# almost feasible and yet far from the solution, u has a long way to go, at a speed of 1/β.
_LEAST_BETA = {4: 0.6, 8: 0.7}

# After a round ρ shrinks by this factor, or by its square if the round took one or two steps. The β
# of the row with the largest residual shrinks by the square, and the others as the root of theirs.
_SHRINKS = 10.0

# Rounds that may pass without halving the residual: enough for ρ to shrink through a precision.
_IDLE_ROUNDS = 20


class Round(NamedTuple):
    """The subproblem of the method of multipliers, and what the last one showed."""

    centre: Array
    u: Array
    beta: Array  # these two are shares of their natural sizes
    rho: Array
    progress: Progress  # of the residual, in rounds
    energy: Array  # the scale's, before the first round

    @property
    def is_first(self) -> Array:
        """Whether no round has ended yet."""
        return self.progress.best == jnp.inf


class Iterate(NamedTuple):
    """Where the method stands. Runs and rounds both begin at the round's ``centre`` and ``u``."""

    x: Array
    y: Array
    predicted: Array  # where the last step, taken whole, would have put y by its linear model
    local: Array  # whether this is a run of local steps, and not a round
    is_cold: Array  # whether it is the first run, from a cold start
    is_damped: Array
    taken: Array  # steps in this run or round
    before: Array  # and in the round that has just ended, if one has
    is_hard: Array  # whether the last round was long, or too ill-conditioned for its products
    progress: Progress  # of this run's squared residual
    passed: Array  # whether some point has met the test
    extends: Array  # whether f has proved not to be finite just outside h's domain
    lift: Array  # what the factorisation adds to the diagonal, as a share of it
    seen: Sample
    scale: Scale
    round: Round


def start(model: Model, x: Array, y: Array, is_warm: Array) -> Iterate:
    """A run from x, where f must be finite, and y. Unless it ``is_warm``, h's y cancels ∇f."""
    gradient, curvature = model.smooth(x)[1], model.hessian(x, jnp.ones_like(x)).diagonal
    if model.problem.h is not None:
        guess = jnp.concatenate([y[: model.smoothed], -gradient])
        y = jnp.where(is_warm, y, guess)
    one, rows, none, no = jnp.ones((), x.dtype), jnp.ones_like(y), jnp.int32(0), jnp.asarray(False)
    beta = tree.cast(jnp.where(is_warm & model.can_factorise, _WARM_BETA, _FIRST_BETA), x)
    return Iterate(
        x=x,
        y=y,
        predicted=y,
        local=~no,
        is_cold=~is_warm,
        is_damped=no,
        taken=none,
        before=none,
        is_hard=no,
        progress=Progress.start(one),
        passed=no,
        extends=no,
        lift=one * dense.least_lift(x),
        seen=Sample(gradient, curvature, 0 * one, 0 * one),
        scale=Scale(jnp.ones_like(x), rows, one),
        round=Round(x, y, beta * rows, _FIRST_RHO * one, Progress.start(one), 0 * one),
    )


def begun(model: Model, s: Iterate) -> Iterate:
    """``s``, ready for a step: a new run or round gets its start and its scale."""

    def begin() -> tuple[Array, Array, Scale, Round]:
        x, y = tree.where(s.local, (s.x, s.y), (s.round.centre, s.round.u))
        after_round = s.local & (s.before > 0)
        new = tree.where(after_round, _reviewed(model, s), s.round)
        # A round misses a kink at zero by about β. On the scale of that miss, a run would no longer
        # see the kink, and the scale would follow x down until the terms' offsets round it away.
        kept = tree.cast(jnp.where(after_round, _SHRINKS**-2, 0), x)
        scale = rescaled(model, s.scale, s.seen, x, y, kept)
        first = jnp.where(new.is_first, jnp.maximum(new.energy, scale.energy), new.energy)
        return x, y, scale, new._replace(centre=x, u=y, energy=first)

    x, y, scale, new = kernels.when(s.taken == 0, begin, (s.x, s.y, s.scale, s.round))
    return s._replace(x=x, y=y, scale=scale, round=new)


def damped(
    model: Model, s: Iterate, held: Array, merit: Array, curvature: Array
) -> tuple[Iterate, Array]:
    """``s``, damped from here on if this run has ``held`` too many rows; and β and ρ for that.

    With no curvature, damped steps wander among the vertices, and a round is quicker.
    """
    curved = largest(curvature)
    is_damped = s.is_cold & (s.is_damped | (held > model.unknowns)) & (curved > 0)
    residual = jnp.sqrt(jnp.minimum(merit / (model.unknowns * s.scale.energy), 1))
    damping = jnp.where(is_damped, _FIRST_BETA * jnp.sqrt(residual), 0)
    return s._replace(is_damped=is_damped), damping


def moved(
    s: Iterate, x: Array, y: Array, merit: Array, solved: Array, afresh: Array, cut_short: Array
) -> Iterate:
    """``s`` after a step to x and y, from a point with this ``merit``.

    A round may be ``solved``. A run may be asked to begin ``afresh`` from where it has led. The
    step's conjugate gradients may have been ``cut_short``.
    """
    taken, progress = s.taken + 1, s.progress.after(merit, factor=4)
    patience = jnp.where(s.round.is_first, _FIRST_IDLE_STEPS, _IDLE_STEPS)
    has_gained = s.progress.best < 0.01 * len(x) * s.scale.energy
    patience = jnp.where(s.is_damped & has_gained, _DAMPED_IDLE_STEPS, patience)
    dropped = (progress.idle >= patience) | ~(merit / _DIVERGED < s.progress.best)
    ends = jnp.where(s.local, dropped & ~afresh, solved | (taken >= _longest_round(s)))
    return s._replace(
        x=x,
        y=jnp.where(s.local | solved, y, s.y),  # the y of an unfinished round is no good
        local=s.local ^ ends,
        is_cold=s.is_cold & ~ends,
        taken=jnp.where(ends | afresh, 0, taken),
        before=jnp.where(s.local, 0, taken),
        is_hard=~s.local & (s.is_hard | cut_short | (taken > _HARD_ROUND)),
        progress=tree.where(s.local & ~afresh, progress, Progress.start(merit)),
    )


def is_stalled(s: Iterate) -> Array:
    """Whether rounds gain no more, or x or u has grown past all precision, as with no solution."""
    energy = s.scale.energy
    most = rounding.limits(energy).max ** 0.75
    grown = ~(energy < jnp.minimum(s.round.energy * rounding.eps(energy) ** -1.5, most))
    return ((s.round.progress.idle >= _IDLE_ROUNDS) | grown) & ~s.local


def _longest_round(s: Iterate) -> int:
    return min(max(len(s.x) // 10, _HARD_ROUND), _LONGEST_ROUND)


def _reviewed(model: Model, s: Iterate) -> Round:
    """β and ρ for the next round, from how far the last one moved x and y."""
    old, eps, (weights, steps, energy) = s.round, rounding.eps(s.x), s.scale
    beta = old.beta * steps
    primal = abs(beta * (s.y - old.u))
    size = model.image_size(s.x) + abs(beta * old.u) + 1e-3 * jnp.sqrt(energy * steps)
    scaled = jnp.where(primal > rounding.cancellation(s.x) * size, primal * lax.rsqrt(steps), 0)
    squares, worst = sums(weights * (s.x - old.centre) ** 2, maxima=[scaled])
    move = jnp.sqrt(squares / (model.unknowns * energy))

    factor = tree.cast(jnp.where(s.before <= 2, _SHRINKS**2, _SHRINKS), worst)
    most = tree.cast(jnp.where(s.is_hard, _CREEPS, _SHRINKS**2), worst)
    shares = old.beta / jnp.maximum(most * jnp.sqrt(tree.ratio(_by_term(model, scaled), worst)), 1)
    # A small β magnifies rounding, and makes a round hard.
    unfinished = s.before >= _longest_round(s)
    shares = jnp.where((worst > 0) & ~unfinished, shares, _SHRINKS * old.beta)
    rho = jnp.where(unfinished, _SHRINKS * old.rho, old.rho / factor)

    residual = jnp.maximum(worst * lax.rsqrt(energy), old.rho * move)
    return old._replace(
        beta=jnp.clip(shares, eps ** _LEAST_BETA[s.x.dtype.itemsize], _FIRST_BETA),
        rho=jnp.clip(rho, eps**1.5, _FIRST_RHO),
        progress=old.progress.after(residual),
    )


def _by_term(model: Model, scaled: Array) -> Array:
    """Rows that a prox may couple share their β, so each counts as the worst of its term."""
    parts = [scaled[:0]]
    for block in model.blocks:
        own = scaled[block.rows]
        parts.append(own if block.is_diagonal else 0 * own + largest(own))
    return jnp.concatenate(parts)
