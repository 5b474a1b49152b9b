"""One right-hand side's problem, in units where its numbers are near one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax import prox
from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.tree import times
from prisma_jax.linalg.operators import LinearMap
from prisma_jax.prox.arguments import modulus

# Newton's method on the secular equation rises monotonically, and usually needs under ten steps.
_SECULAR_STEPS = 60


class PursuitState(Pytree):
    """What a warm start needs, whatever the method. Users store this, so its fields stay.

    Attributes:
        x: The estimate.
        y: The dual point behind the gap, shaped like b.
        beta: The balance of primal and dual steps, free of units.
    """

    x: Array
    y: Array
    beta: Array


class Estimate(NamedTuple):
    """A primal and a dual point in the problem's units, and what derivatives and steps need."""

    x: Array
    y: Array
    support: Array
    beta: Array


class BasisPursuitProblem(Pytree):
    """Minimise Σ weightsᵢ·|xᵢ| subject to ‖axes ∘ (b − Ax)‖ ≤ sigma, and perhaps x ≥ 0.

    Its dual maximises Re⟨b, y⟩ − sigma·‖y / axes‖ subject to ``correlation(y)`` ≤ weights.
    """

    A: LinearMap
    b: Array
    weights: Array
    sigma: Array | None  # None for equations
    axes: Array | None  # None for a ball
    nonnegative: bool = static()
    weighted: bool = static()  # whether a weight may be zero
    magnification: Array | None = None  # of rounding, by the free columns: see conditioning.py

    @property
    def eps(self) -> float:
        return rounding.eps(self.b)

    @property
    def constraint_tol(self) -> float:
        """A constraint, primal or dual, holds if it misses by this share of its terms."""
        return 4 * rounding.accumulation(self.b)

    @property
    def free(self) -> Array:
        """The entries whose weights, once scaled, are too light to bound them."""
        return self.weights <= self.eps**0.5

    @property
    def radius(self) -> Array:
        return jnp.zeros((), self.weights.dtype) if self.sigma is None else self.sigma

    @property
    def metric(self) -> Array:
        """The weights of the residual's entries. Equations leave them free, and ones are best."""
        ones = jnp.ones(self.b.shape, self.weights.dtype)
        return ones if self.axes is None else jnp.where(self.radius > 0, self.axes, ones)

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weights * modulus(x))

    def violation(self, x: Array) -> Array:
        """By how much ‖Ax − b‖ exceeds sigma."""
        return jnp.maximum(tree.norm(self.b - self.A(x)) - self.radius, 0)

    def correlation(self, y: Array) -> Array:
        """What the dual constraints hold below the weights."""
        return self.A.adjoint(y) if self.nonnegative else abs(self.A.adjoint(y))

    def primal_prox(self, x: Array, step: Array) -> Array:
        """The prox of the objective."""
        threshold = step * self.weights
        if self.nonnegative:
            return jnp.where(x > threshold, x - threshold, 0)
        return prox.l1(x, threshold)

    def dual_prox(self, y: Array, step: Array) -> Array:
        """The prox of minus the dual's objective."""
        residual = self.b + times(1 / step, y)
        return times(step, residual - self.allowed(residual))

    def allowed(self, residual: Array) -> Array:
        """The nearest residual that the constraint allows."""
        if self.sigma is None:
            return jnp.zeros_like(residual)
        if self.axes is None:
            return prox.l2_ball(residual, self.sigma)
        return _onto_ellipsoid(residual, self.axes, self.sigma)


def _onto_ellipsoid(r: Array, axes: Array, sigma: Array) -> Array:
    """r / (1 + λ·axes²), at the least λ ≥ 0 that brings it inside (Moré and Sorensen, 1983)."""
    radius, eps = jnp.where(sigma > 0, sigma, 1), rounding.eps(sigma)

    def newton(lam: Array, size: Array) -> Array:
        damping = 1 / (1 + lam * axes**2)
        length = tree.norm(size * damping)
        slope = jnp.sum((size * damping * tree.reciprocal(length) * axes) ** 2 * damping)
        return jnp.maximum(lam + tree.ratio(length / radius - 1, slope), 0)

    size = axes * modulus(r)
    _, lam, _ = lax.while_loop(
        lambda s: (s[1] > s[0] * (1 + 4 * eps)) & (s[2] < _SECULAR_STEPS),
        lambda s: (s[1], newton(s[1], lax.stop_gradient(size)), s[2] + 1),
        (sigma * 0 - 1, sigma * 0, 0),
    )
    lam = newton(lam, size)  # one more step from the root carries the root's derivative
    return times(jnp.where(sigma > 0, 1 / (1 + lam * axes**2), 0), r)


class Normalisation(NamedTuple):
    """The factors on the rows and columns of A and on b, and the unit of the weights.

    Its properties are what multiplies each scaled quantity to give the user's.
    """

    rows: Array
    columns: Array
    shrinkage: Array
    weight: Array

    @property
    def x(self) -> Array:
        return self.columns / self.shrinkage

    @property
    def y(self) -> Array:
        return self.rows * self.weight

    @property
    def value(self) -> Array:
        return self.weight / self.shrinkage

    def apply(self, user: BasisPursuitProblem) -> BasisPursuitProblem:
        """The scaled problem. Derivatives reach the user's numbers; the factors are constants."""
        rows, columns, shrinkage, weight = self
        return user._replace(
            A=user.A.scaled(rows.astype(user.b.dtype), columns.astype(user.b.dtype)),
            b=times(shrinkage, times(rows, user.b)),
            weights=user.weights * (columns / weight),
            sigma=None if user.sigma is None else user.sigma * rows[0] * shrinkage,
        )


def normalising(user: BasisPursuitProblem, *, by_column: bool) -> Normalisation:
    """What gives rows, columns and b unit length, and the weights a geometric mean of one.

    Without ``by_column`` the columns share one factor, which leaves a method's path as it was.
    """
    fixed = lax.stop_gradient(user)
    sizes = fixed.A.row_sizes()
    if fixed.sigma is not None:  # a ball has to stay round
        sizes = jnp.where(lanes.any_lane(fixed.sigma > 0), jnp.max(sizes), sizes)
    rows = tree.reciprocal(jnp.where(sizes > 0, sizes, jnp.max(sizes)), 1)
    sizes = fixed.A.column_sizes(rows)
    average = jnp.sqrt(jnp.mean(sizes**2))
    columns = tree.reciprocal(jnp.where(by_column & (sizes > 0), sizes, average), 1)

    size = rows * abs(fixed.b)
    shrinkage = tree.reciprocal(
        jnp.max(size), 1
    )  # in two stages, so that the squares stay in range
    shrinkage *= tree.reciprocal(tree.norm(shrinkage * size), 1)
    weights = fixed.weights * columns
    positive = weights > 0
    logarithms = jnp.log(jnp.where(positive, weights, 1))
    weight = jnp.exp(tree.ratio(jnp.sum(logarithms), jnp.sum(positive, dtype=weights.dtype)))
    return Normalisation(rows, columns, shrinkage, weight)
