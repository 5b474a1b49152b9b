"""The quantities of the termination test, for a step of Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding
from prisma_jax.core.sums import sums
from prisma_jax.methods import kkt
from prisma_jax.methods.newton.model import Hessian, Model
from prisma_jax.methods.newton.scale import Scale


class PrimalDualPoint(NamedTuple):
    """x with f's derivatives there; and z with an exact subgradient y of G there."""

    x: Array
    value: Array
    gradient: Array
    hessian: Hessian
    z: Array
    y: Array


class Residuals(NamedTuple):
    """All of the test but the decrement, which takes a Newton step."""

    primal: Array  # Mx − z
    dual: Array  # ∇f + Mᵀy
    image_size: Array  # |M|·|x|
    gradient_size: Array  # |∇f| + |Mᵀ|·|y|
    primal_energy: Array  # the sum of the primal residual's squares, scaled
    merit: Array  # and of both
    value: Array
    violation: Array
    gap: Array
    objective: Array  # the magnitude of the value
    rounding: Array  # what rounding x does to it
    errors: kkt.Errors
    is_stale: Array  # whether x has shrunk so far that the scale must be measured again
    imbalance: Array  # ‖Mᵀy‖²/‖y‖², scaled. It tends to zero if the problem is infeasible
    every_row: Array  # the primal error over penalties' rows too, which the gap otherwise covers


class _Energies(NamedTuple):
    """Each is an energy, in the units of the objective, but for ``multipliers``: its root."""

    work: Array  # |x|·|∇f|, as far as G resists
    stray: Array  # its part from entries of x that are only rounding
    quadratic: Array  # |x|·|∇²f|·|x|
    x: Array  # this and the next four are squared norms, scaled
    dual: Array
    primal: Array
    adjoint: Array  # of Mᵀy
    y: Array
    rows: Array  # |y|·|M|·|x|
    multipliers: Array  # the scaled 1-norm of g's
    at_origin: Array  # the work of the move of x that the gradient's rounding would cause


def residuals(model: Model, scale: Scale, point: PrimalDualPoint) -> Residuals:
    """Measure how far ``point`` is from a solution."""
    (weights, steps, energy), (x, smooth, gradient, hessian, z, y) = scale, point
    image, image_size, adjoint = model.image(x), model.image_size(x), model.adjoint(y)
    primal, dual, rounded = image - z, gradient + adjoint, rounding.cancellation(x)
    curved, gradient_size = hessian.magnitude(x), abs(gradient) + model.adjoint_size(y)
    values, size, gap, violation, binding = _terms(model, image, z, y)

    x_error = rounded * gradient_size / weights
    works = jnp.minimum(abs(gradient), abs(adjoint)) * abs(x)  # the two differ by their errors
    vectors = _Energies(
        work=works,
        stray=jnp.where(weights * x**2 < rounding.slack(x) ** 2 * energy, works, 0),
        quadratic=curved * abs(x),
        x=weights * x**2,
        dual=dual**2 / weights,
        primal=primal**2 / steps,
        adjoint=adjoint**2 / weights,
        y=y**2 * steps,
        rows=abs(y) * image_size,
        multipliers=jnp.where(model.of_g, abs(y) * jnp.sqrt(steps), 0),
        at_origin=gradient_size * x_error,
    )
    *totals, beyond_rounding = sums(*vectors, maxima=[abs(x) - x_error])
    summed, level = _Energies(*totals), len(x) * energy
    # A solution at the origin has no magnitude at all, so there that rounding stands in.
    # Multipliers far beyond the scale only cancel each other, and explain nothing.
    elsewhere = (beyond_rounding > 0) | (summed.y * rounding.visible(x) ** 2 > level)
    summed = summed._replace(at_origin=jnp.where(elsewhere, 0, summed.at_origin))

    typical = jnp.sqrt(summed.x / len(x))
    floor = kkt.FLOOR * typical
    # A floor excuses a row whose terms are all small, so a row's is lower if the precision allows.
    row_floor = min(kkt.FLOOR, rounding.visible(x)) * typical * jnp.sqrt(steps)
    by_row = kkt.relative(
        primal, image_size + row_floor, jnp.sqrt(rounded * summed.at_origin * steps)
    )
    magnitude = curved + gradient_size + weights * abs(x) + floor * jnp.sqrt(weights)
    primal_error, every_row, dual_error = sums(
        maxima=[jnp.where(binding, by_row, 0), by_row, kkt.relative(dual, magnitude, 0 * dual)]
    )
    # If x has outgrown the scale, τy is lost in the rounding of Mx and y means nothing.
    outgrown = ~(summed.x * rounding.visible(x) ** 2 <= level + summed.quadratic)
    value = smooth + values
    objective, error_bound, by_gap = _objective(model, summed, value, size, gap, floor, level)
    return Residuals(
        primal=primal,
        dual=dual,
        image_size=image_size,
        gradient_size=gradient_size,
        primal_energy=summed.primal,
        merit=jnp.where(outgrown, jnp.inf, summed.dual + summed.primal),
        value=value,
        violation=violation,
        gap=gap,
        objective=objective,
        rounding=error_bound,
        errors=kkt.Errors(primal_error, jnp.where(outgrown, jnp.inf, dual_error), by_gap, 0 * gap),
        is_stale=summed.x < rounding.eps(x) * level,
        imbalance=summed.adjoint / summed.y,
        every_row=every_row,
    )


