"""Three solves across several hosts. Run the same command on each, with its own --process-id:

    python docs/several_hosts.py --coordinator HOST:PORT --processes 2 --process-id 0 FOLDER

HOST is the address of process 0, and every host must see FOLDER. With FOLDER alone, it runs in one
process. docs/hosts.md says what is exchanged.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
from jax import Array
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import prisma_jax as pj

# The number of devices must divide both of the first two.
ROWS, LANES, FEATURES, FRAMES = 2048, 64, 50, 20
TRUTH = np.where(np.arange(FEATURES) < 5, 1.0, 0.0)


def observation(row: int) -> np.ndarray:
    """One row of a regression: its features, then its target. Read your own files here."""
    rng = np.random.default_rng([0, row])
    features = rng.normal(size=FEATURES)
    return np.append(features, features @ TRUTH + rng.normal())


def pixel(row: int) -> np.ndarray:
    """One row of a video: a background that flickers, and now and then something in front."""
    rng = np.random.default_rng([1, row])
    return rng.uniform(1, 2) * (2 + np.sin(np.arange(FRAMES))) + 5 * (rng.random(FRAMES) < 0.05)


def by_rows(mesh: Mesh, count: int, read: Callable[[int], np.ndarray]) -> Array:
    """An array split by rows, of which each process reads only its own."""

    def block(index: tuple[slice, ...] | None) -> np.ndarray:
        assert index is not None
        return np.stack([read(row) for row in range(count)[index[0]]])

    shape = (count, *read(0).shape)
    return jax.make_array_from_callback(shape, NamedSharding(mesh, PartitionSpec("hosts")), block)


def lasso(table: Array, lam: Array | float) -> pj.Solution:
    features, targets = table[:, :-1], table[:, -1]
    return pj.solve(
        jnp.zeros(FEATURES),
        f=lambda x: jnp.mean((features @ x - targets) ** 2) / 2,
        g=pj.terms.L1(lam),
        throw=True,
    )


def sweep(table: Array, lams: Array) -> pj.Solution:
    return jax.vmap(lambda lam: lasso(table, lam))(lams)


def interrupted_pca(video: Array, folder: Path) -> pj.Solution:
    """Stop early, save each process's part of the state, read it back, and go on."""
    with warnings.catch_warnings(action="ignore", category=pj.ConvergenceWarning):
        early = pj.robust_pca(video, max_steps=10)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", early.state, force=True)
        checkpointer.wait_until_finished()
        state = checkpointer.restore(folder / "state", early.state)
    return pj.robust_pca(video, warm_start=state, throw=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Three solves across several hosts.")
    parser.add_argument("folder", type=Path, help="for the checkpoint and the answers")
    parser.add_argument("--coordinator", help="HOST:PORT of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process-id", type=int)
    args = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    if args.coordinator:
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process_id,
            coordinator_bind_address=args.coordinator,
            cluster_detection_method="deactivate",
        )
    mesh = Mesh(jax.devices(), ("hosts",))

    small = jnp.asarray([observation(row) for row in range(200)])  # every process has all of this
    lams = by_rows(mesh, LANES, lambda lane: np.array(0.9**lane))
    video = by_rows(mesh, ROWS, pixel)
    results = {
        "sweep": jax.jit(sweep)(small, lams),
        "regression": lasso(by_rows(mesh, ROWS, observation), 0.1),
        "robust_pca": pj.robust_pca(video, throw=True),
        "resumed": interrupted_pca(video, args.folder.resolve()),
    }

    answers: dict[str, Any] = {}
    for name, sol in results.items():
        x, steps = process_allgather((sol.x, sol.steps), tiled=True)  # a small x only
        answers |= {name: x, f"{name} steps": steps}
        held = sum(shard.data.size for shard in sol.x.addressable_shards)
        print(f"{name}: {steps.max()} steps; this process holds {held} of x's {x.size} entries")
    if jax.process_index() == 0:
        np.savez(args.folder / "answers.npz", **answers)


if __name__ == "__main__":
    main()
