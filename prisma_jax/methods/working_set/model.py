"""Minimise a quadratic model of the loss, plus the penalty, by Newton's method on a smoothed dual.

Li, Sun and Toh (2018), arXiv 1607.05428. With s(w) the model's gradient at w, a proximal step
from ``center`` is the w for which

    w = prox(center − steps·s(w)),   steps = σ / diag(G).

That equation says that a smooth convex function, the step's dual, is stationary. Newton's method
solves it, then the centre moves to the answer and σ grows. Dividing by diag(G) removes units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.working_set.hessian import Hessian
from prisma_jax.methods.working_set.penalty import Penalty, soft
from prisma_jax.methods.working_set.sums import sums

# A proximal step has been found once w misses it by under this share of its length.
_SETTLED = 0.2

# σ starts no lower than this, and grows this much with each proximal step. Newton's method needs
# more steps for a larger jump, and more proximal steps for a smaller one.
_GROWTH = 10.0

# If a proximal step takes more Newton steps than this, σ was too large, and is cut by the factor.
_PATIENCE, _CUT = 10, 100.0

# Several times what a cold start takes. The method's next step goes on from there.
_MOST_STEPS = 100

# I + σ·G keeps its Cholesky factor if the identity is this many roundings of the rest.
_FACTOR_ROUNDINGS = 64

# A line search ends at this share of its first slope, or after this many trials.
_FLAT, _MOST_TRIALS = 0.1, 20


class Model(NamedTuple):
    """⟨gradient, w − x⟩ + ⟨w − x, G·(w − x)⟩/2 + penalty(w)."""

    x: Array
    gradient: Array
    hessian: Hessian
    penalty: Penalty
    scale: Array  # diag(G), but never zero


class Answer(NamedTuple):
    x: Array  # feasible, with exact zeros
    shift: Array  # w less the model's x: it keeps the digits that w would round away
    done: Array  # false if the steps ran out


class _Point(NamedTuple):
    shift: Array
    x: Array
    center: Array
    sigma: Array
    length: Array  # the square of the last proximal step's
    age: Array  # Newton steps since the centre or σ changed
    done: Array
    steps: Array


def _first_sigma(model: Model) -> Array:
    """Large if few entries are about to leave their kinks, as along a path; else small."""
    x, gradient, _, penalty, scale = model
    trial, smooth = penalty.prox(x - gradient / scale, 1 / scale), penalty.is_smooth(x)
    surprise, known = sums(
        jnp.where(smooth, 0, scale * (trial - x) ** 2), jnp.where(smooth, gradient**2 / scale, 0)
    )
    return jnp.clip(_GROWTH * tree.ratio(known, surprise, jnp.inf), _GROWTH, _safe_sigma(x))


def _safe_sigma(like: Array) -> float:
    """σ magnifies rounding, and this leaves half of the digits."""
    return rounding.eps(like) ** -0.5


def _ceiling(model: Model) -> Array:
    """For each entry, the largest σ. It is more than safe where the penalty's slope is slight."""
    x, penalty = model.x, model.penalty
    spare = tree.ratio(model.scale * abs(x), abs(penalty.gradient(x)), jnp.inf)
    most = 1 / (_FACTOR_ROUNDINGS * rounding.eps(x))
    return jnp.minimum(
        _safe_sigma(x) * jnp.where(penalty.is_smooth(x), jnp.maximum(spare, 1), 1), most
    )


