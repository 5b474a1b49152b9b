"""Solving the planted problems, and holding each status to the truth in float64."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from benchmarks.hunt import large
from benchmarks.hunt.planted import FAMILIES, SHAPES, Data, Family

# By precision: the relative error that CONVERGED promises, and that allowed in a gradient.
PROMISE = {"float64": 1e-4, "float32": 1e-2}
GRADIENT = {"float64": 1e-3, "float32": 1e-1}


class Finding(NamedTuple):
    """What came of one problem."""

    seed: int
    status: pj.Status
    steps: int
    error: float  # of the objective, beyond rounding and relative; or a constraint's, if larger
    false: bool  # the status
    excused: bool  # whether it is true only because the constant in f enlarges the objective
    refused: bool  # not CONVERGED, though the answer keeps the promise
    slope_error: float  # NaN if the gradient is, or if the answer is too far off to compare
    wrong_slope: bool


def families(size: str) -> dict[str, Family]:
    """The size called larger is past the small route's limit, and has families of its own."""
    return large.FAMILIES if size == "larger" else FAMILIES


def hunt(
    name: str,
    dtype: str,
    seeds: Iterable[int],
    *,
    size: str = "small",
    gradients: bool = True,
    method: Any = None,
) -> list[Finding]:
    """Solve the problems of one family with these seeds."""
    family, findings = families(size)[name], []
    solve = _solver(family.parts, gradients)
    for seed in seeds:
        drawn = family.draw(
            np.random.default_rng([seed, list(families(size)).index(name)]), SHAPES[size]
        )
        data = {key: np.asarray(value, dtype) for key, value in drawn.items()}
        sol, slope = jax.device_get(solve(data, method))
        exact = {key: value.astype(float) for key, value in data.items()} | {"x": drawn["x"]}
        findings.append(_compare(family, exact, dtype, seed, sol, slope))
    return findings


@functools.cache
def _solver(parts: Callable[[Data, Any], dict[str, Any]], gradients: bool) -> Any:
    def measure(t: Any, data: Data, method: Any) -> tuple[Any, pj.Solution]:
        terms = parts(data, t)
        if not isinstance(f := terms["f"], pj.terms.Term | None):
            terms["f"] = lambda x: f(x) + data["constant"]
        sol = pj.solve(data["x0"], **terms, method=method)
        return jnp.sum(sol.x.ravel() / data["units"]), sol._replace(state=None)

    def solve(data: Data, method: Any) -> tuple[pj.Solution, Any]:
        t = jnp.zeros_like(data["constant"])
        if gradients:
            return jax.grad(measure, has_aux=True)(t, data, method)[::-1]
        return measure(t, data, method)[1], jnp.nan

    return jax.jit(solve)


def _compare(family: Family, data: Data, dtype: str, seed: int, sol: Any, slope: Any) -> Finding:
    """The constant in f is left out of the optimum, so that it excuses no error.

    A planted optimum of zero comes with the ``cost`` of a unit move, for errors to be relative to.
    """
    x, best, status = sol.x.ravel().astype(float), data["x"], pj.Status(int(sol.status))
    optimum = family.objective(data, best)
    nudges = 16 * np.finfo(dtype).eps * np.random.default_rng(0).normal(size=(8, len(best)))
    rounding = max(abs(family.objective(data, best * (1 + nudge)) - optimum) for nudge in nudges)
    if abs(optimum) <= rounding:  # beside a constant, an optimum of zero has no rounding to go by
        rounding += abs(data["constant"]) * np.finfo(dtype).eps
    with np.errstate(all="ignore"):
        blur = max(family.violation(data, best * (1 + nudge / 16)).max() for nudge in nudges)
        violation = family.violation(data, x).max() - 4 * max(blur, 0)  # four roundings of x
        # Rounding the data can only lower the true optimum, so below it only a violation counts.
        excess = max(family.objective(data, x) - optimum - rounding, 0)
        error = excess and excess / data.get("cost", abs(optimum) + rounding)
        error = max(error, violation)
    off = bool(sol.converged) and not error <= PROMISE[dtype]
    allowed = PROMISE[dtype] * abs(optimum + data["constant"])
    feasible = violation <= PROMISE[dtype]
    excused = off and feasible and bool(family.objective(data, x) - optimum <= allowed)
    false = status > pj.Status.INVALID_INPUT or (off and not excused)

    # At another point, as good within the tolerance, other parts may be active: that is a kink.
    same = np.max(abs(x - best) / data["units"]) <= PROMISE[dtype]
    same &= "cost" not in data  # such a problem has many solutions, and so no one derivative
    move = data["v"] / data["units"]
    slope_error = abs(slope - move.sum()) / (abs(move).sum() + 1) if same else np.nan
    return Finding(
        seed,
        status,
        int(sol.steps),
        error,
        bool(false),
        bool(excused),
        not sol.converged and bool(error <= PROMISE[dtype]),
        slope_error,
        slope_error > GRADIENT[dtype],
    )
