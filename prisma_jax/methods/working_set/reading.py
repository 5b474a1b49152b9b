"""From the forms of the user's terms to one ``Penalty``."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.core import inputs
from prisma_jax.core.jax_internals.staging import stage
from prisma_jax.methods.working_set.penalty import Groups, Penalty
from prisma_jax.terms.forms import PenaltyForm
from prisma_jax.terms.variables import matched


def is_centred(form: PenaltyForm) -> bool:
    """Whether its kinks and its ridge, if it has any, are known to lie at the origin."""
    leaves = jax.tree.leaves(form.center)
    at_zero = not inputs.is_traced(leaves) and not any(np.any(leaf) for leaf in leaves)
    return at_zero or not _has_weights(form)


def can_add(forms: Sequence[PenaltyForm]) -> bool:
    """Whether the sum of these forms is one too."""
    one_center = sum(map(_has_weights, forms)) <= 1 or all(map(is_centred, forms))
    return one_center and sum(form.groups is not None for form in forms) <= 1


def ridge_as_smooth(form: PenaltyForm) -> PenaltyForm:
    """A lone ridge can then have a centre of its own. An infinite weight becomes two bounds."""
    if form.l2 is None or any(part is not None for part in form._replace(l2=None, center=None)):
        return form
    pinned = jnp.isinf(jnp.asarray(form.l2))
    weight, room = jnp.where(pinned, 0, jnp.asarray(form.l2)), jnp.where(pinned, 0, jnp.inf)

    def ridge(y: Array) -> Array:
        return matched(weight, y, "weight") * y**2 / 2

    return PenaltyForm(bounds=(-room, room), smooth=ridge, center=form.center)


def center_of(forms: Sequence[PenaltyForm], x: Array) -> Array:
    """The centre of the only form that has weights."""
    return matched(next(filter(_has_weights, forms)).center, x, "center")


def _has_weights(form: PenaltyForm) -> bool:
    return any(part is not None for part in (form.l1, form.l2, form.groups))


def read_penalty(
    forms: Sequence[PenaltyForm], x: Array, intercept: bool, origin: Array | None
) -> tuple[Penalty, Any]:
    """The sum of the forms on x − ``origin`` as a matrix, and its smooth part if it has one.

    An ``intercept`` is one more row, left free.
    """
    l1, l2, bounds = jnp.zeros_like(x), None, None
    groups: Any = None

    def shift(form: PenaltyForm) -> Any:
        own = 0 if form.center is None else matched(form.center, x, "center")
        return own if origin is None else own - origin

    for form in forms:
        if form.l1 is not None:
            l1 += matched(form.l1, x, "weight")
        if form.l2 is not None:
            l2 = matched(form.l2, x, "weight") + (0 if l2 is None else l2)
        if form.bounds is not None:
            lower, upper = (matched(end, x, "a bound") + shift(form) for end in form.bounds)
            if bounds is not None:
                lower, upper = jnp.maximum(lower, bounds[0]), jnp.minimum(upper, bounds[1])
            bounds = lower, upper
        groups = form.groups or groups

    def matrix(values: Any, free: float = 0.0) -> Array:
        rows = values.reshape(len(x), -1)
        return jnp.pad(rows, ((0, int(intercept)), (0, 0)), constant_values=free)

    def finite(weight: Array) -> Array:
        nonlocal l1
        l1 = jnp.where(weight == jnp.inf, jnp.inf, l1)
        return matrix(jnp.where(weight == jnp.inf, 0, weight))

    def smooth(rows: Array) -> Any:
        y = rows[: len(x)].reshape(x.shape)
        return sum(jnp.sum(form.smooth(y - shift(form))) for form in forms if form.smooth)

    if groups is not None:
        labels, weight = np.asarray(groups[0]), jnp.asarray(groups[1], x.dtype)
        weight = finite(jnp.where(labels < 0, 0, weight[labels] if weight.ndim else weight))
        groups = Groups.of(np.append(labels, np.full(weight.size - labels.size, -1)), weight)
    if bounds is not None:
        bounds = matrix(bounds[0], -np.inf), matrix(bounds[1], np.inf)
    l2 = None if l2 is None else finite(l2)
    penalty = Penalty(matrix(l1), l2, bounds, groups)
    return penalty, stage(smooth, penalty.l1) if any(form.smooth for form in forms) else None
