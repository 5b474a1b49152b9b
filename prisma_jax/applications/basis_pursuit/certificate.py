"""The duality gap of an estimate, and the proof that a problem is infeasible."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit import fits
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, Estimate
from prisma_jax.applications.basis_pursuit.whitening import Whitened, feasibility_tol
from prisma_jax.core import tree
from prisma_jax.core.rounding import accumulation, slack
from prisma_jax.core.tree import times
from prisma_jax.linalg.krylov import Budget
from prisma_jax.solver.loop import Check
from prisma_jax.solver.status import RUNNING, Status

# Shrinking y cannot bring Aᴴy below a weight of zero, and costs too much for a weight below this.
# There y is fitted instead, and what rounding leaves is charged at the current x.
_LIGHT = 1e-3


class _Bound(NamedTuple):
    lower: Array
    rounding: Array  # what has been taken off ``lower`` for it
    y: Array
    infeasibility: Array
    dependence: Array  # what must still be taken off for free columns that are nearly dependent


def _bound(problem: BasisPursuitProblem, x: Array, y: Array, budget: Budget) -> _Bound:
    """Shrink y until it is feasible. Its value is then at most the optimum."""
    allowed = jnp.zeros_like(problem.weights)
    if problem.weighted:
        light, adjoint = problem.weights <= _LIGHT, problem.A.adjoint(y)
        active = (x != 0) | (problem.primal_prox(adjoint, tree.cast(1, y)) != 0)
        y = fits.dual(problem, y, jnp.where(x != 0, x, adjoint), light & active, budget)
        allowed = jnp.where(light, problem.constraint_tol * tree.norm(y), 0)
    correlation = problem.correlation(y)
    over = correlation - allowed > problem.weights
    shrinkage = jnp.min(jnp.where(over, tree.ratio(problem.weights, correlation - allowed), 1))
    y = times(shrinkage, y)
    size = tree.norm(y)
    violation, dependence = jnp.maximum(shrinkage * correlation - problem.weights, 0), 0 * size
    rounding = accumulation(x) * size * (tree.norm(x) + tree.norm(problem.b))
    rounding += jnp.sum(violation * abs(x))
    if problem.magnification is not None:  # the optimum's free entries may be far larger than x's
        explained = tree.norm(problem.b) + tree.norm(jnp.where(problem.free, 0, x))
        dependence = (tree.norm(violation) + problem.eps * size) * problem.magnification * explained
    lower = tree.dot(problem.b, y) - problem.radius * size - rounding
    return _Bound(lower, rounding, y, 1 - shrinkage, dependence)


def certify(
    problem: BasisPursuitProblem,
    white: Whitened | None,
    found: Estimate,
    duals: Sequence[Array],
    budget: Budget,
) -> Check:
    """The check of ``found``. Its lower bound is the best from ``duals`` and zero."""
    x, zero = found.x, jnp.zeros_like(found.beta)

    def better(best: _Bound, y: Array) -> tuple[_Bound, None]:
        bound = _bound(problem, x, y if white is None else white.original_dual(y), budget)
        return tree.where(bound.lower > best.lower, bound, best), None

    none = _Bound(zero, zero, jnp.zeros_like(problem.b), zero, zero)
    best, _ = lax.scan(better, none, jnp.stack(duals))

    value, violation = problem.value(x), problem.violation(x)
    # An x that misses the constraint can undercut the optimum by about ‖y‖ times as much.
    rounding = accumulation(x) * value + tree.norm(best.y) * violation
    gap = jnp.maximum(value - jnp.maximum(best.lower - best.dependence, 0), 0) + rounding
    # With unpenalised entries the optimum can be zero, which no relative gap would ever reach.
    lightest = jnp.min(jnp.where(problem.weights > 0, problem.weights, 1))
    scale = jnp.maximum(value, problem.eps**0.5 * lightest * tree.norm(x))
    feasible = violation <= feasibility_tol(problem, white, x)
    error = jnp.where(feasible | jnp.isnan(gap), tree.ratio(gap, scale), jnp.inf)

    exhausted = feasible & (value - best.lower <= 2 * best.rounding + rounding)
    status = jnp.where(exhausted, jnp.int32(int(Status.STALLED)), RUNNING)
    residual = jnp.maximum(violation, best.infeasibility)
    return Check(found._replace(y=best.y), value, gap, residual, error, status)


def unless_infeasible(
    check: Check, problem: BasisPursuitProblem, white: Whitened | None, ray: Array
) -> Check:
    """``check``, unless no x is feasible, or this precision cannot tell whether one is.

    Farkas: the dual value grows along ``ray``, while Aᴴ·ray is zero but for rounding. Any feasible
    x is longer than the first over the second, which counts as proof once it is past 1/√eps.
    """
    easy = problem if white is None else white.problem
    ray = times(tree.reciprocal(tree.norm(ray)), ray)
    growth = tree.dot(easy.b, ray) - easy.radius * tree.norm(times(1 / easy.metric, ray))
    correlation, size = jnp.max(easy.correlation(ray)), tree.norm(easy.b)
    blocked = (correlation <= easy.constraint_tol) & (growth > slack(ray) * size)
    proved = blocked & (growth * easy.eps**0.5 > jnp.maximum(correlation, easy.eps) * size)
    if white is not None:
        blocked, proved = (
            blocked | white.inconsistent,
            (proved | white.inconsistent) & white.clear_rank,
        )
    code = jnp.where(proved, jnp.int32(int(Status.INFEASIBLE)), jnp.int32(int(Status.STALLED)))
    far = jnp.full_like(check.gap, jnp.inf)
    return tree.where(blocked, check._replace(gap=far, error=far, status=code), check)
