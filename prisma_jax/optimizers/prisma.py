"""``Prisma`` as an optax transformation."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.prisma import Prisma, PrismaMemory
from prisma_jax.methods.problem import Problem, Smooth
from prisma_jax.methods.state import FORMAT_VERSION, State
from prisma_jax.optimizers.conventions import Rule, check_arguments, rate_at, transformation
from prisma_jax.terms.base import Term
from prisma_jax.terms.composed import Composed


def prisma_optimizer(
    learning_rate: optax.ScalarOrSchedule,
    *,
    g: Term | Sequence[Term] | None = None,
    h: Term | None = None,
    a: ArrayLike | None = None,
    beta: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimiser for f + g + h: you bring ∇f at the parameters, and it applies g and h.

    The parameters hold the extrapolated point y, where the gradient is needed. **They need not
    satisfy h**: ``feasible_params`` reads the iterate x, which does. Its updates are final, so it
    goes last in an ``optax.chain``.

    Args:
        learning_rate: 1/L_f, or a schedule of it. The step taken is 1/(L_f + 1/β).
        g: As in ``solve``.
        h: As in ``solve``.
        a: As in ``Prisma``.
        beta: As in ``Prisma``.

    Returns:
        An optax transformation, whose ``update`` needs the parameters.
    """
    check_arguments(learning_rate, g, h)
    return transformation("prisma_optimizer", _rule, learning_rate, g, h, Prisma(a=a, beta=beta))


def _rule(learning_rate: optax.ScalarOrSchedule, g: Any, h: Any, method: Prisma) -> Rule:
    def linearised(gradient: Tree, count: Array) -> Problem:
        # A warm-up starts at a rate of zero, which stands for a step too small to see.
        rate = rate_at(learning_rate, count, gradient).clip(min=1e-30)
        return Problem(f=Smooth(functools.partial(tree.dot, gradient), 1 / rate), g=g, h=h)

    def init(y: Tree) -> State:
        return method.init(linearised(tree.zeros_like(y), jnp.int32(0)), y)

    def blank(y: Tree) -> State:
        zero, terms = jnp.zeros(()), Problem(f=jnp.sum, g=g, h=h)

        def cache(term: Term | None) -> Array | None:
            return None if term is None or type(term).new_cache is Term.new_cache else zero

        return State(
            x=y,
            u=tuple(zero if isinstance(term, Composed) else y for term in terms.g),
            v=y,
            beta=zero,
            smoothness=zero,
            steps=jnp.int32(0),
            norms=(zero,) * len(terms.g),
            reference=zero,
            setbacks=zero,
            caches=(tuple(map(cache, terms.outer)), cache(h)),
            memory=PrismaMemory(y, zero, zero, zero, None),
            version=jnp.int32(FORMAT_VERSION),
        )

    def step(gradient: Tree, state: State, y: Tree) -> State:
        problem = linearised(gradient, state.steps)
        smoothness, memory = tree.cast(problem.f.lipschitz, y), state.memory._replace(y=y)
        return method.step(problem, state._replace(smoothness=smoothness, memory=memory))

    return Rule(init, blank, step, lambda state: state.memory.y)
