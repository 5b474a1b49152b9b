"""From an iterate to a feasible answer, a dual point, and the gap between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit import repair
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, times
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


class Answer(NamedTuple):
    """An answer in the problem's units, and what derivatives and warm starts need with it."""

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


def _excess(problem: BasisPursuitProblem, residual: Array) -> Array:
    return jnp.maximum(tree.norm(residual) - problem.radius, 0)


def _forgivable(problem: BasisPursuitProblem, white: Whitened | None, x: Array) -> Array:
    """The excess that rounding explains."""
    norm, shortfall = (1, 0) if white is None else (jnp.max(white.values), white.shortfall)
    return shortfall + _MEMBERSHIP * problem.eps * (tree.norm(problem.b) + norm * tree.norm(x))


def fit_primal(
    problem: BasisPursuitProblem, white: Whitened | None, start: Candidate, effort: Effort
) -> tuple[Candidate, Array]:
    """Repair x on the support, and say whether that made it feasible."""

    def fit(on: BasisPursuitProblem, rough: Candidate) -> tuple[Candidate, tuple[Array, ...]]:
        x, ray = repair.primal(on, rough.x, rough.support, effort)
        kept = abs(x) > problem.eps**_NEGLIGIBLE * jnp.max(abs(x))
        excess = _excess(problem, problem.b - problem.A(x))
        return rough._replace(x=x, support=kept), (x, ray, excess)

    # The second fit leaves out what the first found negligible.
    if white is None:
        _, (xs, rays, excesses) = lax.scan(lambda rough, _: fit(problem, rough), start, length=2)
        ray = rays[0]
    else:  # whitening magnifies the rounding in b, so finish on the original
        pruned, (first, ray, first_excess) = fit(white.problem, start)
        second, _, second_excess = fit(problem, pruned)[1]
        xs, excesses = jnp.stack([first, second]), jnp.stack([first_excess, second_excess])
    sparser = excesses[1] <= excesses[0] + _ALLOWANCE * problem.eps * tree.norm(xs[0])
    x, excess = tree.where(sparser, (xs[1], excesses[1]), (xs[0], excesses[0]))
    fitted = excess <= _forgivable(problem, white, x)
    return tree.where(fitted, as_is(x, start.y, x != 0), start._replace(ray=ray)), fitted


def on_support(
    problem: BasisPursuitProblem, white: Whitened | None, start: Candidate, effort: Effort
) -> tuple[Candidate, Array]:
    """``fit_primal``, then the same for y, which is the whitened problem's if there is one."""
    easy = problem if white is None else white.problem
    found, fitted = fit_primal(problem, white, start, effort)
    y = lanes.when(
        fitted, lambda: repair.dual(easy, found.y, found.x, found.support, effort), found.y
    )
    return found._replace(y=y), fitted


class _Bound(NamedTuple):
    lower: Array
    rounding: Array  # what has been taken off ``lower`` for it
    y: Array
    overshoot: Array
    doubt: Array  # what must still be taken off for free columns that are nearly dependent


def _bound(problem: BasisPursuitProblem, x: Array, y: Array, effort: Effort) -> _Bound:
    """Shrink y until it is feasible. Its value is then at most the optimum."""
    forgiven = jnp.zeros_like(problem.weights)
    if problem.weighted:
        light = problem.weights <= _LIGHT
        correlation = problem.A.adjoint(y)
        pressing = (x != 0) | (problem.primal_prox(correlation, tree.cast(1, y)) != 0)
        y = repair.dual(problem, y, jnp.where(x != 0, x, correlation), light & pressing, effort)
        forgiven = jnp.where(light, _MEMBERSHIP * problem.eps * tree.norm(y), 0)
    pull = problem.pull(y)
    over = pull - forgiven > problem.weights
    shrinkage = jnp.min(jnp.where(over, tree.ratio(problem.weights, pull - forgiven), 1))
    y = times(shrinkage, y)
    size = tree.norm(y)
    rounding = _ALLOWANCE * problem.eps * size * (tree.norm(x) + tree.norm(problem.b))
    unopposed, doubt = jnp.maximum(shrinkage * pull - problem.weights, 0), jnp.zeros_like(size)
    rounding += jnp.sum(unopposed * abs(x))
    if problem.magnification is not None:  # the optimum's free entries may be far larger than x's
        reach = tree.norm(problem.b) + tree.norm(jnp.where(problem.free, 0, x))
        doubt = (tree.norm(unopposed) + problem.eps * size) * problem.magnification * reach
    lower = tree.dot(problem.b, y) - problem.radius * size - rounding
    return _Bound(lower, rounding, y, 1 - shrinkage, doubt)


