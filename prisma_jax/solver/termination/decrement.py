"""The termination test without matrices: estimated magnitudes, and Newton's decrement on a budget.

Magnitudes come from random products, entry by entry, so that the units of a variable or a row hide
no error. Conjugate gradients approach the decrement from below.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods import kkt
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.rescaled import as_vector
from prisma_jax.methods.scaling import Scaling, equilibrate, magnitude, typical, typical_force
from prisma_jax.methods.stacked import Map, Stacked
from prisma_jax.methods.start import objective_size
from prisma_jax.methods.state import State
from prisma_jax.solver.options import default_tol
from prisma_jax.solver.termination.residuals import Residuals
from prisma_jax.terms.composed import Composed

# By precision: along a direction with no curvature, a slope below this share of the forces that
# cancel in it is put down to rounding. A looser tol forgives more.
_FLAT = {32: 5e-7, 64: 1e-11}

# An objective within rounding of zero is allowed this many roundings, for a large decomposition;
# but only if the data explain them, up to the second number of roundings of its size at the origin.
_AT_ZERO, _DATA = 16.0, 300.0

# A change of the active set can open a near-null direction, so up to this many steps are followed.
_MOST_NEWTON_STEPS = 3

# Makes a preconditioner from a semidefinite operator, a shift, and about their diagonal.
Preconditioner = Callable[[Map, Array, Array], Map]


def jacobi(matvec: Map, shift: Array, diagonal: Array) -> Map:
    """The preconditioner that needs no matrix."""
    return lambda r: r / diagonal


class Kind(enum.Enum):
    """How far the decrement is pursued.

    Images and semidefinite programmes are degenerate: many directions are flat and lead nowhere,
    so conjugate gradients would never end. Their entries share their units.
    """

    GENERAL = "to the end, or a bound on what is left counts as error"
    IMAGE = "as far as the budget goes"
    SEMIDEFINITE = "not at all: the solution is taken to lie within ‖x‖ of x"
    DENOISING = "not at all: there is always a gap"


class Magnitudes(NamedTuple):
    """What each quantity would be if nothing cancelled in it."""

    scaling: Scaling
    image: Array  # of Mx, row by row
    force: Array  # of ∇f + Kᵀy, entry by entry
    length: Array  # of a typical entry of x, in the units of ``scaling``
    typical_force: Array  # likewise
    curvature: Array  # of ⟨x, ∇²f·x⟩
    step: Array  # a length over a force, or less if f is more curved than that


class Multipliers(NamedTuple):
    """An exact subgradient y of G, steps that suit it, and a unit for each variable."""

    y: Array
    steps: Array
    units: Array


class Tested(NamedTuple):
    errors: kkt.Errors
    exhausted: Array  # whether what is left of the objective's error is rounding


def magnitudes(
    stacked: Stacked,
    x: Array,
    gradient: Array,
    y: Array,
    kind: Kind = Kind.GENERAL,
    norms: tuple[Array, ...] = (),
) -> Magnitudes:
    """From a few random products. Where the entries share their units, each ‖Kᵢ‖² stands in."""
    hessian, image = stacked.curvature(x)[1], abs(stacked.image(x))
    if kind is Kind.GENERAL:
        scaling = equilibrate(stacked, hessian)
    else:
        ones = jnp.ones_like(x)
        pairs = zip(stacked.arguments, (*norms, ones[0]), strict=False)
        rows = [jnp.full(tree.size(like), norm**0.5, x.dtype) for like, norm in pairs]
        scaling = Scaling(ones, jnp.concatenate(rows), magnitude(hessian, ones))
    force, y = abs(gradient), jnp.where(jnp.arange(stacked.rows) < stacked.smoothed, y, 0)
    if kind is Kind.IMAGE:
        image, force = image + typical(x) * scaling.rows, force + abs(stacked.pull(y))
    elif any(isinstance(term, Composed) for term in stacked.problem.g):
        image, force = magnitude(stacked.image, x), force + magnitude(stacked.pull, y)
    else:
        force += abs(stacked.pull(y))
    units, _, curvature = scaling
    length, push = typical(x / units), typical_force(force, x, units)
    stiffness, bent = tree.ratio(push, length), typical(curvature * units**2)
    # Where they have no units of their own, the stiffest entries must not set the step of all.
    stiffness = jnp.where(
        (kind is Kind.GENERAL) | (stiffness == 0), jnp.maximum(stiffness, bent), stiffness
    )
    step = 1 / tree.positive_or(stiffness, 1)
    return Magnitudes(scaling, image, force, length, push, curvature @ x**2, step)


def multipliers(stacked: Stacked, point: Tree, u: tuple[Tree, ...]) -> Multipliers:
    """What the derivative needs at a solution, from a guess at g's multipliers."""
    x, has_h = tree.to_vector(point), stacked.problem.h is not None
    gradient, y = stacked.smooth(x)[1], stacked.join(u + (stacked.like,) * has_h)
    sizes = magnitudes(stacked, x, gradient, y)
    if has_h:
        y = y.at[stacked.smoothed :].set(-gradient - stacked.pull(y))
    units, rows, curvature = sizes.scaling
    steps = sizes.step * stacked.tied(rows**2)
    w = stacked.image(x) + steps * y
    diagonal = curvature + 1 / (sizes.step * units**2)
    return Multipliers((w - stacked.prox(w, steps)) / steps, steps, lax.rsqrt(diagonal))


