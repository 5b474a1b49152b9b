"""From the user's terms to one ``Penalty``."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax import terms
from prisma_jax.methods.working_set.losses import is_exactly
from prisma_jax.methods.working_set.penalty import Groups, Penalty
from prisma_jax.prox.arguments import scalar, spread
from prisma_jax.terms.variables import matched

_GROUPED = terms.GroupLasso, terms.L21
_CENTRED = terms.L1, terms.SquaredL2
_PLAIN = terms.Zero, terms.ElasticNet, terms.NonNegative, terms.Box


def separates(parts: Sequence[Any]) -> bool:
    """Whether ``read_penalty`` knows the sum of these terms."""

    def inner(term: Any) -> Any:
        scaled = type(term) is terms.Scaled and is_exactly(term.factor, 1)
        return inner(term.term) if scaled else term

    parts = list(map(inner, parts))
    return sum(type(term) in _GROUPED for term in parts) <= 1 and all(
        type(term) in _GROUPED + _PLAIN or (type(term) in _CENTRED and is_exactly(term.center, 0))
        for term in parts
    )


def read_penalty(parts: Sequence[Any], x: Array, intercept: bool) -> Penalty:
    """The sum of the terms on ``x`` as a matrix. An ``intercept`` is one more row, left free."""
    l1, l2, bounds, groups = jnp.zeros_like(x), None, None, None
    for term in parts:
        part = _read(term, x)
        l1, groups = l1 + part.l1, part.groups or groups
        if part.l2 is not None:
            l2 = part.l2 if l2 is None else l2 + part.l2
        if part.bounds is not None:
            lower, upper = bounds or part.bounds
            bounds = jnp.maximum(lower, part.bounds[0]), jnp.minimum(upper, part.bounds[1])

    def matrix(values: Any, free: float = 0.0) -> Array:
        rows = values.reshape(len(x), -1)
        return jnp.pad(rows, ((0, int(intercept)), (0, 0)), constant_values=free)

    def finite(weight: Array) -> Array:
        nonlocal l1
        l1 = jnp.where(weight == jnp.inf, jnp.inf, l1)
        return matrix(jnp.where(weight == jnp.inf, 0, weight))

    if groups is not None:
        width = x.size // len(x)
        leader = np.append(groups.leader, x.size + np.arange(width * intercept))
        groups = Groups(jnp.asarray(leader.reshape(-1, width), jnp.int32), finite(groups.weight))
    if bounds is not None:
        bounds = matrix(bounds[0], -np.inf), matrix(bounds[1], np.inf)
    l2 = None if l2 is None else finite(l2)
    return Penalty(matrix(l1), l2, bounds, groups)


def _read(term: Any, x: Array) -> Penalty:
    """One term, in the shape of ``x``."""
    zeros = jnp.zeros_like(x)

    def read(name: str) -> Array:
        return matched(getattr(term, name), x, name)

    match term:
        case terms.Scaled():
            return _scaled(_read(term.term, x), scalar(term.weight, x, "weight"))
        case terms.L1():
            return Penalty(read("weight"))
        case terms.SquaredL2():
            return Penalty(zeros, read("weight"))
        case terms.ElasticNet():
            return Penalty(read("l1"), read("l2"))
        case terms.NonNegative():
            return Penalty(zeros, bounds=(zeros, zeros + jnp.inf))
        case terms.Box():
            return Penalty(zeros, bounds=(read("lower"), read("upper")))
        case terms.L21():
            first = np.arange(x.size).reshape(x.shape).min(term.axis, keepdims=True)
            leader: Any = np.broadcast_to(first, x.shape)
            return Penalty(zeros, groups=Groups(leader, read("weight")))
        case terms.GroupLasso():
            labels, count = term.groups.for_size(x.size), term.groups.count
            _, first, place = np.unique(labels, return_index=True, return_inverse=True)
            leader = np.where(labels < count, first[place], np.arange(x.size))
            weights = jnp.pad(spread(term.weight, jnp.zeros(count, x.dtype), "weight"), (0, 1))
            return Penalty(read("l1"), groups=Groups(leader, weights[labels].reshape(x.shape)))
    return Penalty(zeros)


def _scaled(penalty: Penalty, factor: Array) -> Penalty:
    def times(weight: Array) -> Array:  # a zero factor keeps the domain
        infinite = weight == jnp.inf
        return jnp.where(infinite, jnp.inf, factor * jnp.where(infinite, 0, weight))

    l2, groups = penalty.l2, penalty.groups
    return penalty._replace(
        l1=times(penalty.l1),
        l2=None if l2 is None else times(l2),
        groups=groups and groups._replace(weight=times(groups.weight)),
    )
