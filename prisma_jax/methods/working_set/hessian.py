"""G = Aᵀ·H·A in two forms that can factorise I + Rᵀ·G·R, and what they cost."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from prisma_jax.core.pytree import Pytree
from prisma_jax.linalg.design import Dense, Design, Sparse
from prisma_jax.methods.working_set.penalty import Root
from prisma_jax.terms.glm import Curvature

# The largest system to factorise: some 50 ms of a CPU, and 34 MB.
_LARGEST_FACTOR = 2100

# The largest dense copy of sparse columns, and the most multiplications for a Gram matrix of
# theirs, for each stored entry. Past that, a few hundred sparse products are cheaper.
MOST_ENTRIES, _MOST_WORK = 2**26, 2000

# Factorising on the side of the samples needs a new Gram matrix for each Newton step, so it pays
# only if the columns outnumber the samples by this much.
_WIDE = 1.5

# That Gram matrix is added up from this many columns at a time.
_BLOCK = 64

# In the time of a multiplication within a matrix product: all else in a Newton step; and a visit
# of coordinate descent, with each dense and each sparse entry that it reads.
_STEP, _VISIT, _DENSE, _SPARSE = 2e6, 400, 8, 50

# The Newton steps that a model takes, and the sweeps that it gets if no Newton method can follow.
_STEPS, _SWEEPS = 10, 1000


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
            return root.back(matrix.reshape(*b.shape, -1)).reshape(matrix.shape)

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
        return self.design.back(self.root**2 * self.design.times(x))

    def solve(self, root: Root, b: Array) -> Array:
        columns, n = self.design.transposed, len(self.root)
        if root.groups is None:  # only the columns in use count
            used = jnp.pad(root.scale[:, 0], (0, 1)) > 0
            blocks = jnp.nonzero(used, size=len(b) + -len(b) % _BLOCK, fill_value=len(b))[0]

            def add(i: Array, gram: Array) -> Array:
                index = blocks.reshape(-1, _BLOCK)[i]
                scale = root.scale.at[index].get(mode="fill", fill_value=0)
                return gram + _gram((scale * columns.at[index].get(mode="clip")).T)

            count = -(-jnp.count_nonzero(used) // _BLOCK)
            gram = lax.fori_loop(0, count, add, jnp.zeros((n, n), b.dtype))
        else:
            gram = _gram(root.back(columns[:, None])[:, 0].T)
        image = self.root * self.design.times(root.times(b))
        image = _solve_shifted(self.root * gram * self.root.T, image[:, 0])
        return b - root.back(self.design.back(self.root * image[:, None]))


Hessian = ByColumns | BySamples


def cheapest(design: Design, width: int, tasks: int) -> type[Hessian] | None:
    """The form that suits ``width`` of the design's columns; None if both would cost too much."""
    n = design.shape[0]
    kind, side = (BySamples, n) if tasks == 1 and width > _WIDE * n else (ByColumns, width * tasks)
    entries = n * width * tasks
    too_dense = entries > MOST_ENTRIES or entries * side > _MOST_WORK * max(design.entries, 10**5)
    return None if side > _LARGEST_FACTOR or (isinstance(design, Sparse) and too_dense) else kind


def _work(n: int, width: int) -> float:
    """The multiplications in the Newton steps of a model."""
    if width > _WIDE * n:
        return _STEPS * (4 * _DENSE * n * width + 4 * n**3 / 3 + _STEP)
    return n * width**2 + _STEPS * (width**3 / 3 + _STEP)


def is_small(design: Design) -> bool:
    """Whether a Newton step on all the columns is mostly overhead, so that nothing beats it."""
    return _work(*design.shape) < 2 * _STEPS * _STEP


def visits(design: Design, width: int) -> float:
    """The visits to a column that take as long as Newton's method on ``width`` columns."""
    (n, columns), each = design.shape, _SPARSE if isinstance(design, Sparse) else _DENSE
    visit = _VISIT + each * design.entries / columns
    return _work(n, width) / visit if width else _SWEEPS * columns


def _dense(design: Design) -> Dense:
    if isinstance(design, Dense):
        return design
    return design.columns(jnp.arange(design.shape[1], dtype=jnp.int32))


def _gram(rows: Array) -> Array:
    return rows @ rows.T


def _solve_shifted(matrix: Array, b: Array) -> Array:
    shifted = matrix.T + jnp.eye(len(b), dtype=b.dtype)  # the transpose is in LAPACK's order
    return cho_solve((lax.linalg.cholesky(shifted, symmetrize_input=False), True), b)
