"""Under ``vmap``, giving each failed lane the numbers of a good one.

A failed lane may hold NaN anywhere, and reverse mode would add 0·NaN to whatever the lanes share.
Selecting the lane's cotangents instead would need a copy of each shared matrix for every lane.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from prisma_jax.core.tree import Tree

_borrow = Primitive("prisma_jax_borrow")
_borrow.multiple_results = True


def borrowed(good: Array, values: Tree) -> Tree:
    """``values``; but in a lane that is not ``good``, those of one that is. Tangents stay put."""
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _borrow.bind(good, *leaves))


def _batch(arguments: Sequence[Array], axes: Sequence[Any]) -> Any:
    (good, *leaves), (lanes, *axes) = arguments, axes
    if lanes is not None:
        lender = jnp.arange(len(good)) == jnp.argmax(good)

        def lend(leaf: Array, axis: int | None) -> Array:
            if axis is None or jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
                return leaf
            keeps, lends = (lax.broadcast_in_dim(f, leaf.shape, (axis,)) for f in (good, lender))
            # A sum, since an index would gather sharded lanes onto every device.
            loan = jnp.sum(leaf, axis, leaf.dtype, keepdims=True, where=lends)
            return jnp.where(keeps, leaf, loan)

        leaves = list(map(lend, leaves, axes))
    return _borrow.bind(jnp.any(good), *leaves), axes  # for the lanes of an outer vmap


_borrow.def_impl(lambda good, *leaves: leaves)
_borrow.def_abstract_eval(lambda good, *leaves: leaves)
mlir.register_lowering(_borrow, lambda context, good, *leaves: leaves)
ad.primitive_jvps[_borrow] = lambda arguments, tangents: (_borrow.bind(*arguments), tangents[1:])
batching.primitive_batchers[_borrow] = _batch
