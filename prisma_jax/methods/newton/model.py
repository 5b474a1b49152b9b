"""What Newton's method asks of a problem. ``Explicit`` and ``Implicit`` give the linear algebra."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import rounding, tree
from prisma_jax.core.jax_internals.inspection import has_constant_jacobian
from prisma_jax.core.sums import sums
from prisma_jax.core.tree import Tree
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
    has_map: bool  # or else those rows are the identity
    is_diagonal: bool  # the Jacobian of its prox

    def prox(self, steps: Tree) -> Map:
        term, like = self.term, self.like
        return lambda w: tree.to_vector(term.metric_prox(tree.from_vector(w, like), steps))


class Hessian(NamedTuple):
    """Of f, at a point.

    For ‖Ax − b‖², f's own program gives products with the rounding of A, and a matrix that of AᵀA.
    """

    product: Map  # by that program
    quick: Map  # the same, by the matrix if there is one
    magnitude: Map  # |∇²f|·|x|
    diagonal: Array
    matrix: Any = None


class Factorisation(NamedTuple):
    """What a step factorised, if it formed matrices."""

    envelope: Blocks  # W, the generalised Hessian of G's envelope
    cholesky: Array  # of ∇²f + MᵀWM


class System(NamedTuple):
    """A preconditioner for ∇²f + MᵀWM + diag(shift)."""

    solve: Map
    is_factor: ArrayLike  # and not only a diagonal
    exists: ArrayLike  # a factorisation can fail
    factors: Factorisation | None = None


class Model(Stacked):
    """``Stacked``, with the sizes of its matrices' entries, and a way to solve with them."""

    can_factorise: ArrayLike = True

    def __init__(self, problem: Problem, like: Tree) -> None:
        super().__init__(problem, like)
        self.origin = tree.to_vector(self.like)
        self.blocks = tuple(self._blocks())
        self.of_g = jnp.arange(self.rows) < self.smoothed
        self.at_origin = tree.positive_or(abs(problem.smooth_value(self.like)), jnp.inf)
        self.is_quadratic = has_constant_jacobian(lambda x: self.smooth(x)[1], self.origin)

    def _blocks(self) -> Iterator[Block]:
        first, given = 0, (*self.problem.g, self.problem.h)
        for outer, term, like in zip(given, self.terms, self.arguments, strict=False):
            rows, has_map = (
                slice(first, first := first + tree.size(like)),
                isinstance(outer, Composed),
            )
            yield Block(term, like, rows, has_map, has_diagonal_jacobian(term, like))

    def hessian(self, x: Array, weights: Array) -> Hessian:
        """At x, whose entries have about the units 1/√``weights``."""
        raise NotImplementedError

    def image_size(self, x: Array) -> Array:
        """|M|·|x|."""
        raise NotImplementedError

    def adjoint_size(self, y: Array) -> Array:
        """|Mᵀ|·|y|."""
        raise NotImplementedError

    def squares(self, v: Array) -> Array:
        """The product of v ≥ 0 with the squares of M's entries."""
        raise NotImplementedError

    def squares_of_maps(self, draw: Array) -> tuple[Map, Map]:
        """The same, over at least the rows that have a map; and its transpose, over only those.

        Estimates with another ``draw`` have other errors.
        """
        raise NotImplementedError

    def coupled_jacobian(self, moves: Map, z: Array) -> Any:
        """What ``coupled_hessian`` needs of the product with a Jacobian that is not diagonal."""
        raise NotImplementedError

    def coupled_hessian(self, J: Any, steps: Array, share: Array, again: Callable[[], Map]) -> Any:
        """A block of W. ``again()`` is the prox's Jacobian at ``share`` times the steps."""
        raise NotImplementedError

    def system(self, hessian: Hessian, W: Blocks, steps: Array, shift: Map) -> System:
        """W belongs to these ``steps``, and the ``shift`` is a function of the diagonal."""
        raise NotImplementedError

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
                parts.append((there - block.prox(own)(there)) / longer[block.rows])
        return jnp.concatenate(parts)

    def linearised_prox(self, w: Array, steps: Array) -> tuple[Array, Blocks]:
        """The prox of G, and its Jacobian J."""
        points, jacobians = [w[:0]], []
        for block, own in zip(self.blocks, self.steps_by_term(steps), strict=True):
            z, moves = linearised(block.prox(own), w[block.rows])
            points.append(z)
            if block.is_diagonal:
                jacobians.append(jnp.clip(moves(jnp.ones_like(z)), 0, 1))
            else:
                jacobians.append(self.coupled_jacobian(moves, z))
        return jnp.concatenate(points), tuple(jacobians)

    def held_rows(self, jacobians: Blocks) -> Array:
        """How many rows of the entrywise terms the prox holds still."""
        pairs = zip(self.blocks, jacobians, strict=True)
        diagonals = (J for block, J in pairs if block.is_diagonal)
        return sums(1 - jnp.concatenate([self.origin[:0], *diagonals]))[0]

    def envelope_hessian(
        self, jacobians: Blocks, z: Array, y: Array, steps: Array, share: Array
    ) -> Blocks:
        """W = (share·I + (1 − share)·J)⁻¹·(I − J)/steps, for G's envelope at share·``steps``."""
        hessians, w = [], z + share * steps * y
        parts = zip(self.blocks, jacobians, self.steps_by_term(share * steps), strict=True)
        for block, J, own in parts:
            if block.is_diagonal:
                hessians.append((1 - J) / (share + (1 - share) * J) / steps[block.rows])
                continue

            def again(block: Block = block, own: Tree = own) -> Map:
                return linearised(block.prox(own), w[block.rows])[1]

            hessians.append(self.coupled_hessian(J, steps[block.rows], share, again))
        return tuple(hessians)


def has_diagonal_jacobian(term: Term, like: Tree) -> bool:
    """Whether the prox treats each real number alone. The parts of a complex one are coupled."""
    return not any(map(jnp.iscomplexobj, jax.tree.leaves(like))) and is_entrywise(term, like)
