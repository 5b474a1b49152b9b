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
        "or loosen tol; in float32, try float64."
    ),
    Status.STALLED: (
        "The method could do no more before the tolerance was met. Read sol.gap or sol.residual "
        "for the accuracy reached; use float64, loosen tol, or tighten Prisma's change_tol."
    ),
    Status.NONFINITE: (
        "A NaN or inf appeared. Check the data, that f and its gradient are finite at x0 and on "
        "the domain of h, and any Lipschitz constant that you gave. In float32, Prisma and "
        "Recentred can overflow on badly scaled data: use the default method, or float64."
    ),
    Status.INVALID_INPUT: (
        "A traced input has a bad value, such as a negative weight or a NaN. Run the same call "
        "outside jit and vmap to get an error that names it."
    ),
    Status.INFEASIBLE: "No point satisfies the constraints. Check them, or relax them.",
    Status.UNBOUNDED: "The objective has no minimum. Add regularisation or a constraint.",
}


class ConvergenceWarning(RuntimeWarning):
    """A solve outside ``jit`` ended with a status other than ``CONVERGED``."""


class ConvergenceError(RuntimeError):
    """The same, under ``throw=True``."""
