"""Certificates that a problem has no solution.

When constraints miss each other the dual point grows without bound, and when there is no minimum x
does. Growth alone proves nothing: the direction of either must pass a test of its own.
"""

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding
from prisma_jax.methods.scaling import Scaling, equilibrate, magnitude, typical
from prisma_jax.methods.stacked import Stacked
from prisma_jax.solver.status import Status

# As powers of eps: what counts as zero in a certificate's equations, and what as clearly not.
_ZERO, _CLEAR = 0.8, 0.45


def diagnose(stacked: Stacked, x: Array, u: Array) -> Array:
    """INFEASIBLE or UNBOUNDED if ``u`` or ``x`` proves it, and otherwise STALLED."""
    scaling = equilibrate(stacked, jnp.zeros_like)
    status = jnp.where(
        _falls_for_ever(stacked, scaling, x), int(Status.UNBOUNDED), int(Status.STALLED)
    )
    return jnp.where(_separates(stacked, scaling, x, u), int(Status.INFEASIBLE), status)


def _onto_domain(stacked: Stacked, w: Array, metric: Array) -> Array:
    """A prox with a vanishing step projects onto the term's domain."""
    return stacked.prox(w, float(jnp.finfo(w.dtype).tiny) ** 0.5 * metric)


def _separates(stacked: Stacked, scaling: Scaling, x: Array, u: Array) -> Array:
    """Farkas: y is normal to the domain at z, Mᵀy = 0, and ⟨y, Mx − z⟩ > 0 for one x, so all."""
    units, rows, _ = scaling
    eps, image, metric = rounding.eps(x), stacked.image(x), stacked.tied(rows**2)
    length = jnp.maximum(
        typical(x / units), typical((image - _onto_domain(stacked, image, metric)) / rows)
    )
    w = image + metric * u * (length / jnp.max(abs(u * rows), initial=0))
    z = _onto_domain(stacked, w, metric)
    y = (w - z) / metric
    balanced = jnp.max(abs(stacked.pull(y) * units)) <= eps**_ZERO * jnp.max(
        abs(y * rows), initial=0
    )
    reach = magnitude(stacked.image, x) + length * rows
    return balanced & (y @ (image - z) > eps**_CLEAR * (abs(y) @ reach))


def _falls_for_ever(stacked: Stacked, scaling: Scaling, x: Array) -> Array:
    """The ray through x stays in the domain, and the objective's slope on it stays negative."""
    eps, image, rows = rounding.eps(x), stacked.image(x), scaling.rows
    length = jnp.max(abs(x / scaling.variables))
    far = float(jnp.finfo(x.dtype).max) ** 0.45 / length  # squares stay within range
    z = _onto_domain(stacked, far * image, stacked.tied(rows**2))
    inside = jnp.max(abs(z / far - image) / rows, initial=0) <= eps**_ZERO * length
    pairs = zip(stacked.terms, stacked.split(z), strict=True)
    recession = sum(term.value_at_prox(block) for term, block in pairs) / far
    gradient = stacked.smooth(x / eps)[1]
    slope, size = gradient @ x + recession, abs(gradient) @ abs(x) + abs(recession)
    return (far > 1 / eps**0.5) & inside & (slope < -(eps**_CLEAR) * size)
