"""One step: choose columns, take a proximal Newton step on them, and measure the gap on all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.jax_internals import native
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.tree import Tree, ratio
from prisma_jax.linalg.design import Design
from prisma_jax.methods.method import Method
from prisma_jax.methods.working_set import coordinates, descent, hessian, model
from prisma_jax.methods.working_set.gap import Dual, duality_gap
from prisma_jax.methods.working_set.losses import Curvature, Loss, Squares
from prisma_jax.methods.working_set.penalty import Penalty
from prisma_jax.methods.working_set.sums import sparse_sum, sums

# A working set is outgrown once the support leaves under this share of it for newcomers.
_ROOM = 1 / 8

# Up to this many entries, even a step on all the columns works on a centred copy.
_SMALL = 2**20

# Steps in a row that lower neither the value nor the gap, after which rounding has won.
_PATIENCE = 3

# Where products are the whole cost, a step aims only for this share of the last gap.
_FORCING = 0.03

# Sparse products read only the columns that would move if the gradient were this much larger.
_NEAR = 1.1

# Models for each working set. Along a path the second is exact; from afar, new columns gain more.
_MOST_MODELS = 2

# A step that could not minimise its model is a gain only if it removes this share of the value.
_CRAWL = 1e-3

# Armijo's share of the promised decrease, and the shortest step that is tried.
_DECREASE, _SHORTEST = 0.01, 2.0**-40


class Regression(Pytree):
    """loss(design·x) + penalty(x). ``fixed`` is the Hessian on all columns, if it is constant."""

    design: Design
    loss: Loss
    penalty: Penalty
    fixed: hessian.ByColumns | None = None


class Iterate(NamedTuple):
    """The method's state. Values are measured from the loss's infimum."""

    x: Array
    gradient: Array  # near the loss's. It only ranks the columns, so it may be stale
    value: Array
    gap: Array
    blur: Array  # the rounding of the value
    negligible: Array  # a value that is nothing beside the origin's
    floor: Array  # a value that is all rounding
    used: Array  # the rows of x that are not zero
    wanted: Array  # those, and the ones that the gradient would move
    stiffness: Array  # the mean of the loss's curvature
    damping: Array
    caution: Array  # it divides σ, and grows when a model could not be minimised
    least_gap: Array
    idle: Array  # steps since the last gain
    finished: Array  # whether the last model was minimised

    @property
    def error(self) -> Array:
        """The relative gap. An optimum of zero has none, and is met when only rounding is left."""
        vanished = (self.value <= self.floor) & (self.idle > 0)
        return jnp.where(vanished, 0, ratio(self.gap, self.value))


def first_iterate(problem: Regression, x: Array, hint: Array, has_hint: Array) -> Iterate:
    """The better of ``x`` and the origin. ``hint`` may stand in for the gradient at ``x``."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    x, origin = penalty.feasible(x), penalty.feasible(jnp.zeros_like(x))
    z = design.times(x)
    value, at_origin, cold = loss.value(z) + penalty.value(x), jnp.zeros_like(z), tree.cast(0, z)
    if penalty.bounds is not None:
        at_origin, cold = design.times(origin), penalty.value(origin)
    cold += loss.value(at_origin)
    better = value <= cold
    x, z, value = tree.where(better, (x, z, value), (origin, at_origin, cold))
    stale = ~(better & has_hint & jnp.isfinite(jnp.sum(hint)))
    gradient = lanes.when(stale, lambda: design.back(loss.gradient(z)), hint)
    one, none, used = (
        jnp.ones_like(value),
        jnp.int32(0),
        jnp.sum(jnp.any(x != 0, 1), dtype=jnp.int32),
    )
    blur, floor = _blur(design, x, loss.gradient(z), value), rounding.eps(x) ** 2 * cold
    return Iterate(
        x=x,
        gradient=gradient,
        value=value,
        gap=value + blur,
        blur=blur,
        negligible=floor,
        floor=floor,
        used=used,
        wanted=used,
        stiffness=one,
        damping=one,
        caution=one,
        least_gap=value,
        idle=none,
        finished=none == 0,
    )


class WorkingSet(Method):
    """Works on ``width`` columns at a time: those in use, then those that violate most."""

    tol: Array
    width: int = static()
    is_whole: bool = static()  # whether those are all of the columns

    def is_outgrown(self, state: Iterate) -> Array:
        return (state.used > int((1 - _ROOM) * self.width)) & (not self.is_whole)

    def stalled(self, state: Iterate) -> Array:
        return self.is_outgrown(state) | (state.idle >= _PATIENCE)

    def step(self, problem: Regression, state: Iterate) -> Iterate:
        # In turn, each lane pays for its own Newton steps, and one that has finished for none.
        return lanes.in_turn(_step_if_needed, (self, problem, state))


