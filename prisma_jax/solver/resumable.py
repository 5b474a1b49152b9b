"""One layout of ``Solution.state`` for ``solve``, whichever task did the work.

A result can then start any other solve of the same x, and stored states keep opening.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver import report


def read_x(state: State | None, x0: Tree) -> Tree:
    """A stored state's x in the precision of ``x0``; with no state, ``x0``."""
    if state is None:
        return x0
    if not tree.same_shapes(state.x, x0):
        raise ValueError("warm_start comes from a problem whose x has other shapes than x0")
    return jax.tree.map(lambda old, new: old.astype(new.dtype), state.x, x0)


class Earlier(NamedTuple):
    """A warm start, read."""

    state: State | None  # its x, u and v fit the problem
    alone: tuple[()] | None  # None unless it came without its result, to be resumed


def read(state: State | None, alone: bool, problem: Problem, x0: Tree) -> Earlier:
    """Any state of the same x serves. Multipliers of other terms are dropped."""
    if state is None:
        return Earlier(None, None)
    x, like = read_x(state, x0), jax.eval_shape(problem.images, x0)
    v = read_x(state._replace(x=state.v), x0)
    if tree.same_shapes(state.u, like):
        u = jax.tree.map(lambda old, new: old.astype(new.dtype), state.u, like)
        return Earlier(state._replace(x=x, u=u, v=v), () if alone else None)
    u = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    return Earlier(state._replace(x=x, u=u, v=v, memory=None), None)


def start(problem: Problem, method: Method, x0: Tree, earlier: Earlier) -> State:
    """``method``'s state at ``x0``; or near an earlier state; or that state, if it fits whole."""
    x, near = x0, earlier.state
    if near is not None:
        harmful = report.is_worse(problem, near.x, x0)
        x = tree.where(harmful, x0, near.x)
        near = near._replace(beta=jnp.where(harmful, 0, near.beta))  # which spoils it
    state = method.start(problem, x, near)
    if not isinstance(state, State):
        raise TypeError(
            "a method's init must return what pj.Method.init does, with its own variables in "
            f"the field memory, not this {type(state).__name__}"
        )
    if near is None or earlier.alone is None or not tree.same_shapes(near, state):
        return state
    # Recentred takes over β only if that suits this problem.
    suits = not isinstance(method, Recentred) or state.beta == tree.cast(near.beta, x)
    return _resumed(problem, near, state, suits)


def _resumed(problem: Problem, stored: State, fresh: State, wanted: Array | bool) -> State:
    """``stored``, if it is sound and has this problem's f and maps; else a fresh state near it."""
    stored = jax.tree.map(lambda old, new: old.astype(new.dtype), stored, fresh)
    fits = wanted & jnp.isfinite(tree.norm((stored.x, stored.u, stored.beta, stored.smoothness)))
    for old, new in zip(stored.norms, fresh.norms, strict=True):
        fits &= abs(old - new) <= rounding.slack(new) * new
    if isinstance(sample := getattr(stored.memory, "sample", None), GradientAt):
        change = tree.sub(problem.value_and_gradient(sample.point)[1], sample.gradient)
        size = tree.norm(sample.gradient) + stored.smoothness * tree.norm(sample.point)
        fits &= tree.norm(change) <= rounding.slack(size) * size
    return tree.where(
        fits & (stored.beta > 0),
        stored._replace(setbacks=fresh.setbacks, version=fresh.version),
        fresh,
    )
