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

from prisma_jax.core import rounding, tree
from prisma_jax.core.sums import largest, sums
from prisma_jax.linalg.dense import block_product
from prisma_jax.methods import kkt
from prisma_jax.methods.line_search import step_length
from prisma_jax.methods.newton import direction, schedule
from prisma_jax.methods.newton.model import Factorisation, Hessian, Model
from prisma_jax.methods.newton.residuals import PrimalDualPoint, residuals
from prisma_jax.methods.newton.scale import Sample
from prisma_jax.methods.newton.schedule import Iterate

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
    merit: Array  # both residuals in one relative norm
    errors: kkt.Errors
    error: Array  # the worst of them; inf if the step could not tell, as one of a round cannot


class Step(NamedTuple):
    iterate: Iterate
    tested: Tested
    factors: Factorisation | None
    products: Array  # that conjugate gradients took


class _Line(NamedTuple):
    """A move of x, and what follows from it if the active set stays as it is."""

    x: Array
    d: Array
    along: Array  # Md
    w: Array  # the prox's argument, and its move
    heading: Array


def step(model: Model, s: Iterate, tol: Array) -> Step:
    """Test the point at which ``s`` stands, and move on."""
    s = schedule.begun(model, s)
    eps, local, (weights, natural, energy) = rounding.eps(tol), s.local, s.scale
    steps = jnp.where(local, 1, s.round.beta) * natural
    w = model.image(s.x) + steps * s.y
    z, J = model.linearised_prox(w, steps)
    y, inside = model.subgradient(w, z, steps), model.through_h(local | s.extends, z, s.x)
    (value, gradient), hessian = model.smooth(inside), model.hessian(inside, weights)
    point = PrimalDualPoint(inside, value, gradient, hessian, z, y)
    found = residuals(model, s.scale, point)

    decides = local & (found.errors.residual <= tol)  # then only the decrement is left to pass
    x, curvature = jnp.where(local, inside, s.x), hessian.diagonal
    s, damping = schedule.damped(model, s, model.held_rows(J), found.merit, curvature)
    damping = jnp.where(decides, 0, damping)
    # β/τ. It biases a local step by this share, and magnifies its rounding by the inverse.
    # Conjugate gradients alone could not solve with a small one.
    share = jnp.where(local & model.can_factorise, jnp.maximum(damping, eps**0.5), 1)
    W = model.envelope_hessian(J, z, y, steps, share)

    allowed = kkt.OBJECTIVE * tol * found.objective + found.rounding
    rho = jnp.where(local, eps**1.5 + damping, s.round.rho) * weights
    rho += jnp.where(decides, direction.regularisation(s, point, found.gradient_size, allowed), 0)
    extended = gradient if model.is_quadratic else gradient + hessian.quick(x - inside)
    ahead = block_product(W, jnp.where(local, found.primal, 0))
    offset = jnp.where(local, 0, x - s.round.centre)
    slope = extended + model.adjoint(y + ahead) + rho * offset
    # This shift keeps rounding from moving x far along a null direction.
    shift = rho + tree.cast(jnp.where(local, eps**0.75, 0), x) * weights
    secant = direction.with_secants(model, s, W, z, y, steps)
    system = model.system(hessian, secant, share * steps, lambda own: s.lift * own + shift)
    newton = direction.solve(model, s, (hessian, secant, rho), system, -slope, decides, allowed)

    squares, stride = sums(weights * x**2, weights * newton.d**2)
    room = _TRUST**2 * (squares + len(x) * energy)
    trusted = jnp.where(local | (stride <= room), 1, jnp.sqrt(room / stride))
    d = trusted * newton.d
    along, size = model.image(d), abs(w) + found.image_size
    change = ahead + block_product(W, along)  # of y
    # What h holds still does not move, whatever the rounding of its residual.
    free = d - model.through_h(True, share * steps * change, 0 * d)
    descent, gain, flat, second_order, progress, moved, error_bound, curved = sums(
        -slope * d,
        found.dual * free,
        abs(rho * d * x),
        d * (hessian.quick(d) + rho * d) if model.is_quadratic else rho * d**2,
        rho * offset**2,
        steps * (y - s.y) ** 2,
        abs(block_product(W, size)) * size,
        curvature * x**2,
    )
    error_bound = (4 * eps) ** 2 * (error_bound + curved)  # of the descent
    begin = jnp.where(local, found.primal + z + steps * y, w)
    line = _Line(x, d, along, begin, along + jnp.where(local, steps * change, 0))

    def slope_at(a: Array) -> tuple[Array, tuple[Array, Array]]:
        rise, y_new = _rise(model, line, a, steps, y, extended, hessian, local | s.extends)
        return (rise := rise + a * second_order - descent), (y_new, rise)

    any_slope = jnp.where(local, rounding.limits(tol).max, error_bound)
    a, (y_new, left) = step_length(slope_at, (y, -descent), descent, any_slope)
    # At a kink the rounding in w is divided by β. The linear prediction of y is free of that.
    predicted = y + a * change
    surprise = abs(y_new - predicted) * steps - rounding.cancellation(x) * size
    y_new = jnp.where(local | (surprise <= 0), predicted, y_new)

    # A slope that only ρ resists may go on for as far as x itself reaches.
    decrement = kkt.relative(abs(gain) + flat + newton.unseen, found.objective, found.rounding)
    errors, factorised = found.errors._replace(decrement=decrement), system.exists
    error = jnp.where(local & factorised & (errors.worst < jnp.inf), errors.worst, jnp.inf)
    # Past a change of the active set a near-null direction may open, so a pass is then confirmed.
    settled = (largest(surprise) <= 0) & (found.every_row <= tol / 10)
    settled &= ~found.is_stale
    afresh = (error <= tol) & ~s.passed & found.is_stale
    told = jnp.where(s.passed | settled, error, jnp.maximum(error, 2 * tol))
    merit = jnp.sqrt(found.merit / (len(x) * energy))
    figures = found.value, found.violation, found.imbalance, merit
    tested = Tested(model.through_h(True, z, x), y, *figures, errors, told)

    speculative = local & (s.taken > 0) & ~afresh
    h = model.problem.h
    may_extend = h is not None and h.is_indicator and not model.is_quadratic
    # A guess at y may be far from every subgradient, so the first round starts from this one.
    first = local & ~speculative & s.round.is_first
    u = jnp.where(first, _shortened(model, s, y), s.round.u)
    seen = Sample(gradient, curvature, found.primal_energy, found.gap)
    s = s._replace(
        round=s.round._replace(u=u),
        predicted=y + block_product(secant, along),
        passed=s.passed | (error <= tol),
        extends=s.extends | (may_extend & ~local & (a < 1) & (left < -descent / 10 - error_bound)),
        lift=jnp.where(factorised | speculative, s.lift, jnp.minimum(100 * s.lift, 1)),
        seen=tree.where(speculative, s.seen, seen),
    )
    enough = _ROUND_ACCURACY**2 * (moved + progress) + error_bound
    solved = ~(descent > trusted * enough) & factorised  # judged by the whole Newton step
    square = jnp.where(system.is_factor | decides, found.merit, jnp.inf)  # inf ends a run
    s = schedule.moved(s, x + a * d, y_new, square, solved, afresh, newton.is_cut_short)
    return Step(s, tested, system.factors, newton.products)


