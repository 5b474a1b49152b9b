"""A large problem, known only by products. Random ones stand in for its matrices' entries."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import lanes, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import banded, preconditioning
from prisma_jax.linalg.dense import Blocks, Product, block_product
from prisma_jax.methods.newton.model import Hessian, Model, System
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.scaling import magnitude
from prisma_jax.methods.stacked import Map


class Implicit(Model):
    """Its systems are factorised if they are banded or small enough to form."""

    def __init__(self, problem: Problem, like: Tree) -> None:
        super().__init__(problem, like)
        if self.unknowns > preconditioning.MOST_DENSE:
            is_entrywise = all(block.is_diagonal for block in self.blocks)
            self.can_factorise = is_entrywise and self._is_banded(tree.to_vector(like))

    def _is_banded(self, x: Array) -> Array:
        product = self.curvature(x)
        fits = banded.band_of(lambda d: product(d) + self.adjoint(self.image(d)), x)[1]
        return ~lanes.any_lane(~fits)

    def hessian(self, x: Array, weights: Array) -> Hessian:
        """In balanced units, the length of a row stands in for its entry on the diagonal."""
        product, units = self.curvature(x), lax.rsqrt(weights)
        diagonal = magnitude(product, units) / units
        return Hessian(product, product, lambda v: magnitude(product, v), diagonal)

    def image_size(self, x: Array) -> Array:
        return magnitude(self.image, x)

    def adjoint_size(self, y: Array) -> Array:
        return magnitude(self.adjoint, y)

    def squares(self, v: Array) -> Array:
        return magnitude(self.image, jnp.sqrt(v)) ** 2

    def squares_of_maps(self, draw: Array) -> tuple[Map, Map]:
        mapped = np.concatenate([np.full(tree.size(b.like), b.has_map) for b in self.blocks])
        return (
            lambda v: magnitude(self.image, jnp.sqrt(v), draw=draw) ** 2,
            lambda v: magnitude(self.adjoint, jnp.where(mapped, jnp.sqrt(v), 0), draw=draw) ** 2,
        )

    def coupled_jacobian(self, moves: Map, z: Array) -> None:
        return None

    def coupled_hessian(
        self, J: None, steps: Array, share: Array, again: Callable[[], Map]
    ) -> Product:
        moves = again()
        return Product(lambda change: (change - moves(change)) / (share * steps), 2 * steps.shape)

    def system(self, hessian: Hessian, W: Blocks, steps: Array, shift: Map) -> System:
        def weighted_adjoint(change: Array) -> Array:
            return self.adjoint(block_product(W, change))

        def matvec(d: Array) -> Array:
            return hessian.product(d) + weighted_adjoint(self.image(d))

        def diagonal() -> Array:
            return hessian.diagonal + magnitude(weighted_adjoint, jnp.sqrt(steps)) ** 2 + least

        least = shift(self.origin)  # a factorisation raises the diagonal as far as it needs to
        return System(*preconditioning.best(matvec, least, diagonal), True)
