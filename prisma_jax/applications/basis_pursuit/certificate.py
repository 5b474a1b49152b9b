"""From an iterate to a feasible answer, a dual point, and the gap between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit import repair
from prisma_jax.applications.basis_pursuit.model import Model, times
from prisma_jax.applications.basis_pursuit.repair import Effort
from prisma_jax.applications.basis_pursuit.whitening import Whitened
from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import slack
from prisma_jax.solver.loop import Check
from prisma_jax.solver.status import RUNNING, Status

# A constraint, primal or dual, holds if it misses by this many roundings of its terms.
_MEMBERSHIP = 16

# The gap's allowance, in roundings of ⟨y, Ax⟩ and of the value.
_ALLOWANCE = 4

# Shrinking y cannot bring its pull below a weight of zero, and costs too much for a weight below
# this. There the pull is repaired instead, and what rounding leaves is charged at the current x.
_LIGHT = 1e-3

# An entry below eps to this power, relative to the largest, may be a zero that rounding missed.
_NEGLIGIBLE = 0.6


class Estimate(NamedTuple):
    """An answer in the model's units, and what derivatives and warm starts need with it."""

    x: Array
    y: Array
    support: Array
    residual: Array
    beta: Array


class Candidate(NamedTuple):
    """Points to be judged. ``ray`` is a guess at a proof that there is no feasible x."""

    x: Array
    y: Array
    support: Array
    ray: Array


def as_is(x: Array, y: Array, support: Array) -> Candidate:
    """An iterate with no repair."""
    return Candidate(x, y, support, jnp.zeros_like(y))


def _excess(model: Model, residual: Array) -> Array:
    return jnp.maximum(tree.norm(residual) - model.radius, 0)


def _forgivable(model: Model, white: Whitened | None, x: Array) -> Array:
    """The excess that rounding explains."""
    norm, shortfall = (1, 0) if white is None else (jnp.max(white.values), white.shortfall)
    return shortfall + _MEMBERSHIP * model.eps * (tree.norm(model.b) + norm * tree.norm(x))


def on_support(
    model: Model, white: Whitened | None, start: Candidate, effort: Effort
) -> tuple[Candidate, Array]:
    """Repair both points on the support, and say whether that gave a feasible x.

    The dual point is the whitened model's if there is one.
    """
    easy = model if white is None else white.model

    def fit(on: Model, rough: Candidate) -> tuple[Candidate, tuple[Array, Array, Array]]:
        x, ray = repair.primal(on, rough.x, rough.support, effort)
        kept = abs(x) > model.eps**_NEGLIGIBLE * jnp.max(abs(x))
        return rough._replace(x=x, support=kept), (x, ray, _excess(model, model.b - model.A(x)))

    # The second fit leaves out what the first found negligible.
    if white is None:
        _, (xs, rays, excesses) = lax.scan(lambda rough, _: fit(model, rough), start, length=2)
        ray = rays[0]
    else:  # whitening magnifies the rounding in b, so finish on the original
        pruned, (first, ray, first_excess) = fit(easy, start)
        second, _, second_excess = fit(model, pruned)[1]
        xs, excesses = jnp.stack([first, second]), jnp.stack([first_excess, second_excess])
    sparser = excesses[1] <= excesses[0] + _ALLOWANCE * model.eps * tree.norm(xs[0])
    x, excess = tree.where(sparser, (xs[1], excesses[1]), (xs[0], excesses[0]))
    fitted = excess <= _forgivable(model, white, x)

    y = lanes.when(fitted, lambda: repair.dual(easy, start.y, x, x != 0, effort), start.y)
    return tree.where(fitted, as_is(x, y, x != 0), start._replace(ray=ray)), fitted


def proves_infeasible(model: Model, ray: Array) -> Array:
    """Farkas: the dual value grows along ``ray``, and its pull is zero but for rounding."""
    ray = times(tree.ratio(tree.cast(1, ray), tree.norm(ray)), ray)
    growth = tree.dot(model.b, ray) - model.radius * tree.norm(times(1 / model.metric, ray))
    unopposed = jnp.max(model.pull(ray)) <= _MEMBERSHIP * model.eps
    return unopposed & (growth > slack(ray) * tree.norm(model.b))


