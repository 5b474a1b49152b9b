"""One step: choose columns, take a proximal Newton step on them, and measure the gap on all."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.jax_internals import native
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree, ratio
from prisma_jax.methods.method import Method
from prisma_jax.methods.working_set import coordinates, descent, hessian, newton
from prisma_jax.methods.working_set.gap import duality_gap
from prisma_jax.methods.working_set.model import Answer, Model
from prisma_jax.methods.working_set.problem import Regression
from prisma_jax.methods.working_set.sums import sums

# In a plan, this stands for first-order steps. Other numbers are Newton's, on so many columns.
FIRST_ORDER = 0

# The working sets of Newton's method, in unknowns. Each costs a compilation.
_WIDTHS = 256, 1024, 2048

# A working set is outgrown once the support leaves under this share of it for newcomers.
_ROOM = 1 / 8

# Steps in a row that lower neither the value nor the gap, after which rounding has won.
_PATIENCE = 3

# First-order steps cut the model's residual to this share; to its square if every column that is
# about to move has been chosen. But they aim no lower than the second share of the tolerance.
_FORCING, _MARGIN = 0.03, 0.3

# Coordinate descent reads the columns that would move if the gradient were this much larger: at
# most as many as are in use, and the second number.
_NEAR, _NEWCOMERS = 1.1, 64

# A step that could not minimise its model is a gain only if it removes this share of the value.
_CRAWL = 1e-3

# Armijo's share of the promised decrease, and the shortest step that is tried.
_DECREASE, _SHORTEST = 0.01, 2.0**-40


class Estimate(NamedTuple):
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
    least_gap: Array
    idle: Array  # steps since the last gain
    solver: Array  # a place in the plan


def suits_coordinates(problem: Regression) -> bool:
    penalty = problem.penalty
    return penalty.l1.shape[1] == 1 and (penalty.groups is None or penalty.bounds is None)


def plan(problem: Regression) -> tuple[int, ...]:
    """The solvers of the model, in the order in which they are tried."""
    design, (columns, tasks) = problem.design, problem.penalty.l1.shape
    can_factorise = hessian.cheapest(design, columns, tasks) is not None
    widths = [max(unknowns // tasks, 32) for unknowns in _WIDTHS]
    if can_factorise:  # then only a set that is smaller than the samples saves much
        widths = widths[:1] + [width for width in widths[1:2] if width < design.shape[0]]
    widths = [w for w in widths if 2 * w <= columns and hessian.cheapest(design, w, tasks)]
    order = (*dict.fromkeys(widths), columns if can_factorise else FIRST_ORDER)
    is_quick = can_factorise and (problem.fixed is not None or hessian.is_small(design))
    return (FIRST_ORDER, *order) if suits_coordinates(problem) and not is_quick else order


def first_estimate(problem: Regression, x: Array, hint: Array, has_hint: Array) -> Estimate:
    """The better of ``x`` and the origin. ``hint`` may stand in for the gradient at ``x``."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    x, origin = penalty.feasible(x), penalty.feasible(jnp.zeros_like(x))
    zeros = jnp.zeros((design.shape[0], x.shape[1]), x.dtype)
    z = lanes.when(jnp.any(x != 0), lambda: design.times(x), zeros)
    at_origin = zeros if penalty.bounds is None else design.times(origin)
    value, cold = problem.value(x, z), problem.value(origin, at_origin)
    better = value <= cold
    x, z, value = tree.where(better, (x, z, value), (origin, at_origin, cold))
    stale = ~(better & has_hint & jnp.isfinite(jnp.sum(hint)))
    theta, one, order = loss.gradient(z), jnp.ones_like(value), plan(problem)
    error = _rounding(problem, x, theta, value)[0]
    skips = order[0] == FIRST_ORDER and len(order) > 1 and ~native.is_available()
    return Estimate(
        x=x,
        z=z,
        gradient=lanes.when(stale, lambda: problem.gradient(x, theta), hint),
        value=value,
        gap=value + error,
        error=ratio(value + error, value),
        value_rounding=error,
        negligible=rounding.eps(x) ** 2 * cold,
        used=jnp.sum(jnp.any(x != 0, 1), dtype=jnp.int32),
        damping=one,
        least_gap=value,
        idle=jnp.int32(0),
        solver=jnp.asarray(skips, jnp.int32),
    )


