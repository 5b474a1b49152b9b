"""Changing what an array's type says about where it lies on a mesh.

JAX types say along which explicit axes an array is sharded and, inside ``shard_map``, along which
manual axes it varies. ``devices.py`` takes both off for a solve, and puts them back.
"""

from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, ManualAxisType, NamedSharding, PartitionSpec

Axes = frozenset[Any]

_declare = Primitive("prisma_jax_declare_varying")


def _types(values: Any) -> list[Any]:
    return [jax.typeof(a) if isinstance(a, Array) else a for a in jax.tree.leaves(values)]


def _sharding(kind: Any) -> Any:
    sharding = getattr(kind, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) and not sharding.mesh.empty else None


def mesh_of(*values: Any) -> AbstractMesh:
    """The mesh in force, or else that of the first array or type that has one. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (
        sharding.mesh.abstract_mesh for sharding in map(_sharding, _types(values)) if sharding
    )
    return next(meshes, current) if current.empty else current


def types_on(mesh: AbstractMesh, values: Any, axes: Axes) -> Any:
    """The types in which to trace a function of ``values`` on ``mesh``, varying on ``axes``."""

    def kind(leaf: Any) -> jax.ShapeDtypeStruct:
        if not (mesh.explicit_axes or axes):
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
        own = _sharding(_types(leaf)[0])
        spec = own.spec if own and own.mesh.explicit_axes else PartitionSpec()
        return jax.ShapeDtypeStruct(
            leaf.shape,
            leaf.dtype,
            sharding=NamedSharding(mesh, spec),
            manual_axis_type=ManualAxisType(varying=axes),
        )

    return jax.tree.map(kind, values)


def whole(value: Any) -> Any:
    """``value``, on every device of its explicit mesh: for a matrix that is decomposed whole."""
    return resharded(value, jax.typeof(value).sharding.mesh) if is_explicit(value) else value


def varying(*values: Any) -> Axes:
    """The manual axes along which any leaf varies. A leaf may be an array or its type."""
    manual = [getattr(kind, "manual_axis_type", None) for kind in _types(values)]
    return frozenset().union(*(kind.varying for kind in manual if kind is not None))


def made_varying(value: Any, axes: Axes) -> Any:
    """``value``, varying along ``axes`` too. Reverse mode sums over the axes that this adds."""
    missing = tuple(sorted(axes - varying(value), key=str))
    return lax.pcast(value, missing, to="varying") if missing else value


def declared_varying(value: Any, axes: Axes) -> Any:
    """``value``, typed as varying along just ``axes``, on trust. No mode exchanges anything."""
    return value if varying(value) == axes else _declare.bind(value, axes=axes)


def without_explicit_axes(mesh: AbstractMesh) -> AbstractMesh:
    """The same mesh, on which the compiler places arrays."""
    if not mesh.explicit_axes:
        return mesh
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def resharded(value: Any, mesh: AbstractMesh, spec: Any = ()) -> Any:
    """``value`` as an array of ``mesh``, sharded by ``spec`` along its explicit axes."""
    return jax.sharding.reshard(value, NamedSharding(mesh, PartitionSpec(*spec)))


def is_explicit(value: Any) -> bool:
    """Whether ``value`` is an array of a mesh with explicit axes."""
    return isinstance(value, Array) and bool(jax.typeof(value).sharding.mesh.explicit_axes)


def _declared_type(kind: Any, *, axes: Axes) -> Any:
    sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return kind.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


_declare.def_impl(lambda value, *, axes: value)
_declare.def_abstract_eval(_declared_type)
mlir.register_lowering(_declare, lambda context, value, *, axes: [value])
ad.deflinear2(_declare, lambda back, value, *, axes: [declared_varying(back, varying(value.aval))])
batching.defvectorized(_declare)
