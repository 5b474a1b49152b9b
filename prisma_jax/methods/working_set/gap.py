"""The duality gap of loss(A·x) + penalty(x), with the rounding of its own products counted.

For any θ, and v = −Aᵀθ, the gap is the sum of two Fenchel-Young gaps, the loss's at (Ax, θ) and the
penalty's at (x, v). θ is first scaled down until the second is finite.

No computed v is exactly zero on a column with no penalty, nor within a tiny λ on a huge one. So v
is moved towards the subgradients by up to its rounding, and is then wrong by some e. That costs
⟨e, x* − x⟩, which is bounded for each column in one of three ways:

- with an ℓ1 or group weight, θ is scaled down further, by e's share of that weight;
- a ridge makes the cost e²/(2·l2);
- on the columns C that are left, θ could be moved to cancel e. In the loss's metric that move is at
  most ‖e‖/σ long, where σ is the least singular value of those columns, scaled to length one. It
  adds to the loss's gap, and to the other columns' e.

C starts as the unpenalised columns, and takes in others only while the gap misses the tolerance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import kernels, lanes, rounding, tree
from prisma_jax.core.sums import count, largest, sums
from prisma_jax.core.tree import ratio
from prisma_jax.linalg.design import Dense
from prisma_jax.linalg.spectral_routines import eigh, gram_root
from prisma_jax.methods.working_set.hessian import MOST_ENTRIES
from prisma_jax.methods.working_set.penalty import Penalty, soft
from prisma_jax.methods.working_set.problem import Regression

# σ is computed on the least of these numbers of columns that holds C.
_SIZES = 1, 32, 256, 2048

# Columns are dependent if σ is under this many roundings of their largest singular value.
_DEPENDENT = 4

# A column joins C if its penalty's bound would use more than this share of the tolerance, unless C
# would then be so large that σ costs more than the solve.
_SHARE, _MOST_JOINED = 0.25, 256


class Gaps(NamedTuple):
    """Each leaves out the rounding of the value."""

    computed: Array  # if e were zero
    tested: Array  # ``proved``, unless C is too large to factorise: then its σ is taken as √eps
    proved: Array


def _roundings(n: int) -> float:
    """The error of a sum of n products, even sorted ones, in eps times the factors' norms."""
    return 2 + n**0.5 / 8


