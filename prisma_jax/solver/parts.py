"""One result from those of independent problems, whose objectives add up."""

import jax.numpy as jnp

from prisma_jax.core import tree
from prisma_jax.solver.loop import History
from prisma_jax.solver.solution import AnySolution


def total(parts: AnySolution) -> AnySolution:
    """Sum the figures, or take the worst, along their first axis. The other fields stay."""
    history = parts.history
    if history is not None:
        history = History(history.value.sum(0), history.residual.max(0), history.gap.sum(0))
    return parts._replace(
        value=jnp.sum(parts.value),
        gap=jnp.sum(parts.gap),
        residual=jnp.max(parts.residual),
        violation=tree.norm(parts.violation),
        steps=jnp.max(parts.steps),
        status=jnp.max(parts.status),
        history=history,
    )
