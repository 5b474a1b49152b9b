"""The max norm as g + h over the matrices [[A, W], [Wᵀ, B]], and bounds on it from both sides."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax import prox, terms
from prisma_jax.applications.semidefinite import SemidefiniteTask
from prisma_jax.core import rounding, tree
from prisma_jax.linalg.spectral_routines import singular_values
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.loop import Check, Run
from prisma_jax.solver.solution import Solution


class _Objective(terms.Term):
    """The largest diagonal entry, on the matrices whose off-diagonal blocks are W and Wᵀ."""

    W: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(jnp.all(x == self._with_corners(x)), self.value_at_prox(x), jnp.inf)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self._with_corners(prox.max_diag(x, step))

    def value_at_prox(self, p: Array) -> Array:
        return jnp.max(jnp.diagonal(p))

    def _with_corners(self, x: Array) -> Array:
        m = len(self.W)
        return jnp.block([[x[:m, :m], self.W], [self.W.T, x[m:, m:]]])


class MaxNormTask(SemidefiniteTask):
    """Its data is the user's W."""

    name: ClassVar[str] = "max_norm"

    @property
    def scaled(self) -> tuple[Array, Array]:
        """W in units of its largest entry, and that unit."""
        unit = tree.positive_or(lax.stop_gradient(jnp.max(jnp.abs(self.matrix))), 1)
        return self.matrix / unit, unit

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.data.shape),) * 2

    def split(self) -> tuple[Problem, Method]:
        (W, unit), method = self.scaled, self.method
        if isinstance(method, Prisma):
            method = method.in_application(1 / (sum(W.shape) * unit), 1 / unit)  # a = ρ_g / ‖x*‖
        return Problem(g=_Objective(W), h=terms.PSD()), method

    def certify(self, state: State) -> Check:
        W, unit = self.scaled
        m, diagonal = len(W), jnp.maximum(jnp.diagonal(state.x), 0)
        # The iterate is positive semidefinite, which bounds the norm of its own corner. The rest of
        # W has a factorisation with the identity on either side.
        rest = W - state.x[:m, m:]
        lengths = [jnp.sqrt(jnp.max(jnp.sum(rest**2, axis=axis))) for axis in (0, 1)]
        upper = jnp.sqrt(jnp.max(diagonal[:m]) * jnp.max(diagonal[m:])) + jnp.minimum(*lengths)

        # ‖W‖max is the largest ‖Diag(p)·W·Diag(q)‖tr over the unit vectors p and q.
        weights = jnp.maximum(jnp.diagonal(state.u[0]), 0)
        p, q = (jnp.sqrt(tree.ratio(part, jnp.sum(part))) for part in (weights[:m], weights[m:]))
        lower = jnp.sum(singular_values(p[:, None] * W * q[None, :]))
        lower = jnp.maximum(lower, jnp.max(jnp.abs(W)))

        # x is a product of factors, so semidefinite whatever eigh's error: only ``lower`` suffers.
        share = (4 + len(diagonal) ** 0.5) * rounding.accumulation(W)
        share += min(W.shape) ** 0.5 * rounding.eigh_tolerance(W)
        gap = jnp.maximum(upper - lower, 0) + share * upper
        upper, gap = tree.where(lower == 0, (0, 0), (upper, gap))  # W = 0, from any start
        residual = tree.ratio(tree.norm(rest), tree.norm(W))
        return Check(None, unit * upper, unit * gap, residual, tree.ratio(gap, lower))

    def is_near(self, x: Array) -> Array:
        W, _ = self.scaled
        return tree.norm(W - x[: len(W), len(W) :]) < tree.norm(W)

    def result(self, run: Run) -> Solution:
        saddle, (_, unit) = self.saddle(run), self.scaled
        value = with_tangent(run.check.value, unit * saddle.value)
        return Solution.from_run(run, x=unit * saddle.x, value=value, state=run.state[0])
