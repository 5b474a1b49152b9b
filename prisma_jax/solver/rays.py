"""Certificates that a problem has no solution.

When constraints miss each other the dual point grows without bound, and when there is no minimum x
does. Growth alone proves nothing: the direction of either must pass a test of its own.
"""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, rounding
from prisma_jax.core.sums import largest, sums
from prisma_jax.methods.newton.schedule import Iterate
from prisma_jax.methods.scaling import Scaling
from prisma_jax.methods.stacked import Stacked
from prisma_jax.solver.status import Status
from prisma_jax.solver.termination.gap import may_have_gap

# As powers of eps: what counts as zero in a certificate's equations, and what as clearly not.
_ZERO, _CLEAR = 0.8, 0.45

# A stride is eps to the minus this power times the distance from the origin to the domain.
_FAR = 0.3


def diagnosed(stacked: Stacked, s: Iterate, y: Array, status: Array) -> Array:
    """INFEASIBLE or UNBOUNDED in place of STALLED, if ``y`` or x has run off and proves it."""

    def diagnose() -> Array:
        scaling = Scaling(lax.rsqrt(s.scale.weights), jnp.sqrt(s.scale.steps), s.seen.curvature)
        return _diagnose(stacked, s.round.centre, y, scaling).astype(status.dtype)

    return lanes.when(status == int(Status.STALLED), diagnose, status)


def _diagnose(stacked: Stacked, x: Array, u: Array, scaling: Scaling) -> Array:
    status = jnp.where(
        _falls_for_ever(stacked, scaling, x), int(Status.UNBOUNDED), int(Status.STALLED)
    )
    if all(term.is_homogeneous and not term.is_indicator for term in stacked.problem.g):
        return status  # norms rule out no point
    return jnp.where(_separates(stacked, scaling, u), int(Status.INFEASIBLE), status)


def _onto_domain(stacked: Stacked, w: Array, metric: Array) -> Array:
    """A prox with a vanishing step projects onto the term's domain."""
    return stacked.prox(w, rounding.tiny(w) ** 0.5 * metric)


def _separates(stacked: Stacked, scaling: Scaling, u: Array) -> Array:
    """Farkas: Mᵀy = 0, while y is normal to the domain at a point z with ⟨y, z⟩ < 0."""
    units, rows, _ = scaling
    eps, metric = rounding.eps(u), stacked.tied(rows**2)
    nearest = _onto_domain(stacked, jnp.zeros_like(u), metric)
    length, peak = sums(maxima=[abs(nearest / rows), abs(u * rows)])  # sums could overflow
    stride = metric * (u / peak) * (length / eps**_FAR)
    # The first stride reaches the face that u is normal to, and the second is all reflected.
    w = _onto_domain(stacked, stride, metric) + stride
    z = _onto_domain(stacked, w, metric)
    y = (w - z) / metric / length
    margin, size, unbalanced, peak = sums(
        -y * z,
        abs(y) * (abs(z) + length * rows),
        maxima=[abs(stacked.adjoint(y) * units), abs(y * rows)],
    )
    proved, h = (unbalanced <= eps**_ZERO * peak) & (margin > eps**_CLEAR * size), stacked.problem.h
    if h is None or not h.is_indicator or not may_have_gap(stacked.problem, stacked.like):
        return proved
    # The support function of a bounded h takes up whatever the rows of g leave unbalanced.
    y = jnp.where(jnp.arange(len(y)) < stacked.smoothed, y, 0)
    support, inside = h.conjugate(stacked.variable(-stacked.adjoint(y)))
    margin, size = sums(-y * z, abs(y) * (abs(z) + length * rows))
    return proved | (inside & (margin - support > eps**_CLEAR * (size + abs(support))))


def _falls_for_ever(stacked: Stacked, scaling: Scaling, x: Array) -> Array:
    """The ray through x stays in the domain, and far beyond x the slope on it is still negative."""
    units, rows, _ = scaling
    eps, most = rounding.eps(x), rounding.limits(x).max
    length = largest(abs(x / units))
    direction, beyond = x / length, jnp.minimum(length / eps, most**0.8)
    image, far = stacked.image(direction), jnp.maximum(beyond, most**0.45)  # squares stay in range
    z = _onto_domain(stacked, far * image, stacked.tied(rows**2))
    pairs = zip(stacked.terms, stacked.split(z), strict=True)
    recession = sum(term.value_at_prox(block) for term, block in pairs) / far
    rates = stacked.smooth(beyond * direction)[1] * direction
    slope, size, outside = sums(rates, abs(rates), maxima=[abs(z / far - image) / rows])
    return (outside <= eps**_ZERO) & (slope + recession < -(eps**_CLEAR) * (size + abs(recession)))
