"""Whether computations run as they are called, or are staged for a compiler."""

import contextlib
from typing import Any

import jax

from prisma_jax.core import inputs


def is_eager() -> bool:
    """False inside ``jit`` or ``scan``, even where every argument is concrete."""
    return not inputs.is_traced(jax.device_put(0.0))


def at_once(*values: Any) -> contextlib.AbstractContextManager[Any]:
    """Unless a value is traced, a context in which a jitted function runs now, even inside ``jit``.

    ``jax.ensure_compile_time_eval`` would also compile each operation on its constants apart.
    """
    return contextlib.nullcontext() if inputs.is_traced(values) else jax.core.eval_context()
