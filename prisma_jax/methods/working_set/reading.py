"""From the forms of the user's terms to one ``Penalty``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.core import inputs
from prisma_jax.core.jax_internals.staging import stage
from prisma_jax.methods.working_set.kinks import Kink
from prisma_jax.methods.working_set.penalty import Groups, Penalty
from prisma_jax.terms.forms import PenaltyForm
from prisma_jax.terms.variables import matched


def is_centred(form: PenaltyForm) -> bool:
    """Whether its kinks and its ridge, if it has any, are known to lie at the origin."""
    leaves = jax.tree.leaves(form.center)
    at_zero = not inputs.is_traced(leaves) and not any(np.any(leaf) for leaf in leaves)
    return at_zero or not _has_weights(form)


def which_apart(forms: Sequence[PenaltyForm]) -> tuple[bool, ...]:
    """Which forms may have another centre than x is measured from: a group's, or an ℓ1 term's."""
    main = max(
        forms,
        key=lambda f: (f.groups is not None, f.l1 is not None, f.l2 is not None),
        default=None,
    )
    return tuple(
        form is not main and _has_weights(form) and not (is_centred(form) and is_centred(main))  # type: ignore[arg-type]
        for form in forms
    )


class _Apart(NamedTuple):
    """Marks an ℓ1 weight that becomes a ``Kink``."""

    weight: Any


def set_apart(form: PenaltyForm, x: Array) -> PenaltyForm:
    """The form with no weights: a ridge is smooth, and an infinite weight becomes two bounds."""
    l1, l2 = (matched(0.0 if w is None else w, x, "weight") for w in (form.l1, form.l2))
    pinned = jnp.isinf(l1 + l2)
    l1, l2, room = (
        jnp.where(pinned, 0, l1),
        jnp.where(pinned, 0, l2),
        jnp.where(pinned, 0, jnp.full_like(l1, jnp.inf)),
    )
    lower, upper = (matched(end, x, "a bound") for end in form.bounds or (-np.inf, np.inf))

    def smooth(y: Array) -> Array:
        return jnp.sum(l2 * y**2) / 2 + (0 if form.smooth is None else jnp.sum(form.smooth(y)))

    return PenaltyForm(
        l1=None if form.l1 is None else _Apart(l1),
        bounds=(jnp.maximum(lower, -room), jnp.minimum(upper, room)),
        smooth=form.smooth if form.l2 is None else smooth,
        center=form.center,
    )


def center_of(forms: Sequence[PenaltyForm], x: Array) -> Array:
    """The centre of the forms that have weights."""
    center = next(filter(_has_weights, forms)).center
    return matched(0.0 if center is None else center, x, "center")


def _has_weights(form: PenaltyForm) -> bool:
    return any(not isinstance(part, _Apart | None) for part in (form.l1, form.l2, form.groups))


def read_penalty(
    forms: Sequence[PenaltyForm], x: Array, intercept: bool, origin: Array | None
) -> tuple[Penalty, Any, tuple[Kink, ...]]:
    """The sum of the forms on x − ``origin`` as a matrix; with any smooth part, and any kinks.

    An ``intercept`` is one more row, left free.
    """
    l1, l2, bounds, kinks = jnp.zeros_like(x), None, None, []
    groups: Any = None

    def shift(form: PenaltyForm) -> Any:
        own = 0 if form.center is None else matched(form.center, x, "center")
        return own if origin is None else own - origin

    for form in forms:
        if isinstance(form.l1, _Apart):
            kinks.append(Kink(form.l1.weight, jnp.zeros_like(x) + shift(form)))
            l1 += jnp.where(kinks[-1].center == 0, form.l1.weight, 0)
        elif form.l1 is not None:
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
    staged = stage(smooth, penalty.l1) if any(form.smooth for form in forms) else None
    return penalty, staged, jax.tree.map(matrix, tuple(kinks))
