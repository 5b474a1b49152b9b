"""What Newton's method and the duality gap need to know of each smooth loss.

A prediction z has a row for each sample. θ is a dual point shaped like it: at the optimum, the
gradient. Values are measured from the loss's infimum, so no constant can hide an error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core.pytree import Pytree
from prisma_jax.core.sums import total
from prisma_jax.core.tree import ratio


def x_log_x(x: Array) -> Array:
    """x·log x, and zero where x is not positive; no NaN in the derivative."""
    return x * jnp.log(jnp.where(x > 0, x, 1))


def log_shares(x: Array) -> Array:
    """log softmax along the last axis, which keeps its digits when a share is nearly 1."""
    top = jax.nn.one_hot(jnp.argmax(x, -1), x.shape[-1], dtype=bool)
    x = x - jnp.sum(jnp.where(top, x, 0), -1, keepdims=True)
    return x - jnp.log1p(jnp.sum(jnp.where(top, 0, jnp.exp(x)), -1, keepdims=True))


class Curvature(NamedTuple):
    """A loss's Hessian. For sample i it is diag(diagonalᵢ) − couplingᵢ·couplingᵢᵀ."""

    diagonal: Array
    coupling: Array | None = None

    def times(self, z: Array) -> Array:
        if self.coupling is None:
            return self.diagonal * z
        return self.diagonal * z - self.coupling * jnp.sum(self.coupling * z, 1, keepdims=True)


class Loss(Pytree):
    """Σ weightᵢ·ℓ(zᵢ, targetᵢ)."""

    weight: Array
    target: Array

    @property
    def is_quadratic(self) -> bool:
        return self.inner.is_quadratic if isinstance(self, OfAffine) else type(self) is SquaredLoss

    def value(self, z: Array) -> Array:
        """The value less ``infimum``."""
        return self.fenchel_young(z, jnp.zeros_like(z))

    def infimum(self) -> Array:
        return jnp.zeros((), self.weight.dtype)

    def gradient(self, z: Array) -> Array:
        raise NotImplementedError

    def curvature(self, z: Array, damping: Array) -> Curvature:
        """The Hessian. Where it can vanish, ``damping`` ≤ 1 adds that share of a safe bound."""
        raise NotImplementedError

    def admissible(self, theta: Array) -> Array:
        """A point near θ at which the conjugate is finite."""
        return theta

    def fenchel_young(self, z: Array, theta: Array) -> Array:
        """loss(z) + loss*(θ) − ⟨θ, z⟩ ≥ 0 for an admissible θ, in a form that cancels little."""
        raise NotImplementedError


class SquaredLoss(Loss):
    def gradient(self, z: Array) -> Array:
        return self.weight * (z - self.target)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        return Curvature(self.weight)

    def fenchel_young(self, z: Array, theta: Array) -> Array:
        return total(self.weight * (z - self.target - ratio(theta, self.weight)) ** 2) / 2


class HuberLoss(Loss):
    delta: Array

    def gradient(self, z: Array) -> Array:
        return self.weight * jnp.clip(z - self.target, -self.delta, self.delta)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        size = abs(z - self.target)
        outside = damping * ratio(self.delta, size)
        return Curvature(self.weight * jnp.where(size < self.delta, 1, outside))

    def admissible(self, theta: Array) -> Array:
        return jnp.clip(theta, -self.weight * self.delta, self.weight * self.delta)

    def fenchel_young(self, z: Array, theta: Array) -> Array:
        slope = jnp.clip(z - self.target, -self.delta, self.delta)
        miss = slope - ratio(theta, self.weight)
        return total(self.weight * miss * (miss / 2 + (z - self.target - slope)))


class LogisticLoss(Loss):
    def gradient(self, z: Array) -> Array:
        return -self.weight * self.target * jax.nn.sigmoid(-self.target * z)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        wrong = jax.nn.sigmoid(-self.target * z)
        return Curvature(self.weight * wrong * jnp.maximum(1 - wrong, damping / 4))

    def admissible(self, theta: Array) -> Array:
        return -self.target * jnp.clip(-self.target * theta, 0, self.weight)

    def value(self, z: Array) -> Array:
        return total(self.weight * jax.nn.softplus(-self.target * z))

    def fenchel_young(self, z: Array, theta: Array) -> Array:
        margin, wrong = self.target * z, ratio(-self.target * theta, self.weight)
        entropy = x_log_x(wrong) + _rest_log_rest(wrong)
        return total(self.weight * (jax.nn.softplus(-margin) + wrong * margin + entropy))


