"""The check of a method that forms no matrices: a true gap if one closes, else the four errors.

Those cost many products, so they are asked for only once cheap residuals promise a pass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, lanes, rounding, tree
from prisma_jax.core.jax_internals.inspection import is_affine, is_local
from prisma_jax.core.tree import Tree
from prisma_jax.methods import kkt
from prisma_jax.methods.curvature import MOST_SETBACKS
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.rescaled import is_entrywise
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check, Occasion
from prisma_jax.solver.options import default_tol
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.termination import errors, gap, residuals
from prisma_jax.solver.termination.decrement import DecrementRule
from prisma_jax.solver.termination.errors import Criteria, FullTest
from prisma_jax.solver.termination.residuals import Conditions
from prisma_jax.terms.composed import Composed

# The decrement may take this many products, and one more for every so many steps so far.
_LEAST_PRODUCTS, _STEPS_A_PRODUCT = 30, 5

# If it fails, the steps must grow by that share before the next test. If the test failed before it
# reached the decrement, by one in so many.
_STEPS_A_WAIT = 20

# The promise is this multiple of the default tol. A gap that does not prove as much overrules the
# estimate, unless it is past the second multiple of its own limit: a huge box gives such a one.
_PROMISE, _LOOSE = 100.0, 1000.0

# A gap that rounding alone could leave often still falls, so it is given this many steps.
_PATIENCE = 1000

# A matrix or an image has more than this many entries along each of two axes.
_NARROW = 8

# Up to this many pixels a factorisation is cheap, so an image is treated like any other variable.
_FEW_PIXELS = 1024


class Findings(NamedTuple):
    """The estimate of such a check."""

    errors: kkt.Errors  # over whole vectors, and with no decrement, unless the full test ran
    merit: Array  # what a method should bring down
    value: Array


def rule_for(problem: Problem, like: Tree) -> DecrementRule:
    """Truncated for an image, and by radius for a linear f over a cone of matrices.

    An image has a penalty on a stencil or a transform. If f has a matrix product, as a regression
    with several outputs does, the penalty must look along both axes, as total variation does.
    """
    if not any(sum(n > _NARROW for n in leaf.shape) > 1 for leaf in jax.tree.leaves(like)):
        return DecrementRule.COMPLETE
    penalties = (term for term in problem.g if isinstance(term, Composed) and not term.is_indicator)
    stencils = [term.image for term in penalties if is_local(term.image, like)]
    rows, pixels = sum(tree.size(jax.eval_shape(K, like)) for K in stencils), tree.size(like)
    is_large = rows > 0 and pixels > _FEW_PIXELS
    if is_large and (2 * rows > 3 * pixels or is_local(problem.smooth_value, like)):
        return DecrementRule.TRUNCATED
    h = problem.h
    is_cone = h is not None and h.is_indicator and not is_entrywise(h, like)
    is_linear = is_cone and is_affine(problem.smooth_value, like)
    return DecrementRule.RADIUS if is_linear else DecrementRule.COMPLETE


def first_order(
    problem: Problem,
    state: State,
    at: Occasion,
    keeps_v: bool,
    criteria: Criteria,
    every: int | Array,
    passed: tuple[Array, kkt.Errors] | None = None,
) -> Check:
    """Check a first-order method's state. The note is the step from which a full test may run.

    None is needed where Newton's method has already ``passed`` the state, with those errors.
    """
    found = residuals.at_state(problem, state, keeps_v)
    budget = _LEAST_PRODUCTS + jnp.where(at.last, at.steps, at.steps // _STEPS_A_PRODUCT)
    budget //= 2 if criteria.rule is DecrementRule.TRUNCATED else 1  # a pass spends all of it
    # The next step may take back an x at which f is NaN, unless f was declared smooth everywhere.
    backtracks = problem.f is not None and problem.f.lipschitz is None
    moved, broken = at.steps > 0, ~jnp.isfinite(found.smooth)
    is_taken_back = broken & backtracks & moved & jnp.isfinite(tree.norm(state.x))
    failed = (broken | (moved & jnp.isnan(found.dual + found.primal))) & ~is_taken_back
    failed |= state.setbacks > MOST_SETBACKS

    # Before a step, x need not be an output of h's prox, and v is no subgradient.
    sound = (moved | (problem.h is None)) & ~broken & ~failed
    allowed = ((at.steps % every == 0) & (at.steps >= at.note)) | at.last
    budget = jnp.where(allowed, budget, 0)
    check = _at_point(problem, state, found, at, criteria, budget, sound, passed)
    wait = jnp.where(check.estimate.errors.decrement > 0, _STEPS_A_PRODUCT, _STEPS_A_WAIT)
    return check._replace(
        value=jnp.where(is_taken_back, jnp.inf, check.value),
        status=jnp.where(failed, int(Status.NONFINITE), check.status),
        note=jnp.where(check.note, at.steps + at.steps // wait, at.note),
    )


def _at_point(
    problem: Problem,
    state: State,
    found: Conditions,
    at: Occasion,
    criteria: Criteria,
    budget: Array,
    sound: Array,
    passed: tuple[Array, kkt.Errors] | None,
) -> Check:
    """Check a ``sound`` point. The note says whether the full test ran, which needs a budget."""
    x, no, running = state.x, jnp.asarray(False), jnp.asarray(at.running)
    aim = tree.cast(jnp.where(at.last, 1, criteria.aim), x)
    # At the end, what counts beside tol is whether the answer is good enough to differentiate.
    tol = jnp.maximum(aim * at.tol, jnp.where(at.last, default_tol(aim.dtype), 0))
    bound, by_gap, is_rounding = gap.least_gap(problem, state, found, criteria.weights)
    slack = criteria.slack if criteria.weights is None else 1  # there tol bounds the gap itself
    bound, by_gap = (jnp.where(sound, part, jnp.inf) for part in (bound, by_gap / slack))
    is_tight = (criteria.weights is not None) & (bound < jnp.inf)
    gap_decides = is_tight | (by_gap <= tol)

    loose = tree.ratio(found.fenchel_young, abs(found.value), jnp.inf)
    loose = jnp.where(found.fenchel_young == 0, 0, loose)
    rough = errors.with_slack(problem, criteria, found.primal, found.dual, loose)
    # An objective of zero shows only in the full test, so tiny residuals ask for that too.
    near = rough.worst <= jnp.maximum(tol, rounding.cancellation(x))
    near |= rough.residual <= rounding.slack(x)
    near &= at.last | (by_gap * slack <= _PROMISE * tol) | ~(by_gap < _LOOSE * tol)
    # A gap leaves only the rows of the constraints to be tested.
    has_rows = jnp.any(jnp.stack([no, *found.outside]))
    near = jnp.where(gap_decides, has_rows & (jnp.maximum(found.primal, by_gap) <= tol), near)
    is_known, known = (no, rough) if passed is None else (passed[0] & sound, passed[1])
    due = sound & running & near & (budget > 0) & ~is_known
    ends = ((by_gap <= tol) & ~has_rows) | is_known

    # Under vmap a test costs as much for one lane as for all, so lanes wait for each other.
    waits = due & lanes.any_lane(running & ~due & ~ends)
    runs, budget = due & ~waits, jnp.where(gap_decides, 0, budget).astype(jnp.int32)
    test = functools.partial(errors.test, problem, state, found, criteria, tol, budget)
    tested, exhausted = kernels.when(runs, test, FullTest(tree.where(is_known, known, rough), no))
    if criteria.weights is not None:
        exhausted |= (at_floor := is_tight & is_rounding & (at.steps >= _PATIENCE))
        by_gap = jnp.where(at_floor & (by_gap <= criteria.accepted), 0, by_gap)
    error = jnp.where(gap_decides, jnp.maximum(tested.primal, by_gap), tested.worst)
    is_told = runs | is_known | (gap_decides & ~has_rows)
    error = jnp.where(is_told & (error < jnp.inf), error, jnp.inf)
    error = jnp.where(exhausted | is_known, error, error / aim)

    status = jnp.where(exhausted, int(Status.STALLED), RUNNING)
    status = jnp.where(problem.is_empty(), int(Status.INFEASIBLE), status)
    residual, merit = (jnp.where(sound, part, jnp.inf) for part in (rough.residual, rough.worst))
    findings = Findings(tested, jnp.where(is_tight, by_gap, merit), found.value)
    return Check(findings, found.value, bound, residual, error, status, runs, waits)