def minimise(model: Model, caution: Array, share: Array, noise: Array) -> Answer:
    """Go on until each entry of the slope is right but for this ``share`` of it, and ``noise``.

    ``caution`` divides σ.
    """
    penalty, scale, safe = model.penalty, model.scale, _safe_sigma(model.x)
    ceiling = _ceiling(model) / caution

    def advance(point: _Point) -> _Point:
        sigma = jnp.minimum(point.sigma, ceiling)
        shift, x, slope = _newton_step(model, point._replace(sigma=sigma))
        w, blur = model.x + shift, _blur(model, sigma, x, slope, abs(shift) + abs(point.shift))
        miss, moved = jnp.maximum(abs(x - w) - blur, 0), abs(x - point.center)
        right = scale * jnp.maximum(moved / sigma, miss) <= share * abs(slope) + noise
        missed, length, wrong = sums(scale * miss**2, scale * moved**2, ~right)
        settled, done = missed < _SETTLED**2 * length, wrong == 0
        # w is free of the rounding that σ magnifies in x, but only x knows which entries are zero.
        agree = (miss == 0) & penalty.is_smooth(x) & (w * x > 0) & (penalty.clip(w) == w)

        # Only nearly collinear columns, on which proximal steps shrink slowly, need an unsafe σ.
        grows = settled & ((point.sigma < safe) | (length > point.length / _GROWTH**2))
        lost = ~settled & (point.age >= _PATIENCE) & (point.sigma > _GROWTH)
        cut = jnp.maximum(point.sigma / _CUT, _GROWTH)
        grown = jnp.minimum(_GROWTH * point.sigma, jnp.where(point.sigma < safe, safe, safe**2))
        return _Point(
            shift=shift,
            x=x,
            center=jnp.where(settled | done, jnp.where(agree, w, x), point.center),
            sigma=jnp.where(grows, grown, jnp.where(lost, cut, point.sigma)),
            length=jnp.where(settled, length, point.length),
            age=jnp.where(settled | lost, 0, point.age + 1),
            done=done,
            steps=jnp.where(jnp.isfinite(missed), point.steps + 1, _MOST_STEPS),
        )

    x, none, sigma = model.x, jnp.int32(0), _first_sigma(model) / caution
    start = _Point(0 * x, x, x, sigma, sigma + jnp.inf, none, none > 0, none)
    end = lax.while_loop(lambda point: ~point.done & (point.steps < _MOST_STEPS), advance, start)
    return Answer(end.center, jnp.where(end.done, end.shift, end.center - x), end.done)


def _blur(model: Model, sigma: Array, x: Array, slope: Array, shift: Array) -> Array:
    """How far rounding may move a proximal step."""
    product = jnp.sqrt(model.scale * tree.dot(model.scale * shift, shift))
    sizes = sigma / model.scale * (abs(slope) + product) + abs(model.x)
    if (groups := model.penalty.groups) is not None:  # an error in a group's norm reaches all of it
        sizes += abs(x) * tree.ratio(groups.total(sizes * abs(x)), groups.total(x**2))
    return rounding.cancellation(slope) * sizes


def _newton_step(model: Model, point: _Point) -> tuple[Array, Array, Array]:
    """The next w, with its proximal step and its slope.

    From a fresh centre the step is a guess that the centre's support stays, and is taken whole.
    """
    G, penalty, steps = model.hessian, model.penalty, point.sigma / model.scale
    fresh = point.age == 0
    shift = jnp.where(fresh, point.center - model.x, point.shift)
    x = jnp.where(fresh, point.center, point.x)
    slope, root = model.gradient + G.times(shift), penalty.root(x, steps)
    miss = x - model.x - shift

    # Solve (I + R·Rᵀ·G)·move = x − w, the entries that the prox holds first.
    held = jnp.where(root.scale == 0, miss, 0)
    guess = -root.back(slope + penalty.gradient(x))
    pull = jnp.where(fresh, guess, root.undo(miss) - root.back(G.times(held)))
    move = held + root.times(G.solve(root, pull))
    turn = G.times(move)
    blur = jnp.where(root.scale > 0, _blur(model, point.sigma, x, slope, shift), 0)
    fall, noise = sums(turn * miss, abs(turn) * blur)

    def trial(t: Array) -> tuple[Array, Array, Array]:
        """The prox at t along the move, and the dual's first two derivatives there."""
        x = penalty.prox(point.center - steps * (slope + t * turn), steps)
        bends = turn * move + penalty.root(x, steps).back(turn) ** 2
        rise, bend = sums(turn * (shift + t * move - (x - model.x)), bends)
        return x, soft(rise, noise), bend

    flat = jnp.where(fresh, jnp.inf, _FLAT * abs(fall))
    t, x = _search(trial, flat, x)
    return shift + t * move, x, slope + t * turn


def _search(
    trial: Callable[[Array], tuple[Array, ...]], flat: Array, x: Array
) -> tuple[Array, ...]:
    """A t ≤ 1 at which a convex function is ``flat`` or still falling, by safeguarded Newton."""

    def improve(carry: Tree) -> Tree:
        _, _, t, low, high, _, count = carry
        x, slope, bend = trial(t)
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
        new = t - tree.ratio(slope, bend)
        new = jnp.where((low < new) & (new < high), new, low + (high - low) / 4)
        near = (abs(slope) <= flat) & ((slope <= _FLAT * t * bend) | (flat == jnp.inf))
        return t, x, new, low, high, ~near & (low < 1), count + 1

    one = jnp.ones_like(flat)
    return lax.while_loop(
        lambda carry: carry[5] & (carry[6] < _MOST_TRIALS),
        improve,
        (one, x, one, 0 * one, one, jnp.asarray(True), jnp.int32(0)),
    )[:2]
