"""A regression, as the working-set method sees it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.sums import row_sums
from prisma_jax.linalg.design import Design
from prisma_jax.methods.working_set.hessian import ByColumns
from prisma_jax.methods.working_set.kinks import Kink
from prisma_jax.methods.working_set.model import Subproblem
from prisma_jax.methods.working_set.penalty import Penalty
from prisma_jax.methods.working_set.reduction import Reduction
from prisma_jax.terms.glm import Loss


class Regression(Pytree):
    """loss(design·x) + penalty(x) + smooth(x) + Σ kinks(x)."""

    design: Design
    loss: Loss
    penalty: Penalty
    smooth: Any = None  # a convex sum over the entries, never negative
    kinks: tuple[Kink, ...] = ()
    fixed: ByColumns | None = None  # the loss's Hessian on all columns, if it is constant
    reduction: Reduction | None = None  # from which the design and the loss come
    samples: Any = None  # the design and the loss that it stands for

    def reduced(self, reduction: Reduction) -> "Regression":
        samples, (design, loss) = self.unreduced, (reduction.design, reduction.loss)
        return self._replace(design=design, loss=loss, reduction=reduction, samples=samples)

    @property
    def unreduced(self) -> tuple[Any, Loss]:
        return self.samples or (self.design, self.loss)

    def drift(self, x: Array) -> tuple[Any, Any]:
        """What a reduction may change at x: in the gap, and in the gradient."""
        return (0, 0) if self.reduction is None else self.reduction.errors(x)

    def value(self, x: Array, z: Array) -> Array:
        """At a feasible x with the prediction z, measured from the loss's infimum."""
        return self.loss.value(z) + self.penalty.value(x) + self.extra(x)

    def extra(self, x: Array) -> Any:
        """The smooth part and the kinks."""
        return sum(kink.value(x) for kink in self.kinks) + (
            0 if self.smooth is None else self.smooth(x)
        )

    def gradient(self, x: Array, theta: Array) -> Array:
        """Of all but the penalty, where θ is the loss's. A kink cancels what it can."""
        gradient = self.design.adjoint(theta)
        gradient += 0 if self.smooth is None else jax.grad(self.smooth)(x)
        total = (
            gradient + self.penalty.gradient(x) + sum(k.subgradient(x, 0 * x) for k in self.kinks)
        )
        for kink in self.kinks:
            own = kink.subgradient(x, -total)
            gradient, total = gradient + own, total + jnp.where(x == kink.center, own, 0)
        return gradient

    def gradient_error(self, theta: Array) -> Array:
        """One rounding of each entry of Aᵀθ."""
        sizes = self.design.size[:, None] * jnp.sqrt(row_sums(theta.T**2)[0])[None]
        return rounding.eps(theta) * sizes

    def model(self, x: Array, z: Array, damping: Array, gradient: Any = None) -> Subproblem:
        """To second order at x. ``damping`` is ``Loss.curvature``'s; kinks need ``gradient``."""
        theta, penalty, tilt = self.loss.gradient(z), self.penalty, None
        if self.smooth is not None:
            slope, own = jax.jvp(jax.grad(self.smooth), (x,), (jnp.ones_like(x),))
            tilt = slope - own * x
            penalty = penalty._replace(l2=own if penalty.l2 is None else penalty.l2 + own)
        for kink in self.kinks:
            penalty, own = kink.one_sided(penalty, x, gradient + self.penalty.gradient(x))
            tilt = own if tilt is None else tilt + own
        curvature = self.loss.curvature(z, damping)
        return Subproblem(
            self.design, theta, curvature, tilt, penalty, x, self.gradient_error(theta)
        )