def judge(
    problem: BasisPursuitProblem,
    white: Whitened | None,
    found: Candidate,
    rough_y: Array | None,
    beta: Array,
    effort: Effort,
) -> Check:
    """The check of ``found``. Its bound is the best from its own y, ``rough_y`` and zero."""
    x, zero = found.x, jnp.zeros_like(beta)

    def better(best: _Bound, y: Array) -> tuple[_Bound, None]:
        bound = _bound(problem, x, y if white is None else white.original_dual(y), effort)
        return tree.where(bound.lower > best.lower, bound, best), None

    duals = jnp.stack([found.y] if rough_y is None else [found.y, rough_y])
    best, _ = lax.scan(better, _Bound(zero, zero, jnp.zeros_like(problem.b), zero, zero), duals)

    value, residual = problem.value(x), problem.b - problem.A(x)
    excess = _excess(problem, residual)
    # An x that misses the constraint by ``excess`` can undercut the optimum by about ‖y‖·excess.
    rounding = _ALLOWANCE * problem.eps * value + tree.norm(best.y) * excess
    gap = jnp.maximum(value - jnp.maximum(best.lower - best.doubt, 0), 0) + rounding
    # With unpenalised entries the optimum can be zero, which no relative gap would ever reach.
    lightest = jnp.min(jnp.where(problem.weights > 0, problem.weights, 1))
    scale = jnp.maximum(value, problem.eps**0.5 * lightest * tree.norm(x))
    feasible = excess <= _forgivable(problem, white, x)
    error = jnp.where(feasible | jnp.isnan(gap), tree.ratio(gap, scale), jnp.inf)

    exhausted = feasible & (value - best.lower <= 2 * best.rounding + rounding)
    status = jnp.where(exhausted, jnp.int32(int(Status.STALLED)), RUNNING)
    estimate = Answer(x, best.y, found.support, residual - problem.allowed(residual), beta)
    return Check(estimate, value, gap, jnp.maximum(excess, best.overshoot), error, status)


def unjudged(
    problem: BasisPursuitProblem, x: Array, y: Array, residual: Array, beta: Array
) -> Check:
    """The check of an iterate that is not worth the products yet."""
    unknown = jnp.full_like(beta, jnp.inf)
    estimate = Answer(x, y, x != 0, residual, beta)
    return Check(
        estimate, problem.value(x), unknown, tree.norm(residual), unknown, jnp.int32(RUNNING)
    )


def only_if(due: Array, check: Check) -> Check:
    """``check``, whose figures are recorded but end the solve only if it is ``due``."""
    error, status = jnp.where(due, check.error, jnp.inf), jnp.where(due, check.status, RUNNING)
    return check._replace(error=error, status=status)


def with_verdict(
    check: Check, problem: BasisPursuitProblem, white: Whitened | None, ray: Array
) -> Check:
    """``check``, unless no x is feasible, or this precision cannot tell whether one is.

    Farkas: the dual value grows along ``ray``, whose pull is zero but for rounding. Any feasible x
    is then longer than the growth over the pull, which counts as proof once it is past 1/√eps.
    """
    easy = problem if white is None else white.problem
    ray = times(tree.ratio(tree.cast(1, ray), tree.norm(ray)), ray)
    growth = tree.dot(easy.b, ray) - easy.radius * tree.norm(times(1 / easy.metric, ray))
    pull, size = jnp.max(easy.pull(ray)), tree.norm(easy.b)
    blocked = (pull <= _MEMBERSHIP * easy.eps) & (growth > slack(ray) * size)
    proved = blocked & (growth * easy.eps**0.5 > jnp.maximum(pull, easy.eps) * size)
    if white is not None:
        blocked, proved = blocked | white.misses, (proved | white.misses) & white.clear_rank
    code = jnp.where(proved, jnp.int32(int(Status.INFEASIBLE)), jnp.int32(int(Status.STALLED)))
    far = jnp.full_like(check.gap, jnp.inf)
    gap, error, status = tree.where(
        blocked, (far, far, code), (check.gap, check.error, check.status)
    )
    return check._replace(gap=gap, error=error, status=status)