def test(
    problem: Problem,
    state: State,
    found: Residuals,
    dual: Array,
    tol: Array,
    budget: ArrayLike,
    proved: ArrayLike,
    kind: Kind,
    preconditioner: Preconditioner,
    given: Tree,
) -> Tested:
    """The four errors at ``state.x``, for at most ``budget`` products with the Hessian.

    If the objective is ``proved`` by a gap, only the constraints are left to test. x times
    ``given``, if that is not None, is in the user's units.
    """
    stacked, x = Stacked(problem, state.x), tree.to_vector(state.x)
    y, z, r = stacked.join(found.y), stacked.join(found.z), tree.to_vector(found.r)
    sizes = magnitudes(stacked, x, tree.to_vector(found.gradient), y, kind, state.norms)
    units, rows, curvature = sizes.scaling
    eps, cancelled = rounding.eps(x), rounding.cancellation(x)

    misses = zip(found.outside, stacked.split(stacked.image(x) - z), strict=True)
    missed = stacked.join(tuple(tree.scale(outside, p) for outside, p in misses))
    floor = kkt.FLOOR * sizes.length * rows
    if kind is Kind.GENERAL and problem.g:
        # Equilibration can inflate the unit of a variable that is zero, which would excuse its
        # whole row. So a typical entry counts for less, and no more than in the user's own units.
        given = as_vector(given, state.x)
        plain = kkt.FLOOR * typical(x * given) * magnitude(stacked.image, 1 / given)
        floor = jnp.minimum(floor, plain) / kkt.OBJECTIVE
    room = sizes.image + floor
    primal = jnp.max(kkt.relative(missed, room, cancelled * abs(z)), initial=0)

    # A constant in f must not make errors look small, so the objective's own size caps its value.
    # A shift of x inflates f's curvature term, which therefore counts for little.
    size = found.work + eps**0.5 * sizes.curvature
    bent = jnp.where(sizes.length > 0, typical(curvature * units**2), 1 / sizes.step)
    size += tree.ratio(x.size * sizes.typical_force**2, bent)  # what a step from x could change
    objective = jnp.minimum(abs(found.value), size)
    noise = eps * (abs(y) @ sizes.image + cancelled * sizes.curvature)
    origin = tree.positive_or(objective_size(stacked.problem, stacked.like), jnp.inf)
    is_zero = (abs(found.value) <= _AT_ZERO**0.5 * noise) & (noise <= _DATA * eps * origin)

    def relative(error: Array) -> Array:
        beyond = jnp.maximum(error - noise, noise)
        forgiven = is_zero & (error <= _AT_ZERO * noise)
        return jnp.where(forgiven | (beyond == 0), 0, beyond / objective)

    dual = jnp.where(proved, 0, dual)
    errors = kkt.Errors(primal, dual, relative(found.fenchel_young), 0 * primal)

    wanted = jnp.logical_not(proved) & ((errors.worst <= tol) | (found.fenchel_young <= noise))
    if kind is Kind.SEMIDEFINITE:
        decrement = tree.norm(r) * tree.norm(x)
    else:
        allowed = kkt.OBJECTIVE * tol * objective + noise
        steps = sizes.step * (rows**2 if kind is Kind.IMAGE else stacked.tied(rows**2))
        damping = _damping(sizes, tol, allowed)
        diagonal = curvature + 1 / (sizes.step * units**2) + damping
        local = _Local(stacked, stacked.curvature(x)[1], z + steps * y, steps, damping, diagonal)
        budget = jnp.where(wanted, budget, 0).astype(jnp.int32)
        if kind is Kind.IMAGE:
            end = _newton_step(local, local.w, r, 2 * allowed, allowed, budget, preconditioner)
            end = end._replace(unseen=0 * allowed)
        else:
            end = _newton_steps(local, y, r, allowed, budget, preconditioner)
        # A start far along a near-null direction leaves x there, and a slope too small to see then
        # costs this much.
        held_back = jnp.where(is_zero, 0, abs(damping * end.move) @ abs(x))
        decrement = end.decrement + end.unseen + held_back
    exhausted = wanted & (found.fenchel_young + decrement <= noise) & ~is_zero
    exhausted &= primal <= jnp.maximum(tol, rounding.slack(x))
    return Tested(errors._replace(decrement=jnp.where(wanted, relative(decrement), 0)), exhausted)


