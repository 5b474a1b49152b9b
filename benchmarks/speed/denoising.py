"""Total variation of an image, beside scikit-image."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import prisma_jax as pj
from benchmarks.datasets import Interval
from benchmarks.harness import Case, Contender, Growth, Race, Target

WEIGHT, NOISE, ACCURACY = 0.1, 0.1, 1e-4


def _image(side: int = 512) -> np.ndarray:
    """scikit-image's photograph of a cameraman, mirrored to fill the square, with noise."""
    from skimage.data import camera

    clean = np.pad(camera() / 255, (0, side - 512), mode="symmetric")
    return clean + NOISE * np.random.default_rng(0).normal(size=clean.shape)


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


def _sized(side: int) -> Callable[[], Any]:
    return partial(_solve, jnp.asarray(_image(side)), ACCURACY)


def cases() -> list[Case]:
    contenders = [
        Contender(
            "prisma_jax",
            lambda image, tol: _solve(image, tol).x,
            (2e-4, 1e-4),
            lambda p: jnp.asarray(p[0]),
        ),
        Contender(
            "scikit-image", _chambolle, (1000, 1300, 1700, 2200), needs=["skimage.restoration"]
        ),
    ]
    sizes = {f"{side}×{side}": partial(_sized, side) for side in (512, 1620)}
    return [
        Race(
            "total variation, 512×512",
            _problem,
            _error,
            ACCURACY,
            contenders,
            [Target("scikit-image", 4)],
        ),
        Growth("total variation", sizes, lambda call: call()),
    ]
