"""The estimate, value and status that a general problem's state stands for."""

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import cancellation
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Run
from prisma_jax.solver.status import Status
from prisma_jax.terms.base import Term
from prisma_jax.terms.composed import Composed


def objective(problem: Problem, state: State) -> tuple[Array, Array]:
    """The objective at ``state.x``, and the distance from Kx to the domain of g."""
    x, h = state.x, problem.h
    value, violations = problem.smooth_value(x), []
    for term, image, u, norm in zip(
        problem.outer, problem.images(x), state.u, state.norms, strict=True
    ):
        part, violation = _value_nearby(term, image, u, state.beta * norm)
        value += part
        violations.append(violation)
    if h is not None:
        value += lanes.when(state.steps == 0, lambda: h(x), h.value_at_prox(x))
    return value, tree.cast(tree.norm(violations), value)


def _value_nearby(term: Term, image: Tree, u: Tree, beta: Array) -> tuple[Array, Array]:
    """A term's value; if that is infinite, its value at a point nearby, and the distance to it."""
    zero = jnp.zeros_like(beta)
    if term.is_indicator:
        return zero, tree.norm(tree.sub(image, term.prox(image, beta)))

    def at_prox() -> tuple[Array, Array]:
        z = term.prox(tree.add(image, u, beta), beta)
        return term.value_at_prox(z), tree.norm(tree.sub(image, z))

    value = term(image)
    return lanes.when(value == jnp.inf, at_prox, (value, zero))


def is_worse(problem: Problem, x: Tree, other: Tree) -> Array:
    """Whether ``x`` is a worse start than ``other``: higher, and no nearer to the constraints."""

    def merit(x: Tree) -> tuple[Array, Array]:
        h, zero = problem.h, tree.cast(0, x)
        x = problem.in_domain(x)
        value, violation = problem.smooth_value(x), zero
        for term, image in zip(problem.outer, problem.images(x), strict=True):
            if term.is_indicator:
                violation += tree.norm(tree.sub(image, term.prox(image, 1.0)))
            else:
                value += jnp.where(jnp.isinf(part := term(image)), 0, part)
        return value + (zero if h is None or h.is_indicator else h(x)), violation

    values, violations = jax.lax.map(merit, jax.tree.map(lambda *both: jnp.stack(both), x, other))
    is_higher = (values[0] > values[1]) & (violations[0] >= violations[1])
    return is_higher | ~jnp.isfinite(tree.norm(x))


def with_value(run: Run, value: Array) -> Run:
    """``run`` with its whole objective, which must be finite if the solve is to have converged."""
    broken = (run.status == int(Status.CONVERGED)) & ~jnp.isfinite(value)
    status = jnp.where(broken, int(Status.NONFINITE), run.status)
    return run._replace(status=status, check=run.check._replace(value=value))


def polish(problem: Problem, state: State, value: Array) -> tuple[Tree, Array]:
    """Prefer the point on g's side, which has g's exact zeros, if it is feasible and no worse."""
    h, g = problem.h, problem.g
    if h is None or not h.is_indicator or len(g) != 1:
        return state.x, value
    if isinstance(g[0], Composed) or g[0].is_indicator:
        return state.x, value
    w = tree.add(state.x, state.u[0], state.beta)

    def unrounded(new: Array, old: Array, w: Array) -> Array:  # keeps h's exact bounds
        return jnp.where((new != 0) & (abs(new - old) <= cancellation(w) * abs(w)), old, new)

    x = h.prox(jax.tree.map(unrounded, g[0].prox(w, state.beta), state.x, w), state.beta)
    polished = problem.smooth_value(x) + g[0](x)
    rounding = cancellation(value) * abs(value)
    better = (state.steps > 0) & (polished <= value + rounding)
    return tree.where(better, (x, polished), (state.x, value))
