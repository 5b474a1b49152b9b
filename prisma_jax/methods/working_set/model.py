"""The model that each step minimises: the loss to second order, plus the penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding
from prisma_jax.core.sums import sums
from prisma_jax.linalg.design import Design, times_sparse
from prisma_jax.methods.working_set.penalty import Penalty
from prisma_jax.terms.glm import Curvature


def prediction_errors(design: Design, x: Array, theta: Array) -> tuple[Array, Array]:
    """The rounding of a typical prediction, and of ⟨θ, A·x⟩: the samples' errors add as squares."""
    square = sums((design.size[:, None] * x) ** 2)[0] / design.shape[0]
    typical = rounding.eps(x) * jnp.sqrt(square)
    return typical, 4 * typical * jnp.sqrt(sums(theta**2)[0])


class Minimiser(NamedTuple):
    x: Array  # feasible, with exact zeros
    z: Array  # its prediction
    theta: Array  # the model's dual point, which meets the penalty's conditions
    done: Array  # false if the steps ran out


class Subproblem(NamedTuple):
    """⟨θ, A·d⟩ + ⟨A·d, H·A·d⟩/2 + ⟨tilt, w⟩ + penalty(w), where d = w − x."""

    design: Design
    theta: Array
    curvature: Curvature
    tilt: Array | None
    penalty: Penalty
    x: Array
    gradient_error: Array  # the rounding of each entry of the slope

    def on_columns(self, index: Array) -> "Subproblem":
        """The model when the other rows of x are zero."""
        tilt, x, gradient_error = jax.tree.map(
            lambda part: part[index], (self.tilt, self.x, self.gradient_error)
        )
        design, penalty = self.design.columns(index), self.penalty.rows(index)
        return Subproblem(design, self.theta, self.curvature, tilt, penalty, x, gradient_error)

    def gradient(self) -> Array:
        """Of the smooth part, at x."""
        gradient = self.design.adjoint(self.theta)
        return gradient if self.tilt is None else gradient + self.tilt

    def scale(self, diagonal: Array) -> Array:
        """The Hessian's diagonal, but never zero: every column needs a finite step."""
        least = (
            rounding.eps(diagonal)
            * jnp.mean(self.curvature.diagonal)
            * self.design.size[:, None] ** 2
        )
        scale = jnp.maximum(diagonal, least)
        return jnp.where(scale > 0, scale, rounding.tiny(scale) ** 0.25)

    def answer(self, x: Array, shift: Array, done: Array) -> Minimiser:
        """``shift`` is about x less the model's, with the digits that x rounds away."""
        theta = self.theta + self.curvature.times(times_sparse(self.design, shift))
        return Minimiser(x, times_sparse(self.design, x), theta, done)
