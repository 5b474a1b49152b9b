"""Regularisation paths."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import DropVar, Var
from jax.typing import ArrayLike

from prisma_jax.core import foreign, inputs, tree
from prisma_jax.core.jax_internals import devices
from prisma_jax.core.jax_internals.staging import Staged, stage
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.start import as_variable
from prisma_jax.solver.solution import AnySolution, Solution, deliver


@inputs.with_transfers
def regularization_path(
    solver: Callable[..., AnySolution],
    lams: ArrayLike,
    *,
    chunk_size: int = 1,
    throw: bool = False,
) -> AnySolution:
    """Solve for each λ in turn under ``lax.scan``, starting each solve from the one before.

    Args:
        solver: ``solver(lam, warm_start=earlier)`` returns a result; ``earlier`` is at first None.
        lams: The values along the first axis, best ordered from the largest down.
        chunk_size: Solve this many at a time under ``vmap``, each started from the last result
            of the chunk before. Working memory grows with it, not with the length of the path.
        throw: Raise unless every solve converges.

    Returns:
        The results stacked along a new first axis, without their ``state``.
    """
    values = inputs.as_inexact(lams, "lams")
    if values.ndim == 0 or len(values) == 0:
        raise ValueError(f"lams must hold at least one value, but has shape {values.shape}")
    if not isinstance(chunk_size, int) or chunk_size < 1:
        raise ValueError(f"chunk_size must be a positive integer, not {chunk_size!r}")
    inputs.require(values >= 0, "lams must be non-negative")

    lam = jax.ShapeDtypeStruct(values.shape[1:], values.dtype)
    cold = stage(lambda lam: solver(lam, warm_start=None), lam)
    result = jax.eval_shape(Staged.__call__, cold, lam)
    if not isinstance(result, Solution):
        raise TypeError(f"solver must return the whole result, not {type(result).__name__}")
    warm = stage(lambda lam, earlier: solver(lam, warm_start=earlier), lam, result)
    path = functools.partial(_path, chunk_size=min(chunk_size, len(values)))
    return deliver(devices.automatic(path, cold, warm, values), throw)


@functools.partial(jax.jit, static_argnames="chunk_size")
def _path(cold: Staged, warm: Staged, lams: Array, chunk_size: int) -> Any:
    def solve_chunk(earlier: Solution, chunk: Array) -> tuple[Solution, Solution]:
        if chunk_size == 1:
            results = jax.tree.map(lambda leaf: leaf[None], onward(chunk[0], earlier))
        else:
            results = jax.vmap(onward, in_axes=(0, None))(chunk, earlier)
        return jax.tree.map(lambda leaf: leaf[-1], results), results._replace(state=None)

    first, rest = cold(lams[0]), lams[1:]
    onward = _prepared(warm, lams[0], first)
    padding = jnp.repeat(lams[-1:], -len(rest) % chunk_size, axis=0)
    chunks = jnp.concatenate([rest, padding]).reshape(-1, chunk_size, *lams.shape[1:])
    _, others = lax.scan(solve_chunk, first, chunks)

    def join(head: Array, tail: Array) -> Array:
        return jnp.concatenate([head[None], lax.collapse(tail, 0, 2)[: len(rest)]])

    return jax.tree.map(join, first._replace(state=None), others)


@tree.precise
def _prepared(fun: Callable[..., Tree], *like: Tree) -> Callable[..., Tree]:
    """``fun``, with the work that depends on none of its arguments done now, and so only once.

    XLA would repeat it for each λ: measuring the columns of A, say, or forming a Gram matrix.
    """
    closed, outputs = jax.make_jaxpr(fun, return_shape=True)(*like)
    jaxpr, varying = closed.jaxpr, set(closed.jaxpr.invars)
    once, each_time = [], []
    for eqn in jaxpr.eqns:
        if eqn.effects or any(isinstance(atom, Var) and atom in varying for atom in eqn.invars):
            varying.update(eqn.outvars)
            each_time.append(eqn)
        else:
            once.append(eqn)
    made = [var for eqn in once for var in eqn.outvars if not isinstance(var, DropVar)]
    unnamed = jaxpr.debug_info.with_unknown_names()
    before = jaxpr.replace(invars=[], outvars=made, eqns=once, debug_info=unnamed)
    known = [*closed.consts, *jax.core.eval_jaxpr(before, closed.consts)]
    rest = jaxpr.replace(constvars=[*jaxpr.constvars, *made], eqns=each_time)

    def call(*args: Tree) -> Tree:
        flat = jax.core.eval_jaxpr(rest, known, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return call


@tree.precise
def lam_max_l1(f: Callable[[Tree], ArrayLike], like: Tree) -> Array:
    """The least λ at which x = 0 minimises f(x) + λ‖x‖₁, for x shaped like ``like``: ‖∇f(0)‖∞."""
    origin = jax.tree.map(jnp.zeros_like, as_variable(like))
    with foreign.explained():
        gradient = Problem(f=f).value_and_gradient(origin)[1]
    return jnp.stack([jnp.max(abs(leaf), initial=0) for leaf in jax.tree.leaves(gradient)]).max()
