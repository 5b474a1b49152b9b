"""A small problem's matrices, formed: the maps of g, the Hessian of f, and the proxes' Jacobian."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.core.jax_internals.inspection import has_constant_jacobian
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import dense
from prisma_jax.linalg.dense import Blocks
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.rescaled import is_entrywise
from prisma_jax.methods.stacked import Map, Stacked, linearised
from prisma_jax.terms.base import Term
from prisma_jax.terms.composed import Composed


class Block(NamedTuple):
    """One term, and its rows of M."""

    term: Term
    like: Tree  # its argument
    rows: slice
    matrix: Array | None  # None for the identity
    is_diagonal: bool  # the Jacobian of its prox

    def prox(self, steps: Tree, w: Array) -> Array:
        return tree.to_vector(self.term.metric_prox(tree.from_vector(w, self.like), steps))


class Explicit(Stacked):
    """``Stacked``, with M as a matrix. A quadratic f has its Hessian formed once, here."""

    def __init__(self, problem: Problem, like: Tree) -> None:
        super().__init__(problem, like)
        self.origin = tree.to_vector(self.like)
        self.blocks = tuple(self._blocks())
        self.of_g = jnp.arange(self.rows) < self.smoothed
        self.at_origin = tree.positive_or(abs(problem.smooth_value(self.like)), jnp.inf)
        self.is_quadratic = has_constant_jacobian(lambda x: self.smooth(x)[1], self.origin)
        if self.is_quadratic:
            self._hessian = dense.matrix_of(self.curvature(self.origin)[1], self.origin)

    def _blocks(self) -> Iterator[Block]:
        first, given = 0, (*self.problem.g, self.problem.h)
        for outer, term, like in zip(given, self.terms, self.arguments, strict=False):
            rows = slice(first, first := first + tree.to_vector(like).size)
            matrix = self._matrix(outer, like) if isinstance(outer, Composed) else None
            yield Block(term, like, rows, matrix, has_diagonal_jacobian(term, like))

    def _matrix(self, term: Composed, like: Tree) -> Array:
        is_given = not isinstance(term.term, Composed) and all(
            isinstance(part, Array) and part.ndim == rank and not jnp.iscomplexobj(part)
            for part, rank in ((term.K, 2), (self.like, 1), (like, 1))
        )
        if is_given:
            return tree.cast(term.K, self.origin)
        image = term.unwrapped()[1]
        return dense.matrix_of(lambda x: tree.to_vector(image(self.variable(x))), self.origin).T

    def second_order(self, x: Array) -> tuple[Array, Array, Array, Map]:
        """f, its gradient, its Hessian, and the product with that by f's own program.

        For ‖Ax − b‖² that product has the rounding of A, where the matrix has that of AᵀA.
        """
        (value, gradient), product = self.smooth(x), self.curvature(x)[1]
        hessian = self._hessian if self.is_quadratic else dense.matrix_of(product, x)
        return value, gradient, hessian, product

    def image(self, x: Array, entries: Map = lambda M: M) -> Array:
        """Mx, after ``entries`` has been applied to each entry of M."""
        parts = [x if b.matrix is None else entries(b.matrix) @ x for b in self.blocks]
        return jnp.concatenate([x[:0], *parts])

    def pull(self, y: Array, entries: Map = lambda M: M) -> Array:
        """Mᵀy, likewise."""
        parts = (
            y[b.rows] if b.matrix is None else y[b.rows] @ entries(b.matrix) for b in self.blocks
        )
        return sum(parts, start=self.origin)

    def through_h(self, flag: Array | bool, z: Array, x: Array) -> Array:
        """h's part of the prox ``z`` if ``flag`` holds and there is an h, and else x."""
        return x if self.problem.h is None else jnp.where(flag, z[self.smoothed :], x)

    def subgradient(self, w: Array, z: Array, steps: Array) -> Array:
        """(w − z)/steps, for z = prox(w).

        A short step loses a penalty's slope in the rounding of w. A long one from z finds it again.
        """
        y, longer = (w - z) / steps, steps * rounding.eps(w) ** -0.5
        parts, again = [y[:0]], z + longer * y
        for block, own in zip(self.blocks, self.steps_by_term(longer), strict=True):
            if block.term.is_indicator:
                parts.append(y[block.rows])
            else:
                there = again[block.rows]
                parts.append((there - block.prox(own, there)) / longer[block.rows])
        return jnp.concatenate(parts)

    def linearised_prox(self, w: Array, steps: Array) -> tuple[Array, Blocks]:
        """The prox of G, and its Jacobian J."""
        points, jacobians = [w[:0]], []
        for block, own in zip(self.blocks, self.steps_by_term(steps), strict=True):
            z, moves = linearised(functools.partial(block.prox, own), w[block.rows])
            points.append(z)
            if block.is_diagonal:
                jacobians.append(jnp.clip(moves(jnp.ones_like(z)), 0, 1))
            else:
                jacobians.append(dense.matrix_of(moves, z))
        return jnp.concatenate(points), tuple(jacobians)

    def held_rows(self, jacobians: Blocks) -> Array:
        """How many rows of the entrywise terms the prox holds still."""
        diagonals = (J for J in jacobians if J.ndim == 1)
        return kernels.reduced([1 - jnp.concatenate([self.origin[:0], *diagonals])])[0]

    def envelope_hessian(self, jacobians: Blocks, steps: Array, share: Array) -> Blocks:
        """W = (share·I + (1 − share)·J)⁻¹·(I − J)/steps, for G's envelope at share·``steps``."""
        hessians = []
        for block, J in zip(self.blocks, jacobians, strict=True):
            if block.is_diagonal:
                hessians.append((1 - J) / (share + (1 - share) * J) / steps[block.rows])
            else:
                identity = jnp.eye(len(J), dtype=J.dtype)
                factor = dense.cholesky(share * identity + (1 - share) * J)
                hessians.append(dense.solve(factor, identity - J) / steps[block.rows, None])
        return tuple(hessians)

    def congruence(self, blocks: Blocks) -> Array:
        """MᵀBM for a block-diagonal B."""
        total = jnp.zeros((self.unknowns, self.unknowns), self.origin.dtype)
        for B, block in zip(blocks, self.blocks, strict=True):
            if (K := block.matrix) is None:
                total += dense.diagonal_matrix(B) if B.ndim == 1 else B
            else:
                total += K.T @ (B[:, None] * K if B.ndim == 1 else B @ K)
        return total


def has_diagonal_jacobian(term: Term, like: Tree) -> bool:
    """Whether the prox treats each real number alone. The parts of a complex one are coupled."""
    return not any(map(jnp.iscomplexobj, jax.tree.leaves(like))) and is_entrywise(term, like)
