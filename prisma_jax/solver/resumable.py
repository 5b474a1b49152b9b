"""One layout of ``Solution.state`` for ``solve``, whichever task did the work.

A result can then start any other solve of the same x, and stored states keep opening.
"""

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods import momentum, primal_dual
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import FORMAT_VERSION, State


def default_state(
    problem: Problem,
    sample: GradientAt,
    u: tuple[Tree, ...],
    *,
    smoothness: Array,
    norms: tuple[Array, ...],
    value: Array,
) -> State:
    """The state from which ``Recentred()``, which has arranged ``problem``, would go on."""
    x, gradient = sample
    smoothness = jnp.where(smoothness > 0, smoothness, 1)
    force = tree.add(gradient, problem.pull_back(u, x)) if u else gradient
    state = State(
        x=x,
        u=u,
        v=tree.zeros_like(x) if problem.h is None else tree.scale(-1, force),
        beta=1 / smoothness,
        smoothness=smoothness,
        steps=jnp.int32(0),
        norms=norms,
        reference=abs(value),
        setbacks=jnp.zeros_like(value),
        caches=(
            tuple(term.new_cache(part) for term, part in zip(problem.outer, u, strict=True)),
            None if problem.h is None else problem.h.new_cache(x),
        ),
        memory=None,
        version=jnp.int32(FORMAT_VERSION),
    )
    if problem.g:
        return primal_dual.start(problem, state, sample, Recentred().memory)
    return momentum.start(state, sample)


def read_x(state: State | None, x0: Tree) -> Tree:
    """A stored state's x in the precision of ``x0``; with no state, ``x0``."""
    if state is None:
        return x0
    if not tree.same_shapes(state.x, x0):
        raise ValueError("warm_start comes from a problem whose x has other shapes than x0")
    return jax.tree.map(lambda old, new: old.astype(new.dtype), state.x, x0)


def resumed(problem: Problem, stored: State, fresh: State, wanted: Array) -> State:
    """``stored``, if it is sound and has this problem's f and maps; else a fresh state near it."""
    if not tree.same_shapes(stored, fresh):
        raise ValueError("warm_start is a state of another method or problem")
    stored = jax.tree.map(lambda old, new: old.astype(new.dtype), stored, fresh)
    fits = wanted & jnp.isfinite(tree.norm((stored.x, stored.u, stored.beta, stored.smoothness)))
    for old, new in zip(stored.norms, fresh.norms, strict=True):
        fits &= abs(old - new) <= rounding.slack(new) * new
    if isinstance(sample := getattr(stored.memory, "sample", None), GradientAt):
        change = tree.sub(problem.value_and_gradient(sample.point)[1], sample.gradient)
        size = tree.norm(sample.gradient) + stored.smoothness * tree.norm(sample.point)
        fits &= tree.norm(change) <= rounding.slack(size) * size
    return tree.where(fits & (stored.beta > 0), stored._replace(setbacks=fresh.setbacks), fresh)
