"""SDPLIB's programmes at default settings, beside SCS."""

import warnings
from collections.abc import Iterator
from functools import partial

import jax

import prisma_jax as pj
from benchmarks.harness import Case, Experiment, Table
from benchmarks.harness.cases import Item
from benchmarks.harness.timing import once
from benchmarks.models.semidefinite import Semidefinite

NAMES = "mcp100", "mcp124_2", "theta3", "gpp100", "qap6"
EPS, PEER_SECONDS = 1e-6, 10.0

# This one does not converge, and each of its Newton steps factorises a large matrix.
MOST_STEPS = {"qap6": 1400}


def _race(name: str) -> Iterator[Item]:
    problem = Semidefinite.load(f"sdp_{name}")
    options = {"max_steps": MOST_STEPS[name]} if name in MOST_STEPS else {}
    sol, ours = once(jax.jit(partial(problem.solve, **options)).lower().compile())
    with warnings.catch_warnings(action="ignore"):
        X, solved, theirs = problem.scs(EPS, PEER_SECONDS)
    row = [name, pj.Status(int(sol.status)).name, int(sol.steps), ours, problem.error(sol.x)]
    row += ["solved" if solved else "out of time", theirs, problem.error(X)]
    header = ["Programme", "Status", "Steps", "Seconds", "Error", "SCS", "Seconds", "Error"]
    yield Table(header, [row])


def cases() -> list[Case]:
    return [Experiment(f"SDPLIB: {name}", partial(_race, name), ["cvxpy"]) for name in NAMES]
