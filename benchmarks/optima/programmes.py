"""Linear and quadratic programmes through ``solve``, with a plain f, beside three specialists."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.harness import Case, Experiment, Table
from benchmarks.harness.cases import Item
from prisma_jax.terms import Box, Composed

# The objective's relative error, and a row's violation over 1 + the sizes of its terms.
ACCURACY = 1e-4
PEERS = ("CLARABEL", "SCS", "OSQP")
SMALL, PEER_SECONDS = 1000, 10.0


class Programme(NamedTuple):
    """Minimise xᵀPx/2 + q·x + constant subject to bounds on Ax and on x."""

    P: Any
    A: Any
    data: dict[str, np.ndarray]

    @classmethod
    def load(cls, name: str) -> "Programme":
        data = datasets.arrays(f"programmes/{name}")
        n, m = len(data["q"]), len(data["row_lower"])
        P, A = (
            sp.coo_matrix((data[f"{k}_value"], (data[f"{k}_row"], data[f"{k}_col"])), shape, float)
            for k, shape in (("P", (n, n)), ("A", (m, n)))
        )
        return cls(P, A, {key: value.astype(float) for key, value in data.items()})

    def error(self, x: np.ndarray | None) -> float:
        if x is None:
            return np.inf
        d, image = self.data, self.A @ x
        value = x @ (self.P @ x) / 2 + d["q"] @ x + d["constant"]
        rows = np.maximum(image - d["row_upper"], d["row_lower"] - image) / (
            1 + abs(self.A) @ abs(x)
        )
        bounds = np.maximum(x - d["upper"], d["lower"] - x) / (1 + abs(x))
        return max(abs(value / d["optimum"] - 1), rows.max(), bounds.max())


def _ours(problem: Programme) -> tuple[np.ndarray, bool]:
    d, P = problem.data, BCOO.from_scipy_sparse(problem.P)
    sol = pj.solve(
        np.zeros(len(d["q"])),
        f=lambda x: x @ (P @ x) / 2 + d["q"] @ x + d["constant"],
        g=Composed(Box(d["row_lower"], d["row_upper"]), problem.A),
        h=Box(d["lower"], d["upper"]),
    )
    return np.asarray(sol.x), bool(sol.converged)


def _peer(name: str, problem: Programme) -> tuple[np.ndarray | None, bool]:
    """At CVXPY's default accuracy for that solver."""
    import cvxpy as cp

    d, x = problem.data, cp.Variable(problem.A.shape[1])
    constraints = []
    for image, low, high in (
        (problem.A @ x, d["row_lower"], d["row_upper"]),
        (x, d["lower"], d["upper"]),
    ):
        equal, above, below = low == high, np.isfinite(low), np.isfinite(high)
        constraints += [image[equal] == low[equal]] if equal.any() else []
        constraints += [image[on] >= low[on]] if (on := above & ~equal).any() else []
        constraints += [image[on] <= high[on]] if (on := below & ~equal).any() else []
    objective = d["q"] @ x + (cp.quad_form(x, problem.P, True) / 2 if problem.P.nnz else 0)
    model = cp.Problem(cp.Minimize(objective), constraints)
    try:
        model.solve(name, **{"time_limit_secs" if name == "SCS" else "time_limit": PEER_SECONDS})
    except cp.SolverError:
        return None, False
    return None if x.value is None else np.asarray(x.value), model.status == cp.OPTIMAL


def _timed(solve: Callable[[Programme], Any], problem: Programme) -> tuple[bool, bool, float]:
    """Whether it is called solved and is right, or called so and is wrong; and the time."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        x, claimed = solve(problem)
    seconds, right = time.perf_counter() - start, problem.error(x) <= ACCURACY
    return claimed and right, claimed and not right, seconds


def _tally(prefix: str, small: bool) -> Iterator[Item]:
    solvers = {"prisma_jax": _ours} | {name: partial(_peer, name) for name in PEERS}
    outcomes: dict[str, dict[str, tuple[bool, bool, float]]] = {solver: {} for solver in solvers}
    for name in datasets.programmes(prefix):
        problem = Programme.load(name)
        if (problem.A.shape[1] <= SMALL) == small:
            for solver, solve in solvers.items():
                outcomes[solver][name] = _timed(solve, problem)
            print(
                " ", name, {solver: found[name] for solver, found in outcomes.items()}, flush=True
            )
            jax.clear_caches()
    rows = []
    for solver, found in outcomes.items():
        solved, false, seconds = np.array(list(found.values())).T
        missed = [name[3:] for name, outcome in found.items() if not outcome[0]]
        rows.append(
            [
                solver,
                f"{solved.sum():.0f} of {len(found)}",
                int(false.sum()),
                float(np.median(seconds)),
                ", ".join(missed) if len(missed) < 5 else "",
            ]
        )
    yield Table(["Solver", "Solved", "Falsely", "Median first call, s", "Missed, if few"], rows)


def cases() -> list[Case]:
    return [
        Experiment("small QPs", partial(_tally, "qp", True), needs=["cvxpy"]),
        Experiment("LPs", partial(_tally, "lp", True), needs=["cvxpy"]),
        Experiment("large QPs", partial(_tally, "qp", False), needs=["cvxpy"]),
    ]
