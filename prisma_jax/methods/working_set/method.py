"""One step: choose columns, take a proximal Newton step on them, and measure the gap on all."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import kernels, lanes, rounding, tree
from prisma_jax.core.jax_internals import native
from prisma_jax.core.pytree import static
from prisma_jax.core.stall import Progress
from prisma_jax.core.sums import count, sums, total
from prisma_jax.core.tree import Tree, ratio
from prisma_jax.linalg.design import times_sparse
from prisma_jax.methods.line_search import step_length
from prisma_jax.methods.method import Method
from prisma_jax.methods.working_set import coordinates, descent, newton, refinement
from prisma_jax.methods.working_set.gap import Gaps, duality_gap
from prisma_jax.methods.working_set.model import Minimiser, Subproblem, prediction_errors
from prisma_jax.methods.working_set.plan import FIRST_ORDER, plan, suits_coordinates, visits
from prisma_jax.methods.working_set.problem import Regression

# A working set is outgrown once the support leaves under this share of it for newcomers.
_ROOM = 1 / 8

# Steps in a row that lower neither the value nor the gap, after which rounding has won.
_PATIENCE = 3

# The forcing terms of an inexact Newton method. A step cuts the slopes' error to the first share
# while the working set or the model is rough; else as the tolerance needs, but not past the second.
_ROUGH, _FINE = 0.1, 1e-3

# Coordinate descent reads the columns that would move if the gradient were this much larger: at
# most as many as are in use, and the second number.
_NEAR, _NEWCOMERS = 1.05, 256

# A step that could not minimise its model is a gain only if it removes this share of the value.
_CRAWL = 1e-3

# Armijo's share of the promised decrease.
_DECREASE = 0.01


class WorkingSetState(NamedTuple):
    """The method's state. Values are measured from the loss's infimum."""

    x: Array
    z: Array  # its prediction
    gradient: Array  # near the smooth part's. It only ranks the columns, so it may be stale
    value: Array
    gap: Array
    error: Array  # the relative gap, which is zero once an optimum of zero is met
    value_rounding: Array
    negligible: Array  # a value that is nothing beside the origin's
    used: Array  # the rows of x that are not zero
    damping: Array
    progress: Progress  # of the gap; a fall in the value counts too
    solver: Array  # a place in the plan
    has_stepped: Array


def first_iterate(problem: Regression, x: Array, hint: Array, has_hint: Array) -> WorkingSetState:
    """The better of ``x`` and the origin. ``hint`` may stand in for the gradient at ``x``."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    x, origin = penalty.feasible(x), penalty.feasible(jnp.zeros_like(x))
    zeros = jnp.zeros((design.shape[0], x.shape[1]), x.dtype)
    z = times_sparse(design, x)
    at_origin = zeros if penalty.bounds is None else times_sparse(design, origin)
    value, cold = problem.value(x, z), problem.value(origin, at_origin)
    better = value <= cold
    x, z, value = tree.where(better, (x, z, value), (origin, at_origin, cold))
    stale = ~(better & has_hint & jnp.isfinite(jnp.sum(hint)))
    theta, one, order = loss.gradient(z), jnp.ones_like(value), plan(problem)
    error = _rounding(problem, x, theta, value)[0]
    skips = order[0] == FIRST_ORDER and len(order) > 1 and ~native.is_available()
    return WorkingSetState(
        x=x,
        z=z,
        gradient=lanes.when(stale, lambda: problem.gradient(x, theta), hint),
        value=value,
        gap=value + error,
        error=jnp.where(error > 0, ratio(value + error, value, jnp.inf), ratio(value, value)),
        value_rounding=error,
        negligible=rounding.eps(x) ** 2 * cold,
        used=count(x != 0),
        damping=one,
        progress=Progress(value, jnp.int32(0)),
        solver=jnp.asarray(skips, jnp.int32),
        has_stepped=jnp.asarray(False),
    )


