"""How a term declares its numbers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs
from prisma_jax.core.tree import Tree
from prisma_jax.prox.arguments import scalar

Requirement = Callable[[Any, str], Any]


def parameter(
    default: Any = dataclasses.MISSING,
    check: Requirement = inputs.require_nonnegative,
    *,
    entrywise: bool = False,
    complex_ok: bool = False,
    kw_only: bool = False,
) -> Any:
    """Declare a number of a term: a scalar or, if ``entrywise``, one for each entry of x."""
    rules = {"check": check, "entrywise": entrywise, "complex_ok": complex_ok}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=rules)


def exclusive(default: Any = 1.0, *, kw_only: bool = False) -> Any:
    """Declare a weight for each entry that may be infinite, which pins the entry to the minimum."""

    def check(value: Any, name: str) -> Any:
        return inputs.require(value >= 0, f"{name} must be non-negative")

    return parameter(default, check, entrywise=True, kw_only=kw_only)


def weighed(weight: Array, size: Array) -> Array:
    """weight·size, with ∞·0 = 0 and no NaN in a derivative."""
    return jnp.where(
        size == 0, jnp.where(jnp.isinf(weight), 0, weight) * size, threshold(weight, size)
    )


def threshold(weight: Array, step: Array) -> Array:
    """weight·step, which an infinite weight makes infinite at a step of zero too."""
    infinite = jnp.isinf(weight)
    return jnp.where(infinite, jnp.inf, jnp.where(infinite, 0, weight) * step)


def location(default: Any = 0.0, *, kw_only: bool = False) -> Any:
    """Declare a parameter that is a point in the space of x."""
    check = inputs.require_finite
    return parameter(default, check, entrywise=True, complex_ok=True, kw_only=kw_only)


def read_step(step: ArrayLike, x: Tree) -> Array:
    """The step of a prox as a scalar in the precision of ``x``."""
    value = inputs.as_inexact(step, "step")
    if not inputs.is_traced(value):
        inputs.require(~(value < 0), "step must be non-negative")
    return scalar(value, x, "step")
