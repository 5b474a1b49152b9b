"""What the solves of docs/several_hosts.py exchange, read from their compiled programs.

``python -m benchmarks.exchanges`` prints the table of docs/hosts.md. Nothing is run or timed.
"""

import collections
import functools
import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import prisma_jax as pj
from docs import several_hosts as script

_COLLECTIVE = re.compile(
    r'= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(.*op_name="(.*?)"'
)


def _bytes(types: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )


def _place(name: str) -> tuple[str, str]:
    """The stage of the driver that an operation belongs to, and how often it runs there."""
    stage = "first" if "_first_stage" in name else "later" if "later_stage" in name else "none"
    if "jit(check)" in name:
        when, rest = "check", name.partition("jit(check)")[2]
    elif "while/body/while/" in name:
        when, rest = "step", name.partition("while/body/while/")[2]
    else:
        when, rest = "once", name.rpartition("_stage)")[2]
    if "while/" in rest and when != "once":
        return stage, f"{when}, each pass of an inner loop"
    return stage, f"{when}, in a branch" if "cond/branch" in rest and when != "once" else when


def _rows(label: str, fun: Any, *args: Any) -> Iterator[str]:
    sizes = collections.defaultdict(list)
    text = str(jax.jit(fun).lower(*args).compile().as_text())
    for types, name in _COLLECTIVE.findall(text):
        sizes[_place(name)].append(_bytes(types))
    for (stage, when), found in sorted(sizes.items()):
        yield f"| {label} | {stage} | {when} | {len(found)} | {sum(found):,} | {max(found):,} |"


def _logistic(features: Any, targets: Any) -> pj.Solution:
    f = pj.terms.Composed(pj.terms.Logistic(1.0, labels=jnp.sign(targets)), features)
    return pj.solve(jnp.zeros(script.FEATURES), f=f, g=pj.terms.L1(0.1))


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    mesh = Mesh(jax.devices(), ("hosts",))
    split = functools.partial(
        jax.ShapeDtypeStruct, dtype=float, sharding=NamedSharding(mesh, PartitionSpec("hosts"))
    )
    rows, features = script.ROWS, script.FEATURES
    cases: list[tuple] = [
        ("sweep", script.sweep, jnp.zeros((200, features + 1)), split((script.LANES,))),
        ("regression", script.lasso, split((rows, features + 1)), 0.1),
        ("logistic, `Composed`", _logistic, split((rows, features)), split((rows,))),
        ("robust PCA", pj.robust_pca, split((rows, script.FRAMES))),
    ]
    print("| Problem | Stage | When | Collectives | Bytes | Largest |\n|---|---|---|---|---|---|")
    for case in cases:
        print(*_rows(*case), sep="\n", flush=True)


if __name__ == "__main__":
    main()
