"""Pytrees of real or complex arrays, treated as vectors of one real space."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from prisma_jax.core.sums import row_sums

Tree: TypeAlias = Any
Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# A sum of this many entries, added in order, is about as quick and as exact as one added in a tree.
_SHORT = 256


def real_dtype(x: Tree) -> np.dtype:
    """The real floating type that the leaves of ``x`` are made of."""
    return jnp.finfo(jnp.result_type(jax.tree.leaves(x)[0])).dtype


def cast(value: ArrayLike, like: Array) -> Array:
    """A real number or array in the precision of ``like``."""
    return jnp.asarray(value, real_dtype(like))


def scale(a: ArrayLike, x: Tree) -> Tree:
    """a·x for a real scalar ``a``."""
    return jax.tree.map(lambda leaf: jnp.asarray(a).astype(leaf.dtype) * leaf, x)


def add(x: Tree, y: Tree, a: ArrayLike | None = None) -> Tree:
    """x + y, or x + a·y for a real scalar ``a``."""
    return jax.tree.map(jnp.add, x, y if a is None else scale(a, y))


def sub(x: Tree, y: Tree) -> Tree:
    """x − y."""
    return jax.tree.map(jnp.subtract, x, y)


def times(weights: Tree, x: Tree) -> Tree:
    """x times real ``weights``, entry by entry."""
    return jax.tree.map(lambda weight, leaf: weight.astype(leaf.dtype) * leaf, weights, x)


def moduli(x: Tree) -> Tree:
    """The size of each entry."""
    return jax.tree.map(jnp.abs, x)


def size(x: Tree) -> int:
    """The number of real entries."""
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))


def zeros_like(x: Tree) -> Tree:
    """The origin of the space that ``x`` lies in."""
    return jax.tree.map(jnp.zeros_like, x)


def dot(x: Tree, y: Tree) -> Array:
    """The real inner product. It keeps each leaf's shape, so a sharded leaf stays put."""
    parts = jax.tree.map(_leaf_dot, x, y)
    return sum(jax.tree.leaves(parts), start=jnp.asarray(0.0))


def absolute_dot(x: Tree, y: Tree) -> Array:
    """What ``dot`` would be if nothing cancelled in it."""
    return dot(moduli(x), moduli(y))


def short_total(x: Array) -> Array:
    """``jnp.sum``, compiled sooner if x is short."""
    return _short_sum(x) if _is_short(x) else jnp.sum(x)


def _is_short(x: Array) -> bool:
    """Not on a mesh, where XLA would gather the shards of two sums at once."""
    is_whole = jax.sharding.get_abstract_mesh().empty and jax.typeof(x).sharding.mesh.empty
    return 32 < jnp.size(x) <= _SHORT and is_whole and jnp.issubdtype(x.dtype, jnp.floating)


@jax.custom_jvp
def _short_sum(x: Array) -> Array:
    return row_sums(x.ravel())[0]


_short_sum.defjvps(lambda move, *_: jnp.sum(move))


def _leaf_dot(a: Array, b: Array) -> Array:
    if _is_short(a) and _is_short(b):
        return _short_sum(a * b)
    return jnp.tensordot(jnp.conj(a), b, jnp.ndim(a), precision="highest").real


def sqrt(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def norm(x: Tree) -> Array:
    """The Euclidean norm, with derivative zero at the origin."""
    return sqrt(dot(x, x))


def typical(x: Array, count: ArrayLike) -> Array:
    """The root mean square over ``count`` entries, or 1 for zeros. Its squares stay in range."""
    peak = jnp.max(jnp.abs(x))
    return positive_or(peak * jnp.sqrt(ratio(jnp.sum(ratio(x, peak) ** 2), cast(count, x))), 1)


def where(condition: ArrayLike, x: Tree, y: Tree) -> Tree:
    """``x`` if the scalar ``condition`` holds, else ``y``."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def ratio(top: Array, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """top / bottom, or ``otherwise`` where ``bottom`` is zero; no NaN in the derivative."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def reciprocal(x: Array, otherwise: ArrayLike = 0.0) -> Array:
    """1 / x, or ``otherwise`` where x is zero."""
    return ratio(jnp.ones_like(x), x, otherwise)


def precise(fun: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Trace ``fun`` with full-precision matrix products; GPUs and TPUs default to fewer bits."""

    @functools.wraps(fun)
    def wrapped(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return fun(*args, **kwargs)

    return wrapped


def to_real(x: Tree) -> Tree:
    """Stack the two parts of each complex leaf."""
    return jax.tree.map(lambda z: jnp.stack([z.real, z.imag]) if jnp.iscomplexobj(z) else z, x)


def from_real(real: Tree, like: Tree) -> Tree:
    """Undo ``to_real``."""
    return jax.tree.map(lambda r, z: jax.lax.complex(*r) if jnp.iscomplexobj(z) else r, real, like)


def to_vector(x: Tree) -> Array:
    """All of ``x`` as one real vector."""
    return ravel_pytree(to_real(x))[0]


def from_vector(vector: Array, like: Tree) -> Tree:
    """Undo ``to_vector``."""
    return from_real(ravel_pytree(to_real(like))[1](vector), like)


def shapes(x: Tree) -> Tree:
    """The shape and dtype of each leaf, without its numbers or its place."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)


def same_shapes(x: Tree, y: Tree) -> bool:
    """Whether two trees have one structure, and leaves of the same shapes."""
    (xs, x_structure), (ys, y_structure) = jax.tree.flatten(x), jax.tree.flatten(y)
    return x_structure == y_structure and list(map(jnp.shape, xs)) == list(map(jnp.shape, ys))  # type: ignore[operator]


def positive_or(value: Array, otherwise: ArrayLike) -> Array:
    """``value`` where it is positive and finite, and ``otherwise`` elsewhere."""
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)
