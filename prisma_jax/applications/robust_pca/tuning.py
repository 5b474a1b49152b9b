"""How the default method chooses β and its relaxation. β is in units of ``natural_beta``.

A large β mends the dual point and a small one the primal. So β first falls steeply, which gives a
good estimate soon; then it rests while the dual point catches up; then it follows the residuals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree

# The fall puts a video within about 1e-4 of its optimum, and the rest proves as much.
_HIGH, _LOW, _FALL_ENDS = 0.5, 0.004, 20
_RESTING, _REST_ENDS = 0.1, 60
# Only residuals that differ by this factor, as in an exact recovery, disturb the rest.
_LOPSIDED = 10.0

# Convergence is proved for a fixed β only. So its changes end at this step.
LAST_CHANGE = 5000

# β stays large enough for rounding errors to be this far below the tolerance.
_CLEARANCE = 30.0

# β is steady where the primal residual is this multiple of the dual one. A review moves it by
# the square root of the imbalance, but by no more than the second factor, nor past the ceiling.
_BALANCE, _MOST_CHANGE, _CEILING = 1.4, 3.0, 3.0

# Any relaxation below 2 converges. On a crowded problem this one takes half the steps that 1 does.
_MOST_RELAXATION = 1.8


class Parameters(NamedTuple):
    """What the last review decided."""

    beta: Array
    free_share: Array  # of the entries, those that are missing or look corrupted


def scheduled(tuning: Parameters, step: Array) -> Array:
    """β for the step with this number, counting from 1."""
    progress = tree.cast(jnp.maximum(step - 1, 0), tuning.beta) / (_FALL_ENDS - 1)
    falling = _HIGH * (_LOW / _HIGH) ** jnp.minimum(progress, 1)
    return jnp.where(step <= _FALL_ENDS, falling, tuning.beta)


def could_reach(beta: Array, steps: Array) -> Array:
    """Whether this many steps could have led to ``beta``, with a review's change to spare."""
    least = _floor(tree.cast(jnp.maximum(steps, _FALL_ENDS), beta))
    return (beta >= least / _MOST_CHANGE) & (beta <= _CEILING * _MOST_CHANGE)


def _floor(age: Array) -> Array:
    """A β that falls too fast freezes the iterate, whose residual then asks for a smaller one."""
    return _LOW * (_FALL_ENDS / age) ** 2


def review(beta: Array, steps: Array, residual: Array, free: Array, error: Array) -> Parameters:
    """Rebalance after ``steps`` steps.

    On the ``free`` entries the residual is an error of the dual point, and elsewhere of the primal.
    ``error`` is the rounding error of the dual point over the tolerance; it grows as β falls.
    """
    dual, primal = (tree.norm(jnp.where(side, residual, 0)) for side in (free, ~free))
    imbalance = tree.ratio(_BALANCE * dual, primal, jnp.where(dual > 0, jnp.inf, 1))
    change = jnp.maximum(jnp.sqrt(imbalance), _CLEARANCE * error)
    age = tree.cast(jnp.maximum(steps, 1), beta)
    change = jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
    balanced = jnp.clip(beta * change, _floor(age), _CEILING)
    resting = (steps < _REST_ENDS) & (imbalance < _LOPSIDED) & (imbalance > 1 / _LOPSIDED)
    beta = jnp.where(resting | (steps >= LAST_CHANGE), beta, balanced)
    return Parameters(
        jnp.where(steps <= _FALL_ENDS, _RESTING, beta), jnp.mean(free, dtype=beta.dtype)
    )


def relaxation(tuning: Parameters, rank: Array, shape: tuple[int, ...]) -> Array:
    """More, the more of the space the two parts take up between them.

    If they take little, as in an exact recovery, their tangent spaces are nearly orthogonal. Plain
    steps then converge fast, and relaxed ones overshoot.
    """
    rank = tree.cast(rank, tuning.beta)
    crowding = rank * (sum(shape) - rank) / float(shape[0] * shape[1]) + tuning.free_share
    return 1 + (_MOST_RELAXATION - 1) * jnp.minimum(crowding, 1)
