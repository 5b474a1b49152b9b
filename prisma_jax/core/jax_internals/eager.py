"""Whether computations run as they are called, or are staged for a compiler."""

import jax

from prisma_jax.core import inputs


def is_eager() -> bool:
    """False inside ``jit`` or ``scan``, even where every argument is concrete."""
    return not inputs.is_traced(jax.device_put(0.0))
