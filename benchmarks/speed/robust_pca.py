"""Robust PCA beside pyrpca's inexact ALM; and what a step, a certificate and a gradient cost."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.harness import Case, Contender, Growth, Race, Ratio, Target, seconds
from benchmarks.harness.timing import seconds_per_step
from benchmarks.optima.robust_pca import objective
from prisma_jax.applications.robust_pca.douglas_rachford import DouglasRachford
from prisma_jax.applications.robust_pca.problem import RobustPCAProblem, RobustPCAState


class Instance(NamedTuple):
    """A matrix, and the optimum at the default λ."""

    M: np.ndarray
    optimum: datasets.Interval


@jax.jit
def _ours(M: Array, max_steps: int) -> Array:
    """Default settings, cut short: the peer's answer has no certificate either."""
    return pj.robust_pca(M, max_steps=max_steps).x


def _certified(M: Array, tol: float) -> Array:
    return pj.robust_pca(M, tol=tol, throw=True).x


def _pyrpca(instance: Instance, tol: float) -> Any:
    from pyrpca import rpca_pcp_ialm

    return rpca_pcp_ialm(instance.M, max(instance.M.shape) ** -0.5, tol=tol, verbose=False)[0]


def _race(name: str, problem: Callable[[], Instance], ours: Any, target: float | None) -> Race:
    return Race(
        f"robust PCA, {name}",
        problem=problem,
        error=lambda instance, W: instance.optimum.error(objective(instance.M, W)),
        accuracy="pyrpca",
        contenders=[
            Contender("prisma_jax", ours[0], ours[1], prepare=lambda each: jnp.asarray(each.M)),
            Contender("pyrpca", _pyrpca, (1e-7,), needs=["pyrpca"]),  # its default
        ],
        targets=[Target("pyrpca", target)],
    )


def _video(name: str) -> Instance:
    return Instance(datasets.video(name), datasets.ROBUST_PCA_OPTIMA[name])


def _recovery() -> Instance:
    M = _planted(500, 500, 0.0)
    return Instance(M, datasets.Interval.proved_by(pj.robust_pca(M, tol=1e-10)))


def _step_seconds(M: Array, *, tracked: bool) -> float:
    """A step of the default method, early in a solve."""
    data, tol = (
        RobustPCAProblem(M, jnp.ones(M.shape, bool), jnp.asarray(max(M.shape) ** -0.5)),
        1e-4,
    )
    unit = data.natural_beta
    cold = RobustPCAState(M, jnp.zeros_like(M), unit, jnp.int32(0))
    method = DouglasRachford(unit, jnp.asarray(tol), careful=True)
    first = jax.jit(method.init)(data, cold)
    if not tracked:
        first = first._replace(low_rank=first.low_rank._replace(subspace=None))
    return seconds_per_step(DouglasRachford.advance, first, method, data, steps=8)


def _tracked_and_full() -> tuple[float, float]:
    M = jnp.asarray(_planted(500, 500, 0.0))
    return _step_seconds(M, tracked=True), _step_seconds(M, tracked=False)


def _certified_and_reached(name: str) -> tuple[float, float]:
    """The default solve, and the same one stopped as soon as its true error is 1e-4."""
    M, optimum = jnp.asarray(datasets.video(name)), datasets.ROBUST_PCA_OPTIMA[name]
    errors = (
        (steps, optimum.error(objective(np.asarray(M), _ours(M, steps))))
        for steps in range(20, 1000, 5)
    )
    enough = next(steps for steps, error in errors if error <= 1e-4)
    return seconds(_ours, M, 10_000), seconds(_ours, M, enough)


def _gradient_and_solve(problem: Callable[[], np.ndarray], field: str) -> tuple[float, float]:
    def loss(M: Array) -> Array:
        return jnp.sum(getattr(pj.robust_pca(M), field) ** 2)

    M, gradient = jnp.asarray(problem()), jax.jit(jax.grad(loss))
    if not jnp.all(jnp.isfinite(gradient(M))):
        raise ArithmeticError("the derivative's linear solve failed")
    return seconds(gradient, M), seconds(jax.jit(loss), M)


def _planted(rows: int, columns: int, noise: float = 0.1) -> np.ndarray:
    """Rank 5, with 5% of the entries corrupted."""
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(rows, 5)) @ rng.normal(size=(5, columns))
    sparse = 10 * rng.normal(size=low_rank.shape) * (rng.random(low_rank.shape) < 0.05)
    return low_rank + sparse + noise * rng.normal(size=low_rank.shape)


def cases() -> list[Case]:
    partial, videos = functools.partial, list(datasets.ROBUST_PCA_OPTIMA)
    gradients = [
        ("value", "hall24", partial(datasets.video, "hall24")),
        ("x", "exact recovery, 500×100", partial(_planted, 500, 100, 0.0)),
        ("x", "noisy, 500×100", partial(_planted, 500, 100)),
    ]
    return [
        *(_race(name, partial(_video, name), (_ours, (15, 20, 35, 50)), 3) for name in videos),
        _race("exact recovery, 500×500", _recovery, (_certified, (1e-6, 3e-7, 1e-7, 1e-8)), None),
        Ratio("robust PCA, rank 5 in 500×500: a tracked step / a full one", _tracked_and_full),
        Ratio(
            "robust PCA, hall24: certifying 1e-4 / reaching it",
            partial(_certified_and_reached, "hall24"),
        ),
        *(
            Ratio(
                f"robust PCA, {name}: gradient of {field} / solve",
                partial(_gradient_and_solve, problem, field),
                3,
            )
            for field, name, problem in gradients
        ),
        Growth(
            "robust PCA, ten times the rows, to 1e-4",
            {f"{rows}×50": partial(_planted, rows, 50) for rows in (2_000, 20_000)},
            lambda M: pj.robust_pca(M, tol=1e-4, throw=True),
        ),
    ]
