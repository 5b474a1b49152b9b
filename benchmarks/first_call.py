"""The first call of ``solve`` and of each application, which is nearly all compilation.

Every figure comes from a fresh process with no cache. Run ``python -m benchmarks.first_call``.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

CHECKOUT = Path(__file__).parents[1]
SOLVES = ("lasso", "three_terms")
APPLICATIONS = ("covariance", "robust_pca", "basis_pursuit", "completion", "max_norm", "clustering")
MODES = {"eager": "outside jit", "jit": "under jit"}


def _call(name: str) -> tuple[Callable[[Any], Any], np.ndarray]:
    """A small problem, as a function of its data, in terms that every release has."""
    import jax.numpy as jnp

    import prisma_jax as pj

    rng = np.random.default_rng(0)
    A, noise = rng.normal(size=(40, 100)), rng.normal(size=(30, 20))
    b = A[:, :4] @ [3.0, -2.0, 1.0, 2.0]
    low_rank = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20))
    holes = np.where(rng.random(noise.shape) < 0.6, low_rank + 0.3 * noise, np.nan)
    groups = np.arange(12) // 4

    def regression(b: Any, **terms: Any) -> Any:
        return pj.solve(np.zeros(100), f=lambda x: jnp.mean((A @ x - b) ** 2), **terms)

    calls: dict[str, tuple[Callable[[Any], Any], np.ndarray]] = {
        "lasso": (lambda b: regression(b, g=pj.terms.L1(0.3)), b),
        "three_terms": (lambda b: regression(b, g=pj.terms.L1(0.3), h=pj.terms.Box(-1, 2)), b),
        "covariance": (lambda S: pj.sparse_inverse_covariance(S, 0.2), np.cov(A[:, :30].T)),
        "robust_pca": (pj.robust_pca, low_rank + 5 * noise * (abs(noise) > 2)),
        "basis_pursuit": (lambda b: pj.basis_pursuit(A, b), b),
        "completion": (lambda M: pj.max_norm_completion(M, 20.0), holes),
        "max_norm": (pj.max_norm, noise[:8, :6]),
        "clustering": (pj.max_norm_clustering, 1.0 * (groups[:, None] == groups)),
    }
    return calls[name]


def _measure(name: str, mode: str, bits: int) -> None:
    """Print the seconds of one first call, by the wall's clock and by the processor's."""
    import jax

    jax.config.update("jax_enable_x64", bits == 64)
    jax.config.update("jax_enable_compilation_cache", False)
    solve, data = _call(name)
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()  # starting the backend is not our cost
    wall, processor = time.perf_counter(), time.process_time()
    sol = jax.block_until_ready((jax.jit(solve) if mode == "jit" else solve)(data))
    times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - processor}
    if not getattr(sol, "converged", True):  # the max norm is a bare number
        raise RuntimeError(f"{name} did not converge, so its time means nothing: {sol}")
    print(json.dumps(times))


def _seconds(checkout: Path, name: str, mode: str, options: argparse.Namespace) -> float:
    command = [sys.executable, "-P", __file__, name, f"--bits={options.bits}", f"--measure={mode}"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return float(json.loads(output.splitlines()[-1])[options.clock])


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(SOLVES + APPLICATIONS)}")
    parser.add_argument("--against", type=Path, help="another checkout, to time in the same run")
    parser.add_argument("--mode", choices=MODES, help="only this one; default: both")
    parser.add_argument("--bits", type=int, choices=(32, 64), default=64)
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall")
    parser.add_argument("--measure", choices=MODES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - {*SOLVES, *APPLICATIONS}:
        parser.error(f"no case is called {', '.join(sorted(unknown))}")
    if options.against and not (options.against / "prisma_jax").is_dir():
        parser.error(f"--against: {options.against} holds no prisma_jax")
    return options


def main() -> None:
    options = _options()
    if options.measure:
        return _measure(options.names[0], options.measure, options.bits)
    header = [
        "First call",
        "This checkout, s",
        *(["The other, s", "Ratio"] if options.against else []),
    ]
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for mode in [options.mode] if options.mode else MODES:
        ratios = []
        for name in options.names or SOLVES + APPLICATIONS:
            row = [_seconds(CHECKOUT, name, mode, options)]
            if options.against:
                other = _seconds(options.against.resolve(), name, mode, options)
                row += [other, row[0] / other]
                ratios += row[-1:] if name in APPLICATIONS else []
            print(f"| {name}, {MODES[mode]} |", *(f"{cell:.2f} |" for cell in row), flush=True)
        if ratios:
            print(
                f"| mean of the applications, {MODES[mode]} | | | {statistics.mean(ratios):.2f} |"
            )


if __name__ == "__main__":
    main()
