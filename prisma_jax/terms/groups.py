"""Penalties on groups of entries, and on the differences between neighbours."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.pytree import static
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import Tree
from prisma_jax.prox import entrywise, ordered
from prisma_jax.prox.arguments import modulus, spread
from prisma_jax.prox.complex_variation import complex_variation
from prisma_jax.prox.norms import shrinkage
from prisma_jax.terms.base import Term
from prisma_jax.terms.forms import PenaltyForm
from prisma_jax.terms.kinds import Dual, Entrywise, Whole
from prisma_jax.terms.parameters import exclusive, parameter, read_step, threshold, weighed
from prisma_jax.terms.variables import as_variable, at_most, flatten, from_rows, matched, to_rows


def _square(x: Array) -> Array:
    return jnp.real(x * jnp.conj(x))


class _Groups:
    """Which group each entry is in. It compares by value, to be part of a term's structure."""

    def __init__(self, groups: Any) -> None:
        if inputs.is_traced(groups):
            raise TypeError("groups fix the structure of a term, so they cannot be traced")
        if not hasattr(groups, "__len__") or len(groups) == 0:
            raise ValueError("groups must be a label for each entry, or lists of indices")
        self.by_label = np.ndim(next(iter(groups))) == 0
        self.labels, self.count = self._number(groups) if self.by_label else self._invert(groups)
        self.key = self.labels.tobytes(), self.count, self.by_label

    @staticmethod
    def _number(groups: Any) -> tuple[np.ndarray, int]:
        labels = np.asarray(groups)
        if labels.dtype.kind not in "iu":
            raise TypeError(f"groups must hold integers, but has dtype {labels.dtype}")
        names = np.unique(labels[labels >= 0])
        return np.where(labels >= 0, np.searchsorted(names, labels), len(names)), len(names)

    @staticmethod
    def _invert(groups: Sequence[Any]) -> tuple[np.ndarray, int]:
        members = np.concatenate([np.asarray(group).ravel() for group in groups if len(group)])
        if members.dtype.kind not in "iu" or members.min() < 0:
            raise ValueError("groups must hold non-negative integer indices")
        if len(np.unique(members)) < len(members):
            raise ValueError("groups overlap: split them among several terms, and pass all as g")
        labels = np.full(members.max() + 1, len(groups))
        labels[members] = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return labels, len(groups)

    def for_size(self, size: int) -> np.ndarray:
        """The labels of ``size`` entries. Those in no group have the label ``count``."""
        if len(self.labels) > size or (self.by_label and len(self.labels) != size):
            raise ValueError(f"groups cover {len(self.labels)} entries, but x has {size}")
        padding = (0, size - len(self.labels))
        return np.pad(self.labels, padding, constant_values=self.count).astype(np.int32)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Groups) and self.key == other.key

    def __repr__(self) -> str:
        return f"<{self.count} groups>"


class GroupLasso(Whole):
    """Σ weight_g·‖x_g‖₂ + Σ l1ᵢ·|xᵢ|; with ``l1``, the sparse-group lasso.

    Args:
        groups: An integer label for each entry, negative for none; or disjoint lists of indices.
        weight: One, or one for each group in the order of their labels.
        l1: Non-negative: one, or one for each entry.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.GroupLasso([0, 0, 1], 5.0).prox([6.0, 8.0, 1.0], 1.0))
        [3. 4. 0.]
    """

    groups: Any = static()
    weight: Any = exclusive()
    l1: Tree = exclusive(0.0, kw_only=True)
    is_homogeneous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        groups = self.groups if isinstance(self.groups, _Groups) else _Groups(self.groups)
        self.store(groups=groups, weight=inputs.as_inexact(self.weight, "weight"))
        if self.weight.shape not in ((), (groups.count,)):
            raise ValueError(f"weight has shape {self.weight.shape}, for {groups.count} groups")
        super().__post_init__()

    def _fitted(self, x: Tree) -> dict[str, Tree]:
        weight = spread(self.weight, jnp.zeros(self.groups.count, tree.real_dtype(x)), "weight")
        return {"weight": jnp.pad(weight, (0, 1)), "l1": matched(self.l1, x, "l1")}

    def _sizes(self, x: Array) -> Array:
        labels = self.groups.for_size(len(x))
        return tree.sqrt(jax.ops.segment_sum(_square(x), labels, self.groups.count + 1))

    def _value(self, x: Array) -> Array:
        return jnp.sum(weighed(self.weight, self._sizes(x))) + jnp.sum(weighed(self.l1, modulus(x)))

    def _prox(self, x: Array, step: Array) -> Array:
        x = entrywise.l1(x, threshold(self.l1, step))
        labels = self.groups.for_size(len(x))
        return (
            shrinkage(self._sizes(x)[labels], threshold(self.weight[labels], step)).astype(x.dtype)
            * x
        )

    def tied(self, steps: Tree) -> Tree:
        flat, restore = flatten(steps)
        labels, count = self.groups.for_size(len(flat)), self.groups.count
        members = np.bincount(labels, minlength=count + 1)[labels].astype(flat.dtype)
        means = jnp.exp(jax.ops.segment_sum(jnp.log(flat), labels, count + 1)[labels] / members)
        return restore(jnp.where(labels < count, means, flat))

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        term, array, restore = self._read(x)
        return restore(term._prox(array, flatten(steps)[0]))

    def _lipschitz(self, x: Array) -> ArrayLike:
        return tree.norm(self.weight + self._sizes(self.l1))

    def _dual(self, y: Array) -> Dual:
        excess = entrywise.l1(y, self.l1 * (1 + slack(y)))
        return 0.0, at_most(self._sizes(excess), self.weight)

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        labels, count = self.groups.for_size(math.prod(shape)), self.groups.count
        return PenaltyForm(
            l1=self.l1, groups=(np.where(labels < count, labels, -1).reshape(shape), self.weight)
        )


