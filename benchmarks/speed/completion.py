"""Max-norm completion beside SCS, and beside the paper's one eigendecomposition a step."""

import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.baselines.completion import Ratings, conic, objective
from benchmarks.harness import (
    Case,
    Contender,
    Experiment,
    Growth,
    Race,
    Ratio,
    Table,
    Target,
    Timed,
    seconds,
)
from benchmarks.harness.timing import once, seconds_per_step
from prisma_jax.applications.completion import split
from prisma_jax.applications.completion.observations import Observations
from prisma_jax.applications.completion.problem import rescale
from prisma_jax.applications.completion.task import FIRST_RANK


def million_ratings() -> Ratings:
    """Stars from ten hidden tastes, biases and noise; users and items vary widely in activity."""
    rng, (m, n), size = np.random.default_rng(0), (6040, 3706), 10**6
    activity = np.outer(rng.lognormal(0, 0.9, m), rng.lognormal(0, 1.2, n))
    arrival = rng.exponential(size=(m, n)) / activity
    rows, cols = np.divmod(np.argpartition(arrival.ravel(), size)[:size], n)
    taste = np.sum(rng.normal(size=(m, 10))[rows] * rng.normal(size=(n, 10))[cols], axis=1)
    bias = rng.normal(size=m)[rows] + rng.normal(size=n)[cols]
    stars = np.round(3.6 + 0.4 * bias + 0.15 * taste + 0.8 * rng.normal(size=size))
    return Ratings.centred(rows, cols, stars.clip(1, 5), (m, n))


def _block(size: int) -> tuple[Ratings, datasets.Interval]:
    ratings = Ratings.movielens(size)
    if size in datasets.COMPLETION_OPTIMA:
        return ratings, datasets.COMPLETION_OPTIMA[size]
    sol = pj.max_norm_completion(ratings.matrix(), ratings.lam, rank=FIRST_RANK, tol=1e-9)
    return ratings, datasets.Interval.proved_by(sol)


def _ours(problem: tuple[np.ndarray, float], tol: float) -> Any:
    sol = pj.max_norm_completion(*problem, tol=tol)
    return sol.left, sol.right


def _scs(problem: tuple[Ratings, Any], eps: float) -> Timed:
    factors, solved = conic(problem[0], "SCS", eps=eps)
    return Timed(factors, solved.solver_stats.setup_time + solved.solver_stats.solve_time)


def _race(size: int) -> Race:
    return Race(
        f"completion, MovieLens {size}×{size}",
        problem=lambda: _block(size),
        error=lambda problem, factors: problem[1].error(objective(problem[0], factors)),
        accuracy=1e-6,
        contenders=[
            Contender(
                "prisma_jax",
                _ours,
                (1e-3, 1e-4, 1e-5, 1e-6),
                prepare=lambda problem: (problem[0].matrix(), problem[0].lam),
                cap=120,
            ),
            Contender("SCS", _scs, (1e-4, 1e-5, 1e-6), needs=["cvxpy"], cap=15),
        ],
        targets=[Target("SCS", 10)],
    )


def _factorize(ratings: Ratings) -> Any:
    return pj.max_norm_factorization(*ratings, throw=True).x


def _complete(ratings: Ratings) -> Any:
    return pj.max_norm_completion(ratings.matrix(), ratings.lam, throw=True).x


def _against_eigh(solve: Any) -> tuple[float, float]:
    ratings = Ratings.movielens()
    once(solve, ratings)
    dense = jnp.asarray(np.random.default_rng(0).normal(size=(sum(ratings.shape),) * 2))
    eigh = jax.jit(jnp.linalg.eigh).lower(dense).compile()
    return once(solve, ratings).seconds, min(once(eigh, dense).seconds for _ in range(2))


def _tracked_against_full() -> tuple[float, float]:
    """A step of the paper's method, 500 steps into a solve that takes about 10,000."""
    ratings = Ratings.movielens(300)
    M = jnp.asarray(ratings.matrix())
    observations = Observations(ratings.shape, jnp.nan_to_num(M), ~jnp.isnan(M))
    lam, zero = jnp.asarray(ratings.lam), jnp.asarray(0.0)
    problem = rescale(observations, lam, zero, jnp.asarray(True), cap_lam=False)
    blank = problem.blank_record(jnp.zeros((sum(ratings.shape), 1)), jnp.zeros(ratings.shape))
    method, terms, state, *_ = split.stage(problem, pj.Prisma(), blank, zero)
    tracked = jax.lax.fori_loop(0, 500, lambda _, state: method.step(terms, state), state)
    full = tracked._replace(caches=(tracked.caches[0], None))
    step = functools.partial(seconds_per_step, method.step, steps=60)
    return step(tracked, terms), step(full, terms)


def _gradient_against_solve() -> tuple[float, float]:
    ratings = Ratings.movielens(100)
    weights = np.random.default_rng(0).normal(size=ratings.shape)

    def loss(M: jax.Array, lam: float) -> jax.Array:
        return jnp.sum(weights * pj.max_norm_completion(M, lam, rank=FIRST_RANK).x)

    arguments = jnp.asarray(ratings.matrix()), ratings.lam
    gradient = jax.jit(jax.grad(loss, (0, 1)))
    if not np.isfinite(gradient(*arguments)[1]):
        raise ArithmeticError("the linear solve failed")
    return seconds(gradient, *arguments), seconds(jax.jit(loss), *arguments)


def _filmtrust(share: float) -> Iterator[Table]:
    """One call, less what JAX spent compiling, since a second call would double a long run."""
    ratings, compiling = Ratings.filmtrust(share), []

    def listen(event: str, duration_secs: float, **kwargs: str | int) -> None:
        compiling.append(duration_secs * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    with warnings.catch_warnings(action="ignore", category=pj.ConvergenceWarning):
        start = time.perf_counter()
        sol = jax.block_until_ready(pj.max_norm_factorization(*ratings))
        solving = time.perf_counter() - start - sum(compiling)
    value = objective(ratings, sol.x)
    figures = pj.Status(sol.status).name, int(sol.steps), f"{value:.8g}", float(sol.gap) / value
    header = "λ / ratings", "Status", "Steps", "Objective", "Relative gap", "Seconds"
    yield Table(header, [(share, *figures, solving)])


def cases() -> list[Case]:
    whole = "completion, all of MovieLens"
    return [
        *map(_race, (100, 200, 300)),
        Ratio(f"{whole} as triplets / one eigh", lambda: _against_eigh(_factorize), 8),
        Ratio(f"{whole} as a matrix / one eigh", lambda: _against_eigh(_complete), 8),
        Ratio("completion, 300×300: a tracked Prisma step / a full one", _tracked_against_full),
        Ratio("completion, 100×100: gradient / solve", _gradient_against_solve, 3),
        *(
            Experiment(f"completion of FilmTrust: {share}", functools.partial(_filmtrust, share))
            for share in (0.2, 0.1)
        ),
        Growth(
            "completion from triplets",
            {"100,000 ratings": Ratings.movielens, "a million ratings": million_ratings},
            _factorize,
            at_most=15,
            megabytes=4000,
            cap=240,
        ),
    ]
