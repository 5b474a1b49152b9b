"""An exact step in x for small problems with no h.

The scalar L = L_f + ‖K‖²/β treats every direction as K's stiffest, which is slow when K is
ill-conditioned, as differences are. With no prox to apply, the matrix L_f·I + KᵀK/β can take its
place, which turns the linearised step into ADMM's. One eigendecomposition serves every β.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.spectral_routines import eigh

# Past this many unknowns the dense products cost more than the steps that they save.
_MOST_UNKNOWNS = 1024

# Forming KᵀK takes the image of every unit vector; this many numbers are 400 MB in float64.
_MOST_ENTRIES = 5 * 10**7


class Eigenbasis(NamedTuple):
    """The eigendecomposition of Σ KᵢᵀKᵢ/‖Kᵢ‖², over the real coordinates of x."""

    basis: Array
    spectrum: Array

    def coordinates(self, x: Tree) -> Array:
        return tree.to_vector(x) @ self.basis

    def solve(self, slope: Tree, diagonal: Array) -> Tree:
        """Divide ``slope`` by the matrix that is ``diagonal`` in this basis."""
        return tree.from_vector(self.basis @ (self.coordinates(slope) / diagonal), slope)


def affordable(x: Tree, u: Tree) -> bool:
    """Whether a problem with these primal and dual variables is small enough."""
    return tree.size(x) <= _MOST_UNKNOWNS and tree.size(x) * tree.size(u) <= _MOST_ENTRIES


def decompose(gram: Callable[[Tree], Tree], like: Tree) -> Eigenbasis:
    """The metric of a positive semidefinite operator whose norm is about 1."""
    flat = tree.to_vector(like)
    identity = jnp.eye(flat.size, dtype=flat.dtype)
    matrix = jax.vmap(lambda e: tree.to_vector(gram(tree.from_vector(e, like))))(identity)
    basis, spectrum = eigh(matrix)
    # The shift covers the error of the eigenvalues, and bounds the step in K's null space.
    return Eigenbasis(basis, jnp.maximum(spectrum, 0) + rounding.eps(flat) ** 0.5)
