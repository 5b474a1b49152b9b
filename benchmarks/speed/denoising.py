"""Total variation of an image, beside scikit-image."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import prisma_jax as pj
from benchmarks.datasets import Interval
from benchmarks.harness import Case, Contender, Race, Target
from benchmarks.models.images import photograph

SIDE, WEIGHT, NOISE, ACCURACY = 256, 0.1, 0.1, 1e-4


def _image() -> np.ndarray:
    return photograph(SIDE) + NOISE * np.random.default_rng(0).normal(size=(SIDE, SIDE))


def _differences(x: Array) -> Array:
    down, across = jnp.diff(x, axis=0), jnp.diff(x, axis=1)
    return jnp.stack([jnp.pad(down, ((0, 1), (0, 0))), jnp.pad(across, ((0, 0), (0, 1)))])


@jax.jit
def _solve(image: Array, tol: float) -> pj.Solution:
    f = pj.terms.SquaredL2(1.0, image)
    g = pj.terms.Composed(pj.terms.L21(WEIGHT, axis=0), _differences)
    return pj.solve(image, f=f, g=g, tol=tol, throw=True)._replace(state=None)


def _problem() -> tuple[np.ndarray, Interval]:
    return _image(), Interval.proved_by(_solve(_image(), 2e-6))


def _error(problem: tuple[np.ndarray, Interval], x: Any) -> float:
    x = np.asarray(x)
    variation = np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:]))
    return problem[1].error(np.sum((x - problem[0]) ** 2) / 2 + WEIGHT * variation.sum())


def _chambolle(problem: tuple[np.ndarray, Interval], steps: int) -> np.ndarray:
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(problem[0], WEIGHT, eps=0, max_num_iter=steps)


def cases() -> list[Case]:
    contenders = [
        Contender(
            "prisma_jax",
            lambda image, tol: _solve(image, tol).x,
            (2e-4, 1e-4),
            lambda p: jnp.asarray(p[0]),
        ),
        Contender(
            "scikit-image", _chambolle, (800, 1000, 1300, 1700, 2200), needs=["skimage.restoration"]
        ),
    ]
    name, targets = f"total variation, {SIDE}×{SIDE}", [Target("scikit-image", 4)]
    return [Race(name, _problem, _error, ACCURACY, contenders, targets)]