class WorkingSet(Method):
    """Proximal Newton steps (Lee, Sun and Saunders, 2014), by the first ``count`` of a plan."""

    tol: Array
    order: tuple[int, ...] = static()
    count: int = static()
    columns: int = static()

    def place(self, state: WorkingSetState) -> Array:
        """The first solver, from the state's on, that has room for the support."""
        place = state.solver
        for index, width in enumerate(self.order):
            if FIRST_ORDER < width < self.columns:
                place += ((place == index) & (state.used > int((1 - _ROOM) * width))).astype(
                    place.dtype
                )
        return place

    def is_idle(self, state: WorkingSetState) -> Array:
        return state.progress.idle >= _PATIENCE

    def stalled(self, state: WorkingSetState) -> Array:
        return (self.place(state) >= self.count) | self.is_idle(state)

    def step(self, problem: Regression, state: WorkingSetState) -> WorkingSetState:
        # In turn, each lane pays for its own steps, and one that has finished for none.
        return lanes.in_turn(_step_if_needed, (self, problem, state))


@jax.jit
def _step_if_needed(arguments: tuple[WorkingSet, Regression, WorkingSetState]) -> WorkingSetState:
    method, problem, state = arguments
    needed = (state.error > method.tol) & ~method.stalled(state)
    return lax.cond(needed, lambda: _step(method, problem, state), lambda: state)


class _InnerIterate(NamedTuple):
    """Where the Newton steps on one working set have got to."""

    x: Array
    z: Array
    value: Array
    theta: Array  # the last model's dual point, or else the loss's gradient
    damping: Array
    done: Array  # whether that model was minimised
    forcing: Array  # the share to which the slopes' error is still to be cut


def _descend(method: WorkingSet, problem: Regression, state: WorkingSetState) -> _InnerIterate:
    """Newton steps on one working set, until its slopes are accurate enough."""
    loss, (minimise, is_whole) = problem.loss, _solver(method, problem, state)
    # The gap is about the slopes' relative error. A model's value cannot resolve √eps of that.
    finest = jnp.where(is_whole, max(_FINE, rounding.eps(state.x) ** 0.5 / _ROUGH), _ROUGH)
    forcing = jnp.clip(method.tol / state.error / 3, finest, 1 / 3).astype(state.value.dtype)

    def newton_step(old: _InnerIterate) -> _InnerIterate:
        model = problem.model(old.x, old.z, old.damping, state.gradient)
        cut = jnp.maximum(old.forcing, 0 if loss.is_quadratic else _ROUGH * old.damping**0.5)
        answer = minimise(model, cut)
        image = answer.z - old.z
        miss = ratio((loss.gradient(answer.z) - answer.theta) ** 2, model.curvature.diagonal)
        promised, miss = sums(image * model.curvature.times(image), miss)
        t, x, z, value = _line_search(problem, old, answer, promised, state.value_rounding)
        # The model's own dual point meets the penalty's conditions, so the gap is of second order.
        theta = jnp.where(t == 1, loss.admissible(answer.theta), loss.gradient(z))
        damping = jnp.where(t == 1, old.damping**2 / 10, 3 * old.damping**0.5)
        cut = jnp.maximum(cut, jnp.sqrt(ratio(miss, promised)))
        gains = (t == 1) & answer.done & (cut < 1 / 2) & (miss > state.value_rounding)
        left = jnp.where(gains, old.forcing / cut, 1)
        return _InnerIterate(
            x, z, value, theta, jnp.clip(damping, rounding.eps(x), 1), answer.done, left
        )

    start = _InnerIterate(state.x, state.z, state.value, state.z, state.damping, is_whole, forcing)
    if loss.is_quadratic:
        return newton_step(start)
    return kernels.while_loop(lambda found: found.forcing < 1 / 2, newton_step, start)


