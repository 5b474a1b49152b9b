"""Smooth losses of a linear predictor, for ``f=Composed(loss, A)``. They have a prox too."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import Tree, ratio
from prisma_jax.prox import likelihoods
from prisma_jax.prox.arguments import as_array, spread
from prisma_jax.terms.kinds import Dual, Entrywise, Whole
from prisma_jax.terms.parameters import parameter
from prisma_jax.terms.variables import at_most


def _require_sign(value: Any, name: str) -> Any:
    return inputs.require(abs(value) == 1, f"{name} must be -1 or 1; for 0 and 1, pass 2 * y - 1")


def _require_class(value: Any, name: str) -> Any:
    return inputs.require((value >= 0) & (value % 1 == 0), f"{name} must be integers from 0")


def x_log_x(x: Array) -> Array:
    """x·log x, and zero where x is not positive; no NaN in the derivative."""
    return x * jnp.log(jnp.where(x > 0, x, 1))


def log_shares(x: Array) -> Array:
    """log softmax along the last axis, which keeps its digits when a share is nearly 1."""
    top = jax.nn.one_hot(jnp.argmax(x, -1), x.shape[-1], dtype=bool)
    x = x - jnp.sum(jnp.where(top, x, 0), -1, keepdims=True)
    return x - jnp.log1p(jnp.sum(jnp.where(top, 0, jnp.exp(x)), -1, keepdims=True))


class Logistic(Entrywise):
    """Σ weightᵢ·log(1 + exp(−labelsᵢ·xᵢ)).

    Args:
        weight: The sample weights; 1/n gives a mean.
        labels: −1 or 1, for each entry.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.Logistic(labels=[1, -1])([0.0, 0.0]).round(2))
        1.39
    """

    weight: Tree = parameter(1.0, entrywise=True)
    labels: Tree = parameter(1.0, _require_sign, entrywise=True, kw_only=True)
    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        return self.weight * jax.nn.softplus(-self.labels * x)

    def _prox(self, x: Array, step: Array) -> Array:
        return self.labels * likelihoods.logistic(self.labels * x, step * self.weight)

    def _lipschitz(self, x: Array) -> Array:
        return self.weight

    def _dual(self, y: Array) -> Dual:
        pull = -self.labels * y
        share = ratio(pull, self.weight)
        inside = (pull >= -slack(y) * self.weight) & at_most(pull, self.weight)
        return self.weight * (x_log_x(share) + x_log_x(1 - share)), inside


class Poisson(Entrywise):
    """Σ weightᵢ·(exp(xᵢ) − countsᵢ·xᵢ), where x is the logarithm of the rate.

    Args:
        weight: The sample weights; 1/n gives a mean.
        counts: The observed counts.
    """

    weight: Tree = parameter(1.0, entrywise=True)
    counts: Tree = parameter(entrywise=True, kw_only=True)
    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        ignored = (self.weight == 0) & (x > jnp.log(jnp.finfo(x.dtype).max) - 1)  # not 0·inf
        return self.weight * (jnp.exp(jnp.where(ignored, 0, x)) - self.counts * x)

    def _prox(self, x: Array, step: Array) -> Array:
        step = step * self.weight
        return likelihoods.exponential(x + step * self.counts, step)

    def _lipschitz(self, x: Array) -> Array:
        return jnp.where(self.weight > 0, jnp.inf, self.weight)

    def _dual(self, y: Array) -> Dual:
        rate = self.counts + ratio(y, self.weight)
        inside = jnp.where(self.weight > 0, rate >= -slack(y) * self.counts, y == 0)
        return self.weight * (x_log_x(rate) - rate), inside


class Softmax(Whole):
    """Σ weightᵢ·(log Σₖ exp(xᵢₖ) − x[i, labelsᵢ]), for a row a sample and a column a class.

    Args:
        weight: The sample weights; 1/n gives a mean.
        labels: The class of each row, counting from 0.
    """

    weight: Any = parameter(1.0, entrywise=True)
    labels: Any = parameter(check=_require_class, entrywise=True, kw_only=True)

    def __post_init__(self) -> None:
        self.store(**{name: inputs.as_inexact(vars(self)[name], name) for name in vars(self)})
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
        return self._replace(weight=weight, labels=chosen.astype(x.dtype)), x, lambda p: p

    def _value(self, x: Array) -> Array:
        return -jnp.sum(self.weight * self.labels * log_shares(x))

    def _prox(self, x: Array, step: Array) -> Array:
        step = step * self.weight
        return likelihoods.log_sum_exp(x + step * self.labels, step)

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
        return jnp.sum(self.weight * x_log_x(ratio(mass, self.weight))), inside
