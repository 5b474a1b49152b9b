"""What a method carries from step to step."""

from jax import Array

from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import Tree

# Users checkpoint states. A change to these fields, or to a method's memory, needs a new number
# and a migration; tests/solver/test_checkpoint.py pins the layout.
# In format 1 every default solve had the memory of ``Recentred()``. In 2 each route has its own.
FORMAT_VERSION = 2


class State(Pytree):
    """The state of a method. Every leaf is an array, and no shape changes between steps.

    Attributes:
        x: The iterate. After a step it is an output of the prox of h.
        u: The dual point: for each smoothed term gᵢ, a subgradient in the space of Kᵢx.
        v: After a step, a subgradient of h at ``x``.
        beta: The smoothing parameter.
        smoothness: The Lipschitz constant of ∇f that is in use.
        steps: The number of steps since ``init``.
        norms: For each smoothed term, a bound on ‖Kᵢ‖².
        reference: The size of the objective at the origin or the start. No solve reads it.
        setbacks: A fading count of the steps that met a NaN and were taken back.
        caches: What the proxes of g, and of h, keep between calls.
        memory: The method's own variables.
        version: The format of this layout.
    """

    x: Tree
    u: tuple[Tree, ...]
    v: Tree
    beta: Array
    smoothness: Array
    steps: Array
    norms: tuple[Array, ...]
    reference: Array
    setbacks: Array
    caches: tuple[Tree, Tree]
    memory: Tree
    version: Array
