"""``Prisma`` as an optax transformation."""

import functools
from collections.abc import Sequence

import jax
import optax
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem, Smooth
from prisma_jax.methods.state import State
from prisma_jax.terms.base import Term


def prisma_optimizer(
    learning_rate: optax.ScalarOrSchedule,
    *,
    g: Term | Sequence[Term] | None = None,
    h: Term | None = None,
    a: ArrayLike | None = None,
    beta: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformation:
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
    """
    method = Prisma(a=a, beta=beta)
    if not callable(learning_rate):
        inputs.require_positive(inputs.as_scalar(learning_rate, "learning_rate"), "learning_rate")

    def linearised(gradient: Tree, count: ArrayLike) -> Problem:
        rate = learning_rate(count) if callable(learning_rate) else learning_rate
        # A warm-up starts at a rate of zero, which stands for a step too small to see.
        rate = tree.cast(rate, gradient).clip(min=1e-30)
        return Problem(f=Smooth(functools.partial(tree.dot, gradient), 1 / rate), g=g, h=h)

    def init(params: Tree) -> State:
        return method.init(linearised(tree.zeros_like(params), 0), params)

    def update(updates: Tree, state: State, params: Tree = None) -> tuple[Tree, State]:
        if params is None:
            raise ValueError("prisma_optimizer needs the parameters: update(grads, state, params)")
        problem = linearised(updates, state.steps)
        state = state._replace(
            smoothness=tree.cast(problem.f.lipschitz, params),
            memory=state.memory._replace(y=params),
        )
        state = method.step(problem, state)
        return tree.sub(state.memory.y, params), state

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def feasible_params(opt_state: optax.OptState, params: Tree) -> Tree:
    """``params``, with each leaf that a ``prisma_optimizer`` manages replaced by its iterate x.

    ``opt_state`` may come from ``optax.chain``, ``optax.masked`` or ``optax.partition``.
    """
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, State))
    states = [node for node in nodes if isinstance(node, State)]
    if not states:
        raise ValueError("opt_state holds no state of a prisma_optimizer")
    for state in states:
        params = jax.tree.map(
            lambda y, x: y if isinstance(x, optax.MaskedNode) else x, params, state.x
        )
    return params
