"""The termination test for a problem with no duality gap. ``docs/statuses.md`` states it.

Write the problem as f(x) + G(Mx). A prox gives a point z and an exact subgradient y of G there,
whatever method found x. With the primal residual p = Mx − z and the dual residual r = ∇f(x) + Mᵀy,
convexity gives, for a solution x*,

    F(x) − F(x*) ≤ [G(Mx) − G(z) − ⟨y, p⟩] + ⟨r, x − x*⟩.

The term in brackets is the Fenchel–Young gap. Newton's decrement estimates the last product,
which is large along a near-null direction although r is small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding

# An error in the objective may be this multiple of tol. At the default tol that is 30 times inside
# the promise in float64 and 10 times in float32, since the decrement is only an estimate.
OBJECTIVE = 30.0

# An entry that is zero has no magnitude of its own, so each gets this share of a typical one.
FLOOR = 1e-2


class Errors(NamedTuple):
    """The four quantities, each beyond its rounding and relative to its magnitude."""

    primal: Array
    dual: Array
    fenchel_young: Array
    decrement: Array

    @property
    def stats(self) -> dict[str, Array]:
        """The four, by their names in ``Solution.stats``."""
        names = "primal_residual", "dual_residual", "fenchel_young_gap", "newton_decrement"
        return dict(zip(names, self, strict=True))

    @property
    def residual(self) -> Array:
        """The larger backward error."""
        return jnp.maximum(self.primal, self.dual)

    @property
    def worst(self) -> Array:
        """The test passes if this is within tol. No tol below one rounding can be met."""
        objective = jnp.maximum(self.fenchel_young, self.decrement) / OBJECTIVE
        return jnp.maximum(jnp.maximum(self.residual, objective), rounding.eps(objective))


def relative(error: Array, magnitude: Array, rounded: Array) -> Array:
    """What ``error`` has beyond the ``rounded`` part, over ``magnitude``; entry by entry."""
    excess = abs(error) - rounded
    return jnp.where(excess <= 0, 0, excess / magnitude)