class _Bound(NamedTuple):
    lower: Array
    rounding: Array  # what has been taken off ``lower`` for it
    y: Array
    overshoot: Array


def _bound(model: Model, x: Array, y: Array, effort: Effort) -> _Bound:
    """Shrink y until it is feasible. Its value is then at most the optimum."""
    forgiven = jnp.zeros_like(model.weights)
    if model.weighted:
        light = model.weights <= _LIGHT
        correlation = model.A.adjoint(y)
        pressing = (x != 0) | (model.shrink(correlation, tree.cast(1, y)) != 0)
        y = repair.dual(model, y, jnp.where(x != 0, x, correlation), light & pressing, effort)
        forgiven = jnp.where(light, _MEMBERSHIP * model.eps * tree.norm(y), 0)
    pull = model.pull(y)
    over = pull - forgiven > model.weights
    shrinkage = jnp.min(jnp.where(over, tree.ratio(model.weights, pull - forgiven), 1))
    y = times(shrinkage, y)
    size = tree.norm(y)
    rounding = _ALLOWANCE * model.eps * size * (tree.norm(x) + tree.norm(model.b))
    rounding += jnp.sum(jnp.maximum(shrinkage * pull - model.weights, 0) * abs(x))
    return _Bound(tree.dot(model.b, y) - model.radius * size - rounding, rounding, y, 1 - shrinkage)


def judge(
    model: Model,
    white: Whitened | None,
    found: Candidate,
    rough_y: Array | None,
    beta: Array,
    effort: Effort,
) -> Check:
    """The check of ``found``. Its bound is the best from its own y, ``rough_y`` and zero."""
    x, zero = found.x, jnp.zeros_like(beta)

    def better(best: _Bound, y: Array) -> tuple[_Bound, None]:
        bound = _bound(model, x, y if white is None else white.original_dual(y), effort)
        return tree.where(bound.lower > best.lower, bound, best), None

    duals = jnp.stack([found.y] if rough_y is None else [found.y, rough_y])
    best, _ = lax.scan(better, _Bound(zero, zero, jnp.zeros_like(model.b), zero), duals)

    value, residual = model.value(x), model.b - model.A(x)
    excess = _excess(model, residual)
    # An x that misses the constraint by ``excess`` can undercut the optimum by about ‖y‖·excess.
    rounding = _ALLOWANCE * model.eps * value + tree.norm(best.y) * excess
    gap = jnp.maximum(value - best.lower, 0) + rounding
    # With unpenalised entries the optimum can be zero, which no relative gap would ever reach.
    lightest = jnp.min(jnp.where(model.weights > 0, model.weights, 1))
    scale = jnp.maximum(value, model.eps**0.5 * lightest * tree.norm(x))
    feasible = excess <= _forgivable(model, white, x)
    error = jnp.where(feasible | jnp.isnan(gap), tree.ratio(gap, scale), jnp.inf)

    exhausted = feasible & (value - best.lower <= 2 * best.rounding + rounding)
    status = jnp.where(exhausted, jnp.int32(int(Status.STALLED)), RUNNING)
    estimate = Estimate(x, best.y, found.support, residual - model.allowed(residual), beta)
    return Check(estimate, value, gap, jnp.maximum(excess, best.overshoot), error, status)


def unjudged(model: Model, x: Array, y: Array, residual: Array, beta: Array) -> Check:
    """The check of an iterate that is not worth the products yet."""
    unknown = jnp.full_like(beta, jnp.inf)
    estimate = Estimate(x, y, x != 0, residual, beta)
    return Check(
        estimate, model.value(x), unknown, tree.norm(residual), unknown, jnp.int32(RUNNING)
    )


def only_if(due: Array, check: Check) -> Check:
    """``check``, whose figures are recorded but end the solve only if it is ``due``."""
    error, status = jnp.where(due, check.error, jnp.inf), jnp.where(due, check.status, RUNNING)
    return check._replace(error=error, status=status)


def with_verdict(check: Check, infeasible: Array) -> Check:
    """``check``, or the verdict that there is nothing to find."""
    verdict = jnp.full_like(check.gap, jnp.inf), jnp.int32(int(Status.INFEASIBLE))
    gap, status = tree.where(infeasible, verdict, (check.gap, check.status))
    return check._replace(gap=gap, status=status)
