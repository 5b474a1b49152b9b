"""How a solve can end."""

import enum
import operator
from typing import Any

import numpy as np

# Not a member of Status, since no solve returns it.
RUNNING = -1


class Status(enum.IntEnum):
    """The codes in ``Solution.status``. ``Status(sol.status).message`` says what to do next."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INVALID_INPUT = 4
    INFEASIBLE = 5
    UNBOUNDED = 6

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        is_array = np.shape(value) == () and hasattr(value, "dtype")
        return cls(operator.index(value)) if is_array else None


_MESSAGES = {
    Status.CONVERGED: "The tolerance was met.",
    Status.MAX_STEPS: (
        "The step limit came before the tolerance. Raise max_steps, go on with warm_start=sol, "
        "or loosen tol."
    ),
    Status.STALLED: (
        "The method could do no more before the tolerance was met. Read sol.gap or sol.residual "
        "for the accuracy reached, and loosen tol if that will do."
    ),
    Status.NONFINITE: (
        "A NaN or inf appeared. Check the data, that f and its gradient are finite at x0 and on "
        "the domain of h, and any Lipschitz constant that you gave."
    ),
    Status.INVALID_INPUT: (
        "A traced input has a bad value, such as a negative weight or a NaN. Run the same call "
        "outside jit and vmap to get an error that names it."
    ),
    Status.INFEASIBLE: "No point satisfies the constraints. Check them, or relax them.",
    Status.UNBOUNDED: "The objective has no minimum. Add regularisation or a constraint.",
}


def remedies(status: Status, route: str | None, is_float32: bool) -> list[str]:
    """What to add to the message, for a solve on this route and in this precision."""
    short, unscaled = status in (Status.MAX_STEPS, Status.STALLED), route in ("Prisma", "Recentred")
    failed = short or (status == Status.NONFINITE and is_float32)
    advice = {
        "If you set change_tol, tighten it.": status == Status.STALLED and route == "Prisma",
        f"{route} does not scale the data; the default method does.": failed and unscaled,
        "Or use float64.": failed and is_float32,
    }
    return [sentence for sentence, applies in advice.items() if applies]


class ConvergenceWarning(RuntimeWarning):
    """A solve outside ``jit`` ended with a status other than ``CONVERGED``."""


class ConvergenceError(RuntimeError):
    """The same, under ``throw=True``."""
