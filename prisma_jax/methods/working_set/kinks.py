"""ℓ1 penalties about other centres than the origin: Σ weightᵢ·|xᵢ − centerᵢ|.

On either side of its centre such a term is linear. So a model keeps each entry to one side with a
bound, and an entry that has reached its centre may take the other side in the next model. Where a
centre turns out to be zero, the weight is also in the ``Penalty``, and counts only there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core.sums import total
from prisma_jax.methods.working_set.penalty import Penalty


class Kink(NamedTuple):
    weight: Array  # finite
    center: Array

    @property
    def apart(self) -> Array:
        """The weight that is not in the ``Penalty``."""
        return jnp.where(self.center == 0, 0, self.weight)

    def value(self, x: Array) -> Array:
        return total(self.apart * abs(x - self.center))

    def subgradient(self, x: Array, wanted: Array) -> Array:
        """The one that is nearest to ``wanted``."""
        nearest = jnp.clip(wanted, -self.apart, self.apart)
        return jnp.where(x == self.center, nearest, self.apart * jnp.sign(x - self.center))

    def one_sided(self, penalty: Penalty, x: Array, slope: Array) -> tuple[Penalty, Array]:
        """The bounds and the gradient on x's side; at the centre, on the downhill side."""
        above = jnp.where(x == self.center, slope < 0, x > self.center)
        lower, upper = penalty.bounds or (-jnp.inf, jnp.inf)
        lower = jnp.where(above & (self.apart > 0), jnp.maximum(lower, self.center), lower)
        upper = jnp.where(~above & (self.apart > 0), jnp.minimum(upper, self.center), upper)
        return penalty._replace(bounds=(lower, upper)), jnp.where(above, self.apart, -self.apart)

    def near(self, penalty: Penalty, smooth: Any, x: Array) -> tuple[Penalty, Any]:
        """A penalty and a smooth part without this kink, whose solution x has the same derivatives.

        An entry follows a centre that holds it. At the origin the stronger kink holds it.
        """
        at_origin, (lower, upper) = self.center == 0, penalty.bounds or (-jnp.inf, jnp.inf)
        others = penalty.l1 - jnp.where(at_origin, self.weight, 0)
        rival = others
        if (groups := penalty.groups) is not None:
            rival += jnp.where(groups.norm(x) == 0, groups.weight, 0)
        held = (x == self.center) & (self.weight > jnp.where(at_origin, rival, 0))
        held &= (lower < x) & (x < upper)
        bounds = jnp.where(held, self.center, lower), jnp.where(held, self.center, upper)
        slope = self.weight * jnp.sign(x - self.center)
        linear = jax.tree_util.Partial(_plus_linear, smooth, slope, at_origin, self.center)
        return penalty._replace(l1=jnp.where(held, others, penalty.l1), bounds=bounds), linear


def _plus_linear(smooth: Any, slope: Array, at_origin: Array, center: Array, x: Array) -> Array:
    value = jnp.sum(slope * (jnp.where(at_origin, 0, x) - center))
    return value if smooth is None else value + smooth(x)
