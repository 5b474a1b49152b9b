"""Basis pursuit against SPGL1 and HiGHS. Our times include any factorisation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import prisma_jax as pj
from benchmarks.baselines.pursuit import System, ecg, gaussian, linear_programme
from benchmarks.harness import Case, Contender, Growth, Race, Ratio, Target, seconds


def ours(system: System, tol: float | None = None) -> Array:
    return pj.basis_pursuit(system.A, system.b, tol=tol, throw=True).x


def spgl1(system: System, tol: float) -> Any:
    from spgl1 import spg_bp

    return spg_bp(system.A, system.b, opt_tol=tol, bp_tol=tol, ls_tol=tol / 100, iter_lim=10**5)[0]


def highs(system: System, _: None) -> Any:
    return linear_programme(system.A, system.b)


def gradient_and_solve() -> tuple[float, float]:
    A, b = jax.device_put(gaussian(512)[:2])

    def loss(b: Array, A: Array) -> Array:
        return jnp.sum(pj.basis_pursuit(A, b).x ** 2)

    return seconds(jax.jit(jax.grad(loss)), b, A), seconds(jax.jit(loss), b, A)


def race(name: str, problem: Any, *, ratio: float | None, with_highs: bool) -> Race:
    contenders = [
        Contender("prisma_jax", ours, (1e-4, 1e-6), cap=120),
        Contender("spgl1", spgl1, (1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7), needs=["spgl1"], cap=15),
    ]
    targets = [Target("spgl1", ratio)]
    if with_highs:
        contenders.append(Contender("HiGHS", highs, needs=["scipy.optimize"], cap=20))
        targets.append(Target("HiGHS"))
    return Race(f"basis pursuit, {name}", problem, System.error, 1e-6, contenders, targets)


def cases() -> list[Case]:
    sized = {m: functools.partial(gaussian, m) for m in (512, 1620, 2048)}
    return [
        race("Gaussian 512×2048", sized[512], ratio=2, with_highs=False),
        race("Gaussian 600×3000", lambda: gaussian(600, aspect=5), ratio=3, with_highs=False),
        race("Gaussian 2048×8192", sized[2048], ratio=2, with_highs=False),
        race("ecg 200×512", lambda: ecg(512, 200), ratio=None, with_highs=True),
        Ratio("basis pursuit, 512×2048: gradient / solve", gradient_and_solve, 3),
        Growth(
            "basis pursuit, ten times the entries",
            {"512×2048": sized[512], "1620×6480": sized[1620]},
            ours,
        ),
    ]