def _solver(
    method: WorkingSet, problem: Regression, state: WorkingSetState
) -> tuple[Callable[[Subproblem, Array], Minimiser], Array]:
    """The state's solver on a new working set; and whether that has all that is about to move."""
    design, order = problem.design, method.order[: method.count]
    # The margin may rank a true violation below columns that are tied with the support.
    is_first = (state.solver == 0) & (order[0] == FIRST_ORDER)
    near = jnp.where(is_first & (state.progress.idle == 0), _NEAR, 1)
    violation = problem.penalty.violation(state.x, near * state.gradient, design.size[:, None])
    score = jnp.max(jnp.where(state.x != 0, jnp.inf, violation), 1)
    score = score if design.mean is None else score.at[-1].set(jnp.inf)
    least = _threshold(score, state.used + _NEWCOMERS)

    def by_newton(width: int, model: Subproblem, forcing: Array) -> Minimiser:
        share = jnp.minimum(method.tol, state.error**2) / 10
        if width == method.columns:
            return newton.minimise(model, problem.fixed, share, state.progress.idle)
        index = lax.top_k(score.astype(jnp.float32), width)[1]  # far quicker than in float64
        found = newton.minimise(model.on_columns(index), None, share, state.progress.idle)
        placed = jnp.zeros_like(model.x).at[index].set(found.x, mode="promise_in_bounds")
        return found._replace(x=placed)

    def by_coordinates(model: Subproblem, forcing: Array) -> Minimiser:
        budgets = jnp.array([visits(design, width) for width in method.order], score.dtype)
        following = method.place(state._replace(solver=state.solver + 1))
        budget = budgets.at[following].get(mode="clip")
        return coordinates.minimise(model, score >= least, forcing, budget)

    def by_first_order(model: Subproblem, forcing: Array) -> Minimiser:
        if not suits_coordinates(problem):
            return descent.minimise(model, forcing)
        return lax.cond(native.is_available(), by_coordinates, descent.minimise, model, forcing)

    solvers = {w: functools.partial(by_newton, w) if w else by_first_order for w in order}
    branch = jnp.array([list(solvers).index(width) for width in order], jnp.int32)[state.solver]
    is_whole = least == 0 if FIRST_ORDER in order else jnp.asarray(True)
    return functools.partial(lax.switch, branch, list(solvers.values())), is_whole


