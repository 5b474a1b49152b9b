"""Minimise the model by Newton's method on a smoothed dual.

Li, Sun and Toh (2018), arXiv 1607.05428. With s(w) the model's gradient at w, a proximal step
from ``center`` is the w for which

    w = prox(center − steps·s(w)),   steps = σ / diag(G).

That equation says that a smooth convex function, the step's dual, is stationary. Newton's method
solves it, then the centre moves to the answer and σ grows. Dividing by diag(G) removes units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.core.sums import sums
from prisma_jax.methods.line_search import step_length
from prisma_jax.methods.working_set.hessian import ByColumns, Hessian, cheapest
from prisma_jax.methods.working_set.model import Minimiser, Subproblem
from prisma_jax.methods.working_set.penalty import Penalty

# A proximal step has been found once w misses it by under this share of its length over √σ, which
# makes it a descent step (Rockafellar, 1976).
_SETTLED = 0.2

# σ starts no lower than this, and grows this much with each proximal step. Newton's method needs
# more steps for a larger jump, and more proximal steps for a smaller one.
_GROWTH = 10.0

# If a proximal step takes more Newton steps than this, σ was too large, and is cut by the factor.
_PATIENCE, _CUT = 30, 100.0

# Several times what a cold start takes. The method's next step goes on from there.
_MOST_STEPS = 300

# I + σ·G keeps its Cholesky factor if the identity is this many roundings of the rest.
_FACTOR_ROUNDINGS = 64


class _Quadratic(NamedTuple):
    """⟨gradient, w − x⟩ + ⟨w − x, G·(w − x)⟩/2 + penalty(w)."""

    x: Array
    gradient: Array
    hessian: Hessian
    penalty: Penalty
    scale: Array  # diag(G), but never zero


class _Proximal(NamedTuple):
    shift: Array
    x: Array
    center: Array
    sigma: Array
    growth: Array  # of σ. It slows with each cut, or σ would cycle
    length: Array  # the square of the last proximal step's
    age: Array  # Newton steps since the centre or σ changed
    done: Array
    steps: Array


def _first_sigma(model: _Quadratic) -> Array:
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


def _ceiling(model: _Quadratic) -> Array:
    """For each entry, the largest σ. It is more than safe where the penalty's slope is slight."""
    x, penalty = model.x, model.penalty
    spare = tree.ratio(model.scale * abs(x), abs(penalty.gradient(x)), jnp.inf)
    most = 1 / (_FACTOR_ROUNDINGS * rounding.eps(x))
    return jnp.minimum(
        _safe_sigma(x) * jnp.where(penalty.is_smooth(x), jnp.maximum(spare, 1), 1), most
    )


