"""Telling ``jax.export`` how to serialise the package's pytrees, such as a ``Solution``."""

import functools
import json
import sys
from typing import Any

import jax

from prisma_jax.core.pytree import Pytree


def register_pytrees(package: str) -> None:
    """Register each ``Pytree`` and named tuple that the loaded modules of ``package`` define."""
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{package}.")]
    found = {item for module in modules for item in vars(module).values() if isinstance(item, type)}
    for cls in found - {Pytree}:
        if cls.__module__.startswith(f"{package}."):
            _register(cls)


@functools.cache  # JAX refuses to hear of a class twice, as on reloading the package
def _register(cls: type) -> None:
    name = f"{cls.__module__}.{cls.__qualname__}"
    if issubclass(cls, Pytree):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda text: _as_tuples(json.loads(text)),
        )
    elif issubclass(cls, tuple) and hasattr(cls, "_fields"):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
