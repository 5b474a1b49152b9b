"""Run ``python -m benchmarks.hunt``. It exits with 1 on a false verdict or a wrong gradient."""

import argparse
import sys

import jax
import numpy as np

import prisma_jax as pj
from benchmarks.hunt.planted import FAMILIES
from benchmarks.hunt.search import PROMISE, hunt


def main() -> int:
    """Print a row for each precision and family."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hunt")
    parser.add_argument("--problems", type=int, default=10_000, help="in each precision")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--precision", choices=list(PROMISE), action="append")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + options.problems // len(FAMILIES))

    print("| Precision | Family | Converged | False verdicts | Gradients compared | Wrong |")
    print("|---|---|---|---|---|---|")
    faults = []
    for dtype in options.precision or PROMISE:
        for name in FAMILIES:
            found = hunt(name, dtype, seeds)
            share = np.mean([one.status == pj.Status.CONVERGED for one in found])
            false, wrong = sum(one.false for one in found), sum(one.wrong_slope for one in found)
            compared = sum(np.isfinite(one.slope_error) for one in found)
            print(
                f"| {dtype} | {name} | {share:.1%} | {false} | {compared} | {wrong} |", flush=True
            )
            faults += [(dtype, name, one) for one in found if one.false or one.wrong_slope]
    for fault in faults:
        print(*fault)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
