"""One result from those of independent problems, whose objectives add up."""

from prisma_jax.core import inputs
from prisma_jax.solver.loop import History
from prisma_jax.solver.solution import AnySolution


def total(parts: AnySolution) -> AnySolution:
    """Sum the figures, or take the worst, along their first axis. The other fields stay."""
    history = parts.history
    if history is not None:
        history = History(history.value.sum(0), history.residual.max(0), history.gap.sum(0))
    return parts._replace(
        value=parts.value.sum(),
        gap=parts.gap.sum(),
        residual=parts.residual.max(),
        violation=inputs.namespace(parts.violation).linalg.norm(parts.violation),
        steps=parts.steps.max(),
        status=parts.status.max(),
        history=history,
    )