class PoissonLoss(Loss):
    def infimum(self) -> Array:
        return total(self.weight * (self.target - x_log_x(self.target)))

    def gradient(self, z: Array) -> Array:
        return self.weight * (jnp.exp(self._counted(z)) - self.target)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        rate = jnp.exp(self._counted(z))
        return Curvature(self.weight * jnp.maximum(rate, damping * self.target))

    def admissible(self, theta: Array) -> Array:
        return jnp.maximum(theta, -self.weight * self.target)

    def fenchel_young(self, z: Array, theta: Array) -> Array:
        z, rate = self._counted(z), self.target + ratio(theta, self.weight)
        away = z - jnp.log(jnp.where(rate > 0, rate, 1))
        parts = jnp.where(rate > 0, rate * (jnp.expm1(away) - away), jnp.exp(z))
        return total(self.weight * parts)

    def _counted(self, z: Array) -> Array:
        return jnp.where(self.weight > 0, z, 0)  # a sample with no weight must not overflow


class SoftmaxLoss(Loss):
    """``weight`` is one column, and ``target`` marks each row's label."""

    def gradient(self, z: Array) -> Array:
        return self._balanced(self.weight * jax.nn.softmax(z))

    def curvature(self, z: Array, damping: Array) -> Curvature:
        shares = jax.nn.softmax(z)
        right = jnp.sum(jnp.where(self.target, shares, 0), 1, keepdims=True)
        mixed = jnp.maximum(damping / z.shape[1] - right, 0)  # moves mass to a label that has none
        shares = (1 - mixed) * shares + jnp.where(self.target, mixed, 0)
        return Curvature(self.weight * shares, jnp.sqrt(self.weight) * shares)

    def admissible(self, theta: Array) -> Array:
        others = jnp.where(self.target, 0, jnp.maximum(theta, 0))
        total = jnp.sum(others, 1, keepdims=True)
        return self._balanced(others * jnp.minimum(ratio(self.weight, total), 1))

    def fenchel_young(self, z: Array, theta: Array) -> Array:
        logs, others = log_shares(z), jnp.where(self.target, 0, ratio(theta, self.weight))
        wrong = jnp.sum(others, 1, keepdims=True)
        on_label = _rest_log_rest(wrong) - (1 - wrong) * logs
        return total(
            self.weight * jnp.where(self.target, on_label, x_log_x(others) - others * logs)
        )

    def _balanced(self, theta: Array) -> Array:
        """θ with each label's entry set so that its row adds up to zero."""
        others = jnp.where(self.target, 0, theta)
        return jnp.where(self.target, -jnp.sum(others, 1, keepdims=True), others)


def _rest_log_rest(share: Array) -> Array:
    return (1 - share) * jnp.log1p(-jnp.where(share < 1, share, 0))


class OfAffine(Loss):
    """weight·inner(factor·z − target), which gives a loss its offset."""

    factor: Array
    inner: Loss

    def value(self, z: Array) -> Array:
        return self.weight * self.inner.value(self._image(z))

    def infimum(self) -> Array:
        return self.weight * self.inner.infimum()

    def gradient(self, z: Array) -> Array:
        return self.weight * self.factor * self.inner.gradient(self._image(z))

    def curvature(self, z: Array, damping: Array) -> Curvature:
        diagonal, coupling = self.inner.curvature(self._image(z), damping)
        scale = self.weight * self.factor**2
        return Curvature(scale * diagonal, None if coupling is None else scale**0.5 * coupling)

    def admissible(self, theta: Array) -> Array:
        scale = self.weight * self.factor
        return scale * self.inner.admissible(ratio(theta, scale))

    def fenchel_young(self, z: Array, theta: Array) -> Array:
        theta = ratio(theta, self.weight * self.factor)
        return self.weight * self.inner.fenchel_young(self._image(z), theta)

    def _image(self, z: Array) -> Array:
        return self.factor * z - self.target


def shifted(loss: Loss, center: Array) -> Loss:
    """loss(z − center)."""
    one = jnp.ones((), center.dtype)
    return OfAffine(one, center.reshape(len(center), -1), one, loss)


def matrices(term: Any, z: Array, *names: str) -> list[Array]:
    """Some parameters of an entrywise term on ``z``, each with a row for each sample."""
    fitted = term._fitted(z)
    return [fitted[name].reshape(len(z), -1) for name in names]
