"""How a term reads its variable, which may be any pytree, and fits its parameters to it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from prisma_jax.core import inputs
from prisma_jax.core.rounding import cancellation, slack, tiny
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.spectral_rules import valued
from prisma_jax.prox.arguments import as_array, spread


def _is_literal(node: Any) -> bool:
    """Whether ``node`` is a list of plain numbers, which stands for an array and not a tree."""
    if not isinstance(node, list):
        return False
    leaves = jax.tree.leaves(node, is_leaf=lambda item: not isinstance(item, list | tuple))
    return bool(leaves) and all(
        isinstance(leaf, int | float | complex | np.number) for leaf in leaves
    )


def as_variable(x: Any, *, complex_ok: bool = True) -> Tree:
    """``x`` as a pytree of floating arrays."""
    x = jax.tree.map(
        lambda leaf: as_array(leaf, "x", complex_ok=complex_ok), x, is_leaf=_is_literal
    )
    if not jax.tree.leaves(x):
        raise ValueError("x has no arrays in it")
    return x


def as_parameter(value: Any, name: str, *, complex_ok: bool = False) -> Tree:
    """A parameter as a pytree of floating arrays. It may hold ``None`` where x does."""
    value = inputs.unboxed(value)
    if not jax.tree.leaves(value):
        return inputs.as_inexact(value, name)
    return jax.tree.map(
        lambda leaf: inputs.as_inexact(leaf, name, complex_ok=complex_ok),
        value,
        is_leaf=_is_literal,
    )


def each(check: Callable[[Any, str], Any], value: Tree, name: str) -> Any:
    """Run one of the ``inputs.require_*`` checks on every leaf of a parameter."""
    valid = np.True_
    for leaf in jax.tree.leaves(value):
        valid = valid & check(leaf, name)
    return valid


def matched(value: Tree, x: Tree, name: str) -> Tree:
    """A parameter with the structure, shapes and precision of ``x``."""

    def fill(part: Any, branch: Tree) -> Tree:
        return jax.tree.map(lambda leaf: spread(part, leaf, name), branch)

    if isinstance(x, Array) and isinstance(value, tuple | list):
        return fill(jnp.asarray(value), x)
    structure: Any = jax.tree.structure(value)
    try:
        structure.flatten_up_to(x)
    except (TypeError, ValueError):
        found, wanted = structure, jax.tree.structure(x)
        raise ValueError(f"{name} has structure {found}, which does not fit x's {wanted}") from None
    return jax.tree.map(fill, value, x)


def flatten(x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """All the entries of ``x`` as one vector, and the way back."""
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(x)


def indicator(inside: Array, like: Array) -> Array:
    """Zero where ``inside`` holds, else ``inf``, in the precision of ``like``."""
    return jnp.where(inside, 0, jnp.inf).astype(jnp.finfo(like.dtype).dtype)


def difference(a: Array, b: Array) -> Array:
    """a − b, and exactly zero where they agree but for rounding, so that a kink there is seen."""
    rounding = cancellation(a) * jnp.abs(b)
    return valued(jnp.where(jnp.abs(a - b) < rounding, 0, a - b), a - b)


def at_most(value: Array, bound: Array) -> Array:
    """Whether value ≤ bound, but for rounding that is relative to the bound."""
    return value <= bound + slack(value) * jnp.abs(bound)


def in_simplex(x: Array, radius: Array) -> Array:
    """Whether x ≥ 0 and Σ xᵢ = radius, but for rounding."""
    room = slack(x) * radius
    return (jnp.sum(jnp.minimum(x, 0)) >= -room) & (jnp.abs(jnp.sum(x) - radius) <= room)


def to_rows(x: Array, axis: int) -> Array:
    """A matrix whose rows are the vectors that run along ``axis``."""
    return jnp.moveaxis(x, axis, -1).reshape(-1, x.shape[axis])


def from_rows(rows: Array, like: Array, axis: int) -> Array:
    """The inverse of ``to_rows``."""
    return jnp.moveaxis(rows.reshape(jnp.moveaxis(like, axis, -1).shape), -1, axis)


def vanishing(x: Tree) -> float:
    """Stands in for zero in a denominator; the squares of what it divides stay within range."""
    return tiny(x) ** 0.25
