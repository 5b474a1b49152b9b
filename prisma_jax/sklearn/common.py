"""What the estimators share: solving without a warning, their own warning, and masked input."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import sklearn.exceptions

from prisma_jax.solver import status


class FitWarning(status.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """An estimator did not converge. A filter for either package's warning catches it."""


def warn(message: str) -> None:
    """Warn at the caller of an estimator's method."""
    warnings.warn(message, FitWarning, stacklevel=3)


def solve_quietly(
    function: Callable[..., Any], *args: Any, static: tuple[str, ...] = (), **keywords: Any
) -> Any:
    """An application's result as NumPy arrays, with no warning whatever its status.

    The warning filters are shared by all threads, so they cannot be used for this. Under ``jit``
    a solve is silent, but compiles every stage; so only one that failed is run again there.
    """
    try:
        solution = function(*args, throw=True, **keywords)
    except status.ConvergenceError:
        solution = jax.jit(function, static_argnames=("max_steps", *static))(*args, **keywords)
    return jax.device_get(solution)


def masked_as_nan(X: Any) -> Any:
    """``X`` with NaN in its masked entries. scikit-learn's checks would drop the mask."""
    if not np.ma.is_masked(X):
        return X
    return X.astype(X.dtype if X.dtype.kind == "f" else float).filled(np.nan)


def unmasked(X: Any, owner: object) -> Any:
    """``X``, which must have no masked entry."""
    if np.ma.is_masked(X):
        raise ValueError(
            f"X has masked entries, but {type(owner).__name__} cannot have missing values here: "
            "impute them, or drop their rows"
        )
    return X
