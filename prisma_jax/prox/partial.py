"""``psd`` and ``nuclear`` for an answer of low rank, from the subspace of the call before."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import precise, ratio
from prisma_jax.linalg import low_rank
from prisma_jax.linalg.low_rank import Subspace
from prisma_jax.linalg.spectral import eigen, gram_resolves, singular
from prisma_jax.linalg.spectral_rules import adjoint, entries, hermitian, root, valued
from prisma_jax.prox import spectral

Answer = tuple[Array, Subspace]


def _or_in_full(
    x: Array,
    old: Subspace,
    attempt: Callable[[], tuple[Answer, Array]],
    full: Callable[[], Answer],
) -> Answer:
    answer, trusted = lanes.when(old.pause == 0, attempt, ((x, old), jnp.asarray(False)))
    return lanes.when(~trusted, full, answer)


@jax.jit
@precise
def psd(x: Array, old: Subspace) -> Answer:
    """``prox.psd(x)``, and the next subspace."""
    fixed, old = lax.stop_gradient((hermitian(x), old))
    zero = jnp.zeros((), x.real.dtype)

    def attempt() -> tuple[Answer, Array]:
        bottom = low_rank.lowest_eigenvalue(fixed, old.basis)
        tolerance = slack(x) * jnp.maximum(jnp.linalg.norm(fixed @ old.basis[:, -1]), -bottom)
        pairs, trusted = low_rank.top_pairs(fixed, old, zero, bottom, tolerance)
        scaled = pairs.basis * jnp.maximum(pairs.values, 0).astype(x.dtype)[None, :]
        return (hermitian(scaled @ adjoint(pairs.basis)), old._replace(basis=pairs.basis)), trusted

    def full() -> Answer:
        parts = eigen(fixed)
        new = low_rank.after_full(old, parts.basis, entries(parts.core), zero)
        return parts.rebuild(root(parts.core, jnp.zeros_like(fixed))), new

    p, new = _or_in_full(fixed, old, attempt, full)
    return valued(p, spectral.psd(x)), new


@jax.jit
@precise
def nuclear(x: Array, step: Array, old: Subspace) -> Answer:
    """``prox.nuclear(x, step)``, and the next subspace."""
    if x.shape[0] < x.shape[1]:
        p, new = nuclear(x.T, step, old)
        return p.T, new
    fixed, level, old = lax.stop_gradient((x, step, old))

    def attempt() -> tuple[Answer, Array]:
        gram = adjoint(fixed) @ fixed
        # An error δ in the Gram matrix moves the answer by δ/step at most.
        tolerance = slack(x) * jnp.linalg.norm(fixed) * level
        pairs, trusted = low_rank.top_pairs(gram, old, level**2, 0 * level, tolerance)
        values = jnp.sqrt(jnp.maximum(pairs.values, 0))
        kept = jnp.where(values > level, 1 - ratio(level, values), 0).astype(x.dtype)
        p = fixed @ (pairs.basis * kept[None, :]) @ adjoint(pairs.basis)
        trusted &= gram_resolves(level**2, pairs.values[-1])
        return (p, old._replace(basis=pairs.basis)), trusted

    def full() -> Answer:
        parts = singular(fixed, floor=level)
        return parts.shrink(level), low_rank.after_full(old, parts.basis, parts.values, level)

    p, new = _or_in_full(fixed, old, attempt, full)
    return valued(p, spectral.nuclear(x, step)), new
