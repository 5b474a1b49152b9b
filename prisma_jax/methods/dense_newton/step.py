"""A semismooth Newton step, which is also the termination test of the point that it starts from.

The problem is f(x) + G(Mx), as in ``Stacked``. Steps are of two kinds, which share their algebra.

A *local* step linearises the optimality conditions, ∇f + Mᵀy = 0 and Mx = prox(Mx + τy), and is
taken whole. On a QP that is the primal-dual active-set method (Hintermüller, Ito and Kunisch,
2002). It needs few steps, and one or two from a warm start, but it can cycle. Once it holds more
rows than there are unknowns it is damped, as in stabilised SQP (Wright, 1998).

When a run of local steps stops gaining, it is dropped for a *round* of the proximal method of
multipliers (Rockafellar, 1976), which always converges. A round minimises

    φ(x) = f(x) + envelope of G at (Mx + βu) + Σ ρⱼ·(xⱼ − centreⱼ)² / 2

by Newton steps with a line search (Li, Sun and Toh, 2018). Then u and the centre move, β and ρ
shrink where they held progress back, as in QPALM (Hermans, Themelis and Patrinos, 2022), and local
steps are tried again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.linalg import dense
from prisma_jax.linalg.dense import Blocks, block_product
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods import kkt
from prisma_jax.methods.dense_newton import schedule
from prisma_jax.methods.dense_newton.matrices import Explicit
from prisma_jax.methods.dense_newton.residuals import Point, residuals
from prisma_jax.methods.dense_newton.scale import Sample
from prisma_jax.methods.dense_newton.schedule import Iterate
from prisma_jax.methods.line_search import step_length
from prisma_jax.methods.stacked import Map

# The accuracy and the most steps of conjugate gradients, which mend the factorisation's rounding.
_REFINING, _MOST_REFINING = 1e-4, 20

# A round ends once its error is this share of its own move.
_ROUND_ACCURACY = 0.3

# A step of a round moves x by at most this many times its size, so that the scale still fits it.
_TRUST = 10.0


class Tested(NamedTuple):
    """The point that a step began from."""

    x: Array  # an output of the prox of h
    y: Array  # an exact subgradient of G
    value: Array
    violation: Array
    imbalance: Array  # as in ``Residuals``
    errors: kkt.Errors
    error: Array  # the worst of them; inf if the step could not tell, as one of a round cannot


class Factors(NamedTuple):
    """What a step factorised."""

    stiffness: Blocks  # W, the generalised Hessian of G's envelope
    cholesky: Array  # of ∇²f + MᵀWM


class _Line(NamedTuple):
    """A move of x, and what follows from it if the active set stays as it is."""

    x: Array
    d: Array
    along: Array  # Md
    w: Array  # the prox's argument, and its move
    heading: Array


def step(model: Explicit, s: Iterate, tol: Array) -> tuple[Iterate, Tested, Factors]:
    """Test the point at which ``s`` stands, and move on."""
    s = schedule.begun(model, s)
    eps, local, (weights, natural, energy) = rounding.eps(tol), s.local, s.scale
    steps = jnp.where(local, 1, s.round.beta) * natural
    w = model.image(s.x) + steps * s.y
    z, J = model.linearised_prox(w, steps)
    y, inside = model.subgradient(w, z, steps), model.through_h(local | s.extends, z, s.x)
    value, gradient, hessian, product = model.second_order(inside)
    found = residuals(model, s.scale, Point(inside, value, gradient, hessian, z, y))

    decides = local & (found.errors.residual <= tol)
    x, curvature = jnp.where(local, inside, s.x), dense.diagonal(hessian)
    s, damping = schedule.damped(model, s, model.held_rows(J), found.merit, curvature)
    damping = jnp.where(decides, 0, damping)
    # β/τ. It biases a local step by this share, and magnifies its rounding by the inverse.
    share = jnp.where(local, jnp.maximum(damping, eps**0.5), 1)
    W = model.envelope_hessian(J, steps, share)

    # Where the residuals pass, the decrement decides. ρ then lets a slope that is only the rounding
    # of its forces, along a null direction, add no more to it than is allowed.
    allowed = kkt.OBJECTIVE * tol * found.objective + found.rounding
    excuse = tree.ratio((rounding.accumulation(tol) * found.gradient_size) ** 2, allowed)
    # Nor may it carry a variable with no curvature so far that Md is lost in rounding. One with no
    # cost either feels only the rounding of the multipliers, whatever its own forces.
    stiff = jnp.where(gradient == 0, weights, found.gradient_size * jnp.sqrt(weights / energy))
    excuse += jnp.where(curvature == 0, eps * rounding.visible(tol) * stiff, 0)
    rho = jnp.where(local, eps**1.5 + damping, s.round.rho) * weights
    rho += jnp.where(decides, excuse, 0)
    extended = gradient if model.is_quadratic else gradient + hessian @ (x - inside)
    ahead = block_product(W, jnp.where(local, found.primal, 0))
    offset = jnp.where(local, 0, x - s.round.centre)
    slope = extended + model.pull(y + ahead) + rho * offset
    d, unseen, factor = _direction(model, s, hessian, product, W, rho, -slope, decides, allowed)

    squares, stride = kernels.reduced([weights * x**2, weights * d**2])
    room = _TRUST**2 * (squares + len(x) * energy)
    whole = local | (stride <= room)
    d *= jnp.where(whole, 1, jnp.sqrt(room / stride))
    along, size = model.image(d), abs(w) + found.image_size
    change = ahead + block_product(W, along)  # of y
    # What h holds still does not move, whatever the rounding of the force on it.
    free = d - model.through_h(True, share * steps * change, 0 * d)
    descent, gain, flat, bend, progress, moved, blur, bent = kernels.reduced(
        [
            -slope * d,
            found.dual * free,
            abs(rho * d * x),
            d * (hessian @ d + rho * d) if model.is_quadratic else rho * d**2,
            rho * offset**2,
            steps * (y - s.y) ** 2,
            abs(block_product(W, size)) * size,
            curvature * x**2,
        ]
    )
    blur = (4 * eps) ** 2 * (blur + bent)  # the descent that rounding alone would give
    begin = jnp.where(local, found.primal + z + steps * y, w)
    line = _Line(x, d, along, begin, along + jnp.where(local, steps * change, 0))

    def slope_at(a: Array) -> tuple[Array, tuple[Array, Array]]:
        rise, y_new = _rise(model, line, a, steps, y, extended, hessian, local | s.extends)
        return (rise := rise + a * bend - descent), (y_new, rise)

    any_slope = jnp.where(local, rounding.limits(tol).max, blur)
    a, (y_new, left) = step_length(slope_at, (y, -descent), descent, any_slope)
    # At a kink the rounding in w is divided by β. The linear prediction of y is free of that.
    predicted = y + a * change
    surprise = abs(y_new - predicted) * steps - rounding.cancellation(x) * size
    y_new = jnp.where(local | (surprise <= 0), predicted, y_new)

    # A slope that only ρ resists may go on for as far as x itself reaches.
    decrement = kkt.relative(abs(gain) + flat + unseen, found.objective, found.rounding)
    errors, factorised = found.errors._replace(decrement=decrement), factor[-1, -1] > 0
    error = jnp.where(local & factorised & (errors.worst < jnp.inf), errors.worst, jnp.inf)
    # Past a change of the active set a near-null direction may open, so a pass is then confirmed.
    settled = (kernels.reduced(maxima=[surprise])[0] <= 0) & (found.every_row <= tol / 10)
    settled &= ~found.is_stale
    afresh = (error <= tol) & ~s.passed & found.is_stale
    told = jnp.where(s.passed | settled, error, jnp.maximum(error, 2 * tol))
    figures = found.value, found.violation, found.imbalance
    tested = Tested(model.through_h(True, z, x), y, *figures, errors, told)

    speculative = local & (s.taken > 0) & ~afresh
    h = model.problem.h
    may_extend = h is not None and h.is_indicator and not model.is_quadratic
    # A guess at y may be far from every subgradient, so the first round starts from this one.
    first = local & ~speculative & s.round.is_first
    u = jnp.where(first, _within_reach(model, s, y), s.round.u)
    s = s._replace(
        round=s.round._replace(u=u),
        passed=s.passed | (error <= tol),
        extends=s.extends | (may_extend & ~local & (a < 1) & (left < -descent / 10 - blur)),
        lift=jnp.where(factorised | speculative, s.lift, jnp.minimum(100 * s.lift, 1)),
        seen=tree.where(speculative, s.seen, Sample(gradient, curvature, found.missed, found.gap)),
    )
    solved = ~(descent > _ROUND_ACCURACY**2 * (moved + progress) + blur) & factorised & whole
    return (
        schedule.moved(s, x + a * d, y_new, found.merit, solved, afresh),
        tested,
        Factors(W, factor),
    )


def _within_reach(model: Explicit, s: Iterate, y: Array) -> Array:
    """y, cut short where a round would follow βy beyond a third of the size of x.

    That happens to rows that a prox couples, whose shared step is too long for the stiff ones.
    """
    shifts, parts = s.round.beta * abs(y) * jnp.sqrt(s.scale.steps / s.scale.energy), [y[:0]]
    for block in model.blocks:
        longest = 0.0 if block.is_diagonal else kernels.reduced(maxima=[shifts[block.rows]])[0]
        parts.append(y[block.rows] / jnp.maximum(3 * longest, 1.0))
    return jnp.concatenate(parts)


def _direction(
    model: Explicit,
    s: Iterate,
    hessian: Array,
    product: Map,
    W: Blocks,
    rho: Array,
    b: Array,
    decides: Array,
    allowed: Array,
) -> tuple[Array, Array, Array]:
    """Solve (∇²f + MᵀWM + ρ)·d = b. Also a bound on the decrement not seen, and the factor.

    The factorisation cannot see curvature below its rounding, but conjugate gradients can. They go
    all the way only where the residuals pass, since then the decrement decides.
    """
    eps, matrix = rounding.eps(b), hessian + model.congruence(W)
    # This shift keeps rounding from moving x far along a null direction.
    shift = (
        s.lift * dense.diagonal(matrix)
        + rho
        + tree.cast(jnp.where(s.local, eps**0.75, 0), b) * s.scale.weights
    )
    factor = dense.cholesky(matrix + dense.diagonal_matrix(shift))
    first_run = s.local & s.round.is_first
    d, unseen, _ = conjugate_gradients(
        lambda d: product(d) + model.pull(block_product(W, model.image(d))),
        rho,
        b,
        lambda r: dense.solve(factor, r),
        tol=jnp.where(decides, eps, _REFINING),
        max_steps=jnp.where(first_run & ~decides, 1, _MOST_REFINING),
        enough=jnp.where(decides, allowed / 10, 0),
    )
    return jnp.where(jnp.isfinite(d), d, 0), jnp.where(decides, unseen, 0), factor


def _rise(
    model: Explicit,
    line: _Line,
    a: Array,
    steps: Array,
    y: Array,
    gradient: Array,
    hessian: Array,
    extends: Array,
) -> tuple[Array, Array]:
    """What G, and an f that is not quadratic, add to the slope by the step a; and y there.

    If it ``extends``, f is read at h's prox and continued from there by its quadratic model.
    """
    there = line.w + a * line.heading
    z = model.prox(there, steps)
    y_new = model.subgradient(there, z, steps)
    if model.is_quadratic:
        return kernels.reduced([line.along * (y_new - y)])[0], y_new
    point = line.x + a * line.d
    inside = model.through_h(extends, z, point)
    value, further = model.smooth(inside)
    further += hessian @ (point - inside)
    of_g, of_f = kernels.reduced([line.along * (y_new - y), line.d * (further - gradient)])
    return jnp.where(jnp.isfinite(value), of_g + of_f, jnp.inf), y_new
