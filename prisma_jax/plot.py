"""Pictures of results, drawn with Matplotlib."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from prisma_jax.solver.solution import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "prisma_jax.plot needs Matplotlib: install it, or this package's `plot` extra",
        name="matplotlib",
    ) from error

__all__ = ["history", "path"]

_AXIS_LABELS = {"gap": "duality gap", "residual": "relative residual", "value": "objective"}


def history(
    solutions: Solution | Mapping[str, Solution],
    *,
    field: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the convergence of solves that were run with ``history=True``.

    Args:
        solutions: A result, or several by label. A vmapped result gives a line for each lane.
        field: "gap", "residual" or "value". By default the gap, if every solve has one, and
            otherwise the residual.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.
    """
    labelled = dict(solutions) if isinstance(solutions, Mapping) else {"": solutions}
    if not labelled or any(getattr(s, "history", None) is None for s in labelled.values()):
        raise ValueError("there is no history to plot: pass results solved with history=True")
    if field is None:
        has_gaps = all(np.isfinite(solution.gap).any() for solution in labelled.values())
        field = "gap" if has_gaps else "residual"
    if field not in _AXIS_LABELS:
        raise ValueError(f"field must be one of {', '.join(_AXIS_LABELS)}, not {field!r}")

    ax = _axes(ax)
    for label, solution in labelled.items():
        figures, steps = np.asarray(getattr(solution.history, field)), np.asarray(solution.steps)
        style: dict[str, Any] = {"label": label}
        for lane in np.ndindex(steps.shape):
            (line,) = ax.plot(np.arange(1, steps[lane] + 1), figures[lane][: steps[lane]], **style)
            style = {"color": line.get_color()} if label else {}
    ax.set(
        xlabel="step", ylabel=_AXIS_LABELS[field], yscale="linear" if field == "value" else "log"
    )
    if any(labelled):
        ax.legend()
    return ax


def path(lams: Any, estimates: Any, *, ax: Axes | None = None) -> Axes:
    """Plot every entry of the estimate against λ.

    Args:
        lams: The values of λ, in any order. The axis is logarithmic if they are all positive.
        estimates: The result of ``regularization_path`` or of a ``vmap`` over ``lams``, or any
            arrays whose first axis runs over them. Complex entries are shown by their modulus.
            A dotted line marks each λ whose solve did not converge.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.
    """
    lams = np.asarray(lams)
    is_result = isinstance(estimates, Solution)
    arrays = estimates.x if is_result else estimates
    leaves = jax.tree.leaves(arrays, is_leaf=lambda node: isinstance(node, list) and not is_result)
    leaves = [np.asarray(leaf) for leaf in leaves]
    if lams.ndim != 1 or not lams.size:
        raise ValueError(f"lams must be a vector of values, but has shape {lams.shape}")
    if not leaves or any(leaf.shape[:1] != lams.shape for leaf in leaves):
        raise ValueError(f"estimates must have a first axis of length {len(lams)}, as lams has")
    leaves = [np.abs(leaf) if np.iscomplexobj(leaf) else leaf for leaf in leaves]
    entries = np.concatenate([leaf.reshape(len(lams), -1) for leaf in leaves], axis=1)

    ax, order = _axes(ax), np.argsort(lams)
    ax.axhline(0, color="0.8", linewidth=0.8)  # stands for the entries that never leave zero
    ax.plot(lams[order], entries[order][:, entries.any(axis=0)], linewidth=1)
    for lam in lams[~np.asarray(estimates.converged)] if is_result else ():
        ax.axvline(lam, color="0.4", linestyle=":")
    ax.set(xlabel="λ", ylabel="entries of x", xscale="log" if lams.min() > 0 else "linear")
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots()[1] if ax is None else ax
