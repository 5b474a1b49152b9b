"""The affinities. They have no units to take out: 1 means together, and 0 apart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.linalg.spectral_rules import hermitian


class ClusteringProblem(NamedTuple):
    """Minimise ‖A − K‖₁ subject to ‖K‖max ≤ 1."""

    A: Array  # as given, so symmetric only up to rounding

    @property
    def near(self) -> Array:
        """A, symmetric and with its far entries pulled in.

        No feasible entry exceeds 1, so that only takes ``excess`` off the objective.
        """
        return jnp.clip(hermitian(self.A), -2, 2)

    @property
    def excess(self) -> Array:
        """What ``near`` leaves out."""
        A = hermitian(self.A)
        return tree.dot(jnp.sign(A), A - self.near)
