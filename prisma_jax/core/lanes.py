"""Control flow that stays cheap under ``vmap``.

With a batched predicate ``lax.cond`` runs both branches, and ``lax.while_loop`` selects over
its whole carry on every pass. These helpers keep the predicate unbatched.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from prisma_jax.core import tree
from prisma_jax.core.jax_internals import turns
from prisma_jax.core.tree import Tree


@custom_vmap
def largest(value: Array) -> Array:
    """``value`` itself; under ``vmap``, its largest over the lanes, as an unbatched value."""
    return value


@largest.def_vmap
def _largest_batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest(jnp.max(value, axis=0)), False


def any_lane(flag: Array) -> Array:
    """``flag`` itself; under ``vmap``, whether it holds in any lane."""
    return largest(flag)


@custom_vmap
def per_lane(flag: Array, new: Tree, old: Tree) -> Tree:
    """Inside a region guarded by ``any_lane(flag)``: ``new``, but ``old`` in the other lanes.

    Without ``vmap`` the guard means that ``flag`` holds, so this costs nothing.
    """
    return new


@per_lane.def_vmap
def _per_lane_batched(size: int, batched: list[Any], *args: Tree) -> tuple[Tree, Tree]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(tree.where, in_axes=axes, axis_size=size)(*args)
    return chosen, jax.tree.map(lambda _: True, chosen)


def when(flag: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """``compute()`` where ``flag`` holds, else ``otherwise``. Skipped if no lane needs it."""
    return lax.cond(
        any_lane(flag), lambda: tree.where(flag, compute(), otherwise), lambda: otherwise
    )


def either(flag: Array, cheap: Callable[[], Tree], dear: Callable[[], Tree]) -> Tree:
    """``cheap()`` if ``flag`` holds in every lane, else ``dear()``, which must serve for all."""
    return lax.cond(any_lane(~flag), dear, cheap)


def in_turn(routine: Callable[[Tree], Tree], A: Tree) -> Tree:
    """``routine(A)``, which under ``vmap`` on a CPU takes the lanes one at a time.

    A batched LAPACK call holds a thread of XLA's pool while it waits for the others. Enough such
    calls at once, which on two cores is two, wait for each other for ever. It has no reverse mode.
    """
    return turns.call(routine, A)


def natively(routine: Callable[[Tree], Tree], A: Tree) -> Tree:
    """``in_turn`` for a long loop of tiny steps. ``native.as_one_kernel`` says what it may hold."""
    return turns.call(routine, A, is_native=True)
