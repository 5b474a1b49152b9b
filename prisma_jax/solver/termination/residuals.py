"""The optimality conditions at a point, for the price of about one step.

Whatever method found x and the guess u, a prox gives each term a point z and an exact subgradient y
there. ``methods/kkt.py`` says what follows from those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods import kernel
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.terms.base import Term


class Conditions(NamedTuple):
    """``y`` and ``z`` have a part for each term of g, and then one for h."""

    smooth: Array  # f(x)
    gradient: Tree
    y: tuple[Tree, ...]
    z: tuple[Tree, ...]
    r: Tree  # ∇f + Mᵀy
    outside: tuple[Array, ...]  # for each term, whether Mx may lie off its domain
    value: Array  # of the objective. Off its domain, a term is valued at z
    work: Array  # the terms' values and |y|·|z|: the objective's size, without a constant in f
    fenchel_young: Array
    primal: Array  # these two are relative, over whole vectors, so a large entry can hide a small
    dual: Array


def at_state(problem: Problem, state: State, keeps_v: bool) -> Conditions:
    """For a first-order method's state. Any step gives a valid test.

    ‖x‖/‖u‖ weighs its two halves alike, as a method's vanishing β does not.
    """
    dual_size = tree.norm(kernel.weighted(state, state.u))
    most = state.beta * tree.cast(state.steps + 1, state.beta)
    beta = jnp.clip(tree.ratio(tree.norm(state.x), dual_size), state.beta, most)
    L = state.smoothness + (1 / state.beta if problem.g else 0)
    steps = [beta * norm for norm in state.norms] + [1 / tree.positive_or(L, 1 / state.beta)]

    x, h, images = state.x, problem.h, problem.images(state.x)
    smooth, gradient = problem.value_and_gradient(x)
    pairs = list(map(subgradient, problem.outer, images, state.u, steps))
    adjoint = problem.pull_back(tuple(y for y, _ in pairs), x)
    r, terms = tree.add(gradient, adjoint), problem.outer
    if h is not None:  # the best that h can do is to cancel the rest
        pairs.append((state.v, x) if keeps_v else subgradient(h, x, tree.scale(-1, r), steps[-1]))
        r, terms, images = tree.add(r, pairs[-1][0]), (*terms, h), (*images, x)

    # The two agree at a solution but for what cancels, such as a shift of x that no row sees.
    by_row = sum((tree.absolute_dot(*pair) for pair in pairs), start=0 * smooth)
    work = jnp.minimum(tree.absolute_dot(balanced(gradient, r), x), by_row)
    value, gap = smooth, 0 * smooth
    length, primal, outside = tree.norm(x), 0 * smooth, []
    dual_size = tree.norm(gradient) + state.smoothness * length
    norms = *state.norms, jnp.ones_like(length)
    for term, image, (y, z), norm in zip(terms, images, pairs, norms, strict=False):
        nearby = term.value_at_prox(z)
        if z is x:
            value, work = value + nearby, work + abs(nearby)
            outside.append(jnp.asarray(False))
            continue
        p, exact = tree.sub(image, z), jnp.inf if term.is_indicator else term(image)
        outside.append(jnp.isinf(exact))
        part = jnp.where(outside[-1], nearby, exact)
        value, work = value + part, work + abs(part)
        # Valued nearby, a term of g can err either way. The domain of h holds x.
        is_off = outside[-1] & (len(outside) <= len(problem.g))
        gap += jnp.where(is_off, tree.absolute_dot(y, p), abs(part - nearby - tree.dot(y, p)))
        relative = tree.ratio(tree.norm(p), norm**0.5 * length + tree.norm(z))
        primal = jnp.maximum(primal, jnp.where(outside[-1], relative, 0))
        dual_size += norm**0.5 * tree.norm(y)

    # An overflow must not make the residual look small.
    dual = tree.ratio(tree.norm(r), jnp.where(jnp.isinf(dual_size), jnp.nan, dual_size))
    y, z = (tuple(pair[side] for pair in pairs) for side in (0, 1))
    return Conditions(smooth, gradient, y, z, r, tuple(outside), value, work, gap, primal, dual)


def balanced(gradient: Tree, r: Tree) -> Tree:
    """The part of |∇f| that the terms cancel. The rest is error, and no measure of the problem."""
    return jax.tree.map(lambda slope, left: jnp.minimum(abs(slope), abs(left - slope)), gradient, r)


def subgradient(term: Term, image: Tree, guess: Tree, step: Array) -> tuple[Tree, Tree]:
    """y and z, from one prox."""
    w = tree.add(image, guess, step)
    z = term.prox(w, step)
    return tree.scale(1 / step, tree.sub(w, z)), z
