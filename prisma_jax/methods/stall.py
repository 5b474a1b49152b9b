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

    def after(self, error: Array, work: ArrayLike = 1, factor: float = 2.0) -> "Progress":
        """With one more ``error``, found ``work`` later than the last."""
        gained = factor * error < self.best
        return Progress(jnp.where(gained, error, self.best), jnp.where(gained, 0, self.idle + work))
