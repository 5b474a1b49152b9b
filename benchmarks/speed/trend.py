"""A long trend filter at default settings. Its gap proves the accuracy."""

from collections.abc import Iterator

import jax.numpy as jnp

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.harness import Case, Experiment, Table
from benchmarks.harness.cases import Item
from prisma_jax.terms import L1, Composed, SquaredL2

POINTS, WEIGHT = 60_000, 50.0


def _run() -> Iterator[Item]:
    y = jnp.asarray(datasets.ecg()[0][:POINTS], float)
    sol = pj.solve(y, f=SquaredL2(1.0, y), g=Composed(L1(WEIGHT), lambda x: jnp.diff(x, 2)))
    assert sol.stats is not None
    stats = sol.stats or {}
    steps = [int(stats[f"{stage}_steps"]) for stage in ("first_order", "newton")]
    row = [pj.Status(int(sol.status)).name, *steps, float(sol.gap / sol.value)]
    yield Table(["Status", "First-order steps", "Newton's", "Relative gap"], [row])


def cases() -> list[Case]:
    return [Experiment(f"a trend filter of {POINTS:,} points", _run)]