def _step(method: WorkingSet, problem: Regression, state: WorkingSetState) -> WorkingSetState:
    # Where lanes are not taken in turn they share a solver, so that only that one runs.
    state = state._replace(solver=jnp.minimum(lanes.largest(method.place(state)), method.count - 1))
    if (reduction := problem.reduction) is not None:
        moved = functools.partial(reduction.anchor_at, state.x, *problem.unreduced)
        is_rough = state.has_stepped | (problem.drift(state.x)[0] > method.tol * state.value)
        anchor = lanes.when(is_rough, moved, reduction.anchor)
        problem = problem.reduced(reduction._replace(anchor=anchor))
        state = state._replace(value=problem.value(state.x, state.z))
    x, z, value, theta, damping, done, _ = _descend(method, problem, state)
    error, in_prediction = _rounding(problem, x, theta, value)
    floor = 2 * total(problem.loss.curvature(z, state.damping).diagonal) * in_prediction**2
    error, floor = error + floor, jnp.maximum(floor, state.negligible)

    gained = value < state.value - error - jnp.where(done, 0, _CRAWL * value)

    def gap_at(theta: Array, gradient: Array) -> Gaps:
        return duality_gap(problem, x, z, theta, gradient, value, method.tol, ~gained)

    # Refinement adds a tenth to the compilation, and in float64 hardly one solve in 300 needs it.
    will_yield = method.count < len(method.order) and method.order[0] == FIRST_ORDER
    is_stuck = None if will_yield or x.dtype.itemsize == 8 else ~gained & (state.progress.idle > 0)
    gaps, gradient = refinement.refined_gap(
        problem, (x, z, theta), gap_at, method.tol * value, is_stuck
    )
    hoped, tested, gap = (jnp.fmin(each, value) + error for each in gaps)
    can_gain = value > floor
    progress = state.progress.after(jnp.where(can_gain, hoped, jnp.inf), gained=gained & can_gain)

    # The next solver takes over if this one, and not rounding, may be what holds the solve back.
    width = jnp.array(method.order, jnp.int32)[state.solver]
    used = wanted = count(x != 0)
    if set(method.order) - {FIRST_ORDER, method.columns}:
        violated = problem.penalty.violation(x, gradient, problem.design.size[:, None]) > 0
        wanted = count((x != 0) | violated)
    yields = jnp.where(
        width == FIRST_ORDER,
        ~done | (progress.idle > 0),
        (progress.idle >= _PATIENCE) & (wanted > width // 2),
    )
    yields &= (state.solver < len(method.order) - 1) & (hoped > method.tol * value)
    new = state._replace(
        x=x,
        z=z,
        gradient=gradient,
        value=value,
        gap=gap,
        error=jnp.where(value + problem.drift(x)[0] <= floor, 0, ratio(tested, value, jnp.inf)),
        value_rounding=error,
        used=used,
    )
    # A second try that gains nothing must not end the solve with a worse gap than the first had.
    is_worse = (state.progress.idle > 0) & (progress.idle > 0) & (new.error > state.error)
    return tree.where(is_worse, state, new)._replace(
        damping=damping,
        progress=progress._replace(idle=jnp.where(yields, 0, progress.idle)),
        solver=state.solver + yields.astype(jnp.int32),
        has_stepped=jnp.asarray(True),
    )


def _threshold(score: Array, most: Array) -> Array:
    """A number from zero up that ``most`` finite scores pass, or somewhat fewer; or ties do."""

    def tighten(carry: Tree) -> Tree:
        _, least, before = carry
        passed = (score >= least) & (score < jnp.inf)
        whole, number = sums(jnp.where(passed, score, 0), passed)
        mean = (1 - rounding.visible(score)) * whole / number  # so that ties survive its rounding
        return (
            least,
            jnp.where((number > most.astype(mean.dtype)) & (number < before), mean, least),
            number,
        )

    zero = jnp.zeros((), score.dtype)
    return kernels.while_loop(lambda s: s[1] > s[0], tighten, (zero - 1, zero, zero + jnp.inf))[0]


def _line_search(
    problem: Regression, state: _InnerIterate, answer: Minimiser, promised: Array, error: Array
) -> Tree:
    """The share of the way to ``answer`` that lowers the value; and x, z and the value there."""
    image = answer.z - state.z

    def point(t: Array) -> tuple[Array, Array]:
        between = problem.penalty.clip(state.x + t * (answer.x - state.x)), state.z + t * image
        ends = tree.where(t == 1, (answer.x, answer.z), (state.x, state.z))
        return tree.where((t == 1) | (t == 0), ends, between)

    def slope(t: Array) -> tuple[Array, Array]:
        """Zero if Armijo's condition holds; else that of the parabola through the values.

        A steep one counts as infinite, since the parabola's minimum would be far too near.
        """
        value = problem.value(*point(t))
        enough = value <= state.value - _DECREASE * t * promised + 2 * error
        rise = 2 * (value - state.value) / t + promised
        return jnp.where(enough, 0, jnp.where(rise < 10 * promised, rise, jnp.inf)), value

    if problem.loss.is_quadratic and problem.smooth is None:  # the model is exact: all or nothing
        rise, value = slope(t := jnp.ones_like(promised))
        t, value = tree.where(rise == 0, (t, value), (0 * t, state.value))
    else:
        t, value = step_length(slope, state.value, promised, 0 * promised)
    return t, *point(t), value


def _rounding(problem: Regression, x: Array, theta: Array, value: Array) -> tuple[Array, Array]:
    """Of the value, and of a typical prediction."""
    theta = theta if problem.reduction is None else theta[:-1]  # its last prediction is exact
    in_prediction, in_samples = prediction_errors(problem.design, x, theta)
    in_samples += problem.drift(x)[0]
    return rounding.cancellation(x) * value + in_samples, in_prediction