class L21(Entrywise):
    """weight·Σ ‖v‖₂ over the vectors v that run along ``axis``: by default, the rows.

    Args:
        weight: A non-negative number.
        axis: The axis that each vector runs along, in each leaf.
    """

    weight: Any = parameter(1.0)
    axis: int = static(default=-1, kw_only=True)
    is_homogeneous: ClassVar[bool] = True

    def _sizes(self, x: Array) -> Array:
        squares, length = _square(x), x.shape[self.axis]
        if 0 < length <= 4:  # as in an image's gradient; XLA's reduction is ten times as slow
            return tree.sqrt(sum(jnp.split(squares, length, self.axis)))  # type: ignore[arg-type]
        return tree.sqrt(jnp.sum(squares, self.axis, keepdims=True))

    def _value(self, x: Array) -> Array:
        return self.weight * self._sizes(x)

    def _prox(self, x: Array, step: Array) -> Array:
        return shrinkage(self._sizes(x), step * self.weight).astype(x.dtype) * x

    def tied(self, steps: Tree) -> Tree:
        def along(leaf: Array) -> Array:
            mean = jnp.mean(jnp.log(leaf), self.axis, keepdims=True)
            return jnp.broadcast_to(jnp.exp(mean), leaf.shape)

        return jax.tree.map(along, steps)

    def _lipschitz(self, x: Array) -> Array:
        return jnp.full_like(self._sizes(x), self.weight)

    def _dual(self, y: Array) -> Dual:
        return 0.0, at_most(self._sizes(y), self.weight)

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        first = np.arange(math.prod(shape)).reshape(shape).min(self.axis, keepdims=True)
        return PenaltyForm(groups=(np.broadcast_to(first, shape), self.weight))


class TotalVariation(Entrywise):
    """weight·Σ |xᵢ₊₁ − xᵢ| along ``axis``, plus l1·‖x‖₁ for the fused lasso.

    Args:
        weight, l1: Non-negative numbers.
        axis: The axis of the differences, in each leaf.
    """

    weight: Any = parameter(1.0)
    l1: Any = parameter(0.0, kw_only=True)
    axis: int = static(default=-1, kw_only=True)
    is_homogeneous: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        jumps = jnp.diff(x, axis=self.axis)
        return self.weight * jnp.sum(modulus(jumps)) + self.l1 * jnp.sum(modulus(x))

    def _prox(self, x: Array, step: Array) -> Array:
        return self._from_guess(x, step, self.new_cache(x))[0]

    tied, metric_prox = Term.tied, Term.metric_prox  # neighbours are coupled

    def _from_guess(self, x: Array, step: Array, guess: Array) -> tuple[Array, Array]:
        def of_row(row: Array, guess: Array) -> tuple[Array, Array]:
            if jnp.iscomplexobj(x):
                return complex_variation(row, step * self.weight, step * self.l1, guess)
            p, jumps = ordered.total_variation_near(row, step * self.weight, guess)
            return entrywise.l1(p, step * self.l1), jumps

        if x.ndim == 1:  # checkify cannot read the indices of a batched scatter
            p, found = of_row(x, guess[0])
            return p, found[None]
        rows, found = jax.vmap(of_row)(to_rows(x, self.axis), guess)
        return from_rows(rows, x, self.axis), found

    def _lipschitz(self, x: Array) -> Array:
        return jnp.full_like(x.real, 2 * self.weight + self.l1)

    def _dual(self, y: Array) -> Dual:
        if jnp.iscomplexobj(y):
            me, y = lax.stop_gradient((self, y))
            return 0.0, abs(me._prox(y, jnp.ones_like(me.l1))) <= slack(y) * (me.weight + me.l1)
        # Some running sum of y, give or take l1 an entry, must stay within ±weight and end at 0.
        room = slack(y) * (self.weight + self.l1)

        def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
            """Each pair stands for the map s ↦ max(s + shift, floor)."""
            return first[0] + then[0], jnp.maximum(first[1] + then[0], then[1])

        columns = lax.stop_gradient(to_rows(y, self.axis).T)
        shifts = jnp.stack([columns, -columns], axis=1) - self.l1
        least = jnp.maximum(*lax.associative_scan(compose, (shifts, shifts - self.weight)))
        low, high = least[:, 0], -least[:, 1]
        bound = jnp.full_like(low, self.weight).at[-1].set(0) + room
        return 0.0, (low <= bound) & (high >= -bound)

    def new_cache(self, x: Tree) -> Tree:
        def blank(leaf: Array) -> Array:
            dtype = leaf.dtype if jnp.iscomplexobj(leaf) else jnp.int8
            return jnp.zeros(to_rows(leaf, self.axis).shape, dtype)

        return jax.tree.map(blank, x)

    def cached_prox(self, x: Tree, step: ArrayLike, cache: Tree) -> tuple[Tree, Tree]:
        x = as_variable(x)
        term, step = self._replace(**self._fitted(x)), read_step(step, x)
        pairs = jax.tree.map(lambda leaf, guess: term._from_guess(leaf, step, guess), x, cache)
        return jax.tree.transpose(jax.tree.structure(x), jax.tree.structure((0, 0)), pairs)