def _shortened(model: Model, s: Iterate, y: Array) -> Array:
    """y, cut short where a round would follow βy beyond a third of the size of x.

    That happens to rows that a prox couples, whose shared step is too long for the stiff ones.
    """
    shifts, parts = s.round.beta * abs(y) * jnp.sqrt(s.scale.steps / s.scale.energy), [y[:0]]
    for block in model.blocks:
        longest = 0.0 if block.is_diagonal else largest(shifts[block.rows])
        parts.append(y[block.rows] / jnp.maximum(3 * longest, 1.0))
    return jnp.concatenate(parts)


def _rise(
    model: Model,
    line: _Line,
    a: Array,
    steps: Array,
    y: Array,
    gradient: Array,
    hessian: Hessian,
    extends: Array,
) -> tuple[Array, Array]:
    """What G, and an f that is not quadratic, add to the slope by the step a; and y there.

    If it ``extends``, f is read at h's prox and continued from there by its quadratic model.
    """
    there = line.w + a * line.heading
    z = model.prox(there, steps)
    y_new = model.subgradient(there, z, steps)
    if model.is_quadratic:
        return sums(line.along * (y_new - y))[0], y_new
    point = line.x + a * line.d
    inside = model.through_h(extends, z, point)
    value, further = model.smooth(inside)
    further += hessian.quick(point - inside)
    of_g, of_f = sums(line.along * (y_new - y), line.d * (further - gradient))
    return jnp.where(jnp.isfinite(value), of_g + of_f, jnp.inf), y_new
