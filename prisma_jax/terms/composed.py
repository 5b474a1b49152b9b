"""A term applied to a linear image of the variable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals.staging import as_pytree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.terms.base import Term, of_inner, require_term


class Composed(Term):
    """term(K·x), for use in ``g``. It has no prox of its own: the solver needs only the term's.

    Args:
        term: Any term.
        K: A matrix, dense or sparse, that multiplies an array x from the left; or a linear function
            of the variable's pytree.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> print(pj.terms.Composed(pj.terms.L1(), jnp.diff)(jnp.array([0.0, 2.0, 1.0])))
        3.0
    """

    term: Term
    K: Any
    is_indicator = of_inner("is_indicator")

    def __post_init__(self) -> None:
        require_term(self.term)
        K = inputs.unboxed(self.K) if hasattr(type(self.K), "__jax_array__") else self.K
        self.store(K=as_pytree(K) if callable(K) else maps.as_matrix(K, "K", no_rows_ok=True))
        self.check_numbers()

    def __call__(self, x: Tree) -> Array:
        return self.term(self.image(x))

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        raise TypeError("Composed has no prox, so it belongs in g: not in h or in another term")

    def lipschitz(self, x: Tree) -> Array:
        return self.term.lipschitz(self.image(x)) * jnp.sqrt(maps.squared_norm(self.image, x))

    def check_numbers(self) -> ArrayLike:
        return callable(self.K) or inputs.require_finite(maps.entries(self.K), "K")

    def image(self, x: Tree) -> Tree:
        return self.K(x) if callable(self.K) else _multiply(self.K, x)

    def unwrapped(self) -> tuple[Term, Callable[[Tree], Tree]]:
        """The innermost term, and the product of the maps around it."""
        if not isinstance(self.term, Composed):
            return self.term, self.image
        term, outer = self.term.unwrapped()
        return term, lambda x: outer(self.image(x))


@tree.precise
def _multiply(K: Any, x: Array) -> Array:
    if not hasattr(x, "shape"):
        raise TypeError("a matrix K needs x to be one array; for a pytree, make K a function")
    if x.ndim not in (1, 2) or K.shape[1] != x.shape[0]:
        raise ValueError(f"K has shape {K.shape}, which cannot multiply x of shape {x.shape}")
    dtype = x.dtype
    if jnp.issubdtype(K.dtype, jnp.complexfloating):
        dtype = jax.lax.complex(x.real, x.real).dtype
    return K.astype(dtype) @ jnp.asarray(x, dtype)
