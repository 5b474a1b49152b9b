"""Restoring an image at default settings, beside a tuned textbook loop, stopped for free."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.harness import Case, Experiment, Picture, Table, seconds
from benchmarks.harness.cases import Item
from benchmarks.harness.command import RESULTS
from benchmarks.harness.timing import once
from benchmarks.models.images import RESTORATIONS, photograph

ACCURACY = {"float64": 1e-5, "float32": 1e-4}
SIDES, SIGMAS, STRIDE, MOST_STEPS = (128, 512), (0.03, 0.1, 0.35), 20, 4000


def tuning(name: str, side: int) -> dict[str, Any]:
    """The optimum, and the loop's best σ and its steps to each accuracy. They are saved.

    The larger images keep the σ of the smallest.
    """
    path = RESULTS / f"tuning-{name}-{side}.json"
    if path.exists():
        return json.loads(path.read_text())
    problem = RESTORATIONS[name](photograph(side), np.float64)
    tight = jax.jit(partial(problem.solve, tol=0.0, max_steps=MOST_STEPS // 2))(problem.data)
    found: dict[str, Any] = {"optimum": problem.objective(tight.x)}
    found |= dict.fromkeys(ACCURACY, (MOST_STEPS, None))
    loop, least = jax.jit(problem.condat_vu), SIDES[0]
    for sigma in SIGMAS if side == least else {tuning(name, least)[key][1] for key in ACCURACY}:
        point = None
        for steps in range(STRIDE, found["float64"][0], STRIDE):
            point = loop(problem.data, sigma, STRIDE, point)
            error = problem.objective(point[0]) / found["optimum"] - 1
            for key, accuracy in ACCURACY.items():
                if error <= accuracy and steps < found[key][0]:
                    found[key] = steps, sigma
            if error <= ACCURACY["float64"]:
                break
    RESULTS.mkdir(exist_ok=True)
    path.write_text(json.dumps(found))
    return found


def _time(run: Any, *arguments: Any) -> tuple[Any, float]:
    run = jax.jit(run).lower(*arguments).compile()
    answer, first = once(run, *arguments)
    return answer, first if first > 1 else seconds(run, *arguments)


def _races(name: str, side: int) -> Iterator[Item]:
    rows, make = [], RESTORATIONS[name]
    tuned, exact = tuning(name, side), make(photograph(side), np.float64)
    for dtype in ACCURACY:
        problem, (steps, sigma) = make(photograph(side), np.dtype(dtype)), tuned[dtype]
        with jax.enable_x64(dtype == "float64"):
            sol, ours = _time(problem.solve, problem.data)
            theirs = _time(problem.condat_vu, problem.data, sigma, steps)[1]
        if not sol.converged:
            raise RuntimeError(f"{name} did not converge: {sol}")
        error = exact.objective(sol.x) / tuned["optimum"] - 1
        row = [int(sol.steps), ours, error, steps, theirs, ours / theirs]
        rows.append([f"{name}, {side}×{side}, {dtype}", *row])
    header = ["Problem", "Steps", "Seconds", "True error", "Loop's steps", "Seconds", "Ours / loop"]
    yield Table(header, rows)


def _picture() -> Iterator[Item]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    for axes, (name, make) in zip(figure.subplots(2, 3).T, RESTORATIONS.items(), strict=True):
        problem = make(photograph(SIDES[0]), np.float32)
        given = np.fft.ifft2(problem.data, norm="ortho") if name == "MRI" else problem.data
        with jax.enable_x64(False):
            restored = problem.solve(problem.data).x
        for ax, image, title in zip(axes, (given, restored), (name, "restored"), strict=True):
            ax.imshow(abs(image), cmap="gray", vmin=0, vmax=1)
            ax.set(title=title, xticks=[], yticks=[])
    yield Picture("Three restorations", figure)


_MEMORY = """
import resource, jax.numpy as jnp, numpy as np, prisma_jax as pj
from benchmarks.models.images import differences
y = jnp.asarray(np.random.default_rng(0).random(({side}, {side}), np.float32))
parts = dict(g=pj.terms.Composed(pj.terms.L21(0.1, axis=0), differences), {parts})
pj.solve(y, **parts, max_steps=3).x.block_until_ready()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
_PARTS = {
    "denoising": "f=pj.terms.SquaredL2(1.0, y)",
    "a black-box f and a box": "f=lambda x: jnp.sum((x - y) ** 2), h=pj.terms.Box(0.0, 1.0)",
}


def _memory(small: int = 256, large: int = 4096) -> Iterator[Item]:
    """The growth of a process's peak from a small image to a large one, in copies of the image."""

    def peak(side: int, parts: str) -> int:
        command = [sys.executable, "-W", "ignore", "-c", _MEMORY.format(side=side, parts=parts)]
        # A child's peak starts at its parent's size, so a small shell stands between.
        command = ["sh", "-c", '"$@"; exit', "sh", *command]
        return int(subprocess.check_output(command)) * (1 if sys.platform == "darwin" else 1024)

    copy = 4 * (large**2 - small**2)
    rows = [[name, (peak(large, p) - peak(small, p)) / copy] for name, p in _PARTS.items()]
    yield Table([f"Outside `jit`, {large}×{large}", "Peak, in copies of the image"], rows)


def cases() -> list[Case]:
    races = [
        Experiment(f"imaging: {side}, {name}", partial(_races, name, side), ["skimage"])
        for side in SIDES
        for name in RESTORATIONS
    ]
    return [
        Experiment("restored images", _picture, ["skimage", "matplotlib"]),
        *races,
        Experiment("memory for an image", _memory),
    ]
