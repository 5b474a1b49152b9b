"""The sizes of a problem's variables and rows, read from products alone.

Nothing here looks at the entries of a matrix, so it serves a black-box f and a matrix-free K.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.linalg.krylov import scattered
from prisma_jax.methods.stacked import Map, Stacked

# With eight probes, one size in a thousand is three times too small. Past the given number of
# entries their memory counts for more than that noise.
_PROBES, _FEWER_PROBES, _MANY_ENTRIES = 8, 4, 10**5

# A pass at least halves the logarithm of a variable's imbalance, so these cover 1e±50.
_MOST_PASSES = 8

# An imbalance below this factor may be the probes' noise, and is left alone.
_TOLERATED = 3.0


class Scaling(NamedTuple):
    """Units in which the rows of M, and the columns of [∇²f; M], have lengths near one."""

    variables: Array  # a unit for each entry of x
    rows: Array  # and for each entry of Mx
    curvature: Array  # about the diagonal of ∇²f


def magnitude(apply: Map, sizes: Array) -> Array:
    """For the matrix A of a linear map, about √(Σⱼ Aᵢⱼ²·sizesⱼ²): a product that cannot cancel."""
    count = _PROBES if sizes.size < _MANY_ENTRIES else _FEWER_PROBES
    noise = scattered(jax.ShapeDtypeStruct((count, sizes.size), sizes.dtype))
    # Lengths near 1 keep a lone entry's size; unequal ones keep neighbours from cancelling.
    probes = jnp.where(noise < 0, -0.75, 0.75).astype(sizes.dtype) + noise / 2
    # Unpinned, xᵢ − xᵢ is not zero, and a row of zeros passes for one in tiny units.
    probes = rounding.pinned(probes * sizes[None, :])
    if count == _PROBES:
        return jnp.sqrt(jnp.mean(jax.vmap(apply)(probes) ** 2, axis=0))
    none = jnp.zeros_like(jax.eval_shape(apply, sizes))
    return jnp.sqrt(lax.scan(lambda s, p: (s + apply(p) ** 2, None), none, probes)[0] / count)


def stiff_diagonal(stacked: Stacked, stiffness: Map, beta: Array) -> Array:
    """About the diagonal of MᵀSM, where S is the Hessian of an envelope with these steps."""
    return magnitude(lambda change: stacked.pull(stiffness(change)), jnp.sqrt(beta)) ** 2


def typical(values: Array) -> Array:
    """The root mean square; zero for no values."""
    return tree.norm(values) / math.sqrt(max(values.size, 1))


def typical_force(force: Array, x: Array, units: Array) -> Array:
    """In balanced units, the mean force on the variables, each weighed by its size.

    A huge cost on a variable that stays at zero does no work, and so hardly counts.
    """
    overall = typical(force * units)
    weighed = tree.ratio(force @ abs(x), jnp.sum(abs(x) / units), overall)
    return weighed + rounding.eps(x) * overall


def equilibrate(stacked: Stacked, hessian: Map) -> Scaling:
    """Ruiz's equilibration (2001) of the optimality system, with Euclidean lengths."""
    ones = jnp.ones(stacked.unknowns, tree.real_dtype(stacked.like))
    of_g = jnp.arange(stacked.rows) < stacked.smoothed

    def improve(carry: tuple[Scaling, Array, Array]) -> tuple[Scaling, Array, Array]:
        (units, _, _), change, left = carry
        units = units * change
        rows = tree.positive_or(magnitude(stacked.image, units), 1)
        curvature = magnitude(hessian, units) / units
        squares = curvature * units**2
        if stacked.smoothed:
            columns = units * magnitude(stacked.pull, jnp.where(of_g, 1 / rows, 0))
            squares = jnp.maximum(squares, columns**2 * (stacked.unknowns / stacked.smoothed))
        change = lax.rsqrt(tree.positive_or(squares, 1))
        # The size of f is one factor for all, which needs no second pass.
        common = jnp.exp(jnp.mean(jnp.log(change)))
        off = abs(jnp.log(change / common)) > math.log(_TOLERATED)
        change = jnp.where(off, change, common)
        return Scaling(units, rows, curvature), change, jnp.where(jnp.any(off), left - 1, 0)

    first = Scaling(ones, jnp.ones(stacked.rows, ones.dtype), ones), ones, jnp.int32(_MOST_PASSES)
    return lax.while_loop(lambda carry: carry[2] > 0, improve, first)[0]
