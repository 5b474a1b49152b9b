"""G = Aᵀ·H·A in two forms that can factorise I + Rᵀ·G·R."""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.pytree import Pytree
from prisma_jax.core.sums import count
from prisma_jax.linalg import dense
from prisma_jax.linalg.design import Dense, Design, Sparse
from prisma_jax.methods.working_set.penalty import Root
from prisma_jax.terms.glm import Curvature

# The largest system to factorise: some 50 ms of a CPU, and 34 MB.
LARGEST_FACTOR = 2100

# The largest dense copy of sparse columns, and the most multiplications for a Gram matrix of
# theirs, for each stored entry. Past that, a few hundred sparse products are cheaper.
MOST_ENTRIES, _MOST_WORK = 2**26, 2000

# Factorising on the side of the samples needs a new Gram matrix for each Newton step, so it pays
# only if the columns outnumber the samples by this much.
_WIDE = 1.5

# That Gram matrix is added up from this many columns at a time.
_BLOCK = 64


class ByColumns(Pytree):
    """G itself, for tall data."""

    diagonal: Array
    gram: Array

    @classmethod
    def of(cls, design: Design, curvature: Curvature) -> "ByColumns":
        columns, m = _dense(design).transposed, curvature.diagonal.shape[1]
        size = len(columns) * m
        blocks = lax.map(lambda h: _gram(columns * jnp.sqrt(h)[None]), curvature.diagonal.T)
        gram = jnp.einsum("ajl,ab->jalb", blocks, jnp.eye(m, dtype=blocks.dtype)).reshape(size, -1)
        # Without the coupling, the diagonal is the size of what the subtraction rounds.
        diagonal = jnp.diagonal(gram).reshape(-1, m)
        if curvature.coupling is not None:
            gram -= _gram((columns[:, None] * curvature.coupling.T[None]).reshape(size, -1))
        return cls(diagonal, gram)

    def times(self, x: Array) -> Array:
        return (self.gram @ x.ravel()).reshape(x.shape)

    def solve(self, root: Root, b: Array) -> Array:
        """(I + Rᵀ·G·R)⁻¹·b."""

        def on_rows(matrix: Array) -> Array:
            return root.adjoint(matrix.reshape(*b.shape, -1)).reshape(matrix.shape)

        if root.groups is None:
            middle = root.scale.reshape(-1, 1) * self.gram * root.scale.reshape(1, -1)
        else:
            middle = on_rows(on_rows(self.gram).T)
        return _solve_shifted(middle, b.ravel()).reshape(b.shape)


class BySamples(Pytree):
    """G as A and √H, for wide data and one task, solved through Woodbury's identity."""

    diagonal: Array
    design: Dense
    root: Array

    @classmethod
    def of(cls, design: Design, curvature: Curvature) -> "BySamples":
        design = _dense(design)
        return cls(design.squares(curvature.diagonal), design, jnp.sqrt(curvature.diagonal))

    def times(self, x: Array) -> Array:
        return self.design.adjoint(self.root**2 * self.design.times(x))

    def solve(self, root: Root, b: Array) -> Array:
        columns, n = self.design.transposed, len(self.root)
        if root.groups is None:  # only the columns in use count

            def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                gram, left = carry
                index = lax.top_k((left > 0).astype(jnp.float32), min(_BLOCK, len(left)))[1]
                block = left[index, None] * columns[index]
                return gram + _gram(block.T), left.at[index].set(0)

            start = jnp.zeros((n, n), b.dtype), root.scale[:, 0]
            gram = lax.while_loop(lambda carry: count(carry[1][:, None] > 0) > 0, add, start)[0]
        else:
            gram = _gram(root.adjoint(columns[:, None])[:, 0].T)
        image = self.root * self.design.times(root.times(b))
        image = _solve_shifted(self.root * gram * self.root.T, image[:, 0])
        return b - root.adjoint(self.design.adjoint(self.root * image[:, None]))


Hessian = ByColumns | BySamples


def cheapest(design: Design, width: int, tasks: int) -> type[Hessian] | None:
    """The form that suits ``width`` of the design's columns; None if both would cost too much."""
    n = design.shape[0]
    kind, side = (BySamples, n) if tasks == 1 and width > _WIDE * n else (ByColumns, width * tasks)
    entries = n * width * tasks
    too_dense = entries > MOST_ENTRIES or entries * side > _MOST_WORK * max(design.entries, 10**5)
    return None if side > LARGEST_FACTOR or (isinstance(design, Sparse) and too_dense) else kind


def _dense(design: Design) -> Dense:
    if isinstance(design, Dense):
        return design
    return design.columns(jnp.arange(design.shape[1], dtype=jnp.int32))


def _gram(rows: Array) -> Array:
    return rows @ rows.T


def _solve_shifted(matrix: Array, b: Array) -> Array:
    shifted = matrix.T + jnp.eye(len(b), dtype=b.dtype)  # the transpose is in LAPACK's order
    apart = lax.optimization_barrier  # or that order spreads to the vectors, and each gets a copy
    return apart(dense.solve(dense.cholesky(shifted), apart(b)))
