"""The problem, and the state of its solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree

# No entry of a dual point exceeds 1, so every λ above 1 has the same solutions. Solving with at
# most this one keeps a huge λ from magnifying rounding errors.
LARGEST_LAM = 2.0


class RobustPCAProblem(NamedTuple):
    """A problem whose matrix is wide, and zero where it is not observed."""

    M: Array
    observed: Array
    lam: Array

    @property
    def typical_entry(self) -> Array:
        """The root mean square of M, or 1 if that is zero."""
        return tree.typical(self.M, float(self.M.size))

    @property
    def natural_beta(self) -> Array:
        """A typical entry of M over a typical entry of the dual point.

        The latter is at most λ, and at most 1/√(long side). Under the floor, W = 0 is optimal.
        """
        floor, ceiling = 0.1 * self.M.size**-0.5, max(self.M.shape) ** -0.5
        return self.typical_entry / jnp.clip(self.lam, floor, ceiling)

    def clip(self, Y: Array) -> Array:
        """The nearest matrix that meets the dual problem's entrywise constraints."""
        return jnp.where(self.observed, jnp.clip(Y, -self.lam, self.lam), 0)

    def sparse(self, W: Array) -> Array:
        """What ``W`` leaves of the observed entries."""
        return jnp.where(self.observed, self.M - W, 0)

    def estimate(self, W: Array) -> Array:
        """The answer at the iterate ``W``. Above λ = 1, fitting an entry exactly is never worse."""
        return jnp.where(self.observed & (self.lam > 1), self.M, W)


class RobustPCAState(Pytree):
    """What a later solve can start from.

    Attributes:
        x: The low-rank iterate.
        v: A subgradient of the nuclear norm at ``x``, which tends to the dual point.
        beta: The last smoothing parameter; 0 if the input was invalid.
        position: Where the default method's schedule goes on: 0 unless it was cut short.
    """

    x: Array
    v: Array
    beta: Array
    position: Array
