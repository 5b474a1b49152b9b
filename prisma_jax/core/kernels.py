"""Scalar work in few kernels.

XLA takes about 20 ms to compile a kernel for a CPU, however little it does, and makes one for each
scalar that a loop carries. These helpers make one for all of them.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import lanes, tree
from prisma_jax.core.sums import LONG, sums
from prisma_jax.core.tree import Tree


def dot(x: Tree, y: Tree) -> Array:
    """``tree.dot``, for where no derivative is taken."""
    leaves = jax.tree.leaves(x)
    if sum(leaf.size for leaf in leaves) >= LONG or any(map(jnp.iscomplexobj, leaves)):
        return tree.dot(x, y)
    products = [a * b for a, b in zip(leaves, jax.tree.leaves(y), strict=True)]
    return sum(sums(*products), start=jnp.zeros((), products[0].dtype))


def pack(values: Tree) -> list[Array]:
    """The leaves of ``values``, with the scalars of each kind gathered in one vector."""
    leaves = list(map(jnp.asarray, jax.tree.leaves(values)))
    packed = [leaf for leaf in leaves if _kind(leaf) is None]
    for kind, members in _members(leaves).items():
        places, vector = np.arange(len(members)), jnp.zeros(len(members), kind)
        for place, index in enumerate(members):  # a stack would have a kernel for each entry
            entry = lax.broadcast(lax.convert_element_type(leaves[index], kind), vector.shape)
            vector = lax.select(places == place, entry, vector)
        packed.append(vector)
    return packed


def unpack(packed: Sequence[Array], like: Tree) -> Tree:
    """Undo ``pack``. ``like`` has the shapes and dtypes."""
    kinds, structure = jax.tree.flatten(like)
    kinds, arrays = list(map(jax.typeof, kinds)), iter(packed)
    leaves = {index: next(arrays) for index, kind in enumerate(kinds) if _kind(kind) is None}
    for members, vector in zip(_members(kinds).values(), arrays, strict=True):
        for place, index in enumerate(members):
            entry = lax.index_in_dim(vector, place, keepdims=False)
            leaves[index] = lax.convert_element_type(entry, kinds[index].dtype)
    return jax.tree.unflatten(structure, [leaves[index] for index in range(len(kinds))])


def while_loop(
    goes_on: Callable[[Tree], Array],
    step: Callable[[Tree], Tree],
    first: Tree,
    loop: Callable[..., Tree] = lax.while_loop,
) -> Tree:
    """``lax.while_loop``, or a ``loop`` like it, with its scalars packed."""
    last = loop(
        lambda packed: goes_on(unpack(packed, first)),
        lambda packed: pack(step(unpack(packed, first))),
        pack(first),
    )
    return unpack(last, first)


def when(flag: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """``lanes.when``, with its scalars packed."""
    return unpack(lanes.when(flag, lambda: pack(compute()), pack(otherwise)), otherwise)


def _kind(leaf: Array) -> np.dtype | None:
    """The dtype of the vector that holds this leaf, or None if it stays as it is."""
    if leaf.ndim or not isinstance(leaf.dtype, np.dtype) or leaf.dtype.kind not in "bif":
        return None
    return np.dtype(np.int32) if leaf.dtype.kind == "b" else leaf.dtype


def _members(leaves: Sequence[Array]) -> dict[np.dtype, list[int]]:
    members: dict[np.dtype, list[int]] = {}
    for index, leaf in enumerate(leaves):
        if (kind := _kind(leaf)) is not None:
            members.setdefault(kind, []).append(index)
    return members