@jax.jit
def _step_if_needed(arguments: tuple[WorkingSet, Regression, Iterate]) -> Iterate:
    method, problem, state = arguments
    needed = (state.error > method.tol) & ~method.stalled(state)
    return lax.cond(needed, lambda: _step(method, problem, state), lambda: state)


def _step(method: WorkingSet, problem: Regression, state: Iterate) -> Iterate:
    design, penalty, x = problem.design, problem.penalty, state.x
    kind = hessian.cheapest(design, method.width, x.shape[1])
    if not method.is_whole:
        index = choose(problem, x, state.gradient, method.width)
        part = Regression(design.columns(index), problem.loss, penalty.rows(index))
        moved, z, dual = _newton_steps(method, kind, part, state._replace(x=x[index]))

        def place(some: Array, rest: Array) -> Array:
            return rest.at[index].set(some, unique_indices=True, mode="promise_in_bounds")

        x, rest = place(moved.x, jnp.zeros_like(x)), _dual(design, dual.theta, moved.stiffness)
        dual = Dual(dual.theta, *map(place, dual[1:], rest[1:]))
    else:
        n, width = design.shape
        if design.mean is not None and kind is not hessian.ByProducts and n * width <= _SMALL:
            problem = problem._replace(design=design.columns(jnp.arange(width, dtype=jnp.int32)))
        moved, z, dual = _newton(method, kind, problem, state)
        x = moved.x

    # Moving the intercept back to the user's origin rounds it.
    slip = 0 if design.mean is None else rounding.eps(x) * (abs(design.mean) @ abs(x[:-1]))
    gap = duality_gap(problem.loss, penalty, x, z, dual) + moved.blur
    gap += jnp.sum(slip * (abs(dual.gradient[-1]) + dual.stiffness[-1] * slip))
    gap = jnp.fmin(gap, moved.value + moved.blur)
    least = moved.blur + jnp.where(moved.finished, 0, _CRAWL * moved.value)
    gained = (moved.value < state.value - least) | (gap < state.least_gap / 2)
    gained &= moved.value > moved.floor
    violated = penalty.violation(x, dual.gradient, design.spread[:, None]) > 0
    used, wanted = sums(jnp.any(x != 0, 1).astype(jnp.int32), jnp.any((x != 0) | violated, 1))
    return moved._replace(
        x=x,
        gradient=dual.gradient,
        gap=gap,
        used=used,
        wanted=wanted,
        least_gap=jnp.where(gained, jnp.minimum(gap, state.least_gap), state.least_gap),
        idle=jnp.where(gained, 0, state.idle + 1),
    )


def choose(problem: Regression, x: Array, gradient: Array, width: int) -> Array:
    """The rows of x that are in use and the intercept, then the ones that violate most."""
    violation = problem.penalty.violation(x, gradient, problem.design.spread[:, None])
    score = jnp.max(jnp.where(x != 0, jnp.inf, violation), 1)
    if problem.design.mean is not None:
        score = score.at[-1].set(jnp.inf)
    return lax.top_k(score.astype(jnp.float32), width)[1]  # far quicker than in float64


def _rounding_of_prediction(design: Design, x: Array) -> Array:
    """In a typical entry."""
    parts = design.size[:, None] * x
    return rounding.eps(x) * jnp.sqrt(sparse_sum(parts**2) / design.shape[0])


def _blur(design: Design, x: Array, theta: Array, value: Array) -> Array:
    """How far rounding may move a value. The samples' errors are unrelated, and add as squares."""
    in_samples = _rounding_of_prediction(design, x) * tree.norm(theta)
    return rounding.cancellation(x) * value + 4 * in_samples


def _dual(design: Design, theta: Array, curvature: Array) -> Dual:
    """``curvature`` is the mean of the loss's."""
    sizes = design.size[:, None] * jnp.linalg.norm(theta, axis=0, keepdims=True)
    stiffness = jnp.broadcast_to(curvature * design.spread[:, None] ** 2, sizes.shape)
    return Dual(theta, design.back(theta), rounding.eps(theta) * sizes, stiffness)


