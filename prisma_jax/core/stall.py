"""Stall detection: the work that has been done since an error last fell by a factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Progress(NamedTuple):
    """A method has stalled once ``idle`` passes its patience. A NaN never counts as a gain."""

    best: Array  # the error at the last gain
    idle: Array  # steps, or rounds, since then

    @classmethod
    def start(cls, like: Array) -> "Progress":
        """Before any error has been seen. ``like`` is a real scalar of the errors' dtype."""
        return cls(jnp.full_like(like, jnp.inf), jnp.int32(0))

    def after(
        self, error: Array, work: ArrayLike = 1, factor: float = 2.0, gained: ArrayLike = False
    ) -> "Progress":
        """With one more ``error``, found ``work`` later. A gain of another kind counts too."""
        gained = (factor * error < self.best) | gained
        best = jnp.where(gained, jnp.fmin(error, self.best), self.best)
        return Progress(best, jnp.where(gained, 0, self.idle + work))
