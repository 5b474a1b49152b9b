"""Whether a point solves a problem that has no duality gap.

A prox at Mx + βu gives a point z and an exact subgradient y of G there, whatever method found x and
u. With the residuals r = ∇f(x) + Mᵀy and p = Mx − z, convexity gives, for a solution x*,

    F(x) − F(x*) ≤ [G(Mx) − G(z) − ⟨y, p⟩] + ⟨r, x − x*⟩.

The bracket is computed. The last product is estimated by Newton's decrement, which is large along a
flat valley although r is small. Each row's constraint is tested against that row's own size. So
neither the units of a variable or a row, nor the start, can hide an error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.krylov import scattered
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.scaling import (
    Scaling,
    equilibrate,
    magnitude,
    typical,
    typical_force,
)
from prisma_jax.methods.stacked import Map, Stacked
from prisma_jax.solver.decrement import Local, newton_steps
from prisma_jax.solver.loop import Occasion
from prisma_jax.solver.options import residual_tol

# Relative errors, as multiples of tol. The objective's is estimated, so it stays well inside the
# promised 1e-4 and 1e-2. Its rounding may take more, since that estimate is a generous one.
_OBJECTIVE, _ROUNDING = 30.0, 100.0

# The residuals and the distance to the solution may be this multiple of tol, in balanced units.
_DISTANCE = 100.0

# The search for a valley ends once it has found this many times the decrement that can pass.
_PLENTY = 20.0

# An optimum of zero allows nothing but rounding, so that must cover a large decomposition.
_AT_ZERO = 16.0

# The data explain up to this many roundings of the objective at the origin.
_DATA = 300.0

# An entry that is zero has no size of its own, so each gets this share of a typical one.
_FLOOR = 1e-2

# By precision: along a direction with no curvature, a slope below this share of the forces that
# cancel in it is put down to rounding.
_FLAT = {32: 5e-7, 64: 1e-11}

# By precision: with no forces to go by, this share of ⟨x, ∇²f·x⟩ stands for the objective's size.
# A shift of x inflates that product, so the share is the least that first-order steps can meet.
_BENDING = {32: 1e-5, 64: 1e-8}


class Multipliers(NamedTuple):
    """The exact subgradient y, the steps at which it was found, and a unit for each variable."""

    y: Array
    steps: Array
    units: Array


class Verdict(NamedTuple):
    """The point passes if ``error`` ≤ tol."""

    error: Array
    accurate: Array  # whether it passes at the default tol, so that derivatives mean something
    exhausted: Array  # whether what is left of its error is rounding
    multipliers: Multipliers


class _Sizes(NamedTuple):
    """What each quantity would be if nothing cancelled in it."""

    reach: Array  # of Mx
    force: Array  # of ∇f + Kᵀu
    bend: Array  # of ∇²f·x
    length: Array  # of a typical entry of x, in balanced units
    push: Array  # of a typical force, likewise


class _Worth(NamedTuple):
    """What an error in the objective is measured against."""

    terms: Array  # the value of each
    value: Array  # of the objective, without its sign
    scale: Array  # that, or less if it may be mostly a constant
    noise: Array  # what rounding x costs at the terms' kinks and slopes
    blur: Array  # and where f curves too, which excuses nothing along a valley
    is_zero: Array  # whether the objective is zero but for the rounding of the data


def judge(
    problem: Problem,
    x: Tree,
    u: tuple[Tree, ...],
    at: Occasion,
    leniency: ArrayLike = 1.0,
    *,
    final: bool = True,
) -> Verdict:
    """Judge x, given a guess ``u`` at g's dual point.

    Errors count against the objective's value. A constant in f must not make them look small, so
    that value is capped by the terms' values and the work of ∇f, times ``leniency``. A shift of x
    inflates that cap in turn, so a method that can cheaply do better asks for less leniency. Above
    1, it has done all that it can, and is excused the distance from x to the solution.

    A verdict that is not ``final`` compiles no factorisation, and fails where it would need one.
    """
    stacked, point = Stacked(problem, x), tree.to_vector(x)
    tol, default = jnp.maximum(at.tol, rounding.eps(x)), tree.cast(residual_tol(point.dtype), x)
    gradient, hessian = stacked.curvature(point)
    scaling, image = equilibrate(stacked, hessian), stacked.image(point)
    guess = stacked.join(u + (stacked.like,) * (problem.h is not None))
    sizes = _sizes(stacked, scaling, hessian, point, gradient, guess)
    if problem.h is not None:  # the best that h can do is to cancel the other forces
        guess = guess.at[stacked.smoothed :].set(-gradient - stacked.pull(guess))
    worth = _worth(stacked, scaling, sizes, point, gradient, guess, leniency)
    span = tree.ratio(worth.scale, sizes.push, jnp.inf) * scaling.rows  # this much Mx costs that

    beta = _natural_steps(stacked, scaling, sizes, span, guess)
    looser, lenient = jnp.maximum(tol, default), jnp.asarray(leniency) > 1
    damping, allowed = _damping(scaling, sizes, worth, looser)
    _, value, scale, noise, blur, is_zero = worth
    excused = jnp.where(is_zero, _AT_ZERO * blur, blur)
    passes = jnp.where(lenient, _OBJECTIVE * looser, _tight(looser)) * scale + excused
    local = Local(stacked, gradient, hessian, image + beta * guess, beta)
    step = newton_steps(local, scaling.curvature, damping, allowed / 10, _PLENTY * passes, final)
    brackets, violation = _brackets(stacked, worth.terms, image, step.z, step.y, beta)

    excess, distance = brackets + step.decrement, jnp.where(lenient, 0, step.decrement)
    excess += step.unseen if final else jnp.where(step.unseen > 0, jnp.inf, 0)
    held_back = step.move @ (damping * step.move)  # it may stand for a far larger error
    # A start far along a valley leaves x there, and a slope too small to see then costs this much.
    excess += jnp.where(is_zero, 0, abs(damping * step.move) @ abs(point))
    misses = abs(violation) - rounding.cancellation(x) * sizes.reach
    room = _FLOOR / _OBJECTIVE * sizes.length * scaling.rows + jnp.minimum(sizes.reach, span)

    def overrun(tol: Array) -> Array:
        """The largest of the errors over what ``tol`` allows it."""
        ratios = [
            excess / (_OBJECTIVE * tol * scale + excused),
            distance / (_tight(tol) * scale + excused),
            held_back / (_tight(tol) * scale + noise),
            jnp.max(misses / _above_zero(tol * room), initial=0),
            jnp.where(is_zero, 0, blur / (_ROUNDING * tol * value)),
        ]
        return jnp.stack(ratios).max()

    asked, by_default = jax.vmap(overrun)(jnp.stack([tol, default]))
    return Verdict(
        error=jnp.where(jnp.isfinite(asked + blur), tol * asked, jnp.inf),
        accurate=by_default <= 1,
        exhausted=(excess <= blur) & (blur > _ROUNDING * tol * value) & ~is_zero,
        multipliers=Multipliers(step.y, beta, lax.rsqrt(step.diagonal)),
    )


def _worth(
    stacked: Stacked,
    scaling: Scaling,
    sizes: _Sizes,
    x: Array,
    gradient: Array,
    u: Array,
    leniency: ArrayLike,
) -> _Worth:
    units, rows, curvature = scaling
    terms, noise, at_origin = _values(stacked, stacked.image(x), sizes.reach)
    finite = jnp.where(jnp.isinf(terms), 0, terms)
    value = abs(stacked.problem.smooth_value(stacked.variable(x)) + jnp.sum(finite))
    bending = _BENDING[jnp.finfo(x.dtype).bits] * sizes.bend
    work = jnp.sum(abs(finite)) + (abs(gradient) + bending) @ abs(x)
    work += tree.ratio(x.size * sizes.push**2, typical(curvature * units**2))  # for x at zero
    noise = _above_zero(noise + rounding.eps(x) * abs(u) @ (sizes.reach + _tiny(x) * rows))
    bent = rounding.cancellation(x) * rounding.eps(x) * sizes.bend @ abs(x)
    # An x far along a valley has a large rounding of its own, within which any value looks like 0.
    origin = tree.positive_or(abs(stacked.problem.smooth_value(stacked.like) + at_origin), jnp.inf)
    is_zero = (value <= noise + bent) & (noise + bent <= _DATA * rounding.eps(x) * origin)
    return _Worth(terms, value, jnp.minimum(value, leniency * work), noise, noise + bent, is_zero)


def _damping(scaling: Scaling, sizes: _Sizes, worth: _Worth, tol: Array) -> tuple[Array, Array]:
    """A damping that turns a flat slope into the decrement allowed, and that decrement."""
    looser = tol / residual_tol(tol.dtype)
    flat = jnp.minimum(_FLAT[jnp.finfo(tol.dtype).bits] * looser**3, tol)
    slopes = flat * (sizes.force + _FLOOR * tree.positive_or(sizes.push, 1) / scaling.variables)
    allowed = _tight(tol) * worth.scale + worth.noise
    return slopes * (slopes / allowed) + flat**2 * scaling.curvature / _tight(tol), allowed


def _above_zero(size: Array) -> Array:
    return jnp.maximum(size, float(jnp.finfo(size.dtype).tiny))


def _tight(tol: Array) -> Array:
    """The decrement allowed, relative to the objective. It is the square of a distance."""
    return jnp.minimum((_DISTANCE * tol) ** 2, _OBJECTIVE * tol)


def _tiny(like: Array) -> float:
    """Stands in for a size of zero; a product with a force stays within range."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.6


