"""The minimum of a convex function along a line, from its slope alone.

Slopes stay accurate near a minimum, where values agree to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, tree
from prisma_jax.core.tree import Tree

# A step is accepted once it has cancelled all but this share of the first slope.
_ACCURACY = 0.01

# Enough to shorten a step by 1e30, and then to find a change of the active set to the last digit.
_MOST_TRIALS = 80


class _Bracket(NamedTuple):
    trial: Array
    short: Array  # the longest step that was still downhill
    long: Array  # the shortest that was not
    slope: Array  # there
    best: tuple[Array, Tree]  # the last step with a finite slope, and its extra output
    trials: Array
    done: Array


def step_length(
    slope: Callable[[Array], tuple[Array, Tree]], extra: Tree, descent: Array, error_bound: Array
) -> tuple[Array, Tree]:
    """A step in [0, 1], and the second output of ``slope`` there.

    ``slope(0)`` is (−``descent``, ``extra``). Slopes within ``error_bound`` of zero are rounding,
    and one that is not finite counts as uphill.
    """

    def narrow(old: _Bracket) -> _Bracket:
        found, extra = slope(old.trial)
        downhill = found < 0
        short = jnp.where(downhill, old.trial, old.short)
        long, steep = tree.where(downhill, (old.long, old.slope), (old.trial, found))
        # With the active set fixed the slope is a line, which two uphill points give exactly.
        other, there = tree.where(old.trials == 0, (0 * long, -descent), (old.long, old.slope))
        root = long - steep * (long - other) / (steep - there)
        middle = jnp.where(short > 0, (short + long) / 2, long / 10)
        trial = jnp.where((short < root) & (root < 0.9 * long + 0.1 * short), root, middle)
        good = (abs(found) <= _ACCURACY * descent + error_bound) | (downhill & (old.trials == 0))
        spent = (trial <= short) | (trial >= long) | (old.trials >= _MOST_TRIALS)
        best = tree.where(jnp.isfinite(found), (old.trial, extra), old.best)
        return _Bracket(trial, short, long, steep, best, old.trials + 1, good | spent)

    one = jnp.ones_like(descent)
    first = _Bracket(one, 0 * one, one, one, (0 * one, extra), jnp.int32(0), jnp.asarray(False))
    return kernels.while_loop(lambda bracket: ~bracket.done, narrow, first).best
