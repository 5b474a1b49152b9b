"""The sizes of a problem's variables and rows, read from products alone.

Nothing here looks at the entries of a matrix, so it serves a black-box f and a matrix-free K.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import rounding, tree
from prisma_jax.linalg.krylov import scattered
from prisma_jax.methods.stacked import Map, Stacked

# With eight probes, one difference of two entries in 256 seems several times too small. Past the
# given number of entries they are taken one at a time, which saves memory.
_PROBES, _MANY_ENTRIES = 8, 10**5

# A pass at least halves the logarithm of a variable's imbalance, so these cover 1e±50.
_MOST_PASSES = 8

# An imbalance below this factor may be the probes' noise, and is left alone.
_TOLERATED = 3.0


class Scaling(NamedTuple):
    """Units in which the rows of M, and the columns of [∇²f; M], have lengths near one."""

    variables: Array  # a unit for each entry of x
    rows: Array  # and for each entry of Mx
    curvature: Array  # about the diagonal of ∇²f


def magnitude(apply: Map, sizes: Array, count: int = _PROBES, draw: ArrayLike = 0) -> Array:
    """For the matrix A of a linear map, about √(Σⱼ Aᵢⱼ²·sizesⱼ²): a product that cannot cancel.

    Each ``draw`` has ``count`` probes of its own.
    """

    def squares(index: Array) -> Array:
        noise = scattered(sizes, index)
        # Lengths near 1 keep a lone entry's size; unequal ones keep neighbours from cancelling.
        probe = jnp.where(noise < 0, -0.75, 0.75).astype(sizes.dtype) + noise / 2
        # Unpinned, xᵢ − xᵢ is not zero, and a row of zeros passes for one in tiny units.
        return apply(rounding.pinned(probe * sizes)) ** 2

    indices = (count * draw + jnp.arange(count, dtype=jnp.int32)).astype(jnp.uint32)
    if sizes.size < _MANY_ENTRIES:
        return jnp.sqrt(jnp.mean(jax.vmap(squares)(indices), axis=0))
    none = jnp.zeros_like(jax.eval_shape(apply, sizes))
    return jnp.sqrt(lax.scan(lambda total, i: (total + squares(i), None), none, indices)[0] / count)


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


def equilibrate(stacked: Stacked, hessian: Map, probes: int = _PROBES) -> Scaling:
    """Ruiz's equilibration (2001) of the optimality system, with Euclidean lengths.

    Each pass draws new probes, or it would chase the error of the last.
    """
    ones = jnp.ones(stacked.unknowns, tree.real_dtype(stacked.like))
    of_g = jnp.arange(stacked.rows) < stacked.smoothed

    def improve(carry: tuple[Scaling, Array, Array]) -> tuple[Scaling, Array, Array]:
        (units, _, _), change, left = carry
        units = units * change
        rows = tree.positive_or(magnitude(stacked.image, units, probes, left), 1)
        curvature = magnitude(hessian, units, probes, left) / units
        squares = curvature * units**2
        if stacked.smoothed:
            columns = units * magnitude(stacked.pull, jnp.where(of_g, 1 / rows, 0), probes, left)
            squares = jnp.maximum(squares, columns**2 * (stacked.unknowns / stacked.smoothed))
        change = lax.rsqrt(tree.positive_or(squares, 1))
        # The size of f is one factor for all, which needs no second pass.
        common = jnp.exp(jnp.mean(jnp.log(change)))
        off = abs(jnp.log(change / common)) > math.log(_TOLERATED)
        change = jnp.where(off, change, common)
        return Scaling(units, rows, curvature), change, jnp.where(jnp.any(off), left - 1, 0)

    first = Scaling(ones, jnp.ones(stacked.rows, ones.dtype), ones), ones, jnp.int32(_MOST_PASSES)
    return lax.while_loop(lambda carry: carry[2] > 0, improve, first)[0]