def _sizes(
    stacked: Stacked, scaling: Scaling, hessian: Map, x: Array, gradient: Array, u: Array
) -> _Sizes:
    force = abs(gradient) + (magnitude(stacked.pull, u) if stacked.smoothed else 0)
    reach = magnitude(stacked.image, x) if stacked.smoothed else abs(stacked.image(x))
    length, push = typical(x / scaling.variables), typical_force(force, x, scaling.variables)
    return _Sizes(reach, force, magnitude(hessian, x), length, push)


def _natural_steps(
    stacked: Stacked, scaling: Scaling, sizes: _Sizes, span: Array, u: Array
) -> Array:
    """Steps at which βu is as large as Mx, row by row, so that rounding blurs neither."""
    units, rows, curvature = scaling
    length = jnp.maximum(sizes.length, _tiny(u))
    # Where all of x is zero, what gives a row its size is the objective.
    reach = (
        sizes.reach
        + _FLOOR * length * rows
        + rounding.visible(u) * tree.positive_or(span, 0) / max(u.size, 1)
    )
    reach = jnp.clip(span, rounding.eps(u) ** (1 / 3) * reach, reach)  # a shift of x is no size
    force = abs(u) + _FLOOR * tree.positive_or(sizes.push, 1) / rows
    # Entries that share a step must be given one that suits the larger forces among them.
    uneven = 2 + scattered(u)
    force += jnp.where(
        abs(stacked.tied(uneven) - uneven) > rounding.slack(u), _FLOOR * typical(u * rows) / rows, 0
    )
    stiffness, h = force / reach, stacked.problem.h
    if h is not None:  # no longer than f allows, as far as a penalty's slope stays visible in βu
        most = jnp.inf if h.is_indicator else stiffness[stacked.smoothed :] / rounding.visible(u)
        stiffness = stiffness.at[stacked.smoothed :].add(jnp.minimum(curvature, most))
    return stacked.tied(1 / stiffness)


