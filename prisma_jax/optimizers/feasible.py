"""Reading the answer out of an optimiser's state."""

import chex
import jax
import jax.numpy as jnp
import optax

from prisma_jax.methods.state import State
from prisma_jax.optimizers.proximal import ProximalState


def feasible_params(opt_state: optax.OptState, params: chex.ArrayTree) -> chex.ArrayTree:
    """``params``, with each leaf that one of our optimisers manages replaced by its estimate.

    The estimate meets h. That of ``proximal_optimizer`` has the exact zeros of g too.
    ``opt_state`` may come from ``optax.chain``, ``optax.masked``, ``optax.partition`` and the like.
    """
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, State | ProximalState))
    estimates = [node.x for node in nodes if isinstance(node, State)]
    estimates += [node.estimate for node in nodes if isinstance(node, ProximalState)]
    if not estimates:
        raise ValueError("opt_state holds no state of a proximal_optimizer or a prisma_optimizer")

    def choose(given: jax.Array, own: jax.Array) -> jax.Array:
        if isinstance(own, optax.MaskedNode):
            return given
        return jnp.array(own, jnp.result_type(given))  # a copy, which outlives a donated state

    for estimate in estimates:
        params = jax.tree.map(choose, params, estimate)
    return params
