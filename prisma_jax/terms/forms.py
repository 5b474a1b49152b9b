"""How a term tells the regression route what it is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.terms.parameters import threshold


class PenaltyForm(NamedTuple):
    """Σ l1ᵢ·|yᵢ| + l2ᵢ·yᵢ²/2 + Σ weight_g·‖y_g‖ + smooth(y) within bounds, for y = x − center.

    A term whose class defines ``as_penalty(self, shape)``, returning one of these for an x of that
    shape, can be the penalty of a regression. Leave out the parts that it does not have.

    Attributes:
        l1, l2: Non-negative weights, each a scalar or an array that broadcasts to x.
        bounds: The least and the greatest y, likewise.
        groups: A NumPy array of x's shape with each entry's group, counted from 0 and negative
            for none; and the weight of every group, or an array with one for each.
        smooth: A function of y that is a sum over its entries. It must be convex, differentiable
            and never negative.
        center: Where the kinks are.
    """

    l1: Any = None
    l2: Any = None
    bounds: tuple[Any, Any] | None = None
    groups: tuple[Any, Any] | None = None
    smooth: Callable[[Array], Array] | None = None
    center: Any = None


def offers(term: Any, method: str) -> bool:
    """Whether the term's own class defines ``method``, and those of any terms that it wraps.

    An inherited one does not count, since a subclass may have changed the function.
    """
    inner = getattr(term, "term", None)
    return method in vars(type(term)) and (inner is None or offers(inner, method))


def scaled(form: PenaltyForm, weight: Any, factor: Any) -> PenaltyForm:
    """The form of weight·term(factor·x). A zero weight keeps the domain."""
    l1, l2, bounds, groups, smooth, center = form

    def times(weights: Any, power: int) -> Any:
        return jax.tree.map(lambda each: threshold(each, weight * abs(factor) ** power), weights)

    def divided(end: Array) -> Array:  # with no NaN in the derivative
        infinite = jnp.isinf(end)
        return jnp.where(infinite, end, jnp.where(infinite, 0, end) / abs(factor)) * sign

    if bounds is not None:
        sign = jnp.where(factor > 0, 1.0, -1.0)
        ends = [divided(jnp.asarray(end)) for end in bounds]
        bounds = jnp.where(factor > 0, *ends), jnp.where(factor > 0, *ends[::-1])
    return PenaltyForm(
        l1=times(l1, 1),
        l2=times(l2, 2),
        bounds=bounds,
        groups=groups and (groups[0], times(groups[1], 1)),
        smooth=smooth and (lambda y: weight * smooth(factor * y)),
        center=jax.tree.map(lambda each: each / factor, center),
    )
