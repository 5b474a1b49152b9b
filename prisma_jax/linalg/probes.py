"""Pseudo-random vectors, for probing an operator that is known only by its products."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.tree import Tree


def scattered(like: Tree, seed: Any = 0) -> Tree:
    """A fixed pseudo-random tree with entries in (−1, 1).

    An integer hash of the index compiles in a fraction of the time that ``jax.random`` takes.
    """

    def fill(leaf: Array, salt: Any) -> Array:
        bits = lax.iota(jnp.uint32, leaf.size) + jnp.uint32(salt) * jnp.uint32(0x9E3779B9)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # the constants of MurmurHash3's mixer
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        return ((bits >> 8).astype(leaf.dtype) / 2**23 - 1).reshape(leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    first = 1 + seed * len(leaves)
    return jax.tree.unflatten(structure, [fill(leaf, first + i) for i, leaf in enumerate(leaves)])
