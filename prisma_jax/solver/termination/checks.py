"""The check of a method that forms no matrices: residuals, a gap, and at times the decrement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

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
from prisma_jax.solver.termination import decrement, gap, residuals
from prisma_jax.solver.termination.decrement import Kind, Preconditioner, Tested
from prisma_jax.solver.termination.residuals import Residuals
from prisma_jax.terms.composed import Composed

# The decrement may take this share of the steps so far in products, and this many more. After it
# has failed, the steps grow by the same share before it is asked again.
_SHARE, _SPARE_PRODUCTS = 0.2, 30

# If a test fails before it reaches the decrement, they grow by this share.
_SHORT_WAIT = 0.05

# The promise is this multiple of the default tol. A gap that does not prove as much overrules the
# estimate, unless it is past the second multiple of its own limit: a huge box gives such a one.
_PROMISE, _LOOSE = 100.0, 1000.0

# An image's dual residual only says when to ask for the decrement, and may be this multiple of tol.
_IMAGE_SLACK = 10.0

# A gap that rounding alone could leave often still falls, so it is given this many steps.
_PATIENCE = 1000

# A matrix or an image has more than this many entries along each of two axes.
_NARROW = 8

# Up to this many pixels a factorisation is cheap, so an image is treated like any other variable.
_FEW_PIXELS = 1024


class Criteria(NamedTuple):
    """What a route asks of the test."""

    kind: Kind
    weights: Tree = None  # the Hessian of f, if that is known to be diagonal
    gap_slack: ArrayLike = 1.0  # a true gap may be this multiple of tol
    aim: ArrayLike = 1.0  # until the last step, the test asks for this share of tol
    units: Tree = None  # of x, if the problem has been rescaled
    preconditioner: Preconditioner = decrement.jacobi


class Findings(NamedTuple):
    """The estimate of such a check."""

    errors: kkt.Errors  # over whole vectors, and with no decrement, unless the full test ran
    merit: Array  # what a method should bring down


def kind_of(problem: Problem, like: Tree) -> Kind:
    """By shapes and structure alone.

    An image has a penalty on a stencil or a transform. If f has a matrix product, as a regression
    with several outputs does, the penalty must look along both axes, as total variation does.
    """
    if not any(sum(n > _NARROW for n in leaf.shape) > 1 for leaf in jax.tree.leaves(like)):
        return Kind.GENERAL
    penalties = (term for term in problem.g if isinstance(term, Composed) and not term.is_indicator)
    stencils = [term.image for term in penalties if is_local(term.image, like)]
    rows, pixels = sum(tree.size(jax.eval_shape(K, like)) for K in stencils), tree.size(like)
    is_large = rows > 0 and pixels > _FEW_PIXELS
    if is_large and (2 * rows > 3 * pixels or is_local(problem.smooth_value, like)):
        return Kind.IMAGE
    h = problem.h
    is_cone = h is not None and h.is_indicator and not is_entrywise(h, like)
    is_linear = is_cone and is_affine(problem.smooth_value, like)
    return Kind.SEMIDEFINITE if is_linear else Kind.GENERAL


def first_order(
    problem: Problem, state: State, at: Occasion, keeps_v: bool, criteria: Criteria, every: int
) -> Check:
    """Check a first-order method's state. The note is the step from which a full test may run."""
    found = residuals.at_state(problem, state, keeps_v)
    budget = _SPARE_PRODUCTS + jnp.where(at.last, at.steps, _share(_SHARE, at.steps))
    budget //= 2 if criteria.kind is Kind.IMAGE else 1  # its steps are half as dear as a product
    # The next step may take back an x at which f is NaN, unless f was declared smooth everywhere.
    backtracks = problem.f is not None and problem.f.lipschitz is None
    moved, broken = at.steps > 0, ~jnp.isfinite(found.smooth)
    forgiven = broken & backtracks & moved & jnp.isfinite(tree.norm(state.x))
    failed = (broken | (moved & jnp.isnan(found.dual + found.primal))) & ~forgiven
    failed |= state.setbacks > MOST_SETBACKS

    # Before a step, x need not be an output of h's prox, and v is no subgradient.
    sound = (moved | (problem.h is None)) & ~broken & ~failed
    regular = (at.steps % every == 0) & (at.steps >= at.note)
    check = judged(problem, state, found, at, criteria, budget, sound, regular | at.last)
    asked = check.estimate.errors.decrement > 0
    wait = jnp.where(asked, _share(_SHARE, at.steps), _share(_SHORT_WAIT, at.steps))
    return check._replace(
        value=jnp.where(forgiven, jnp.inf, check.value),
        status=jnp.where(failed, int(Status.NONFINITE), check.status),
        note=jnp.where(check.note, at.steps + wait, at.note),
    )


