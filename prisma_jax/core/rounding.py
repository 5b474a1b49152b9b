"""How much error is put down to rounding, and to what each device's routines deliver."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree

# A point is in a set if it misses by eps^(2/3) of its own size: room for the rounding of a large
# decomposition, and well below any tolerance that a solve is asked for.
_MEMBERSHIP_DIGITS = 2 / 3

# XLA sums in a tree, whose error stays near one rounding, so this many is ample for one result.
_ROUNDINGS = 4

# Rounding moves each entry of a matrix, and of its Cholesky factorisation, by about half a unit in
# the last place, with signs that mostly cancel in a determinant. This many units cover that.
_CHOLESKY_ROUNDINGS = 2

# On these platforms ``eigh``, and ``svd`` which calls it, stop iterating once what is left off the
# diagonal is this share of the Frobenius norm, whatever the dtype (JAX's tpu/linalg/eigh.py).
EIGH_TOLERANCES = {"tpu": 1e-6}

# On these platforms a float64 is the sum of two float32s: about 49 bits, with float32's range.
PAIRED_FLOAT64, _PAIRED_EPS = {"tpu"}, 2.0**-48


class Limits(NamedTuple):
    """As in ``jnp.finfo``."""

    eps: float
    tiny: float
    max: float


def limits(like: Tree) -> Limits:
    """The precision and range of the dtype of ``like``, as the default device computes in it."""
    info, single = jnp.finfo(tree.real_dtype(like)), jnp.finfo(jnp.float32)
    if info.bits == 64 and jax.default_backend() in PAIRED_FLOAT64:
        return Limits(_PAIRED_EPS, float(single.tiny), float(single.max))
    return Limits(float(info.eps), float(info.tiny), float(info.max))


def eps(like: Tree) -> float:
    """One rounding, in the precision of ``like``."""
    return limits(like).eps


def tiny(like: Tree) -> float:
    """The smallest normal number, in the precision of ``like``."""
    return limits(like).tiny


def slack(x: Tree) -> float:
    """The relative error in ``x`` that is put down to rounding."""
    return eps(x) ** _MEMBERSHIP_DIGITS


def accumulation(like: Tree) -> float:
    """The error of a sum or product relative to its terms, beyond the growth with its length."""
    return _ROUNDINGS * eps(like)


def visible(like: Tree) -> float:
    """A share of a number that keeps three quarters of its digits when the two are added."""
    return eps(like) ** 0.25


def cancellation(like: Tree) -> float:
    """What a subtraction of equal numbers may leave, relative to them: the error of each."""
    return 2 * accumulation(like)


def pinned(product: Array) -> Array:
    """``product`` less its last bit, so that every use of it sees the same number.

    XLA recomputes a product wherever it is used, and fuses it into an addition in only some places.
    """
    mantissa = round(-math.log2(eps(product)))
    return lax.reduce_precision(product, jnp.finfo(product.dtype).nexp, mantissa - 1)


def is_cancelled(difference: Tree, operand: Tree) -> Array:
    """Whether ``difference`` is only the rounding of a subtraction from ``operand``."""
    return tree.norm(difference) <= cancellation(operand) * tree.norm(operand)


def stray(x: Array) -> Array:
    """How far rounding may take an entry of x past a bound of zero, which has no size."""
    return accumulation(x) * jnp.max(jnp.abs(x), initial=0, where=jnp.isfinite(x))


def cholesky_error(like: Array) -> float:
    """The relative change of a matrix's diagonal that covers the rounding of its determinant."""
    return _CHOLESKY_ROUNDINGS * eps(like)


def eigh_tolerance(like: Tree) -> Array:
    """What ``eigh`` and ``svd`` leave undone, beyond rounding, on the device that runs this.

    The errors of the values, as a vector, are at most this share of the vector of the values.
    """

    def constant(value: float) -> Any:
        return lambda: jnp.asarray(value, tree.real_dtype(like))

    by_platform = {name: constant(value) for name, value in EIGH_TOLERANCES.items()}
    return lax.platform_dependent(default=constant(0.0), **by_platform)


def default_eigh_tolerance() -> float:
    """``eigh_tolerance`` on the default device, as a number: for defaults, never for a proof."""
    return EIGH_TOLERANCES.get(jax.default_backend(), 0.0)


def spectrum_error(values: Array, shape: tuple[int, ...]) -> Array:
    """How far each computed eigenvalue or singular value of a matrix may be from the truth."""
    # The errors of the entries have random signs, so they move the spectrum by √n times as much.
    share = max(shape) ** 0.5 * accumulation(values)
    return (share + min(shape) ** 0.5 * eigh_tolerance(values)) * jnp.max(jnp.abs(values))


def gram_error(top: Array, size: int) -> Array:
    """The same for a computed Gram matrix of this ``size``, whose largest eigenvalue is ``top``."""
    # One error from the product, and one from its decomposition.
    return (2 * accumulation(top) + size**0.5 * eigh_tolerance(top)) * top
