"""``python -m prisma_jax.demo``: a plain loss and the paper's four problems, on real data."""

import importlib.util
import pathlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from prisma_jax.core.jax_internals import effort


def logistic(X: Any, y: Any) -> pj.Solution:
    """ℓ1-penalised logistic regression with a free intercept, written as any JAX loss is."""
    return pj.solve(
        {"w": jnp.zeros(X.shape[1]), "b": 0.0},
        f=lambda p: jnp.mean(jnp.logaddexp(0, -y * (X @ p["w"] + p["b"]))),
        h=pj.terms.PerLeaf({"w": pj.terms.L1(0.01), "b": None}),
    )


def _table(name: str, header: int) -> tuple[np.ndarray, np.ndarray]:
    """Features and labels of a data set that scikit-learn ships, without its slow import."""
    package = importlib.util.find_spec("sklearn")
    if package is None or package.origin is None:
        raise SystemExit("The demo needs scikit-learn: install the 'examples' extra.")
    path = pathlib.Path(package.origin).parent / "datasets" / "data" / name
    rows = np.loadtxt(path, delimiter=",", skiprows=header)
    return rows[:, :-1], rows[:, -1]


def problems() -> Iterator[tuple[str, Callable[..., pj.Solution], tuple[Any, ...]]]:
    """Each problem's description, its solver, and the arguments. The quickest comes first."""
    (tumours, benign), (digits, labels) = _table("breast_cancer.csv", 1), _table("digits.csv.gz", 0)
    pixels, rng = digits / 16, np.random.default_rng(0)
    yield "robust PCA, every image of a zero", pj.robust_pca, (pixels[labels == 0],)
    yield "your own loss, on raw tumour features", logistic, (tumours, 2 * benign - 1)

    S = np.corrcoef(tumours.T)
    yield "inverse covariance, 30 tumour features", pj.sparse_inverse_covariance, (S, 0.1)

    images = pixels[:100] - pixels[:100].mean()
    seen = rng.random(images.shape) < 0.5
    yield (
        "max-norm completion, 100 half-hidden digits",
        partial(pj.max_norm_completion, rank=32),
        (images, 0.05 * seen.sum(), seen),
    )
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
        solve, seconds = effort.unoptimised(solver), []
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
