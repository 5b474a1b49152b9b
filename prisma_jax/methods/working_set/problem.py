"""A regression, as the working-set method sees it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding
from prisma_jax.core.pytree import Pytree
from prisma_jax.linalg.design import Design
from prisma_jax.methods.working_set.hessian import ByColumns
from prisma_jax.methods.working_set.model import Model
from prisma_jax.methods.working_set.penalty import Penalty
from prisma_jax.terms.glm import Loss


class Regression(Pytree):
    """loss(design·x) + penalty(x) + smooth(x)."""

    design: Design
    loss: Loss
    penalty: Penalty
    smooth: Any = None  # a convex sum over the entries, never negative
    fixed: ByColumns | None = None  # the loss's Hessian on all columns, if it is constant

    def value(self, x: Array, z: Array) -> Array:
        """At a feasible x with the prediction z, measured from the loss's infimum."""
        value = self.loss.value(z) + self.penalty.value(x)
        return value if self.smooth is None else value + self.smooth(x)

    def gradient(self, x: Array, theta: Array) -> Array:
        """Of all but the penalty, where θ is the loss's."""
        gradient = self.design.back(theta)
        return gradient if self.smooth is None else gradient + jax.grad(self.smooth)(x)

    def noise(self, theta: Array) -> Array:
        """One rounding of each entry of Aᵀθ."""
        sizes = self.design.size[:, None] * jnp.linalg.norm(theta, axis=0, keepdims=True)
        return rounding.eps(theta) * sizes

    def model(self, x: Array, z: Array, damping: Array) -> Model:
        """To second order at x. ``damping`` is as for ``Loss.curvature``."""
        theta, penalty, tilt = self.loss.gradient(z), self.penalty, None
        if self.smooth is not None:
            slope, own = jax.jvp(jax.grad(self.smooth), (x,), (jnp.ones_like(x),))
            tilt = slope - own * x
            penalty = penalty._replace(l2=own if penalty.l2 is None else penalty.l2 + own)
        curvature = self.loss.curvature(z, damping)
        return Model(self.design, theta, curvature, tilt, penalty, x, self.noise(theta))