def _share(share: float, steps: Array) -> Array:
    return (share * steps.astype(jnp.float32)).astype(steps.dtype)


def judged(
    problem: Problem,
    state: State,
    found: Residuals,
    at: Occasion,
    criteria: Criteria,
    budget: ArrayLike,
    sound: Array,
    allowed: Array | bool,
) -> Check:
    """Check a ``sound`` point. The note says whether the full test ran, if ``allowed``."""
    x, kind, no = state.x, criteria.kind, jnp.asarray(False)
    aim = tree.cast(jnp.where(at.last, 1, criteria.aim), x)
    # At the end, what counts beside tol is whether the answer is good enough to differentiate.
    tol = jnp.maximum(aim * at.tol, jnp.where(at.last, default_tol(aim.dtype), 0))
    bound, by_gap, is_rounding = _gap(problem, state, found, criteria)
    bound, by_gap = (jnp.where(sound, part, jnp.inf) for part in (bound, by_gap))
    proved = by_gap <= (aim * at.tol if kind is Kind.DENOISING else tol)

    dual = 0 * found.dual if problem.is_feasibility else found.dual
    dual /= _IMAGE_SLACK if kind is Kind.IMAGE else 1
    loose = tree.ratio(found.fenchel_young, abs(found.value), jnp.inf)
    rough = kkt.Errors(found.primal, dual, jnp.where(found.fenchel_young == 0, 0, loose), 0 * dual)
    # An objective of zero shows only in the full test, so tiny residuals ask for that too.
    near = rough.worst <= jnp.maximum(tol, rounding.cancellation(x))
    near |= rough.residual <= rounding.slack(x)
    near &= at.last | (by_gap * criteria.gap_slack <= _PROMISE * tol) | ~(by_gap < _LOOSE * tol)
    near &= criteria.weights is None or bound == jnp.inf  # such a gap is tight, and alone decides
    inside = ~jnp.any(jnp.stack([no, *found.outside]))
    running = jnp.asarray(at.running)
    due = sound & allowed & running & jnp.where(proved, ~inside & (found.primal <= tol), near)

    def test() -> Tested:
        arguments = dual, tol, budget, proved, kind, criteria.preconditioner, criteria.units
        return decrement.test(problem, state, found, *arguments)

    # Under vmap a test costs as much for one lane as for all, so lanes wait for each other.
    ends = sound & proved & inside
    waits = due & lanes.any_lane(running & ~due & ~ends)
    runs, errors, exhausted = due & ~waits, rough, no
    if kind is Kind.DENOISING:
        runs, waits = due & proved, no
    else:
        errors, exhausted = kernels.when(runs, test, Tested(rough, no))
    error = jnp.where(proved, jnp.maximum(errors.primal, by_gap), errors.worst)
    error = jnp.where(ends, by_gap, jnp.where(runs & (error < jnp.inf), error, jnp.inf))
    error = jnp.where(exhausted, error, error / aim)
    if criteria.weights is not None:
        exhausted |= sound & is_rounding & (at.steps >= _PATIENCE)
        error = jnp.where(inside & (bound < jnp.inf), by_gap / jnp.where(exhausted, 1, aim), error)
    status = jnp.where(exhausted, int(Status.STALLED), RUNNING)
    for term in (*problem.outer, problem.h):
        if term is not None:
            status = jnp.where(term.is_empty(), int(Status.INFEASIBLE), status)
    residual, merit = (jnp.where(sound, part, jnp.inf) for part in (rough.residual, rough.worst))
    merit = merit if criteria.weights is None else jnp.where(bound < jnp.inf, by_gap, merit)
    return Check(Findings(errors, merit), found.value, bound, residual, error, status, runs, waits)


def _gap(
    problem: Problem, state: State, found: Residuals, criteria: Criteria
) -> tuple[Array, Array, Array]:
    """The least true gap; that in multiples which tol bounds; and whether it is only rounding."""
    x, count, bound = state.x, len(problem.g), jnp.full_like(found.value, jnp.inf)
    is_rounding, is_zero = jnp.asarray(False), jnp.asarray(problem.is_feasibility)
    if criteria.weights is not None:
        (bound, floor), is_zero = gap.strongly_convex_gap(problem, state, found, criteria.weights)
        is_rounding = bound <= floor
    if criteria.kind is not Kind.DENOISING and gap.may_have_gap(problem, x):
        exact = gap.Subgradients(found.y[:count], found.z[:count])
        bound = jnp.minimum(bound, gap.gap_at(problem, x, found.smooth, found.gradient, exact)[0])
    # A constant in f must not make it look small.
    relative = bound / jnp.minimum(abs(found.value), found.work) / criteria.gap_slack
    return (
        bound,
        jnp.where(is_zero, 0, jnp.where(relative < jnp.inf, relative, jnp.inf)),
        is_rounding,
    )