def minimise(whole: Subproblem, G: Hessian | None, share: Array, setbacks: Array) -> Minimiser:
    """Go on until each entry of the slope is right but for this ``share`` of it, and rounding.

    ``G`` is the Hessian if it is known already. σ magnifies rounding, which can even lead uphill,
    so its ceiling is cut once for each of the ``setbacks``: steps in a row that gained nothing.
    """
    if G is None:
        G = (cheapest(whole.design, *whole.x.shape) or ByColumns).of(whole.design, whole.curvature)
    penalty, scale, safe = whole.penalty, whole.scale(G.diagonal), _safe_sigma(whole.x)
    model = _Quadratic(whole.x, whole.gradient(), G, penalty, scale)
    ceiling = jnp.maximum(_ceiling(model) / _CUT ** tree.cast(setbacks, scale), _GROWTH)
    # Rounding can leave G indefinite by this much. Asking for more would follow that without end.
    in_gram = rounding.eps(scale) * len(whole.theta) ** 0.5

    def advance(point: _Proximal) -> _Proximal:
        sigma = jnp.minimum(point.sigma, ceiling)
        shift, x, slope = _newton_step(model, point._replace(sigma=sigma))
        w, error = (
            model.x + shift,
            _prox_error(model, sigma, x, slope, abs(shift) + abs(point.shift)),
        )
        miss, moved = jnp.maximum(abs(x - w) - error, 0), abs(x - point.center)
        allowed = share * abs(slope) + whole.gradient_error + in_gram * _product_size(model, shift)
        right = scale * jnp.maximum(moved / sigma, miss) <= allowed
        missed, length, wrong = sums(sigma * scale * miss**2, scale * moved**2, ~right)
        settled, done = missed < _SETTLED**2 * length, wrong == 0
        # w is free of the rounding that σ magnifies in x, but only x knows which entries are zero.
        on_face = penalty.clip(jnp.where((w * x > 0) | (penalty.l1 == 0), w, 0))
        found = jnp.where((miss == 0) & penalty.is_smooth(x), on_face, x)

        # Only nearly collinear columns, on which proximal steps shrink slowly, need an unsafe σ.
        grows = settled & ((point.sigma < safe) | (length > point.length / _GROWTH**2))
        lost = ~settled & (point.age >= _PATIENCE) & (point.sigma > _GROWTH)
        # A large σ leaves errors in the slope, on which the gap rests. So a long solve ends gently.
        ends = point.steps == _MOST_STEPS - _PATIENCE
        cut = jnp.maximum(jnp.where(ends, jnp.sqrt(point.sigma), point.sigma / _CUT), _GROWTH)
        grows, lost = grows & ~ends, lost | ends
        grown = jnp.minimum(
            point.growth * point.sigma, jnp.where(point.sigma < safe, safe, safe**2)
        )
        return _Proximal(
            shift=shift,
            x=x,
            center=jnp.where(settled | done, found, point.center),
            sigma=jnp.where(grows, grown, jnp.where(lost, cut, point.sigma)),
            growth=jnp.where(ends, 1, jnp.where(lost, jnp.sqrt(point.growth), point.growth)),
            length=jnp.where(settled, length, point.length),
            age=jnp.where(settled | lost, 0, point.age + 1),
            done=done,
            steps=jnp.where(jnp.isfinite(missed), point.steps + 1, _MOST_STEPS),
        )

    x, none, sigma = model.x, jnp.int32(0), _first_sigma(model)
    start = _Proximal(
        0 * x, x, x, sigma, tree.cast(_GROWTH, x), sigma + jnp.inf, none, none > 0, none
    )
    end = kernels.while_loop(
        lambda point: ~point.done & (point.steps < _MOST_STEPS), advance, start
    )
    return whole.answer(end.center, jnp.where(end.done, end.shift, end.center - x), end.done)


def _product_size(model: _Quadratic, shift: Array) -> Array:
    """The size of the terms of G·shift."""
    return jnp.sqrt(model.scale * tree.dot(model.scale * shift, shift))


def _prox_error(model: _Quadratic, sigma: Array, x: Array, slope: Array, shift: Array) -> Array:
    """How far rounding may move a proximal step."""
    sizes = sigma / model.scale * (abs(slope) + _product_size(model, shift)) + abs(model.x)
    if (groups := model.penalty.groups) is not None:  # an error in a group's norm reaches all of it
        sizes += abs(x) * tree.ratio(groups.total(sizes * abs(x)), groups.total(x**2))
    return rounding.cancellation(slope) * sizes


def _newton_step(model: _Quadratic, point: _Proximal) -> tuple[Array, Array, Array]:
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
    guess = -root.adjoint(slope + penalty.gradient(x))
    residual = jnp.where(fresh, guess, root.undo(miss) - root.adjoint(G.times(held)))
    move = held + root.times(G.solve(root, residual))
    turn = G.times(move)
    error = jnp.where(root.scale > 0, _prox_error(model, point.sigma, x, slope, shift), 0)
    fall, error_bound = sums(turn * miss, abs(turn) * error)

    def trial(t: Array) -> tuple[Array, Array]:
        """The dual's slope at t along the move, and the prox there."""
        x = penalty.prox(point.center - steps * (slope + t * turn), steps)
        return sums(turn * (shift + t * move - (x - model.x)))[0], x

    t, x = step_length(trial, x, abs(fall), jnp.where(fresh, jnp.inf, error_bound))
    return shift + t * move, x, slope + t * turn