def _damping(sizes: Magnitudes, tol: Array, allowed: Array) -> Array:
    """It turns a slope of rounding size into the decrement that is ``allowed``."""
    units, default = sizes.scaling.variables, default_tol(tol.dtype)
    looser = jnp.maximum(tol / default, 1)
    flat = jnp.minimum(_FLAT[8 * tol.dtype.itemsize] * looser**3, looser * default)
    slopes = flat * (sizes.force + kkt.FLOOR * sizes.typical_force / units)
    return slopes * tree.ratio(slopes, allowed) + (rounding.eps(tol) / units) ** 2 / sizes.step


class _Local(NamedTuple):
    """The problem near x: f's quadratic model, and G's envelope with these steps, around w."""

    stacked: Stacked
    hessian: Map
    w: Array
    steps: Array
    damping: Array
    diagonal: Array


class _Step(NamedTuple):
    move: Array
    decrement: Array
    unseen: Array  # a bound on what more products would have added to it
    products: Array


def _newton_step(
    local: _Local,
    w: Array,
    slope: Array,
    plenty: Array,
    allowed: Array,
    budget: Array,
    make: Preconditioner,
) -> _Step:
    """One damped step, with the envelope's Hessian at w. It ends once it has gained ``plenty``."""
    stacked, hessian, _, steps, damping, diagonal = local
    stiffness = stacked.smoothing(w, steps)[1]

    def matvec(d: Array) -> Array:
        return hessian(d) + stacked.pull(stiffness(stacked.image(d)))

    move, unseen, products = conjugate_gradients(
        matvec,
        damping,
        -slope,
        make(matvec, damping, diagonal),
        tol=rounding.eps(w),
        enough=allowed / 10,
        plenty=plenty,
        max_steps=budget,
    )
    return _Step(move, abs(slope @ move), unseen, products)


def _newton_steps(
    local: _Local, y: Array, r: Array, allowed: Array, budget: Array, make: Preconditioner
) -> _Step:
    """Steps from the slope r, until one gains nothing or their sum passes ``allowed``."""
    stacked, hessian, w, steps, damping, _ = local

    def advance(carry: tuple[_Step, Array]) -> tuple[_Step, Array]:
        old, left = carry
        there = w + stacked.image(old.move)
        change = (there - stacked.prox(there, steps)) / steps - y
        is_real = abs(change) * steps > rounding.cancellation(w) * abs(there)
        change = jnp.where(is_real & (old.products > 0), change, 0)
        slope = r + hessian(old.move) + damping * old.move + stacked.pull(change)
        plenty = 2 * allowed - old.decrement
        new = _newton_step(local, there, slope, plenty, allowed, budget - old.products, make)
        total = tree.add(old, new)
        goes_on = (new.products > 1) & (total.decrement <= allowed) & (new.unseen == 0)
        return total, jnp.where(goes_on, left - 1, 0)

    none = _Step(jnp.zeros_like(r), 0 * allowed, 0 * allowed, jnp.int32(0))
    rounds = jnp.where(budget > 0, jnp.int32(_MOST_NEWTON_STEPS), 0)
    return lax.while_loop(lambda carry: carry[1] > 0, advance, (none, rounds))[0]