def duality_gap(
    problem: Regression,
    x: Array,
    z: Array,
    theta: Array,
    gradient: Array,
    value: Array,
    tol: Array,
    is_idle: Array,
) -> Gaps:
    """x is feasible, z is its prediction, and ``gradient`` is ``problem.gradient(x, theta)``.

    A costly σ is computed only if the solve may end here: if it is within ``tol``, or ``is_idle``.
    """
    design, penalty, groups = problem.design, problem.penalty, problem.penalty.groups
    v, limit = -gradient, _roundings(len(z)) * problem.gradient_error(theta) + problem.drift(x)[1]
    (low, high), (along, own) = penalty.subgradients(x), penalty.nearest_subgradient(x, v)
    miss = v - along - own
    left = soft(miss, limit)
    if groups is None:
        own, shared, scale = own + left, None, jnp.ones_like(x)
    else:
        grouped = groups.weight > 0
        own, shared = jnp.where(grouped, own, own + left), jnp.where(grouped, along + left, 0)
        scale = jnp.where(grouped, ratio(groups.weight, groups.norm(shared), 1), 1)
    s = jnp.min(jnp.where(_is_unbounded(penalty, own), penalty.l1 / abs(own), scale), initial=1)

    parts = _entrywise_gaps(penalty, x, s * own)
    parts += 0 if shared is None else (along - s * shared) * x
    rest, size = sums(parts, penalty.values(x))
    extra = problem.extra(x)  # its conjugate is convex, and at most zero at the origin
    rest, size = rest + (1 - s) * extra, size + extra
    if design.mean is not None:  # moving the intercept back to the user's origin rounds it
        slip = rounding.eps(x) * (abs(design.mean) @ abs(x[:-1]))
        mass = jnp.sum(problem.loss.curvature(z, 0 * s).diagonal, 0)
        mass = mass if problem.fixed is None else problem.fixed.diagonal[-1]
        rest += jnp.sum(slip * (abs(gradient[-1]) + mass * slip))

    def gap_at(scale: Array) -> Array:
        return jnp.maximum(problem.loss.fenchel_young(z, scale * theta) + rest, 0)

    # An error that stays among the subgradients costs nothing.
    room = jnp.maximum(jnp.minimum(s * own - low, high - s * own), 0)
    error, target = s * (limit + abs(miss - left)), s * (own if shared is None else own + shared)
    gap, allowed = gap_at(s), _SHARE * tol * value
    due, slight = is_idle | (gap <= tol * value), allowed * _SHARE / x.size

    def costs(error: Array) -> tuple[Array, Array]:
        """For each entry, the error's share of its weight, and its cost beside a ridge."""
        excess = jnp.maximum(error - room, 0)
        share = ratio(excess, penalty.l1, jnp.inf)
        if groups is not None and shared is not None:
            unused = jnp.maximum(groups.weight - s * groups.norm(shared), 0)
            spare = jnp.where(groups.norm(x) == 0, unused, 0)
            whole = ratio(jnp.maximum(groups.norm(excess) - spare, 0), groups.weight, jnp.inf)
            share = jnp.minimum(share, whole)
        ridge = jnp.inf if penalty.l2 is None else ratio(excess**2, 2 * penalty.l2, jnp.inf)
        return jnp.where(excess > 0, share, 0), jnp.where(excess > 0, ridge, 0 * excess)

    def prove(carry: tree.Tree) -> tree.Tree:
        chosen, tested, proved, _ = carry
        length, move, is_proof = _correction(problem, z, jnp.where(chosen, error, 0), target, due)
        share, by_ridge = (jnp.where(chosen, 0, c) for c in costs(error + move * column_sizes))
        by_weight = jnp.where(share < 1, share * (2 * size + share * value), jnp.inf)
        is_weighed = by_weight <= jnp.maximum(allowed, by_ridge * x.size)
        shrink = 1 / (1 + 1 / largest(jnp.where(is_weighed, share, 0)))
        # The square of that length is twice the loss's gap: room for its curvature to halve.
        joins = (by_weight > allowed) & (by_ridge > slight)
        ridges, joining, joined = sums(jnp.where(is_weighed, 0, by_ridge), joins, chosen | joins)
        second = length**2 + ridges
        found = (jnp.sqrt(gap_at(s * (1 - shrink))) + jnp.sqrt(second)) ** 2 + 2 * shrink * size
        again = due & (found > jnp.maximum(tol * value, 2 * gap)) & (second < value)
        again &= (joining > 0) & (joined <= _MOST_JOINED * x.shape[1])
        proved = jnp.fmin(proved, jnp.where(is_proof, found, jnp.inf))
        return chosen | joins, jnp.fmin(tested, found), proved, again & is_proof

    (share, by_ridge), column_sizes = costs(error), problem.unreduced[0].size[:, None]
    first = (share >= 1) & (by_ridge > slight), value, value, jnp.asarray(True)
    return Gaps(gap, *kernels.while_loop(lambda carry: carry[3], prove, first)[1:3])