class WorkingSet(Method):
    """Proximal Newton steps (Lee, Sun and Saunders, 2014), by the first ``count`` of a plan."""

    tol: Array
    order: tuple[int, ...] = static()
    count: int = static()
    columns: int = static()

    def place(self, state: Estimate) -> Array:
        """The first solver, from the state's on, that has room for the support."""
        place = state.solver
        for index, width in enumerate(self.order):
            if FIRST_ORDER < width < self.columns:
                place += ((place == index) & (state.used > int((1 - _ROOM) * width))).astype(
                    place.dtype
                )
        return place

    def is_idle(self, state: Estimate) -> Array:
        return state.idle >= _PATIENCE

    def stalled(self, state: Estimate) -> Array:
        return (self.place(state) >= self.count) | self.is_idle(state)

    def step(self, problem: Regression, state: Estimate) -> Estimate:
        # In turn, each lane pays for its own steps, and one that has finished for none.
        return lanes.in_turn(_step_if_needed, (self, problem, state))


@jax.jit
def _step_if_needed(arguments: tuple[WorkingSet, Regression, Estimate]) -> Estimate:
    method, problem, state = arguments
    needed = (state.error > method.tol) & ~method.stalled(state)
    return lax.cond(needed, lambda: _step(method, problem, state), lambda: state)


