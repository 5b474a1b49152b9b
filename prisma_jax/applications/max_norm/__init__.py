"""The max norm of a matrix.

‖W‖max is the least t for which some positive semidefinite [[A, W], [Wᵀ, B]] has diagonal ≤ t.
"""

from prisma_jax.applications.max_norm.api import max_norm

__all__ = ["max_norm"]