def _values(stacked: Stacked, image: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Each term's value, a constraint's being zero; their rounding; and their sum at the origin."""

    def values(w: Array) -> Array:
        pairs = zip(stacked.terms, stacked.split(w), strict=True)
        return jnp.array([0 if term.is_indicator else term(z) for term, z in pairs], w.dtype)

    nudge = rounding.cancellation(image) * reach * scattered(image)
    exact, nudged, origin = lax.map(
        values, jnp.stack([image, image + nudge, jnp.zeros_like(image)])
    )
    change = abs(nudged - exact) + rounding.cancellation(image) * abs(exact)
    return exact, jnp.sum(jnp.where(jnp.isfinite(change), change, 0)), jnp.sum(origin)


def _brackets(
    stacked: Stacked, values: Array, image: Array, z: Array, y: Array, beta: Array
) -> tuple[Array, Array]:
    """The error that the terms add to the objective, and by how much Mx misses their domains."""
    total, misses = jnp.zeros((), z.dtype), []
    blocks = zip(*map(stacked.split, (image, z, y)), stacked.steps_by_term(beta), strict=True)
    for index, (term, (at, near, slope, steps)) in enumerate(
        zip(stacked.terms, blocks, strict=True)
    ):
        p = tree.sub(at, near)
        outside = term.is_indicator | jnp.isinf(values[index])
        # Off its domain a term is valued nearby, which can err either way.
        either_way = abs(tree.to_vector(slope)) @ abs(tree.to_vector(p))
        if term.is_indicator:
            total += either_way
            misses.append(tree.sub(at, term.metric_prox(at, steps)))
        else:
            bracket = values[index] - term.value_at_prox(near) - tree.dot(slope, p)
            total += jnp.where(outside, either_way, abs(bracket))
            misses.append(tree.where(outside, p, tree.zeros_like(p)))
    return total, stacked.join(tuple(misses))
