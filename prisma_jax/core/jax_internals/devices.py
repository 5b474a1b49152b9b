"""Running a solve on any mesh, so that no loop inside it need know of one.

JAX wants a loop's carry to keep its type, and a type includes sharding along explicit axes and
variation inside ``shard_map``. ``automatic`` takes both off at the door. Inside, the compiler
places the arrays, and each device of a ``shard_map`` sees a plain problem of its own. Only a user's
function gets its types back, each time that it is called: see ``staging.py``.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals import placement
from prisma_jax.core.jax_internals.placement import Axes
from prisma_jax.core.jax_internals.staging import Staged
from prisma_jax.core.tree import Tree


def automatic(fun: Callable[..., Tree], *args: Tree, like: Tree = None) -> Tree:
    """``fun(*args)``, where ``fun`` closes over no array, whatever mesh the arguments are on.

    A result varies wherever an argument does. A branch of the results with the shapes of ``like``
    is sharded as that is, wherever that is known. On explicit axes, any other leaf follows an
    argument of its shape, or one that is sharded along one of its lengths, or is replicated.
    """
    mesh = placement.mesh_of(args)
    if mesh.empty or (mesh.size == 1 and mesh.are_all_axes_auto):
        return fun(*args)
    nodes = jax.tree.leaves(args, is_leaf=_is_staged)
    axes = _varying_axes(nodes)
    plain = [node for node in nodes if isinstance(node, Array)]
    layouts = [jax.typeof(leaf) for leaf in plain if placement.is_explicit(leaf)]

    args = jax.tree.map(lambda node: _invariant(node, axes), args, is_leaf=_is_staged)
    inner = placement.without_explicit_axes(mesh)
    with jax.sharding.use_abstract_mesh(inner):
        if mesh.explicit_axes:
            args = _moved(args, inner, ((),) * len(jax.tree.leaves(args)))
        results = fun(*args)
    results = jax.tree.map(lambda leaf: placement.declared_varying(leaf, axes), results)
    if not mesh.explicit_axes:
        is_known = like is not None and not inputs.is_traced(results, like)
        return _sharded_alike(results, like) if is_known else results
    specs: list[Any] = []
    for branch in jax.tree.leaves(results, is_leaf=lambda node: tree.same_shapes(node, like)):
        if tree.same_shapes(branch, like):
            specs += [tuple(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(like)]
        else:
            specs.append(_spec(branch, layouts))
    with jax.sharding.use_abstract_mesh(mesh):
        # Under vmap a result may have no mesh in its type, which the rule for jit cannot batch.
        move = _moved.__wrapped__ if inputs.is_traced(results) else _moved  # type: ignore[attr-defined]
        return move(results, mesh, tuple(specs))


def _sharded_alike(results: Tree, like: Tree) -> Tree:
    places = jax.tree.map(lambda leaf: getattr(leaf, "sharding", None), like)

    def follow(branch: Tree) -> Tree:
        return jax.device_put(branch, places) if tree.same_shapes(branch, like) else branch

    return jax.tree.map(follow, results, is_leaf=lambda node: tree.same_shapes(node, like))


@jax.jit(static_argnums=(1, 2))
def _moved(values: Tree, mesh: AbstractMesh, specs: tuple) -> Tree:
    leaves, structure = jax.tree.flatten(values)
    pairs = zip(leaves, specs, strict=True)
    return jax.tree.unflatten(structure, [placement.resharded(a, mesh, spec) for a, spec in pairs])


def _is_staged(node: Any) -> bool:
    return isinstance(node, Staged)


def _varying_axes(nodes: list[Any]) -> Axes:
    """The manual axes along which the devices have different problems."""
    programs = [node.program for node in nodes if _is_staged(node)]
    axes = placement.varying([node for node in nodes if not _is_staged(node)])
    axes = axes.union(*(program.varying for program in programs))
    for program in programs:
        if program.has_unchecked_sum:
            raise ValueError("a function that calls psum needs shard_map's check_vma=True")
        if clash := axes & program.exchanges:
            raise ValueError(
                f"a function exchanges data along the shard_map axes {sorted(clash)}, so the rest "
                "of the problem, x0 included, must be the same along them"
            )
    return axes


def _invariant(node: Any, axes: Axes) -> Any:
    """``node``, typed as the same on every device, with its cotangent summed where it was."""
    # A staged function sums for itself along the axes on which it was traced.
    axes = axes - node.program.varying if _is_staged(node) else axes

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        return placement.declared_varying(placement.made_varying(leaf, axes), frozenset())

    return jax.tree.map(convert, node)


def _spec(result: Array, layouts: list[Any]) -> Any:
    for layout in layouts:
        if layout.shape == result.shape:
            return tuple(layout.sharding.spec)
    for layout in layouts:
        for length, names in zip(layout.shape, layout.sharding.spec, strict=False):
            if names is not None and length in result.shape:
                return (None,) * result.shape.index(length) + (names,)
    return ()
