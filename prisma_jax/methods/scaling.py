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
from prisma_jax.linalg.probes import scattered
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


class _RuizPass(NamedTuple):
    scaling: Scaling
    change: Array  # of each unit, for the next pass
    moved: Array  # its logarithm, less the common one
    frozen: Array
    left: Array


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
        # On a CPU, a mean over the first axis can take a hundred times as long as this product.
        return jnp.sqrt(jnp.full(count, 1 / count, sizes.dtype) @ jax.vmap(squares)(indices))
    none = jnp.zeros_like(jax.eval_shape(apply, sizes))
    return jnp.sqrt(lax.scan(lambda total, i: (total + squares(i), None), none, indices)[0] / count)


def rms(values: Array) -> Array:
    """The root mean square; zero for no values."""
    return tree.norm(values) / math.sqrt(max(values.size, 1))


def typical_slope(sizes: Array, x: Array, units: Array) -> Array:
    """In balanced units, the mean of a gradient's sizes, each weighed by the size of its variable.

    A huge cost on a variable that stays at zero does no work, and so hardly counts.
    """
    overall = rms(sizes * units)
    weighed = tree.ratio(sizes @ abs(x), jnp.sum(abs(x) / units), overall)
    return weighed + rounding.eps(x) * overall


def equilibrate(stacked: Stacked, hessian: Map, probes: int = _PROBES) -> Scaling:
    """Ruiz's equilibration (2001) of the optimality system, with Euclidean lengths.

    Each pass draws new probes, or it would chase the error of the last. A sparse matrix may have
    no balance: a column that fills its rows stays as long whatever its unit. That unit would drift
    for ever, so it is frozen once a move has left two thirds of its imbalance.
    """
    ones = jnp.ones(stacked.unknowns, tree.real_dtype(stacked.like))
    of_g = jnp.arange(stacked.rows) < stacked.smoothed

    def columns(units: Array, rows: Array, draw: Array) -> Array:
        """Their squared lengths. Those that the prox of h couples have one unit, so one length."""
        lengths = units * magnitude(stacked.adjoint, jnp.where(of_g, 1 / rows, 0), probes, draw)
        squares = lengths**2 * (stacked.unknowns / stacked.smoothed)
        if stacked.problem.h is None:
            return squares
        padded = jnp.concatenate([rows[: stacked.smoothed], tree.positive_or(squares, 1)])
        return jnp.where(squares > 0, stacked.tied(padded)[stacked.smoothed :], 0)

    def improve(carry: _RuizPass) -> _RuizPass:
        units, left = carry.scaling.variables * carry.change, carry.left
        rows = tree.positive_or(magnitude(stacked.image, units, probes, left), 1)
        curvature = magnitude(hessian, units, probes, left) / units
        squares = curvature * units**2
        if stacked.smoothed:
            squares = jnp.maximum(squares, columns(units, rows, left))
        logs = -jnp.log(tree.positive_or(squares, 1)) / 2
        common = jnp.mean(logs)  # the size of f is one factor for all, which needs no second pass
        frozen = carry.frozen | (abs(logs - common - carry.moved) < abs(carry.moved) / 3)
        off = (abs(logs - common) > math.log(_TOLERATED)) & ~frozen
        moved, left = jnp.where(off, logs - common, 0), jnp.where(jnp.any(off), left - 1, 0)
        return _RuizPass(
            Scaling(units, rows, curvature), jnp.exp(common + moved), moved, frozen, left
        )

    plain = Scaling(ones, jnp.ones(stacked.rows, ones.dtype), ones)
    first = _RuizPass(plain, ones, 0 * ones, ones < 0, jnp.int32(_MOST_PASSES))
    return lax.while_loop(lambda carry: carry.left > 0, improve, first).scaling