def _correction(
    problem: Regression, z: Array, error: Array, target: Array, due: Array
) -> tuple[Array, Array, Array]:
    """Bounds on the move of θ that cancels ``error``: in the loss's metric, and in length.

    The third result says whether σ was computed.
    """
    # A Gram matrix cannot tell nearly dependent columns from dependent ones.
    (design, loss), eps = problem.unreduced, rounding.eps(z)
    z = z if problem.reduction is None else jnp.zeros((design.shape[0], z.shape[1]), z.dtype)
    columns, number = jnp.any(error > 0, 1).astype(jnp.float32), count(error > 0)
    sizes = {min(size, len(error)) for size in _SIZES if size * len(z) <= MOST_ENTRIES or size == 1}
    # An SVD's cost hardly grows once it has more columns than rows, and each size is compiled.
    sizes = {size for size in sizes if size < len(z) or size in (1, max(sizes))}

    def curvature() -> Array:  # where it vanishes, a sample must still count as one
        diagonal, coupling = loss.curvature(z, tree.cast(eps, z))
        diagonal = diagonal if coupling is None else jnp.maximum(diagonal - coupling**2, 0)
        counted = loss.curvature(jnp.zeros_like(z), tree.cast(1, z)).diagonal > 0
        return diagonal + jnp.where(counted, eps * jnp.mean(diagonal), 0)

    def measured(size: int, roots: Array) -> Array:
        index = lax.top_k(columns, size)[1]
        task = functools.partial(_squared_move, design.columns(index))
        parts = error[index].T, target[index].T, roots.T
        return jnp.sum(lax.map(lambda each: task(*each), parts))

    def unmeasured(roots: Array) -> Array:
        square = sums(ratio(error, design.size[:, None]) ** 2)[0] / jnp.mean(roots**2)
        return jnp.where(number > max(sizes), square / eps, jnp.inf)

    def bounds() -> tuple[Array, Array]:
        branches = [functools.partial(measured, size) for size in sorted(sizes)]
        place = sum((number > size).astype(jnp.int32) for size in sizes)
        place = jnp.where(due | (number <= _SIZES[1]), place, len(sizes))
        roots = jnp.sqrt(curvature())
        length = jnp.sqrt(lax.switch(place, [*branches, unmeasured], roots))
        return length, length * jnp.max(roots)

    in_metric, in_length = lanes.when(number > 0, bounds, (tree.cast(0, z),) * 2)
    return in_metric, in_length, number <= max(sizes)


def _squared_move(design: Dense, error: Array, target: Array, roots: Array) -> Array:
    """(‖e‖/σ)² for one task, on the columns whose ``error`` is not zero.

    ``roots`` are the square roots of the curvature. Dependent columns are passed over if their
    ``target`` subgradients depend in the same way. Otherwise no θ gives those, and the objective
    falls along a null direction.
    """
    columns = jnp.where(error[:, None] > 0, design.transposed * roots[None], 0)
    units = tree.reciprocal(jnp.linalg.norm(columns, axis=1))
    if len(error) == 1:
        return (units * error)[0] ** 2
    matrix, scaled, target = columns.T * units[None], units * error, units * target
    if jax.device_count() > 1 and len(matrix) > len(error):  # an SVD would gather sharded samples
        axes = eigh(matrix.T @ matrix)[0]
        matrix = gram_root(matrix.T, axes) @ axes.T
    _, values, rows = lax.linalg.svd(matrix, full_matrices=False)
    rank_tol = _DEPENDENT * rounding.eps(values) * values[0]
    independent = values > rank_tol
    missed = target - jnp.where(independent, rows @ target, 0) @ rows
    square, missed, whole, rank = sums(scaled**2, missed**2, target**2, units > 0)
    found = count(independent[:, None])
    least = jnp.where(found > 0, jnp.minimum(values[found - 1], 1), 1)  # they are sorted
    is_reached = (found.astype(rank.dtype) >= rank) | (missed <= rank * rank_tol**2 * whole)
    return jnp.where(is_reached, square / least**2, jnp.inf)


def _is_unbounded(penalty: Penalty, v: Array) -> Array:
    """Where the conjugate of an entry's own penalty is infinite at v."""
    unbounded = abs(v) > penalty.l1
    if penalty.l2 is not None:
        unbounded &= penalty.l2 == 0
    if penalty.bounds is not None:
        unbounded &= jnp.isinf(jnp.where(v > 0, penalty.bounds[1], penalty.bounds[0]))
    return unbounded


def _entrywise_gaps(penalty: Penalty, x: Array, v: Array) -> Array:
    """For a v that has been scaled into the conjugate's domain, to within rounding."""
    if penalty.l2 is None and penalty.bounds is None:
        return (penalty.secant(x) - v) * x
    excess = soft(v, penalty.l1)
    best = jnp.where(excess == 0, 0, excess / (0 if penalty.l2 is None else penalty.l2))
    best = penalty.clip(best)
    best = jnp.where(jnp.isinf(best), x, best)
    return (penalty.secant(x) - v) * x - (penalty.secant(best) - v) * best
