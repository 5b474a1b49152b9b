"""What Newton's method and the duality gap need to know of each smooth loss.

A prediction z has a row for each sample. θ is a dual point shaped like it: at the optimum, the
gradient. Values are measured from the loss's infimum, so no constant can hide an error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax import terms
from prisma_jax.core import inputs
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import ratio
from prisma_jax.prox.arguments import scalar
from prisma_jax.terms.losses import log_shares, x_log_x
from prisma_jax.terms.variables import matched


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

    def value(self, z: Array) -> Array:
        """The value less ``infimum``."""
        return self.mismatch(z, jnp.zeros_like(z))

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

    def mismatch(self, z: Array, theta: Array) -> Array:
        """loss(z) + loss*(θ) − ⟨θ, z⟩ ≥ 0 for an admissible θ, in a form that cancels little."""
        raise NotImplementedError


class Squares(Loss):
    def gradient(self, z: Array) -> Array:
        return self.weight * (z - self.target)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        return Curvature(self.weight)

    def mismatch(self, z: Array, theta: Array) -> Array:
        return jnp.sum(self.weight * (z - self.target - ratio(theta, self.weight)) ** 2) / 2


class Huber(Loss):
    delta: Array

    def gradient(self, z: Array) -> Array:
        return self.weight * jnp.clip(z - self.target, -self.delta, self.delta)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        size = abs(z - self.target)
        outside = damping * ratio(self.delta, size)
        return Curvature(self.weight * jnp.where(size < self.delta, 1, outside))

    def admissible(self, theta: Array) -> Array:
        return jnp.clip(theta, -self.weight * self.delta, self.weight * self.delta)

    def mismatch(self, z: Array, theta: Array) -> Array:
        slope = jnp.clip(z - self.target, -self.delta, self.delta)
        miss = slope - ratio(theta, self.weight)
        return jnp.sum(self.weight * miss * (miss / 2 + (z - self.target - slope)))


class Logistic(Loss):
    def gradient(self, z: Array) -> Array:
        return -self.weight * self.target * jax.nn.sigmoid(-self.target * z)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        wrong = jax.nn.sigmoid(-self.target * z)
        return Curvature(self.weight * wrong * jnp.maximum(1 - wrong, damping / 4))

    def admissible(self, theta: Array) -> Array:
        return -self.target * jnp.clip(-self.target * theta, 0, self.weight)

    def value(self, z: Array) -> Array:
        return jnp.sum(self.weight * jax.nn.softplus(-self.target * z))

    def mismatch(self, z: Array, theta: Array) -> Array:
        margin, wrong = self.target * z, ratio(-self.target * theta, self.weight)
        entropy = x_log_x(wrong) + _rest_log_rest(wrong)
        return jnp.sum(self.weight * (jax.nn.softplus(-margin) + wrong * margin + entropy))


class Poisson(Loss):
    def infimum(self) -> Array:
        return jnp.sum(self.weight * (self.target - x_log_x(self.target)))

    def gradient(self, z: Array) -> Array:
        return self.weight * (jnp.exp(self._counted(z)) - self.target)

    def curvature(self, z: Array, damping: Array) -> Curvature:
        rate = jnp.exp(self._counted(z))
        return Curvature(self.weight * jnp.maximum(rate, damping * self.target))

    def admissible(self, theta: Array) -> Array:
        return jnp.maximum(theta, -self.weight * self.target)

    def mismatch(self, z: Array, theta: Array) -> Array:
        z, rate = self._counted(z), self.target + ratio(theta, self.weight)
        away = z - jnp.log(jnp.where(rate > 0, rate, 1))
        parts = jnp.where(rate > 0, rate * (jnp.expm1(away) - away), jnp.exp(z))
        return jnp.sum(self.weight * parts)

    def _counted(self, z: Array) -> Array:
        return jnp.where(self.weight > 0, z, 0)  # a sample with no weight must not overflow


class Softmax(Loss):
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

    def mismatch(self, z: Array, theta: Array) -> Array:
        logs, others = log_shares(z), jnp.where(self.target, 0, ratio(theta, self.weight))
        wrong = jnp.sum(others, 1, keepdims=True)
        on_label = _rest_log_rest(wrong) - (1 - wrong) * logs
        return jnp.sum(
            self.weight * jnp.where(self.target, on_label, x_log_x(others) - others * logs)
        )

    def _balanced(self, theta: Array) -> Array:
        """θ with each label's entry set so that its row adds up to zero."""
        others = jnp.where(self.target, 0, theta)
        return jnp.where(self.target, -jnp.sum(others, 1, keepdims=True), others)


def _rest_log_rest(share: Array) -> Array:
    return (1 - share) * jnp.log1p(-jnp.where(share < 1, share, 0))


def is_loss(term: terms.Term) -> bool:
    """Whether ``read_loss`` knows this term. Subclasses may differ in anything, so it does not."""
    if type(term) is terms.Scaled:
        return is_exactly(term.factor, 1) and is_loss(term.term)
    known = terms.SquaredL2, terms.Huber, terms.Logistic, terms.Poisson, terms.Softmax
    return type(term) in known


def is_exactly(parameter: object, number: float) -> bool:
    """Whether a parameter is known, without tracing, to equal ``number`` everywhere."""
    leaves = jax.tree.leaves(parameter)
    return not inputs.is_traced(leaves) and all(np.all(np.asarray(v) == number) for v in leaves)


def read_loss(term: Any, z: Array) -> Loss:
    """``term`` on predictions shaped like ``z``, which it takes as a matrix."""

    def read(name: str) -> Array:
        return matched(getattr(term, name), z, name).reshape(len(z), -1)

    match term:
        case terms.Scaled():
            loss = read_loss(term.term, z)
            return loss._replace(weight=scalar(term.weight, z, "weight") * loss.weight)
        case terms.SquaredL2():
            return Squares(read("weight"), read("center"))
        case terms.Huber():
            return Huber(read("weight"), read("center"), read("delta"))
        case terms.Logistic():
            return Logistic(read("weight"), read("labels"))
        case terms.Poisson():
            return Poisson(read("weight"), read("counts"))
    return Softmax(*term.rows(z))
