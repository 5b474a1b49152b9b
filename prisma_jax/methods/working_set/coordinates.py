"""Minimise the model by coordinate descent with subspace steps, on a CPU.

Each sweep takes the coordinates in a new order, since a fixed one is very slow on columns that are
all correlated. Then the model is minimised over the span of the sweep's move and
the last two steps, as conjugate gradients would do.

The unknown is the *shift* from the model's x, which keeps digits that x would round away. A *block*
is a column or a group of them. Loops run only over the blocks in use, so one compilation serves a
support of any size.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.jax_internals.native import entry, listed, put
from prisma_jax.core.sums import row_sums
from prisma_jax.core.tree import Tree, ratio
from prisma_jax.linalg import dense
from prisma_jax.methods.working_set.blocks import Blocks, Image
from prisma_jax.methods.working_set.model import Minimiser, Subproblem

# The dimension of the subspace. One less takes a quarter more sweeps, and more take no fewer.
_DIRECTIONS = 3

# Blocks that are zero are visited in one sweep of this many, and in the last.
_REVISIT = 8

# The kinds of sweep. The gap needs the unpenalised columns' slopes to be zero, so those come last.
_ALL, _SUPPORT, _FREE, _DONE = range(4)


class _Sweep(NamedTuple):
    shift: Array
    trial: Any  # new shifts, before they are taken
    moves: Array  # column after column, its last moves: a sweep overwrites the oldest
    image: Any  # of the shift

    def moves_of(self, j: Array) -> Array:
        return lax.dynamic_slice_in_dim(
            self.moves, _DIRECTIONS * j, _DIRECTIONS, allow_negative_indices=False
        )

    def taking(self, j: Array, new: Array, slot: Array, earlier: Any) -> tuple["_Sweep", Array]:
        """With a ``new`` shift for column j; and its move, which includes an ``earlier`` one."""
        moves = put(self.moves, earlier + (new - entry(self.shift, j)), _DIRECTIONS * j + slot)
        move = entry(moves, _DIRECTIONS * j + slot)
        # The write must wait for that read of the old shift, or XLA would copy the array.
        shift = put(self.shift, jnp.where(jnp.isnan(move), move, new), j)
        return self._replace(shift=shift, moves=moves), move


class _Sums(NamedTuple):
    """Over the blocks of a sweep."""

    squares: Array  # of the moves, of the slopes' rounding and of the shifts, as changes of value
    slopes: Array  # along the ``moves``, but for what the image adds
    curvatures: Array  # the penalty's


def minimise(model: Subproblem, kept: Array, forcing: Array, visits: Array) -> Minimiser:
    """``descent.minimise`` on the ``kept`` columns, in at most so many ``visits`` to a column.

    It takes one task, and no bounds together with groups.
    """
    data, kept = Blocks.of(model, kept)
    has_free = jnp.any(data.columns.is_free)
    x, image, z, done = lanes.natively(_solve, (data, kept, has_free, forcing, visits))
    theta = model.theta + model.curvature.times(image[:, None])
    return Minimiser(x[:, None], z[:, None], theta, done)


def _solve(arguments: Tree) -> tuple[Array, Array, Array, Array]:
    data, kept, has_free, forcing, visits = arguments
    (blocks, count), x, none = listed(kept), data.columns.x, jnp.int32(0)
    data, scales = data.measured(blocks, count)
    zero, blank, eps = jnp.zeros((), x.dtype), data.blank(), rounding.eps(x)

    def choose(point: _Sweep, kind: Array, due: Array) -> tuple[Array, Array, Array]:
        """The blocks to visit; and how many blocks and columns those are."""

        def consider(i: Array, state: Tree) -> Tree:
            def note(j: Array, found: Tree) -> Tree:
                moving = sum(map(abs, point.moves_of(j))) > 0
                return found[0] | moving | (entry(point.shift, j) != -entry(x, j)), found[1] + 1

            (due, length, work), block = state, entry(blocks, i)
            used, width = data.over(block, note, (kind == _ALL, none))
            taken = jnp.where(kind == _FREE, data.leader(block).is_free, used).astype(jnp.int32)
            return put(due, block, length), length + taken, work + taken * width

        return lax.fori_loop(none, count, consider, (due, none, none))

    def sweep(state: Tree) -> Tree:
        point, images, due, (goal, kind, sweeps, spent) = state
        due, length, work = choose(point, kind, due)
        stride, slot = _stride(length, sweeps, zero), lax.rem(sweeps, jnp.int32(_DIRECTIONS))

        def visit(_: Array, state: Tree) -> Tree:
            at, block = state[0] + stride, entry(due, state[0])
            found = _visit(data, block, entry(scales, block), slot, *state[1:])
            return jnp.where(at < length, at, at - length), *found

        slopes, before = jnp.zeros(_DIRECTIONS, x.dtype), point.image.values
        start = none, point, _Sums(jnp.zeros(3, x.dtype), slopes, jnp.outer(slopes, slopes))
        _, point, found = lax.fori_loop(none, length, visit, start)
        point = point._replace(image=point.image.plain())
        images = put(images, point.image.values - before, slot)
        point, step = _subspace_step(data, due, length, slot, point, images, found, kind != _FREE)
        images = put(images, entry(images, slot) + step, slot)

        residual, floor = found.squares[0], found.squares[1] + eps**2 * found.squares[2]
        goal = jnp.where(sweeps == 0, forcing**2 * residual, goal)
        settled = residual <= jnp.where(kind == _FREE, 0, goal) + floor
        going = jnp.where(settled | (lax.rem(sweeps + 1, jnp.int32(_REVISIT)) == 0), _ALL, _SUPPORT)
        going = jnp.where(kind == _FREE, _FREE, going)
        after = jnp.where(has_free & (kind != _FREE), _FREE, _DONE)
        is_complete = (kind == _FREE) | (length == count)
        kind = jnp.where(settled & is_complete, after, going).astype(jnp.int32)
        spent = jnp.where(residual < jnp.inf, spent + (work + 1).astype(x.dtype), jnp.inf)
        return point, images, due, (goal, kind, sweeps + 1, spent)

    def goes_on(state: Tree) -> Array:
        _, kind, _, spent = state[-1]
        return (kind != _DONE) & (spent < visits)

    point = _Sweep(jnp.zeros_like(x), x, jnp.zeros(len(x) * _DIRECTIONS, x.dtype), blank)
    images = jnp.zeros((_DIRECTIONS, len(blank.values)), x.dtype)
    start = point, images, blocks, (zero, jnp.int32(_ALL), none, zero)
    end, _, _, counters = lax.while_loop(goes_on, sweep, start)
    x = data.columns.moved(end.shift)

    def predict(i: Array, z: Image) -> Image:
        return data.over(entry(blocks, i), lambda j, z: data.add(j, z, entry(x, j)), z)

    z = lax.fori_loop(none, count, predict, blank)
    return x, end.image.values, z.plain().values, counters[1] == _DONE


def _stride(length: Array, sweeps: Array, like: Array) -> Array:
    """A step that visits each of ``length`` places once. The golden ratio spreads the steps."""
    share = lax.rem((sweeps + 1).astype(like.dtype) * (5**0.5 - 1) / 2, tree.cast(1, like))

    def euclid(state: Tree) -> Tree:
        stride, a, b = state
        anew = stride + 1, length, stride + 1
        return tree.where(b == 0, anew, (stride, b, lax.rem(a, jnp.maximum(b, 1))))

    first = (share * length.astype(like.dtype)).astype(jnp.int32)
    return lax.while_loop(lambda s: (s[1] > 1) & (s[2] != 1), euclid, (first, length, first))[0]


def _visit(
    data: Blocks, block: Array, scale: Array, slot: Array, point: _Sweep, sums: _Sums
) -> Tree:
    """A proximal gradient step in one block."""
    step, weight = 1 / scale, data.leader(block).weight

    def descend(j: Array, state: Tree) -> Tree:
        c, shift = data.column(j), entry(point.shift, j)
        slope = c.slope + data.dot(j, point.image) + (0 if c.l2 is None else c.l2 * (c.x + shift))
        new = jnp.clip(-c.x, shift - step * (slope + c.l1), shift - step * (slope - c.l1))
        trial = put(state[0], c.clip(new), j)
        return trial, state[1] + (c.x + entry(trial, j)) ** 2

    trial, square = data.over(block, descend, (point.trial, jnp.zeros_like(scale)))
    if weight is not None:
        cut, size = ratio(step * weight, jnp.sqrt(square)), jnp.sqrt(square) - step * weight

        def shrink(j: Array, trial: Array) -> Array:
            x, new = data.column(j).x, entry(trial, j)
            return put(trial, jnp.where(cut < 1, new - cut * (x + new), -x), j)

        trial = data.over(block, shrink, trial)

    def settle(j: Array, state: Tree) -> Tree:
        point, sums, along, products = state
        c, new = data.column(j), entry(trial, j)
        point, move = point.taking(j, new, slot, 0)
        moves = point.moves_of(j)
        error_bound = jnp.where(new == -c.x, 0, step * c.gradient_error)
        outer = jnp.outer(moves, moves)
        sums = _Sums(
            sums.squares + scale * jnp.stack([move, error_bound, new]) ** 2,
            sums.slopes + c.secant(c.x + new, 0 * new) * moves,
            sums.curvatures + (0 if c.l2 is None else c.l2 * outer),
        )
        point = point._replace(image=data.add(j, point.image, move))
        return point, sums, along + (c.x + new) * moves, products + outer

    zeros = jnp.zeros_like(sums.slopes), jnp.zeros_like(sums.curvatures)
    point, sums, along, products = data.over(
        block, settle, (point._replace(trial=None), sums, *zeros)
    )
    if weight is not None:  # the gradient and the Hessian of the group's norm
        inverse = jnp.where(size > 0, 1 / size, 0)
        hessian = weight * inverse * (products - jnp.outer(inverse * along, inverse * along))
        sums = _Sums(
            sums.squares, sums.slopes + weight * inverse * along, sums.curvatures + hessian
        )
    return point._replace(trial=trial), sums


def _subspace_step(
    data: Blocks,
    due: Array,
    length: Array,
    slot: Array,
    point: _Sweep,
    images: Array,
    found: _Sums,
    wanted: Array,
) -> tuple[_Sweep, Array]:
    """Minimise along the moves as if no kink were met, then stop each entry at its kink.

    The step is taken only if it gains more than rounding could. Its image is the second result.
    """
    zero, none, image = jnp.zeros((), images.dtype), jnp.int32(0), point.image.values
    vectors = [*images, image]
    pairs = list(itertools.combinations_with_replacement(range(len(vectors)), 2))
    totals = row_sums(*(data.curvature * vectors[i] * vectors[k] for i, k in pairs))
    places = itertools.product(range(len(images)), range(len(vectors)))
    products = jnp.stack([totals[pairs.index((min(at), max(at)))] for at in places])
    products = products.reshape(len(images), -1)
    hessian, gradient = found.curvatures + products[:, :-1], found.slopes + products[:, -1]
    shares = -dense.eliminate(hessian, gradient, rounding.slack(zero), unroll=True)

    def try_block(i: Array, state: Tree) -> Tree:
        def position(j: Array) -> Array:
            return data.column(j).x + entry(point.shift, j)

        def try_column(j: Array, state: Tree) -> Tree:
            trial, step, change, growth = state
            c, shift, x = data.column(j), entry(point.shift, j), position(j)
            free = shift + sum(shares * point.moves_of(j))
            stops = asleep | ((c.l1 > 0) & (jnp.sign(x) != jnp.sign(c.x + free)))
            trial = put(trial, new := c.clip(jnp.where(stops, -c.x, free)), j)
            move = entry(trial, j) - shift
            step = data.add(j, step, jnp.where(stops | (c.clip(free) != free), new - free, 0))
            return trial, step, change + c.secant(x, move) * move, growth + move * (2 * x + move)

        block, asleep = entry(due, i), False
        if data.members is None:
            return try_column(block, (*state, zero))[:3]
        square = data.over(block, lambda j, total: total + position(j) ** 2, zero)
        asleep = (square == 0) & (data.leader(block).weight > 0)
        trial, step, change, growth = data.over(block, try_column, (*state, zero))
        sizes = jnp.sqrt(square) + jnp.sqrt(jnp.maximum(square + growth, 0))
        return trial, step, change + data.leader(block).weight * ratio(growth, sizes)

    combined: Any = sum(share * each for share, each in zip(shares, images, strict=True))
    start = point.trial, data.image(combined), zero
    trial, stopped, change = lax.fori_loop(none, length, try_block, start)
    step = stopped.plain().values
    change += row_sums(data.curvature * (image + step / 2) * step)[0]
    error = (1 + sum(abs(shares))) * jnp.sqrt(totals[-1] * (totals[-1] + found.squares[2]))
    gains = wanted & (change < -rounding.eps(error) * error)

    def take(j: Array, point: _Sweep) -> _Sweep:
        return point.taking(j, entry(trial, j), slot, entry(point.moves, _DIRECTIONS * j + slot))[0]

    count, step = jnp.where(gains, length, 0), jnp.where(gains, step, 0)
    point = point._replace(trial=None, image=None)
    point = lax.fori_loop(none, count, lambda i, s: data.over(entry(due, i), take, s), point)
    return point._replace(trial=trial, image=data.image(image + step)), step
