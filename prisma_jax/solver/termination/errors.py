"""The four quantities of ``kkt.py``, with magnitudes from random products in place of matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods import kkt
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.rescaled import as_vector
from prisma_jax.methods.scaling import Scaling, equilibrate, magnitude, rms, typical_slope
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.start import objective_size
from prisma_jax.methods.state import State
from prisma_jax.solver.options import default_tol
from prisma_jax.solver.termination import decrement
from prisma_jax.solver.termination.decrement import DecrementRule
from prisma_jax.solver.termination.residuals import Conditions, balanced
from prisma_jax.terms.composed import Composed

# By precision: along a direction with no curvature, a slope below this share of the terms that
# cancel in it is put down to rounding. A looser tol allows more.
_FLAT = {32: 5e-7, 64: 1e-11}

# An objective within rounding of zero is allowed this many roundings, for a large decomposition;
# but only if the data explain them, up to the second number of roundings of its size at the origin.
_AT_ZERO, _DATA = 16.0, 300.0


class Criteria(NamedTuple):
    """What a route asks of the test."""

    rule: DecrementRule
    weights: Tree = None  # the Hessian of f, if that is known to be diagonal
    slack: ArrayLike = 1.0  # a true gap may be this multiple of tol, and the dual residual its root
    aim: ArrayLike = 1.0  # until the last step, the test asks for this share of tol
    units: Tree = None  # of x, if the problem has been rescaled
    accepted: ArrayLike = 0.0  # a gap from the weights that passes, once only rounding is left


class Magnitudes(NamedTuple):
    """What each quantity would be if nothing cancelled in it."""

    scaling: Scaling
    image: Array  # of Mx, row by row
    gradient: Array  # of ∇f + Kᵀy, entry by entry
    typical_x: Array  # in the units of ``scaling``
    typical_gradient: Array  # likewise
    step: Array  # the ratio of those two, or less if f is more curved than that

    @property
    def diagonal(self) -> Array:
        """About that of the Hessian, with the terms smoothed at ``step``."""
        return self.scaling.curvature + 1 / (self.step * self.scaling.variables**2)


class FullTest(NamedTuple):
    errors: kkt.Errors
    exhausted: Array  # whether what is left of the objective's error is rounding


def magnitudes(
    stacked: Stacked, x: Array, gradient: Array, y: Array, norms: tuple[Array, ...] | None = None
) -> Magnitudes:
    """If the entries share their units, the ``norms`` ‖Kᵢ‖² stand in for equilibration."""
    hessian, ones = stacked.curvature(x), jnp.ones_like(x)
    mapped = [term for term in stacked.problem.g if isinstance(term, Composed)]
    if norms is None:
        scaling = equilibrate(stacked, hessian)
    else:
        pairs = zip(stacked.arguments, (*norms, ones[0]), strict=False)
        rows = [jnp.full(tree.size(like), norm**0.5, x.dtype) for like, norm in pairs]
        scaling = Scaling(ones, jnp.concatenate(rows), magnitude(hessian, ones))
    y = jnp.where(jnp.arange(stacked.rows) < stacked.smoothed, y, 0)
    if any(norms is None or term.is_indicator for term in mapped):
        image, adjoint = magnitude(stacked.image, x), magnitude(stacked.adjoint, y)
    else:
        image, adjoint = abs(stacked.image(x)), abs(stacked.adjoint(y))
        image += rms(x) * scaling.rows if mapped else 0
    (units, _, curvature), gradient = scaling, abs(gradient) + adjoint
    length, slope = rms(x / units), typical_slope(gradient, x, units)
    ratio, curved = tree.ratio(slope, length), rms(curvature * units**2)
    if norms is not None:
        # Differences of x are far smaller than x, and a step as long as x would smooth them away.
        # Nor may the most curved entries set the step of all, as they have no units of their own.
        seen = rms((stacked.image(x) / scaling.rows)[: stacked.smoothed])
        ratio = tree.ratio(slope, tree.positive_or(seen, length))
        curved = jnp.where(ratio == 0, curved, 0)
    ratio = jnp.maximum(ratio, curved)
    return Magnitudes(scaling, image, gradient, length, slope, 1 / tree.positive_or(ratio, 1))


def test(
    problem: Problem,
    state: State,
    found: Conditions,
    criteria: Criteria,
    tol: Array,
    budget: Array,
) -> FullTest:
    """The four errors at ``state.x``. The decrement is zero if another error is already too large.

    It takes at most ``budget`` products with the Hessian.
    """
    stacked, x = Stacked(problem, state.x), tree.to_vector(state.x)
    y, z, r = stacked.join(found.y), stacked.join(found.z), tree.to_vector(found.r)
    shares_units, eps = criteria.rule is not DecrementRule.COMPLETE, rounding.eps(x)
    norms = state.norms if shares_units else None
    gradient = tree.to_vector(found.gradient)
    sizes = magnitudes(stacked, x, gradient, y, norms)
    units, rows, curvature = sizes.scaling

    by_term = zip(found.outside, stacked.split(stacked.image(x) - z), strict=True)
    violated = stacked.join(tuple(tree.scale(outside, p) for outside, p in by_term))
    floor, dual = kkt.FLOOR * sizes.typical_x * rows, found.dual
    if not shares_units:
        size = sizes.gradient + sizes.diagonal * (abs(x) + sizes.typical_x * units)
        dual = jnp.max(kkt.relative(r, size, 0 * r))
    if problem.g and not shares_units:
        # Equilibration can inflate the unit of a variable that is zero, which would excuse its
        # whole row. So a typical entry counts for less, and no more than in the user's own units.
        given = as_vector(criteria.units, state.x)
        plain = kkt.FLOOR * rms(x * given) * magnitude(stacked.image, 1 / given)
        floor = jnp.minimum(floor, plain) / kkt.OBJECTIVE
    rounded = rounding.cancellation(x) * abs(z)
    primal = jnp.max(kkt.relative(violated, sizes.image + floor, rounded), initial=0)

    # A constant in f must not make errors look small, so the objective's own size caps its value.
    # A shift of x inflates ⟨x, ∇²f·x⟩, so only a little of one rounding of that counts.
    quadratic = curvature @ x**2
    curved = jnp.where(sizes.typical_x > 0, rms(curvature * units**2), 1 / sizes.step)
    in_a_step = tree.ratio(x.size * typical_slope(balanced(gradient, r), x, units) ** 2, curved)
    own_size = found.work + rounding.visible(x) * eps * quadratic + in_a_step
    objective = jnp.minimum(abs(found.value), own_size)
    error_bound = eps * (abs(y) @ sizes.image + rounding.cancellation(x) * quadratic)
    origin = tree.positive_or(objective_size(problem, stacked.like), jnp.inf)
    is_zero = abs(found.value) <= _AT_ZERO**0.5 * error_bound
    is_zero &= error_bound <= _DATA * eps * origin

    def relative(error: Array) -> Array:
        beyond = jnp.maximum(error - error_bound, error_bound)
        is_rounding = is_zero & (error <= _AT_ZERO * error_bound)
        return jnp.where(is_rounding | (beyond == 0), 0, beyond / objective)

    errors = with_slack(problem, criteria, primal, dual, relative(found.fenchel_young))
    wanted = (budget > 0) & ((errors.worst <= tol) | (found.fenchel_young <= error_bound))
    if criteria.rule is DecrementRule.RADIUS:
        estimate = tree.norm(r) * tree.norm(x)
    else:
        allowed = kkt.OBJECTIVE * tol * objective + error_bound
        steps = sizes.step * (rows**2 if shares_units else stacked.tied(rows**2))
        damping = _damping(sizes, tol, allowed)
        local = z + steps * y, steps, damping, sizes.diagonal + damping
        model = decrement.Linearisation(stacked, x, y, r, *local)
        budget = jnp.int32(wanted) * budget
        move, gain, remainder, _ = decrement.newton_steps(model, allowed, budget, criteria.rule)
        # A start far along a near-null direction leaves x there, and a slope too small to see then
        # costs this much.
        estimate = gain + remainder + jnp.where(is_zero, 0, abs(damping * move) @ abs(x))
    exhausted = wanted & (found.fenchel_young + estimate <= error_bound) & ~is_zero
    exhausted &= primal <= jnp.maximum(tol, rounding.slack(x))
    return FullTest(errors._replace(decrement=jnp.where(wanted, relative(estimate), 0)), exhausted)


def with_slack(
    problem: Problem, criteria: Criteria, primal: Array, dual: Array, fenchel_young: Array
) -> kkt.Errors:
    """Errors with no decrement yet. With no objective, any feasible point has no dual residual."""
    dual = 0 * dual if problem.is_feasibility else dual / tree.cast(criteria.slack, dual) ** 0.5
    return kkt.Errors(primal, dual, fenchel_young, 0 * primal)


def _damping(sizes: Magnitudes, tol: Array, allowed: Array) -> Array:
    """It turns a slope of rounding size into the decrement that is ``allowed``."""
    units, default = sizes.scaling.variables, default_tol(tol.dtype)
    looser = jnp.maximum(tol / default, 1)
    flat = jnp.minimum(_FLAT[8 * tol.dtype.itemsize] * looser**3, looser * default)
    slopes = flat * (sizes.gradient + kkt.FLOOR * sizes.typical_gradient / units)
    return slopes * tree.ratio(slopes, allowed) + (rounding.eps(tol) / units) ** 2 / sizes.step
