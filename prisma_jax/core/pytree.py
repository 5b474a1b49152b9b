"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of the tree's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, static)
)
class Pytree:
    """Subclasses become frozen dataclasses whose fields are their children.

    JAX rebuilds a tree with tracers, axis numbers and placeholders for leaves. Rebuilding
    skips ``__init__``, so ``__post_init__`` is free to convert and check what a user passed.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in children]
            return keyed, tuple(getattr(node, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], values: Iterable[Any]) -> Pytree:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + children, (*structure, *values), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, and no checks run."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def store(self, **values: Any) -> None:
        """Store converted fields. Only for ``__post_init__``."""
        vars(self).update(values)
