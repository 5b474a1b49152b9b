"""Operators whose answer is constant on runs of neighbours: total variation and its relatives.

The running sum of the answer is a taut string through a tube around the running sum of x. The
points where it touches the tube are found as constants, and the answer is a closed form in them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import inputs, lanes
from prisma_jax.core.jax_internals import native
from prisma_jax.linalg.spectral_rules import valued
from prisma_jax.prox.arguments import direction, modulus, operator
from prisma_jax.prox.jumps import jump_signs

# A guess from the step before is mended in a pass or two; past this many, starting afresh is surer.
MENDING_PASSES = 12


def _runs(jumps: Array) -> Array:
    """The number of the run that each entry is in. ``jumps[i]`` is non-zero if one ends at i."""
    ends = (jumps != 0).astype(jnp.int32)
    return jnp.cumsum(ends, dtype=jnp.int32) - ends


def _per_run(values: Array, runs: Array, reduce: str = "sum") -> Array:
    """For each entry, the sum or the maximum of ``values`` over its run."""
    over = jax.ops.segment_sum if reduce == "sum" else jax.ops.segment_max
    return over(values, runs, len(runs), indices_are_sorted=True)[runs]


def _level_runs(x: Array, jumps: Array, width: Array) -> Array:
    """The answer, given the signs of its jumps: each run's mean, pulled towards its neighbours."""
    pull = width * jumps.astype(x.dtype)
    pulled = x + pull - jnp.roll(pull, 1)
    sums = _per_run(jnp.stack([pulled, jnp.ones_like(x)], axis=1), _runs(jumps))
    return sums[:, 0] / sums[:, 1]


def _touch(x: Array, p: Array, jumps: Array, width: Array, falls: bool) -> Array:
    """The sign of a new jump wherever a run's string leaves the tube farthest; else zero."""
    runs, total = _runs(jumps), jnp.cumsum(p - x)
    # The offset from the tube's centre is known at each jump, so rounding need not build up.
    drift = jnp.where(jumps != 0, total - width * jumps.astype(x.dtype), 0)
    offset = total - _per_run(jnp.roll(drift, 1), runs)
    inner = (jumps == 0) & (jnp.arange(len(x)) < len(x) - 1)
    excess = jnp.where(inner, jnp.abs(offset) if falls else offset, 0)
    farthest = (excess > width) & (excess == _per_run(excess, runs, "max"))
    return jnp.where(farthest, jnp.sign(offset), 0).astype(jumps.dtype)


def _mend_jumps(x: Array, width: Array, guess: Array, *, falls: bool = True) -> Array:
    """The sign of each jump in the answer, and zero for the last entry.

    Where a straight piece leaves the tube farthest, the string must touch it. Each pass splits
    every piece there, as quickhull does, so from no jumps a few vectorised passes find them all.
    From a guess, the jumps that go the wrong way are dropped too, until the answer is optimal.
    """
    x, width = lax.stop_gradient((x - jnp.mean(x), width))

    def mend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        jumps, _, left = carry
        p = _level_runs(x, jumps, width)
        wrong = (jumps.astype(x.dtype) * (jnp.roll(p, -1) - p) < 0) & (left > 0)
        mended = jnp.where(wrong, 0, jumps) + _touch(x, p, jumps, width, falls)
        changed = jnp.any(mended != jumps)
        # Dropping could cycle. Starting afresh cannot, as it only ever adds.
        return jnp.where(changed & (left == 1), 0, mended), changed, left - 1

    start = guess, jnp.asarray(True), jnp.where(jnp.any(guess != 0), MENDING_PASSES, 0)
    # A finished lane stays put, and checkify refuses a loop that each lane ends for itself.
    return lax.while_loop(lambda carry: lanes.any_lane(carry[1]), mend, start)[0]


@jax.jit
def total_variation_near(x: Array, step: Array, guess: Array) -> tuple[Array, Array]:
    """``total_variation`` from a guess at the signs of its jumps. Also returns the true signs."""
    fixed = lax.stop_gradient((x - jnp.mean(x), step))
    # Where scalar loops are quick, they give a guess that only rounding can make wrong.
    scalar = native.is_available(), lambda: lanes.natively(jump_signs, fixed), lambda: guess
    first = lax.platform_dependent(cpu=lambda: lax.cond(*scalar), default=lambda: guess)
    jumps = _mend_jumps(x, step, first)
    # A zero step is the identity, which does not tie equal neighbours together.
    free = step == 0
    return jnp.where(free, x, 0) + _level_runs(jnp.where(free, 0, x), jumps, step), jumps


@operator("vector")
def total_variation(x: Array, step: Array) -> Array:
    """The prox of Σ |pᵢ₊₁ − pᵢ| for a vector; exact."""
    return total_variation_near(x, step, jnp.zeros(x.shape, jnp.int8))[0]


@operator("vector")
def monotone(x: Array) -> Array:
    """Project a vector onto p₁ ≤ p₂ ≤ …: isotonic regression."""
    zero = jnp.zeros((), x.dtype)
    jumps = _mend_jumps(x, zero, jnp.zeros(x.shape, jnp.int8), falls=False)
    # A run of equal entries is in order already: nothing pools it, so it keeps its derivative.
    fixed, runs = lax.stop_gradient(x), _runs(jumps)
    untouched = _per_run(fixed, runs, "max") == -_per_run(-fixed, runs, "max")
    p = jnp.where(untouched, x, _level_runs(x, jumps, zero))
    return valued(lax.cummax(lax.stop_gradient(p)), p)


def lower_in_order(x: Array, amounts: Array) -> Array:
    """The prox of Σ amountsᵢ·p₍ᵢ₎, with p₍₁₎ ≥ p₍₂₎ ≥ … and ``amounts`` non-increasing."""
    order = jnp.argsort(lax.stop_gradient(x))
    return jnp.zeros_like(x).at[order].set(monotone(x[order] - amounts[::-1]), unique_indices=True)


def sorted_l1(x: Any, step: Any) -> Array:
    """The prox of Σ stepᵢ·|p|₍ᵢ₎, with |p|₍₁₎ ≥ |p|₍₂₎ ≥ …; ``step`` is non-increasing.

    Args:
        x: A vector, real or complex.
        step: One for each entry, from the largest down.

    Returns:
        The minimiser p, shaped like x.
    """
    steps = inputs.as_inexact(step, "step").ravel()
    inputs.require(~(steps[1:] > steps[:-1]), "step must not increase")
    return _sorted_l1(x, step)


@operator("vector", complex_ok=True, entrywise=True)
def _sorted_l1(x: Array, step: Array) -> Array:
    size = lower_in_order(modulus(x), step)
    # Zeros are free to move if all the steps that fall on them are zero.
    free = (x == 0) & (step[jnp.minimum(jnp.sum(x != 0), len(x) - 1)] == 0)
    return jnp.where(free, x, jnp.where(size <= 0, 0, size.astype(x.dtype) * direction(x)))
