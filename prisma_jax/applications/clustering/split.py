"""Clustering as g + h.

A symmetric K has ‖K‖max ≤ 1 exactly when some B has B ± K ⪰ 0 and diagonal ≤ 1. So the variable
is the stack (B, K), and a step decomposes two n×n matrices in place of one 2n×2n.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax import prox, terms
from prisma_jax.applications.clustering.problem import ClusteringProblem
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem


class _Disagreement(terms.Term):
    """‖A − K‖₁, where the diagonal of B is at most 1."""

    A: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(jnp.max(jnp.diagonal(x[0])) <= 1, self.value_at_prox(x), jnp.inf)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        B = jnp.where(jnp.eye(len(self.A), dtype=bool) & (x[0] > 1), 1, x[0])
        return jnp.stack([B, self.A + prox.l1(x[1] - self.A, step)])

    def value_at_prox(self, p: Array) -> Array:
        return terms.L1(1.0, self.A)(p[1])


class _Dominated(terms.Term):
    """The cone B + K ⪰ 0, B − K ⪰ 0."""

    def __call__(self, x: Array) -> Array:
        return jnp.sum(jax.vmap(terms.PSD())(_sum_and_difference(x)))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return _sum_and_difference(jax.vmap(prox.psd)(_sum_and_difference(x))) / 2

    @property
    def is_indicator(self) -> bool:
        return True


def _sum_and_difference(x: Array) -> Array:
    return jnp.stack([x[0] + x[1], x[0] - x[1]])


def split(problem: ClusteringProblem, method: Method) -> tuple[Problem, Method]:
    """The two terms, and ``method`` with the paper's parameter."""
    if isinstance(method, Prisma):
        method = method.in_application(1.0)  # a = ρ_g / ‖x*‖, and both are about n
    return Problem(g=_Disagreement(problem.near), h=_Dominated()), method
