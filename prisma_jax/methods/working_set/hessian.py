"""G = Aᵀ·H·A in three forms, of which two can factorise I + Rᵀ·G·R."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from prisma_jax.core.pytree import Pytree
from prisma_jax.linalg.design import Design
from prisma_jax.methods.working_set.losses import Curvature
from prisma_jax.methods.working_set.penalty import Root

# The largest system to factorise: some 50 ms of a CPU, and 34 MB.
_LARGEST_FACTOR = 2100

# The largest dense copy of sparse columns, and the most multiplications for a Gram matrix of
# theirs, for each stored entry. Past that, a few hundred sparse products are cheaper.
_MOST_ENTRIES, _MOST_WORK = 2**26, 2000

# Factorising on the side of the samples needs a new Gram matrix for each Newton step, so it pays
# only if the columns outnumber the samples by this much.
_WIDE = 1.5


class Hessian(Pytree):
    diagonal: Array

    def times(self, x: Array) -> Array:
        raise NotImplementedError

    def solve(self, root: Root, b: Array) -> Array:
        """(I + Rᵀ·G·R)⁻¹·b."""
        raise NotImplementedError


class ByColumns(Hessian):
    """G itself, for tall data."""

    gram: Array

    @classmethod
    def of(cls, design: Design, curvature: Curvature) -> "ByColumns":
        A, (n, k), m = design.dense(), design.shape, curvature.diagonal.shape[1]
        blocks = lax.map(lambda h: _gram(jnp.sqrt(h)[:, None] * A), curvature.diagonal.T)
        gram = jnp.einsum("ajl,ab->jalb", blocks, jnp.eye(m, dtype=A.dtype)).reshape(k * m, -1)
        # Without the coupling, the diagonal is the size of what the subtraction rounds.
        diagonal = jnp.diagonal(gram).reshape(k, m)
        if curvature.coupling is not None:
            gram -= _gram((A[:, :, None] * curvature.coupling[:, None]).reshape(n, -1))
        return cls(diagonal, gram)

    def times(self, x: Array) -> Array:
        return (self.gram @ x.ravel()).reshape(x.shape)

    def solve(self, root: Root, b: Array) -> Array:
        def on_rows(matrix: Array) -> Array:
            return root.back(matrix.reshape(*b.shape, -1)).reshape(matrix.shape)

        if root.groups is None:
            middle = root.scale.reshape(-1, 1) * self.gram * root.scale.reshape(1, -1)
        else:
            middle = on_rows(on_rows(self.gram).T)
        return _solve_shifted(middle, b.ravel()).reshape(b.shape)


class BySamples(Hessian):
    """G = Bᵀ·B, for wide data and one task, solved through Woodbury's identity."""

    factor: Array
    transposed: Array  # in which a group's columns can be added as whole rows

    @classmethod
    def of(cls, design: Design, curvature: Curvature) -> "BySamples":
        A = design.dense()
        factor = jnp.sqrt(curvature.diagonal) * A
        return cls((curvature.diagonal[:, 0] @ A**2)[:, None], factor, factor.T)

    def times(self, x: Array) -> Array:
        return ((self.factor @ x[:, 0]) @ self.factor)[:, None]

    def solve(self, root: Root, b: Array) -> Array:
        if root.groups is None:
            gram = (self.factor * root.scale.T**2) @ self.factor.T
        else:
            gram = _gram(root.back(self.transposed[:, None])[:, 0])
        image = _solve_shifted(gram, self.factor @ root.times(b)[:, 0])
        return b - root.back((image @ self.factor)[:, None])


class ByProducts(Hessian):
    """G as products with A, which has no ``solve``."""

    design: Design
    curvature: Curvature

    @classmethod
    def of(cls, design: Design, curvature: Curvature) -> "ByProducts":
        return cls(design.squares(curvature.diagonal), design, curvature)

    def times(self, x: Array) -> Array:
        return self.design.back(self.curvature.times(self.design.times(x)))


Kind = type[ByColumns] | type[BySamples] | type[ByProducts]


def cheapest(design: Design, width: int, tasks: int) -> Kind:
    """The form that suits ``width`` of the design's columns."""
    n = design.shape[0]
    kind, side = (BySamples, n) if tasks == 1 and width > _WIDE * n else (ByColumns, width * tasks)
    entries = n * width * tasks
    too_dense = entries > _MOST_ENTRIES or entries * side > _MOST_WORK * max(design.entries, 10**5)
    return ByProducts if side > _LARGEST_FACTOR or (design.is_sparse and too_dense) else kind


def _gram(B: Array) -> Array:
    return B.T @ B


def _solve_shifted(matrix: Array, b: Array) -> Array:
    shifted = matrix.T + jnp.eye(len(b), dtype=b.dtype)  # the transpose is in LAPACK's order
    return cho_solve((lax.linalg.cholesky(shifted, symmetrize_input=False), True), b)