def _step(method: WorkingSet, problem: Regression, state: Estimate) -> Estimate:
    design, loss, eps = problem.design, problem.loss, rounding.eps(state.x)
    # Where lanes are not taken in turn they share a solver, so that only that one runs.
    state = state._replace(solver=jnp.minimum(lanes.largest(method.place(state)), method.count - 1))
    model = problem.model(state.x, state.z, state.damping)
    order = method.order[: method.count]
    widths = list(dict.fromkeys(order))
    branches = [functools.partial(_minimise, method, problem, width) for width in widths]
    branch = jnp.array([widths.index(width) for width in order], jnp.int32)[state.solver]
    answer = lax.switch(branch, branches, model, state)

    t, x, z, value = _line_search(problem, model, state, answer)
    whole = t == 1
    # The model's own dual point meets the penalty's conditions, so the gap is of second order.
    theta = jnp.where(whole, loss.admissible(answer.theta), loss.gradient(z))
    gradient = problem.gradient(x, theta)
    error, in_prediction = _rounding(problem, x, theta, value)
    floor = 2 * jnp.sum(model.curvature.diagonal) * in_prediction**2
    error, floor = error + floor, jnp.maximum(floor, state.negligible)

    gained = value < state.value - error - jnp.where(answer.done, 0, _CRAWL * value)
    gaps = duality_gap(problem, x, z, theta, gradient, value, method.tol, ~gained)
    hoped, tested, gap = (jnp.fmin(each, value) + error for each in gaps)
    gained = (gained | (hoped < state.least_gap / 2)) & (value > floor)
    idle = jnp.where(gained, 0, state.idle + 1)

    # The next solver takes over if this one, and not rounding, may be what holds the solve back.
    width = jnp.array(method.order, jnp.int32)[state.solver]
    violated = problem.penalty.violation(x, gradient, design.size[:, None]) > 0
    used, wanted = sums(jnp.any(x != 0, 1).astype(jnp.int32), jnp.any((x != 0) | violated, 1))
    yields = jnp.where(
        width == FIRST_ORDER,
        ~answer.done | (idle > 0),
        (idle >= _PATIENCE) & (wanted > width // 2),
    )
    yields &= (state.solver < len(method.order) - 1) & (hoped > method.tol * value)
    return state._replace(
        x=x,
        z=z,
        gradient=gradient,
        value=value,
        gap=gap,
        error=jnp.where((value <= floor) & (idle > 0), 0, ratio(tested, value)),
        value_rounding=error,
        used=used,
        damping=jnp.clip(jnp.where(whole, state.damping**2 / 10, 3 * state.damping**0.5), eps, 1),
        least_gap=jnp.where(gained, jnp.minimum(hoped, state.least_gap), state.least_gap),
        idle=jnp.where(yields, 0, idle),
        solver=state.solver + yields.astype(jnp.int32),
    )


def _minimise(
    method: WorkingSet, problem: Regression, width: int, model: Model, state: Estimate
) -> Answer:
    """By the solver that ``width`` stands for."""
    # The gap is about the slopes' relative error. If it has been missed, ask for more.
    share, needed = jnp.minimum(method.tol, state.error**2) / 10, _MARGIN * method.tol / state.error
    if width == method.columns:
        return newton.minimise(model, problem.fixed, share)
    # That margin may rank a true violation below columns that are tied with the support.
    near = 1 if width != FIRST_ORDER else jnp.where(state.idle > 0, 1, _NEAR)
    violation = model.penalty.violation(model.x, near * state.gradient, model.design.size[:, None])
    score = jnp.max(jnp.where(model.x != 0, jnp.inf, violation), 1)
    if model.design.mean is not None:
        score = score.at[-1].set(jnp.inf)
    if width != FIRST_ORDER:
        index = lax.top_k(score.astype(jnp.float32), width)[1]  # far quicker than in float64
        found = newton.minimise(model.on_columns(index), None, share)
        placed = jnp.zeros_like(model.x).at[index].set(found.x, mode="promise_in_bounds")
        return found._replace(x=placed)

    def by_products() -> Answer:
        return descent.minimise(model, jnp.maximum(needed, _FORCING))

    def by_coordinates() -> Answer:
        least = _threshold(score, state.used + _NEWCOMERS)
        forcing = jnp.maximum(needed, jnp.where(least > 0, _FORCING, _FORCING**2))
        following = jnp.minimum(
            method.place(state._replace(solver=state.solver + 1)), len(method.order) - 1
        )
        visits = jnp.array([hessian.visits(model.design, w) for w in method.order], score.dtype)
        return coordinates.minimise(model, score >= least, forcing, visits[following])

    if not suits_coordinates(problem):
        return by_products()
    return lax.cond(native.is_available(), by_coordinates, by_products)


def _threshold(score: Array, most: Array) -> Array:
    """A number from zero up that ``most`` finite scores pass, or somewhat fewer; or ties do."""

    def tighten(carry: Tree) -> Tree:
        _, least, before = carry
        passed = (score >= least) & (score < jnp.inf)
        total, count = sums(jnp.where(passed, score, 0), passed)
        mean = (1 - rounding.visible(score)) * total / count  # so that ties survive its rounding
        return (
            least,
            jnp.where((count > most.astype(count.dtype)) & (count < before), mean, least),
            count,
        )

    zero = jnp.zeros((), score.dtype)
    return lax.while_loop(lambda s: s[1] > s[0], tighten, (zero - 1, zero, zero + jnp.inf))[0]


def _line_search(problem: Regression, model: Model, state: Estimate, answer: Answer) -> Tree:
    """The share of the way to ``answer`` that lowers the value; and x, z and the value there."""
    image = answer.z - state.z
    promised = sums(image * model.curvature.times(image))[0]

    def point(t: Array) -> tuple[Array, Array]:
        between = problem.penalty.clip(state.x + t * (answer.x - state.x)), state.z + t * image
        ends = tree.where(t == 1, (answer.x, answer.z), (state.x, state.z))
        return tree.where((t == 1) | (t == 0), ends, between)

    def shorten(carry: Tree) -> Tree:
        t = jnp.where(carry[0] > _SHORTEST, carry[0] / 2, 0)
        value = problem.value(*point(t))
        enough = value <= state.value - _DECREASE * t * promised + 2 * state.value_rounding
        return t, value, enough | (t == 0)

    start = 2 * jnp.ones_like(promised), state.value, jnp.asarray(False)
    t, value, _ = lax.while_loop(lambda carry: ~carry[2], shorten, start)
    return t, *point(t), value


def _rounding(problem: Regression, x: Array, theta: Array, value: Array) -> tuple[Array, Array]:
    """Of the value, and of a typical prediction. The samples' errors add as squares."""
    square = sums((problem.design.size[:, None] * x) ** 2)[0] / len(theta)
    in_prediction = rounding.eps(x) * jnp.sqrt(square)
    in_samples = 4 * in_prediction * jnp.sqrt(sums(theta**2)[0])
    return rounding.cancellation(x) * value + in_samples, in_prediction
