"""Frozen dataclasses that are pytrees."""

import dataclasses
import functools
import sys
from collections.abc import Iterable
from typing import Any, Literal, Self, dataclass_transform

import jax

from prisma_jax.core.inputs import with_transfers

_UNKNOWN_TO_FLAX: list[tuple[type, list[str]]] = []


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of the tree's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def derived(*, init: Literal[False] = False) -> Any:
    """Declare a field that is None until it is computed from the others. Unpickling drops it."""
    return dataclasses.field(default=None, init=init, repr=False, metadata={"derived": True})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, static, derived)
)
class Pytree:
    """Subclasses become frozen dataclasses whose fields are their children.

    JAX rebuilds a tree with tracers, axis numbers and placeholders for leaves. Rebuilding
    skips ``__init__``, so ``__post_init__`` is free to convert and check what a user passed.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.__init__ = with_transfers(cls.__init__)  # type: ignore[method-assign]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in children]
            return keyed, tuple(getattr(node, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], values: Iterable[Any]) -> Pytree:
            _register_with_flax()
            node = object.__new__(cls)
            vars(node).update(zip(fixed + children, (*structure, *values), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        _UNKNOWN_TO_FLAX.append((cls, children))
        _register_with_flax()

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored a term's factors, which may be stale."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        dropped = [field.name for field in fields if field.metadata.get("derived")]
        vars(self).update({name: value for name, value in state.items() if name not in dropped})

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, and no checks run."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def store(self, **values: Any) -> None:
        """Store converted fields. Only for ``__post_init__``."""
        vars(self).update(values)


def _register_with_flax() -> None:
    """Teach ``flax.serialization`` our classes, once the user has imported it. We never do."""
    flax: Any = sys.modules.get("flax.serialization")
    while _UNKNOWN_TO_FLAX and hasattr(flax, "register_serialization_state"):
        cls, names = _UNKNOWN_TO_FLAX.pop()
        save, restore = (functools.partial(fun, flax, names) for fun in (_to_flax, _from_flax))
        flax.register_serialization_state(cls, save, restore, override=True)


def _to_flax(flax: Any, names: list[str], node: Pytree) -> dict[str, Any]:
    return {name: flax.to_state_dict(getattr(node, name)) for name in names}


def _from_flax(flax: Any, names: list[str], node: Pytree, stored: dict[str, Any]) -> Pytree:
    fields = flax.from_state_dict({name: getattr(node, name) for name in names}, stored)
    return node._replace(**fields)