def _objective(
    model: Model,
    summed: _Energies,
    value: Array,
    size: Array,
    gap: Array,
    floor: Array,
    level: Array,
) -> tuple[Array, Array, Array]:
    """The objective's magnitude, its rounding error, and the Fenchel–Young gap relative to them."""
    eps, visible, at_zeros = rounding.eps(gap), rounding.visible(gap), floor * summed.multipliers
    # An x far along a near-null direction has a rounding of its own, which the data do not explain.
    # It may hide an objective of zero. Beside any other, it counts as an error.
    own = rounding.cancellation(gap) * eps * summed.quadratic
    explained = jnp.minimum(own, eps * model.at_origin)
    is_far = (abs(value) > explained) & (own > eps**1.5 * model.at_origin)
    error_bound = (
        eps * (summed.rows + at_zeros + size) + summed.at_origin + jnp.where(is_far, 0, explained)
    )
    gap += jnp.where(is_far, eps**2 * summed.quadratic, 0)

    # A constant in f is no magnitude. Of what a shift of x inflates, only a little counts.
    parts = size + summed.work
    objective = jnp.minimum(abs(value), parts + visible * eps * summed.quadratic)
    with_zeros = jnp.minimum(abs(value), objective + visible * at_zeros)
    objective = jnp.where(objective > error_bound, with_zeros, level)  # zero has no digits
    # An entry that is only rounding may have a huge cost. Beside real work, that is an error.
    strayed = summed.stray / jnp.clip(abs(value), visible * parts, parts)
    by_gap = kkt.relative(gap, objective, error_bound) + jnp.where(
        summed.work > 2 * summed.stray, strayed, 0
    )
    return objective, error_bound, by_gap


def _terms(model: Model, image: Array, z: Array, y: Array) -> tuple[Array, ...]:
    """G's value, its magnitude, the Fenchel–Young gap, the violation, and the constraints' rows.

    Off its domain a term is valued at z, which can err either way.
    """
    value = size = gap = squares = jnp.zeros((), z.dtype)
    binding = [jnp.zeros(0, bool)]
    parts = zip(model.blocks, model.split(image), model.split(z), strict=True)
    for index, ((term, _, rows, *_), at, near) in enumerate(parts):
        part, outside = term.value_at_prox(near), jnp.asarray(False)
        if index < len(model.problem.g):  # x is h's own z
            p = image[rows] - z[rows]
            product, either_way, square = sums(y[rows] * p, abs(y[rows] * p), p**2)
            exact = jnp.full_like(product, jnp.inf) if term.is_indicator else term(at)
            outside = jnp.isinf(exact)
            gap += jnp.where(outside, either_way, abs(exact - part - product))
            squares += jnp.where(outside, square, 0)
            part = jnp.where(outside, part, exact)
        value, size = value + part, size + abs(part)
        binding.append(jnp.broadcast_to(outside, rows.stop - rows.start))
    return value, size, gap, jnp.sqrt(squares), jnp.concatenate(binding)
