"""The termination test without matrices: estimated magnitudes, and Newton's decrement on a budget.

Magnitudes come from random products, entry by entry, so that the units of a variable or a row hide
no error. Conjugate gradients approach the decrement from below.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods import kkt
from prisma_jax.methods.scaling import Scaling, equilibrate, magnitude, typical, typical_force
from prisma_jax.methods.stacked import Map, Stacked
from prisma_jax.methods.start import objective_size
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
    stacked: Stacked, x: Array, gradient: Array, y: Array, scaling: Scaling | None
) -> Magnitudes:
    """With no ``scaling`` they are measured. With one, the entries are taken to be alike."""
    of_g, hessian = jnp.arange(stacked.rows) < stacked.smoothed, stacked.curvature(x)[1]
    image, force = abs(stacked.image(x)), abs(gradient)
    if scaling is None:
        scaling = equilibrate(stacked, hessian)
        if any(isinstance(term, Composed) for term in stacked.problem.g):
            image = magnitude(stacked.image, x)
            force += magnitude(stacked.pull, jnp.where(of_g, y, 0))
    else:
        image += typical(x) * scaling.rows
    force = jnp.maximum(force, abs(stacked.pull(jnp.where(of_g, y, 0))))
    units, _, curvature = scaling
    length, push = typical(x / units), typical_force(force, x, units)
    stiffness = jnp.maximum(tree.ratio(push, length), typical(curvature * units**2))
    step = 1 / tree.positive_or(stiffness, 1)
    return Magnitudes(scaling, image, force, length, push, curvature @ x**2, step)


def multipliers(stacked: Stacked, point: Tree, u: tuple[Tree, ...]) -> Multipliers:
    """What the derivative needs at a solution, from a guess at g's multipliers."""
    x, has_h = tree.to_vector(point), stacked.problem.h is not None
    gradient, y = stacked.smooth(x)[1], stacked.join(u + (stacked.like,) * has_h)
    sizes = magnitudes(stacked, x, gradient, y, None)
    if has_h:
        y = y.at[stacked.smoothed :].set(-gradient - stacked.pull(y))
    units, rows, curvature = sizes.scaling
    steps = sizes.step * stacked.tied(rows**2)
    w = stacked.image(x) + steps * y
    diagonal = curvature + 1 / (sizes.step * units**2)
    return Multipliers((w - stacked.prox(w, steps)) / steps, steps, lax.rsqrt(diagonal))


def test(
    stacked: Stacked,
    point: Tree,
    found: Residuals,
    tol: Array,
    budget: ArrayLike,
    *,
    proved: ArrayLike = False,
    strict: bool = True,
    scaling: Scaling | None = None,
    preconditioner: Preconditioner = jacobi,
) -> Tested:
    """The four errors at ``point``, for at most ``budget`` products with the Hessian.

    If ``strict``, a bound on what the budget left unseen counts as error. If the objective is
    ``proved`` by a gap, only the constraints are left to test.
    """
    x, y, z = tree.to_vector(point), stacked.join(found.y), stacked.join(found.z)
    sizes = magnitudes(stacked, x, tree.to_vector(found.gradient), y, scaling)
    units, rows, curvature = sizes.scaling
    eps, cancelled = rounding.eps(x), rounding.cancellation(x)
    steps = sizes.step * (rows**2 if scaling is not None else stacked.tied(rows**2))

    misses = zip(found.outside, stacked.split(stacked.image(x) - z), strict=True)
    missed = stacked.join(tuple(tree.scale(outside, p) for outside, p in misses))
    # A linear objective can leave units that no scaling sees, so there a typical entry says less.
    floor = kkt.FLOOR / kkt.OBJECTIVE if strict else kkt.FLOOR
    room = sizes.image + floor * sizes.length * rows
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

    dual = jnp.where(proved, 0, found.dual)
    errors = kkt.Errors(primal, dual, relative(found.fenchel_young), 0 * primal)

    # A damping that turns a slope of rounding size into the decrement that is allowed.
    looser = jnp.maximum(tol / default_tol(x.dtype), 1)
    flat = jnp.minimum(_FLAT[jnp.finfo(x.dtype).bits] * looser**3, looser * default_tol(x.dtype))
    slopes = flat * (sizes.force + kkt.FLOOR * sizes.typical_force / units)
    allowed = kkt.OBJECTIVE * tol * objective + noise
    damping = slopes * tree.ratio(slopes, allowed) + (eps / units) ** 2 / sizes.step
    diagonal = curvature + 1 / (sizes.step * units**2) + damping

    wanted = jnp.logical_not(proved) & ((errors.worst <= tol) | (found.fenchel_young <= noise))
    budget = jnp.where(wanted, budget, 0)
    local = _Local(stacked, stacked.curvature(x)[1], z + steps * y, steps, damping, diagonal)
    end = _newton_steps(local, y, tree.to_vector(found.r), allowed, budget, preconditioner)
    # A start far along a near-null direction leaves x there, and a slope too small to see then
    # costs this much.
    decrement = end.decrement + jnp.where(is_zero, 0, abs(damping * end.move) @ abs(x))
    decrement += end.unseen if strict else 0
    exhausted = wanted & (found.fenchel_young + decrement <= noise) & ~is_zero
    exhausted &= primal <= jnp.maximum(tol, rounding.slack(x))
    return Tested(errors._replace(decrement=jnp.where(wanted, relative(decrement), 0)), exhausted)


class _Local(NamedTuple):
    """The problem near x: f's quadratic model, and G's envelope with these steps, around w."""

    stacked: Stacked
    hessian: Map
    w: Array
    steps: Array
    damping: Array
    diagonal: Array


class _Progress(NamedTuple):
    move: Array
    decrement: Array
    unseen: Array  # a bound on what more products would have added to it
    budget: Array
    left: Array  # Newton steps


def _newton_steps(
    local: _Local, y: Array, r: Array, allowed: Array, budget: ArrayLike, make: Preconditioner
) -> _Progress:
    """Damped steps from the slope r, until one gains nothing or their sum passes ``allowed``."""
    stacked, hessian, w, steps, damping, diagonal = local

    def advance(old: _Progress) -> _Progress:
        there = w + stacked.image(old.move)
        z, stiffness = stacked.smoothing(there, steps)
        change = jnp.where(old.left == _MOST_NEWTON_STEPS, 0, (there - z) / steps - y)
        change = jnp.where(abs(change) * steps > rounding.cancellation(w) * abs(there), change, 0)
        slope = r + hessian(old.move) + damping * old.move + stacked.pull(change)

        def matvec(d: Array) -> Array:
            return hessian(d) + stacked.pull(stiffness(stacked.image(d)))

        d, unseen, taken = conjugate_gradients(
            matvec,
            damping,
            -slope,
            make(matvec, damping, diagonal),
            tol=rounding.eps(r),
            enough=allowed / 10,
            plenty=2 * allowed - old.decrement,
            max_steps=old.budget,
        )
        decrement, budget = old.decrement + abs(slope @ d), old.budget - taken
        goes_on = (taken > 1) & (decrement <= allowed) & (unseen == 0)
        left = jnp.where(goes_on, old.left - 1, 0)
        return _Progress(old.move + d, decrement, unseen, budget, left)

    zero, budget = jnp.zeros_like(allowed), jnp.asarray(budget, jnp.int32)
    first = _Progress(
        0 * r, zero, zero, budget, jnp.where(budget > 0, jnp.int32(_MOST_NEWTON_STEPS), 0)
    )
    return lax.while_loop(lambda s: s.left > 0, advance, first)
