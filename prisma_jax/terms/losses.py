"""Smooth losses of a linear predictor, for ``f=Composed(loss, A)``. They have a prox too."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.rounding import limits, slack
from prisma_jax.core.tree import Tree, ratio
from prisma_jax.prox import likelihoods
from prisma_jax.prox.arguments import as_array, spread
from prisma_jax.terms import glm
from prisma_jax.terms.base import Parametrised
from prisma_jax.terms.glm import log_shares, x_log_x
from prisma_jax.terms.kinds import Dual, Entrywise, Whole
from prisma_jax.terms.parameters import parameter
from prisma_jax.terms.variables import at_most, matched


def _require_sign(value: Any, name: str) -> Any:
    return inputs.require(abs(value) == 1, f"{name} must be -1 or 1; for 0 and 1, pass 2 * y - 1")


def _require_class(value: Any, name: str) -> Any:
    return inputs.require((value >= 0) & (value % 1 == 0), f"{name} must be integers from 0")


class _WithOffset(Parametrised):
    """A loss of x + ``offset``. With none it has no such leaf, like the terms that users stored."""

    offset: Tree = parameter(None, inputs.require_finite, entrywise=True, kw_only=True)

    def _parameters(self) -> dict[str, Any]:
        rules = super()._parameters()
        return {k: v for k, v in rules.items() if k != "offset" or self.offset is not None}

    def _plus(self, x: Array, sign: int = 1) -> Array:
        return x if self.offset is None else x + sign * self.offset

    def _tilted(self, conjugate: Array, y: Array) -> Array:
        return conjugate if self.offset is None else conjugate - self.offset * y

    def _moved(self, loss: glm.Loss, z: Array) -> glm.Loss:
        return (
            loss if self.offset is None else glm.shifted(loss, -matched(self.offset, z, "offset"))
        )


class Logistic(Entrywise, _WithOffset):
    """Σ weightᵢ·log(1 + exp(−labelsᵢ·(xᵢ + offsetᵢ))).

    Args:
        weight: The sample weights; 1/n gives a mean.
        labels: −1 or 1.
        offset: A known part of the log-odds; by default none.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.Logistic(labels=[1, -1])([0.0, 0.0]).round(2))
        1.39
    """

    weight: Tree = parameter(1.0, entrywise=True)
    labels: Tree = parameter(1.0, _require_sign, entrywise=True, kw_only=True)
    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        return self.weight * jax.nn.softplus(-self.labels * self._plus(x))

    def _prox(self, x: Array, step: Array) -> Array:
        margin = likelihoods.logistic(self.labels * self._plus(x), step * self.weight)
        return self._plus(self.labels * margin, -1)

    def _lipschitz(self, x: Array) -> Array:
        return self.weight

    def _dual(self, y: Array) -> Dual:
        signed = -self.labels * y
        share = ratio(signed, self.weight)
        inside = (signed >= -slack(y) * self.weight) & at_most(signed, self.weight)
        return self._tilted(self.weight * (x_log_x(share) + x_log_x(1 - share)), y), inside

    def as_loss(self, z: Array) -> glm.Loss:
        return self._moved(glm.LogisticLoss(*glm.matrices(self, z, "weight", "labels")), z)


class Poisson(Entrywise, _WithOffset):
    """Σ weightᵢ·(exp(zᵢ) − countsᵢ·zᵢ), where z = x + offset is the logarithm of the mean.

    Args:
        weight: The sample weights; 1/n gives a mean.
        counts: Non-negative, and not necessarily whole.
        offset: The logarithm of each sample's exposure; by default none.
    """

    weight: Tree = parameter(1.0, entrywise=True)
    counts: Tree = parameter(entrywise=True, kw_only=True)
    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        x = self._plus(x)
        ignored = (self.weight == 0) & (x > jnp.log(limits(x).max) - 1)  # not 0·inf
        return self.weight * (jnp.exp(jnp.where(ignored, 0, x)) - self.counts * x)

    def _prox(self, x: Array, step: Array) -> Array:
        step = step * self.weight
        return self._plus(likelihoods.exponential(self._plus(x) + step * self.counts, step), -1)

    def _lipschitz(self, x: Array) -> Array:
        return jnp.where(self.weight > 0, jnp.inf, self.weight)

    def _dual(self, y: Array) -> Dual:
        rate = self.counts + ratio(y, self.weight)
        inside = jnp.where(self.weight > 0, rate >= -slack(y) * self.counts, y == 0)
        return self._tilted(self.weight * (x_log_x(rate) - rate), y), inside

    def as_loss(self, z: Array) -> glm.Loss:
        return self._moved(glm.PoissonLoss(*glm.matrices(self, z, "weight", "counts")), z)


class Softmax(Whole, _WithOffset):
    """Σ weightᵢ·(log Σₖ exp(zᵢₖ) − z[i, labelsᵢ]): the cross-entropy of the rows of z = x + offset.

    Args:
        weight: The sample weights; 1/n gives a mean.
        labels: Each row's class, which counts the columns of x from 0.
        offset: A known part of the scores, shaped like x; by default none.
    """

    weight: Any = parameter(1.0, entrywise=True)
    labels: Any = parameter(check=_require_class, entrywise=True, kw_only=True)

    def __post_init__(self) -> None:
        self.store(**{k: inputs.as_inexact(vars(self)[k], k) for k in self._parameters()})
        super().__post_init__()

    def fits(self, classes: int) -> Any:
        """``inputs.require`` that every label names one of so many columns."""
        return inputs.require(self.labels < classes, f"labels must be below {classes}, x's columns")

    def rows(self, x: Array) -> tuple[Array, Array]:
        """A column of weights, and a mask shaped like ``x`` that marks each row's label."""
        if x.ndim != 2:
            raise ValueError(f"x must have a column for each class, but has shape {x.shape}")
        weight, labels = (
            spread(vars(self)[name], x[:, 0], name)[:, None] for name in ("weight", "labels")
        )
        weight = jnp.where(self.fits(x.shape[1]), weight, jnp.nan)
        return weight, labels == jnp.arange(x.shape[1], dtype=x.dtype)[None]

    def _read(self, x: Tree) -> tuple[Self, Array, Callable[[Array], Tree]]:
        x = as_array(x, "x", complex_ok=False)
        weight, chosen = self.rows(x)
        offset = None if self.offset is None else spread(self.offset, x, "offset")
        term = self._replace(weight=weight, labels=chosen.astype(x.dtype), offset=offset)
        return term, x, lambda p: p

    def _value(self, x: Array) -> Array:
        return -jnp.sum(self.weight * self.labels * log_shares(self._plus(x)))

    def _prox(self, x: Array, step: Array) -> Array:
        step = step * self.weight
        return self._plus(likelihoods.log_sum_exp(self._plus(x) + step * self.labels, step), -1)

    def tied(self, steps: Tree) -> Tree:
        return jnp.broadcast_to(jnp.exp(jnp.mean(jnp.log(steps), -1, keepdims=True)), steps.shape)

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        term, x, _ = self._read(x)
        return term._prox(x, steps[:, :1])

    def _lipschitz(self, x: Array) -> ArrayLike:
        return 2**0.5 * tree.norm(self.weight)

    def _dual(self, y: Array) -> Dual:
        mass, room = y + self.weight * self.labels, slack(y) * self.weight
        inside = (mass >= -room) & (abs(jnp.sum(y, -1, keepdims=True)) <= room)
        return jnp.sum(self._tilted(self.weight * x_log_x(ratio(mass, self.weight)), y)), inside

    def as_loss(self, z: Array) -> glm.Loss:
        return self._moved(glm.SoftmaxLoss(*self.rows(z)), z)
