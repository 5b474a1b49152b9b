"""The protocol of every iterative method."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.start import as_variable, first_state


class Method(Pytree):
    """Two pure functions, ``init`` and ``step``, for ``solve``'s loop or for your own.

    A subclass is a frozen dataclass and a pytree, so its annotated fields can be traced. It needs
    only ``step``. ``solve`` reads the state's ``x``, and in ``u`` a dual point for each term of g.
    The ``Problem`` gives the terms without their maps as ``outer``, and the maps as ``images`` and
    ``pull_back``.
    """

    keeps_v: ClassVar[bool] = False  # whether a step sets ``v``, which saves each check a prox

    @tree.precise
    def init(self, problem: Any, x0: Tree) -> Any:
        """The state before the first step: by default, one with guesses at β and L_f."""
        return first_state(problem, as_variable(x0))[0]

    def step(self, problem: Any, state: Any) -> Any:
        """The next state, which has the same shapes."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state)")

    def start(self, problem: Any, x0: Tree, earlier: Any) -> Any:
        """``init``, keeping what suits this method of an ``earlier`` state, which may be None."""
        return self.init(problem, x0)

    def arrange(self, problem: Any) -> Any:
        """The same objective, split as this method's states describe it."""
        return problem

    def is_valid(self) -> ArrayLike:
        """``inputs.require`` what the method's numbers must satisfy."""
        return True

    def stalled(self, state: Any) -> Array:
        """Whether the method can do no more. It is asked after every step, so it must be cheap."""
        return jnp.asarray(False)


def as_method(method: object) -> Method:
    """Check the ``method`` keyword."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be a pj.Method, such as pj.Recentred(), not {method!r}")
    return method
