"""The first call of ``solve`` and of each application, which is nearly all compilation.

Every figure comes from a fresh process with no cache. Run ``python -m benchmarks.first_call``.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

CHECKOUT = Path(__file__).parents[1]
SOLVES = ("lasso", "three_terms", "prisma", "qp_layer", "deblurring")
PEERS = {"lasso": "jaxopt", "three_terms": "jaxopt", "prisma": "jaxopt", "qp_layer": "qpax"}
APPLICATIONS = ("covariance", "robust_pca", "basis_pursuit", "completion", "max_norm", "clustering")
MODES = {"eager": "outside jit", "jit": "under jit"}


def _call(name: str) -> tuple[Callable[[Any], Any], np.ndarray]:
    """A small problem, as a function of its data, in terms that every release has."""
    import jax
    import jax.numpy as jnp

    import prisma_jax as pj

    peer: Any = importlib.import_module(name) if name in PEERS.values() else None
    rng = np.random.default_rng(0)
    A, noise = rng.normal(size=(40, 100)), rng.normal(size=(30, 20))
    b = A[:, :4] @ [3.0, -2.0, 1.0, 2.0]
    low_rank = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20))
    holes = np.where(rng.random(noise.shape) < 0.6, low_rank + 0.3 * noise, np.nan)
    groups = np.arange(12) // 4

    Q, G, upper = A.T[:50] @ A[:, :50] / 40 + np.eye(50), A[:30, 50:], rng.random(30)
    three = {"g": pj.terms.L1(0.3), "h": pj.terms.Box(-1, 2)}

    def loss(x: Any, b: Any) -> Any:
        return jnp.mean((A[:, :50] @ x - b) ** 2)

    def regression(b: Any, **terms: Any) -> Any:
        return pj.solve(np.zeros(50), f=lambda x: loss(x, b), **terms)

    def by_jaxopt(b: Any) -> Any:
        return peer.ProximalGradient(loss, peer.prox.prox_lasso).run(jnp.zeros(50), 0.3, b)

    def qp(q: Any) -> Any:
        rows = pj.terms.Composed(pj.terms.Box(upper=upper), G)
        return pj.solve(np.zeros(50), f=lambda x: x @ (Q @ x / 2 + q), g=rows).x

    def by_qpax(q: Any) -> Any:
        return peer.solve_qp_primal(Q, q, np.zeros((0, 50)), np.zeros(0), G, upper)

    def layer(solve: Callable[[Any], Any]) -> tuple[Callable[[Any], Any], np.ndarray]:
        return jax.value_and_grad(lambda qs: jnp.sin(jax.vmap(solve)(qs)).sum()), A[:32, 50:] + 1

    def deblur(y: Any) -> Any:
        """A few steps, since only its compilation is wanted."""
        kernel = np.exp(-44 * np.add.outer(np.fft.fftfreq(128) ** 2, np.fft.rfftfreq(128) ** 2))

        def misfit(x: Any) -> Any:
            return jnp.sum((jnp.fft.irfft2(kernel * jnp.fft.rfft2(x)) - y) ** 2) / 2

        def edges(x: Any) -> Any:
            return jnp.stack([jnp.roll(x, -1, axis) - x for axis in (0, 1)])

        g = pj.terms.Composed(pj.terms.L21(2e-3, axis=0), edges)
        return pj.solve(y, f=misfit, g=g, h=pj.terms.Box(0.0, 1.0), max_steps=5).x

    calls: dict[str, tuple[Callable[[Any], Any], np.ndarray]] = {
        "lasso": (lambda b: regression(b, g=pj.terms.L1(0.3)), b),
        "three_terms": (lambda b: regression(b, **three), b),
        "prisma": (lambda b: regression(b, **three, method=pj.Prisma(), tol=1e-2), b),
        "jaxopt": (by_jaxopt, b),
        "deblurring": (deblur, np.random.default_rng(1).random((128, 128))),
        "qp_layer": layer(qp),
        "qpax": layer(by_qpax),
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
    if not getattr(sol, "converged", True):  # some cases give bare numbers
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
    parser.add_argument("--against", type=Path, help="a checkout to time in place of the peers")
    parser.add_argument("--mode", choices=MODES, help="only this one; default: both")
    parser.add_argument("--bits", type=int, choices=(32, 64), default=64)
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall")
    parser.add_argument("--measure", choices=MODES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - {*SOLVES, *APPLICATIONS, *PEERS.values()}:
        parser.error(f"no case is called {', '.join(sorted(unknown))}")
    if options.against and not (options.against / "prisma_jax").is_dir():
        parser.error(f"--against: {options.against} holds no prisma_jax")
    return options


def main() -> None:
    options = _options()
    if options.measure:
        return _measure(options.names[0], options.measure, options.bits)
    print("| First call | Seconds | Beside | Seconds | Ratio |\n" + "|---" * 5 + "|")
    for mode in [options.mode] if options.mode else MODES:
        for name in options.names or SOLVES + APPLICATIONS:
            ours, beside = _seconds(CHECKOUT, name, mode, options), " | | "
            if options.against:
                other = _seconds(options.against.resolve(), name, mode, options)
                beside = f"{options.against.name} | {other:.2f} | {ours / other:.2f}"
            elif name in PEERS and mode == "jit":
                other = _seconds(CHECKOUT, PEERS[name], mode, options)
                beside = f"{PEERS[name]} | {other:.2f} | {ours / other:.2f}"
            print(f"| {name}, {MODES[mode]} | {ours:.2f} | {beside} |", flush=True)


if __name__ == "__main__":
    main()
