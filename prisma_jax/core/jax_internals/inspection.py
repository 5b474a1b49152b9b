"""What a trace shows: whether it is being differentiated, and what a function is made of."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import partial_eval

from prisma_jax.core.jax_internals.staging import has_jvp
from prisma_jax.core.tree import Tree


def is_differentiated(numbers: Tree) -> Array:
    """True where a leaf of ``numbers`` has a tangent, even with ``grad`` outside ``jit``."""
    tracers = [leaf for leaf in jax.tree.leaves(numbers) if isinstance(leaf, jax.core.Tracer)]
    return _flag(tracers) > 0 if tracers else np.False_  # type: ignore[return-value]


@jax.custom_jvp
def _flag(leaves: list[Array]) -> Array:
    return jnp.float32(0)


def _flag_jvp(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    moves = any(not isinstance(tangent, SymbolicZero) for tangent in tangents[0])
    return jnp.maximum(_flag(*primals), jnp.float32(moves)), jnp.float32(0)


_flag.defjvp(_flag_jvp, symbolic_zeros=True)


def probe(fun: Callable[[Tree], Array], params: Tree, direction: Callable[[Tree], Tree]) -> Array:
    """The JVP of ``fun`` along ``direction(leaves)``, for the leaves with tangents; else zero.

    ``fun`` must capture no tracer. The result has no derivative of its own.
    """
    like = jax.eval_shape(fun, params)

    @jax.custom_jvp
    def move(params: Tree) -> Array:
        return jnp.zeros(like.shape, like.dtype)

    def with_tangents(primals: Tree, tangents: Tree) -> tuple[Array, Any]:
        fixed = jax.lax.stop_gradient(primals[0])
        leaves: list[Array] = jax.tree.leaves(fixed)
        structure: Any = jax.tree.structure(fixed)
        pairs = enumerate(jax.tree.leaves(tangents[0]))
        at = {i: leaves[i] for i, t in pairs if not isinstance(t, SymbolicZero)}
        at = {i: leaf for i, leaf in at.items() if jnp.issubdtype(leaf.dtype, jnp.inexact)}

        def of_moved(moved: dict[int, Array]) -> Array:
            return fun(structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

        found = zeros = jnp.zeros(like.shape, like.dtype)
        if at and has_jvp(of_moved, at):
            found = jax.jvp(of_moved, (at,), (direction(at),))[1]
        return found + move(*primals), SymbolicZero(jax.typeof(zeros).to_tangent_aval())

    move.defjvp(with_tangents, symbolic_zeros=True)
    return move(params)


def is_affine(fun: Callable[[Tree], Array], like: Tree) -> bool:
    """Whether the program of a scalar function's gradient never reads the point."""
    jaxpr = jax.make_jaxpr(jax.grad(fun))(like).jaxpr
    return not any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def is_local(fun: Callable[[Tree], Tree], like: Tree) -> bool:
    """Whether a function's program has no matrix product, like a stencil or an FFT."""
    return "dot_general" not in str(jax.make_jaxpr(fun)(like))


def has_constant_jacobian(fun: Callable[[Array], Array], like: Array) -> bool:
    """Whether the program of a function's derivative never reads the point."""
    if not has_jvp(fun, like):
        return False
    jaxpr = jax.make_jaxpr(lambda x, move: jax.jvp(fun, (x,), (move,))[1])(like, like).jaxpr
    return not partial_eval.dce_jaxpr(jaxpr, [True])[1][0]
