"""Regularisation paths."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax import terms
from prisma_jax.core import foreign, inputs, tree
from prisma_jax.core.jax_internals import devices, scans
from prisma_jax.core.jax_internals.staging import Staged, stage
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.start import as_variable
from prisma_jax.solver.solution import AnySolution, Solution, deliver
from prisma_jax.solver.solve import solve
from prisma_jax.solver.status import Status
from prisma_jax.terms.variables import matched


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
    twins = scans.twins(cold.captured, warm.captured)
    path = functools.partial(_path, twins=twins, chunk_size=min(chunk_size, len(values)))
    return deliver(devices.automatic(path, cold, warm, values), throw)


@functools.partial(jax.jit, static_argnames=("twins", "chunk_size"))
def _path(
    cold: Staged, warm: Staged, lams: Array, twins: tuple[int | None, ...], chunk_size: int
) -> Any:
    pairs = zip(cold.captured, twins, strict=True)
    cold = cold._replace(captured=[own if i is None else warm.captured[i] for own, i in pairs])
    if chunk_size == 1:
        blank = tree.zeros_like(jax.eval_shape(cold, lams[0]))
        either = scans.joined(cold, lams[0], warm, lams[0], blank)

        def solve_one(earlier: Solution, at: tuple[Array, Array]) -> tuple[Solution, Solution]:
            result = either(*at, earlier)
            return result, result._replace(state=None)

        return lax.scan(solve_one, blank, (jnp.arange(len(lams)) == 0, lams))[1]

    def solve_chunk(earlier: Solution, chunk: Array) -> tuple[Solution, Solution]:
        results = jax.vmap(onward, in_axes=(0, None))(chunk, earlier)
        return jax.tree.map(lambda leaf: leaf[-1], results), results._replace(state=None)

    first, rest = cold(lams[0]), lams[1:]
    onward = scans.hoisted(warm, lams[0], first)
    padding = jnp.repeat(lams[-1:], -len(rest) % chunk_size, axis=0)
    chunks = jnp.concatenate([rest, padding]).reshape(-1, chunk_size, *lams.shape[1:])
    _, others = lax.scan(solve_chunk, first, chunks)

    def join(head: Array, tail: Array) -> Array:
        return jnp.concatenate([head[None], lax.collapse(tail, 0, 2)[: len(rest)]])

    return jax.tree.map(join, first._replace(state=None), others)


@inputs.with_transfers
@tree.precise
def lam_max_l1(f: Callable[[Tree], ArrayLike], like: Tree, *, weights: Tree = None) -> Array:
    """The least λ at which every penalised entry is zero in the minimiser of f(x) + λ·Σ wᵢ·|xᵢ|.

    It is the largest |∇f(x)ᵢ| / wᵢ, at the x that is fitted with only its unpenalised entries.

    Args:
        f: The smooth function, as for ``solve``.
        like: Anything shaped like x.
        weights: The wᵢ, as for ``terms.L1``: zero leaves an entry unpenalised, and ``inf`` excludes
            it. By default all are 1. If f is ``Composed(loss, WithIntercept(A))`` they are the
            coefficients', and the intercept is unpenalised.

    Returns:
        That λ; or NaN, if the unpenalised entries could not be fitted.
    """
    x = jax.tree.map(jnp.zeros_like, as_variable(like))
    intercept = isinstance(f, terms.Composed) and isinstance(f.K, terms.WithIntercept)
    given = terms.L1(1.0 if weights is None else weights)
    scale, fitted = matched(given.weight, x[0] if intercept else x, "weights"), given.is_valid()
    if intercept or weights is not None:
        h: Any = terms.L1(
            jax.tree.map(lambda w: jnp.where(w > 0, jnp.inf, jnp.zeros_like(w)), scale)
        )
        null = solve(x, f=f, h=terms.PerLeaf(type(x)((h, None))) if intercept else h)
        x, fitted = null.x, fitted & (null.status <= int(Status.STALLED))
    with foreign.explained():
        gradient = Problem(f=f).value_and_gradient(x)[1]
    sizes = jax.tree.map(jnp.abs, gradient[0] if intercept else gradient)
    ratios = jax.tree.leaves(jax.tree.map(tree.ratio, sizes, scale))
    return jnp.where(fitted, jnp.stack([jnp.max(r, initial=0) for r in ratios]).max(), jnp.nan)
