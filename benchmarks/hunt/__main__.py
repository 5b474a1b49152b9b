"""Run ``python -m benchmarks.hunt``. It exits with 1 on a false status or a wrong gradient."""

import argparse
import sys

import jax
import numpy as np

import prisma_jax as pj
from benchmarks.hunt.planted import SHAPES
from benchmarks.hunt.search import PROMISE, families, hunt


def main() -> int:
    """Print a row for each precision and family."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hunt")
    parser.add_argument("--problems", type=int, default=10_000, help="in each precision")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--precision", choices=list(PROMISE), action="append")
    parser.add_argument("--size", choices=list(SHAPES), default="small")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = families(options.size)
    seeds = range(options.first_seed, options.first_seed + options.problems // len(names))

    columns = [
        "Precision",
        "Family",
        "Converged",
        "False",
        "Excused",
        "Refused",
        "Gradients compared",
        "Wrong",
    ]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    failed = False
    for dtype in options.precision or PROMISE:
        for name in names:
            found = hunt(name, dtype, seeds, size=options.size)
            share = np.mean([one.status == pj.Status.CONVERGED for one in found])
            flags = [
                (f.false, f.excused, f.refused, np.isfinite(f.slope_error), f.wrong_slope)
                for f in found
            ]
            print(
                "", dtype, name, f"{share:.1%}", *np.sum(flags, axis=0), "", sep=" | ", flush=True
            )
            for fault in (one for one in found if one.false or one.wrong_slope):
                print(dtype, name, fault, file=sys.stderr)
                failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
