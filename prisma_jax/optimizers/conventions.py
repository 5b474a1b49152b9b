"""What optax expects of every optimiser, around a rule that moves a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals import devices
from prisma_jax.core.jax_internals.staging import as_pytree
from prisma_jax.core.tree import Tree
from prisma_jax.terms.base import is_term

# Applying an update rounds twice: the update itself, and the sum.
_ROUNDINGS = 2


class Rule(NamedTuple):
    """An optimiser that sees only trees of one precision, of at least 32 bits.

    Attributes:
        init: ``init(x)`` is the first state.
        blank: ``blank(x)`` is that for a tree with no leaves, and holds x wherever ``init`` puts
            a tree like the parameters. ``optax.tree_map_params`` finds those places so.
        step: ``step(gradient, state, x)`` is the next state.
        point: ``point(state)`` is where the next gradient is wanted.
    """

    init: Callable[[Tree], Any]
    blank: Callable[[Tree], Any]
    step: Callable[[Tree, Any, Tree], Any]
    point: Callable[[Any], Tree]


def transformation(
    name: str, make: Callable[..., Rule], *numbers: Tree
) -> optax.GradientTransformationExtraArgs:
    """The rule ``make(*numbers)`` in the form that optax takes. ``make`` closes over no array."""
    numbers = tuple(as_pytree(number) if callable(number) else number for number in numbers)
    numbers = jax.tree.map(lambda n: n.factorised() if is_term(n) else n, numbers, is_leaf=is_term)

    def first(params: Tree, numbers: tuple) -> Any:
        rule = make(*numbers)
        state = rule.init(_widened(params)) if jax.tree.leaves(params) else rule.blank(params)
        return jax.tree.map(jnp.copy, state)  # a buffer that is held twice cannot be donated

    def advance(params: Tree, gradient: Tree, state: Any, numbers: tuple) -> tuple[Tree, Any]:
        rule = make(*numbers)
        params, kept = jax.tree.map(jnp.asarray, params), rule.point(state)
        gradient = jax.tree.map(lambda new, own: jnp.asarray(new, own.dtype), gradient, kept)
        state = rule.step(gradient, state, jax.tree.map(_refined, params, kept))
        return jax.tree.map(_update, params, rule.point(state)), state

    def init(params: Tree) -> Any:
        inputs.refuse_keys(params, "params")
        if not jax.tree.leaves(params):
            return first(params, numbers)
        return devices.automatic(first, params, numbers, like=params)

    def update(updates: Tree, state: Any, params: Tree = None, **unused: Any) -> tuple[Tree, Any]:
        if not jax.tree.leaves(updates):
            return updates, state
        if params is None:
            raise ValueError(f"{name} needs the parameters: update(grads, state, params)")
        params = _trained(updates, params)
        chex.assert_trees_all_equal_shapes(updates, params)  # or they would broadcast in silence
        return devices.automatic(advance, params, updates, state, numbers, like=params)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def check_arguments(learning_rate: optax.ScalarOrSchedule, g: Any, h: Any) -> None:
    """Check what both optimisers take."""
    if not callable(learning_rate):
        inputs.require_nonnegative(
            inputs.as_scalar(learning_rate, "learning_rate"), "learning_rate"
        )
    if isinstance(g, Array) or isinstance(h, Array):
        raise TypeError(
            "g and h must be terms, not arrays. optax.inject_hyperparams takes a term for a "
            'schedule, unless it is given static_args=("g", "h")'
        )


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Array, like: Tree) -> Array:
    """The learning rate of step ``count``, in the precision of ``like``."""
    with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix ints and floats
        return tree.cast(learning_rate(count) if callable(learning_rate) else learning_rate, like)


def _trained(updates: Tree, params: Tree) -> Tree:
    """``params`` without the leaves that have no gradient, such as a module's functions."""

    def keep(update: Any, leaf: Any) -> Any:
        return None if update is None else leaf

    return jax.tree.map(keep, updates, params, is_leaf=lambda node: node is None)


def _widened(params: Tree) -> Tree:
    params = jax.tree.map(jnp.asarray, params)
    real = jnp.finfo(inputs.common_dtype(jnp.float32, *jax.tree.leaves(params))).dtype
    return jax.tree.map(lambda leaf: leaf.astype(inputs.common_dtype(leaf, real)), params)


def _refined(given: Array, kept: Array) -> Array:
    """A parameter, with the digits that the state kept for it, unless the user has changed it."""
    if given.dtype == kept.dtype:
        return given
    limits, given = jnp.finfo(given.dtype), given.astype(kept.dtype)
    rounding = _ROUNDINGS * float(limits.eps) * (abs(given) + float(limits.tiny))
    return jnp.where(abs(given - kept) <= rounding, kept, given)


def _update(given: Array, target: Array) -> Array:
    return (target - given.astype(target.dtype)).astype(given.dtype)
