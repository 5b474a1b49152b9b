"""A small problem's matrices, formed: the maps of g, the Hessian of f, and the proxes' Jacobian."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import dense
from prisma_jax.linalg.dense import Blocks
from prisma_jax.methods.newton.model import Factorisation, Hessian, Model, System
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.stacked import Map
from prisma_jax.terms.composed import Composed


class Explicit(Model):
    """M is a matrix for each term that has a map. A quadratic f has its Hessian formed once."""

    def __init__(self, problem: Problem, like: Tree) -> None:
        super().__init__(problem, like)
        self._matrices = [
            self._matrix(problem.g[index], block.like) if block.has_map else None
            for index, block in enumerate(self.blocks)
        ]
        if self.is_quadratic:
            self._hessian = dense.matrix_of(self.curvature(self.origin), self.origin)

    def _matrix(self, term: Composed, like: Tree) -> Array:
        is_given = not isinstance(term.term, Composed) and all(
            isinstance(part, Array) and part.ndim == rank and not jnp.iscomplexobj(part)
            for part, rank in ((term.K, 2), (self.like, 1), (like, 1))
        )
        if is_given:
            return tree.cast(term.K, self.origin)
        image = term.unwrapped()[1]
        return dense.matrix_of(lambda x: tree.to_vector(image(self.variable(x))), self.origin).T

    def hessian(self, x: Array, weights: Array) -> Hessian:
        product = self.curvature(x)
        H = self._hessian if self.is_quadratic else dense.matrix_of(product, x)
        return Hessian(product, lambda v: H @ v, lambda v: abs(H) @ abs(v), dense.diagonal(H), H)

    def image(self, x: Array, entries: Map = lambda M: M) -> Array:
        """Mx, after ``entries`` has been applied to each entry of M."""
        parts = [x if K is None else entries(K) @ x for K in self._matrices]
        return jnp.concatenate([x[:0], *parts])

    def adjoint(self, y: Array, entries: Map = lambda M: M) -> Array:
        """Mᵀy, likewise."""
        pairs = zip(self.blocks, self._matrices, strict=True)
        parts = (y[b.rows] if K is None else y[b.rows] @ entries(K) for b, K in pairs)
        return sum(parts, start=self.origin)

    def image_size(self, x: Array) -> Array:
        return self.image(abs(x), abs)

    def adjoint_size(self, y: Array) -> Array:
        return self.adjoint(abs(y), abs)

    def squares(self, v: Array) -> Array:
        return self.image(v, jnp.square)

    def squares_of_maps(self, draw: Array) -> tuple[Map, Map]:
        squares = jnp.concatenate([K for K in self._matrices if K is not None]) ** 2
        return lambda v: squares @ v, lambda v: v @ squares

    def coupled_jacobian(self, moves: Map, z: Array) -> Array:
        return dense.matrix_of(moves, z)

    def coupled_hessian(
        self, J: Array, steps: Array, share: Array, again: Callable[[], Map]
    ) -> Array:
        identity = jnp.eye(len(J), dtype=J.dtype)
        factor = dense.cholesky(share * identity + (1 - share) * J)
        return dense.solve(factor, identity - J) / steps[:, None]

    def system(self, hessian: Hessian, W: Blocks, steps: Array, shift: Map) -> System:
        matrix = jnp.zeros((self.unknowns, self.unknowns), self.origin.dtype)
        for B, K in zip(W, self._matrices, strict=True):
            if K is None:
                matrix += dense.diagonal_matrix(B) if B.ndim == 1 else B
            else:
                matrix += K.T @ (B[:, None] * K if B.ndim == 1 else B @ K)
        matrix += hessian.matrix
        factor = dense.cholesky(matrix + dense.diagonal_matrix(shift(dense.diagonal(matrix))))
        exists = factor[-1, -1] > 0
        return System(lambda r: dense.solve(factor, r), True, exists, Factorisation(W, factor))
