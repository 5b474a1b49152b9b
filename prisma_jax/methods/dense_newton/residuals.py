"""The quantities of the termination test, with magnitudes from the matrices' own entries."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, rounding
from prisma_jax.methods import kkt
from prisma_jax.methods.dense_newton.matrices import Explicit
from prisma_jax.methods.dense_newton.scale import Scale


class Point(NamedTuple):
    """x with f's derivatives there; and z with an exact subgradient y of G there."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    z: Array
    y: Array


class Residuals(NamedTuple):
    """All of the test but the decrement, which takes a Newton step."""

    primal: Array  # Mx − z
    dual: Array  # ∇f + Mᵀy
    reach: Array  # |M|·|x|
    force: Array  # |∇f| + |Mᵀ|·|y|
    missed: Array  # the sum of the primal residual's squares, scaled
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


def residuals(model: Explicit, scale: Scale, point: Point) -> Residuals:
    """Measure how far ``point`` is from a solution."""
    (weights, steps, energy), (x, smooth, gradient, hessian, z, y) = scale, point
    eps, rounded = rounding.eps(x), rounding.cancellation(x)
    image, reach = model.image(x), model.image(abs(x), abs)
    primal, dual = image - z, gradient + (held := model.pull(y))
    bend, force = abs(hessian) @ abs(x), abs(gradient) + model.pull(abs(y), abs)
    values, size, gap, violation, binding = _terms(model, image, z, y)

    blur = rounded * force / weights  # how far the rounding of the forces moves x
    works = jnp.minimum(abs(gradient), abs(held)) * abs(x)  # the two differ by their errors
    of_g = jnp.where(model.of_g, abs(y) * jnp.sqrt(steps), 0)
    work, stray, bent, squares, unbalanced, missed, kinks, forces, lost, net, gross, seen = (
        kernels.reduced(
            [
                works,
                jnp.where(weights * x**2 < rounding.slack(x) ** 2 * energy, works, 0),
                bend * abs(x),
                weights * x**2,
                dual**2 / weights,
                primal**2 / steps,
                abs(y) * reach,
                of_g,
                force * blur,
                held**2 / weights,
                y**2 * steps,
            ],
            [abs(x) - blur],
        )
    )
    # A solution at the origin has no magnitude at all, so there that rounding stands in.
    # Multipliers far beyond the scale only cancel each other, and explain nothing.
    lost = jnp.where((seen > 0) | (gross * rounding.visible(x) ** 2 > len(x) * energy), 0, lost)
    least = kkt.FLOOR * jnp.sqrt(squares / len(x))
    by_row = kkt.relative(primal, reach + least * jnp.sqrt(steps), jnp.sqrt(rounded * lost * steps))
    magnitude = bend + force + weights * abs(x) + least * jnp.sqrt(weights)
    primal_error, every_row, dual_error = kernels.reduced(
        maxima=[jnp.where(binding, by_row, 0), by_row, kkt.relative(dual, magnitude, 0 * dual)]
    )
    # If x has outgrown the scale, τy is lost in the rounding of Mx and y means nothing.
    outgrown = ~(squares * rounding.visible(x) ** 2 <= len(x) * energy + bent)
    dual_error, merit = (jnp.where(outgrown, jnp.inf, e) for e in (dual_error, unbalanced + missed))

    # An x far along a near-null direction has a rounding of its own, which the data do not explain.
    # It may hide an objective of zero. Beside any other, it counts as an error.
    value, own = smooth + values, rounded * eps * bent
    curved = jnp.minimum(own, eps * model.at_origin)
    is_far = (abs(value) > curved) & (own > eps**1.5 * model.at_origin)
    noise = eps * (kinks + least * forces + size) + lost + jnp.where(is_far, 0, curved)
    hidden = jnp.where(is_far, eps**2 * bent, 0)
    # A constant in f is no magnitude. A shift of x inflates the last two, so only a little counts.
    inflated = eps * bent + least * forces
    objective = jnp.minimum(abs(value), size + work + rounding.visible(x) * inflated)
    objective = jnp.where(objective > noise, objective, len(x) * energy)  # zero has no digits
    # An entry that is only rounding may have a huge cost. Beside real work, that is an error.
    real = jnp.clip(abs(value), rounding.visible(x) * (work + size), work + size)
    strayed = jnp.where(work > 2 * stray, stray / real, 0)
    by_gap = kkt.relative(gap + hidden, objective, noise) + strayed
    errors = kkt.Errors(primal_error, dual_error, by_gap, 0 * gap)
    return Residuals(
        primal, dual, reach, force, missed, merit, value, violation, gap, objective, noise, errors,
        squares < eps * len(x) * energy, net / gross, every_row,
    )  # fmt: skip


def _terms(model: Explicit, image: Array, z: Array, y: Array) -> tuple[Array, ...]:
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
            product, either_way, square = kernels.reduced([y[rows] * p, abs(y[rows] * p), p**2])
            exact = jnp.full_like(product, jnp.inf) if term.is_indicator else term(at)
            outside = jnp.isinf(exact)
            gap += jnp.where(outside, either_way, abs(exact - part - product))
            squares += jnp.where(outside, square, 0)
            part = jnp.where(outside, part, exact)
        value, size = value + part, size + abs(part)
        binding.append(jnp.broadcast_to(outside, rows.stop - rows.start))
    return value, size, gap, jnp.sqrt(squares), jnp.concatenate(binding)
