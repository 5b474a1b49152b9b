"""The linear map of a model with an intercept."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from prisma_jax.core.pytree import Pytree
from prisma_jax.terms.composed import Composed
from prisma_jax.terms.entrywise import Zero


class WithIntercept(Pytree):
    """The map (w, b) ↦ A·w + b, for ``Composed``.

    b is a scalar or, if w is a matrix, has an entry for each of its columns. To leave it free,
    penalise with ``PerLeaf((penalty, None))``.

    Args:
        A: A matrix, dense or sparse. It gains no column.
    """

    A: Any

    def __post_init__(self) -> None:
        if callable(self.A):
            raise TypeError("A must be a matrix; a function can add its own intercept")
        self.store(A=Composed(Zero(), self.A).K)

    def __call__(self, x: tuple[Array, Array]) -> Array:
        if not isinstance(x, tuple | list) or len(x) != 2:
            raise TypeError("WithIntercept needs x to be a pair: (coefficients, intercept)")
        image = Composed(Zero(), jnp.sum)._replace(K=self.A).image(x[0])
        if jnp.shape(x[1]) != image.shape[1:]:
            found, wanted = jnp.shape(x[1]), image.shape[1:]
            raise ValueError(f"the intercept has shape {found}, but must have shape {wanted}")
        return image + jnp.asarray(x[1], image.dtype)[None]
