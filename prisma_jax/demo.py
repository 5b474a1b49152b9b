"""``python -m prisma_jax.demo``: a plain loss and the paper's four problems, on real data."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj

# Problems this small spend their time compiling, so the demo trades run time for compile time.
_QUICK = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


def logistic(X: Any, y: Any) -> pj.Solution:
    """ℓ1-penalised logistic regression with a free intercept, written as any JAX loss is."""
    return pj.solve(
        {"w": jnp.zeros(X.shape[1]), "b": 0.0},
        f=lambda p: jnp.mean(jnp.logaddexp(0, -y * (X @ p["w"] + p["b"]))),
        h=pj.terms.PerLeaf({"w": pj.terms.L1(0.01), "b": None}),
    )


def problems() -> Iterator[tuple[str, Callable[..., pj.Solution], tuple[Any, ...]]]:
    """Each problem's description, its solver, and the arguments."""
    try:
        from sklearn import datasets
    except ImportError:
        raise SystemExit("The demo needs scikit-learn: install the 'examples' extra.") from None
    tumours = datasets.load_breast_cancer()
    yield (
        "your own loss, on raw tumour features",
        logistic,
        (tumours.data, 2.0 * tumours.target - 1),
    )

    rng = np.random.default_rng(0)
    digits = datasets.load_digits()
    pixels = digits.data / 16

    images = pixels[:100] - pixels[:100].mean()
    seen = rng.random(images.shape) < 0.5
    yield (
        "max-norm completion, 100 half-hidden digits",
        partial(pj.max_norm_completion, rank=32),
        (images, 0.05 * seen.sum(), seen),
    )
    yield "robust PCA, every image of a zero", pj.robust_pca, (pixels[digits.target == 0],)

    S = np.corrcoef(tumours.data.T)
    yield "inverse covariance, 30 tumour features", pj.sparse_inverse_covariance, (S, 0.1)
    yield (
        "basis pursuit, one digit from 500 others",
        pj.basis_pursuit,
        (pixels[1:501].T, pixels[0]),
    )


def main() -> None:
    """Solve each problem twice, to show compilation apart, and print a table."""
    cases = list(problems())
    print(f"{'':44}{'status':11}{'value':>13}{'gap':>9}{'steps':>7}{'time':>10}{'compile':>9}")
    for name, solver, arguments in cases:
        solve, seconds = jax.jit(solver, compiler_options=_QUICK), []
        for _ in range(2):
            start = time.perf_counter()
            with jax.enable_x64(True):
                sol = jax.device_get(solve(*arguments))
            seconds.append(time.perf_counter() - start)
        print(
            f"{name:44}{pj.Status(int(sol.status)).name:11}{sol.value:13.6f}{sol.gap:9.1e}"
            f"{sol.steps:7d}{1e3 * seconds[1]:7.0f} ms{seconds[0] - seconds[1]:7.1f} s",
            flush=True,
        )
    print("Each finite gap is proved: no point has an objective below value - gap.")
    print("To start sooner, the demo turns off compiler optimisation; your solves will run faster.")


if __name__ == "__main__":
    main()
