"""The check of a method that forms no matrices: residuals, a gap, and at times the decrement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.jax_internals.inspection import is_affine, is_local
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.banded import WIDTH
from prisma_jax.methods import kkt
from prisma_jax.methods.curvature import MOST_SETBACKS
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.rescaled import is_entrywise
from prisma_jax.methods.scaling import Scaling
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check, Occasion
from prisma_jax.solver.options import default_tol
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.termination import decrement, gap, residuals
from prisma_jax.solver.termination.decrement import Preconditioner, Tested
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


class Criteria(NamedTuple):
    """What a route asks of the test."""

    strict: bool = True  # whether conjugate gradients must finish; see ``decrement.test``
    alike: bool = False  # whether the entries of x, and of each Kx, share their units
    preconditioner: Preconditioner = decrement.jacobi
    gap_slack: ArrayLike = 1.0  # a true gap may be this multiple of tol
    aim: ArrayLike = 1.0  # until the last step, the test asks for this share of tol

    @classmethod
    def suited(cls, problem: Problem, like: Tree) -> "Criteria":
        """The strict test, but for two kinds of problem on which conjugate gradients never end.

        Those are an image, and a linear objective over a curved set, as in an SDP.
        Their solutions are degenerate, so that many directions are flat without leading anywhere.
        """
        if is_image(problem, like):
            return cls(strict=False, alike=True)
        stacked = Stacked(problem, like)
        if all(map(is_entrywise, stacked.terms, stacked.arguments)):
            return cls()
        return cls(strict=not is_affine(problem.smooth_value, like))


class Findings(NamedTuple):
    """The estimate of such a check."""

    errors: kkt.Errors  # over whole vectors, and with no decrement, unless the full test ran
    merit: Array  # what a method should bring down


def is_image(problem: Problem, like: Tree) -> bool:
    """Whether g compares the neighbours in an array that has several long axes."""
    is_grid = any(sum(n > WIDTH for n in leaf.shape) > 1 for leaf in jax.tree.leaves(like))
    return is_grid and any(
        isinstance(term, Composed) and not term.is_indicator and is_local(term.image, like)
        for term in problem.g
    )


def first_order(
    problem: Problem, state: State, at: Occasion, keeps_v: bool, criteria: Criteria, every: int
) -> Check:
    """Check a first-order method's state. The note is the step from which a full test may run."""
    found = residuals.at_state(problem, state, keeps_v)
    budget = _SPARE_PRODUCTS + jnp.where(at.last, at.steps, _share(_SHARE, at.steps))
    # The next step may take back an x at which f is NaN, unless f was declared smooth everywhere.
    backtracks = problem.f is not None and problem.f.lipschitz is None
    moved, broken = at.steps > 0, ~jnp.isfinite(found.smooth)
    forgiven = broken & backtracks & moved & jnp.isfinite(tree.norm(state.x))
    failed = (broken | (moved & jnp.isnan(found.dual + found.primal))) & ~forgiven
    failed |= state.setbacks > MOST_SETBACKS

    # Before a step, x need not be an output of h's prox, and v is no subgradient.
    sound = moved & ~broken & ~failed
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
    sound: ArrayLike,
    allowed: ArrayLike,
) -> Check:
    """Check a ``sound`` point. The note says whether the full test ran, if ``allowed``."""
    x, count, unknown = state.x, len(problem.g), jnp.full_like(found.value, jnp.inf)
    aim = tree.cast(jnp.where(at.last, 1, criteria.aim), unknown)
    # At the end, what counts beside tol is whether the answer is good enough to differentiate.
    tol = jnp.maximum(aim * at.tol, jnp.where(at.last, default_tol(unknown.dtype), 0))

    bound = by_gap = unknown
    if gap.may_have_gap(problem, x):
        exact = gap.Subgradients(found.y[:count], found.z[:count])
        bound = jnp.where(
            sound, gap.gap_at(problem, x, found.smooth, found.gradient, exact)[0], bound
        )
        # A constant in f must not make it look small.
        by_gap = bound / jnp.minimum(abs(found.value), found.work) / criteria.gap_slack
        by_gap = jnp.where(by_gap >= 0, by_gap, jnp.inf)
    proved = (by_gap <= tol) | problem.is_feasibility

    dual = 0 * found.dual if problem.is_feasibility else found.dual
    loose = tree.ratio(found.fenchel_young, abs(found.value), jnp.inf)
    rough = kkt.Errors(found.primal, dual, jnp.where(found.fenchel_young == 0, 0, loose), 0 * dual)
    # An objective of zero shows only in the full test, so tiny residuals ask for that too.
    near = (rough.worst <= jnp.maximum(tol, rounding.cancellation(x))) | (
        rough.residual <= rounding.slack(x)
    )
    near &= at.last | (by_gap * criteria.gap_slack <= _PROMISE * tol) | ~(by_gap < _LOOSE * tol)
    inside = ~jnp.any(jnp.stack([jnp.asarray(False), *found.outside]))
    due = sound & allowed & at.running & jnp.where(proved, ~inside & (found.primal <= tol), near)

    def test() -> Tested:
        stacked = Stacked(problem, x)
        return decrement.test(
            stacked,
            x,
            found,
            tol,
            budget,
            proved=proved,
            strict=criteria.strict,
            scaling=_uniform(stacked, state) if criteria.alike else None,
            preconditioner=criteria.preconditioner,
        )

    # Under vmap a test costs as much for one lane as for all, so lanes wait for each other.
    ends = sound & proved & inside
    waits = due & lanes.any_lane(at.running & ~due & ~ends)
    runs = due & ~waits
    errors, exhausted = lanes.when(runs, test, Tested(rough, jnp.asarray(False)))
    by_gap = 0 * dual if problem.is_feasibility else by_gap
    error = jnp.maximum(errors.worst, jnp.where(proved, by_gap, 0))
    error = jnp.where(ends, by_gap, jnp.where(runs & (error >= 0), error, jnp.inf))
    status = jnp.where(exhausted, int(Status.STALLED), RUNNING)
    for term in (*problem.outer, problem.h):
        if term is not None:
            status = jnp.where(term.is_empty(), int(Status.INFEASIBLE), status)
    residual, merit = (jnp.where(sound, part, jnp.inf) for part in (rough.residual, rough.worst))
    error = jnp.where(exhausted, error, error / aim)
    return Check(Findings(errors, merit), found.value, bound, residual, error, status, runs, waits)


def _uniform(stacked: Stacked, state: State) -> Scaling:
    """The scaling that the method's own constants describe."""
    norms = zip(stacked.arguments, (*state.norms, 1), strict=False)
    rows = [
        jnp.full(tree.to_vector(like).size, norm**0.5, state.beta.dtype) for like, norm in norms
    ]
    ones = jnp.ones(stacked.unknowns, state.beta.dtype)
    return Scaling(ones, jnp.concatenate([ones[:0], *rows]), state.smoothness * ones)
