"""The best preconditioner that a semidefinite operator's structure and size allow."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array, lax

from prisma_jax.core import lanes, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import banded, dense

Map = Callable[[Array], Array]

# Up to this many unknowns the matrix is formed and factorised: 50 MB, and a few Gflop.
MOST_DENSE = 2500

# Up to this many, that takes less time than to compile any other way.
FEW = 256


class Preconditioner(NamedTuple):
    solve: Map
    is_factor: Array | bool  # and so exact but for rounding


def break_even(unknowns: int) -> int:
    """About how many products with an operator take as long as to form and factorise it."""
    return 200 + min(unknowns, MOST_DENSE) // 2


def best(matvec: Map, shift: Array, diagonal: Callable[[], Array]) -> Preconditioner:
    """For the operator plus diag(``shift``): a factor, banded or dense, or else ``diagonal()``."""
    if shift.size <= FEW:
        factors = dense.factorise(dense.matrix_of(matvec, shift), shift)
        return Preconditioner(lambda r: dense.substitute(factors, r), True)
    is_dense = shift.size <= MOST_DENSE
    band, fits = banded.band_of(matvec, shift)
    fits = ~lanes.any_lane(~fits)

    def in_general() -> Tree:
        return dense.factorise(dense.matrix_of(matvec, shift), shift) if is_dense else diagonal()

    def unless(skipped: Array, make: Callable[[], Tree]) -> Tree:
        return lax.cond(skipped, lambda: tree.zeros_like(jax.eval_shape(make)), make)

    general = unless(fits, jax.jit(in_general))
    narrow = unless(~fits, jax.jit(lambda: banded.factorise(band, shift)))

    def solve(r: Array) -> Array:
        return lax.cond(
            fits,
            lambda: banded.substitute(narrow, r),
            lambda: dense.substitute(general, r) if is_dense else r / general,
        )

    return Preconditioner(solve, fits | is_dense)