def _newton_steps(
    method: WorkingSet, kind: hessian.Kind, problem: Regression, state: Iterate
) -> tuple[Iterate, Array, Dual]:
    """``_newton``, and again if the model was too rough for the gap to close."""
    if isinstance(problem.loss, Squares):
        return _newton(method, kind, problem, state)

    def is_rough(carry: Tree) -> Array:
        (state, z, dual), count = carry
        rough = problem.loss.mismatch(z, dual.theta) > method.tol * state.value + state.blur
        return (count == 0) | (rough & (count < _MOST_MODELS))

    def again(carry: Tree) -> Tree:
        return _newton(method, kind, problem, carry[0][0]), carry[1] + 1

    z = jnp.zeros((problem.design.shape[0], state.x.shape[1]), state.x.dtype)
    first = state, z, Dual(z, state.x, state.x, state.x)
    return lax.while_loop(is_rough, again, (first, jnp.int32(0)))[0]


def _newton(
    method: WorkingSet, kind: hessian.Kind, problem: Regression, state: Iterate
) -> tuple[Iterate, Array, Dual]:
    """A proximal Newton step (Lee, Sun and Saunders, 2014), its prediction and its dual point."""
    design, loss, penalty, x = problem.design, problem.loss, problem.penalty, state.x
    eps, z = rounding.eps(x), design.times(x)
    curvature = loss.curvature(z, state.damping)
    mean = jnp.mean(curvature.diagonal)
    here = _dual(design, loss.gradient(z), mean)
    answer = _minimise_model(method, kind, problem, state, curvature, here)

    move = answer.x - x
    image = design.times(move)
    before, promised = state.value, -tree.dot(image, curvature.times(image))

    def is_too_long(t: Array) -> Array:
        value = loss.value(z + t * image) + penalty.value(x + t * move)
        return ~(value <= before + _DECREASE * t * promised + 2 * state.blur) & (t > 0)

    t = lax.while_loop(
        is_too_long, lambda t: jnp.where(t > _SHORTEST, t / 2, 0), jnp.ones_like(before)
    )
    whole = t == 1
    # The model's own dual point meets the penalty's conditions, so the gap is of second order.
    theta = loss.admissible(here.theta + curvature.times(design.times(answer.shift)))
    x = jnp.where(whole, answer.x, penalty.clip(x + t * move))
    z = design.times(x)
    theta = jnp.where(whole, theta, loss.gradient(z))
    value = loss.value(z) + penalty.value(x)
    floor = 2 * z.size * mean * _rounding_of_prediction(design, x) ** 2
    failed = (promised == 0) | (~whole & isinstance(loss, Squares))
    moved = state._replace(
        x=x,
        value=value,
        blur=_blur(design, x, theta, value) + floor,
        floor=jnp.maximum(floor, state.negligible),
        stiffness=mean,
        damping=jnp.clip(jnp.where(whole, state.damping**2 / 10, 3 * state.damping**0.5), eps, 1),
        caution=jnp.where(failed, 100, 1) * state.caution,
        finished=answer.done,
    )
    return moved, z, _dual(design, theta, mean)


def _minimise_model(
    method: WorkingSet,
    kind: hessian.Kind,
    problem: Regression,
    state: Iterate,
    curvature: Curvature,
    here: Dual,
) -> model.Answer:
    design, penalty, x = problem.design, problem.penalty, state.x
    G = problem.fixed or kind.of(design, curvature)
    # A column that the loss cannot see needs a finite step too.
    scale = jnp.maximum(G.diagonal, rounding.eps(x) * here.stiffness)
    scale = jnp.where(scale > 0, scale, jnp.finfo(x.dtype).tiny ** 0.25)
    # The gap is about the slopes' relative error. If it has been missed, ask for more.
    share = jnp.minimum(method.tol, state.error**2) / 10
    if kind is not hessian.ByProducts:
        quadratic = model.Model(x, here.gradient, G, penalty, scale)
        return model.minimise(quadratic, state.caution, share, here.rounding)

    quadratic = model.Model(x, here.gradient, G, penalty, scale)
    share = jnp.maximum(share, _FORCING * state.error)
    if not design.is_sparse:
        return descent.minimise(quadratic, share, here.rounding)
    near = penalty.violation(x, _NEAR * here.gradient, jnp.ones_like(x)) >= 0
    kept = jnp.any((x != 0) | near, 1)

    def by_products() -> model.Answer:
        some = quadratic._replace(
            hessian=G._replace(design=design.only(kept)),
            penalty=penalty._replace(l1=jnp.where(kept[:, None], penalty.l1, jnp.inf)),
        )
        return descent.minimise(some, share, here.rounding)

    def by_coordinates() -> model.Answer:
        return coordinates.minimise(quadratic, kept, share, here.rounding)

    if penalty.groups is not None or x.shape[1] > 1:
        return by_products()
    return lax.cond(native.is_available(), by_coordinates, by_products)
