"""The max norm as g + h, over the matrices [[A, W], [Wᵀ, B]]."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax import prox, terms
from prisma_jax.applications.max_norm.problem import MaxNormProblem
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem


class _Objective(terms.Term):
    """The largest diagonal entry, on the matrices whose off-diagonal blocks are W and Wᵀ."""

    W: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(jnp.all(x == _with_corners(x, self.W)), self.value_at_prox(x), jnp.inf)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return _with_corners(prox.max_diag(x, step), self.W)

    def value_at_prox(self, p: Array) -> Array:
        return jnp.max(jnp.diagonal(p))


def _with_corners(x: Array, W: Array) -> Array:
    m = len(W)
    return jnp.block([[x[:m, :m], W], [W.T, x[m:, m:]]])


def split(problem: MaxNormProblem, method: Method) -> tuple[Problem, Method]:
    """The two terms, and ``method`` with the paper's parameter."""
    W, unit = problem
    if isinstance(method, Prisma):
        method = method.in_application(1 / (sum(W.shape) * unit), 1 / unit)  # a = ρ_g / ‖x*‖
    return Problem(g=_Objective(W), h=terms.PSD()), method
