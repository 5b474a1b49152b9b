"""Reading the answer out of an optimiser's state."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from prisma_jax.core import inputs, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.state import State
from prisma_jax.optimizers.proximal import ProximalState
from prisma_jax.terms.variables import flatten


def feasible_params(opt_state: optax.OptState, params: chex.ArrayTree) -> chex.ArrayTree:
    """``params``, with each leaf that one of our optimisers manages replaced by its estimate.

    Args:
        opt_state: The state of a ``proximal_optimizer`` or a ``prisma_optimizer``, perhaps inside
            ``optax.chain``, ``masked``, ``partition`` or ``flatten``, or from an ``nnx.Optimizer``.
        params: The parameters that go with it.

    Returns:
        A tree like ``params``. It meets h, and from ``proximal_optimizer`` has the zeros of g too.
    """
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, State | ProximalState))
    estimates = [node.x for node in nodes if isinstance(node, State)]
    estimates += [node.estimate for node in nodes if isinstance(node, ProximalState)]
    if not estimates:
        raise ValueError("opt_state holds no state of a proximal_optimizer or a prisma_optimizer")

    structure, params = jax.tree.structure(params), inputs.unboxed(params)
    for estimate in inputs.unboxed(estimates):
        if jax.tree_util.all_leaves([estimate]) and not tree.same_shapes(estimate, params):
            estimate = _unflattened(estimate, params)
        params = jax.tree.map(_chosen, params, estimate)
    return jax.tree.unflatten(structure, jax.tree.leaves(params))


def _chosen(given: Any, own: Any) -> Any:
    if own is None or isinstance(own, optax.MaskedNode):
        return given
    return jnp.array(own, jnp.result_type(given))  # a copy, which outlives a donated state


def _unflattened(vector: jax.Array, params: Tree) -> Tree:
    """Undo ``optax.flatten``."""
    flat, restore = flatten(params)
    if vector.shape != flat.shape:
        raise ValueError(
            f"the optimiser holds one array of {vector.size} entries, but params has {flat.size}: "
            "after optax.flatten, pass just the parameters that were flattened, and their state"
        )
    return restore(vector.astype(flat.dtype))
