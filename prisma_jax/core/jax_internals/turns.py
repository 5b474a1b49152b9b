"""A call whose lanes are taken one at a time on a CPU, each on the device that holds it.

It is a primitive so that it can count its lanes through any nesting of ``vmap``, and decide only
when it is lowered. A plain loop over sharded lanes would gather them all onto every device.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals import native
from prisma_jax.core.jax_internals.identity import moving
from prisma_jax.core.tree import Tree

_call = Primitive("prisma_jax_in_turn")
_call.multiple_results = True


class _Turns(NamedTuple):
    routine: Callable[..., list[Array]]  # of one lane
    results: tuple[Any, ...]  # their types in one lane
    portable: bool  # whether the routine is traced afresh at each call, as a shard_map needs
    everywhere: bool
    is_native: bool
    mapped: tuple[bool, ...]  # which arguments have lanes
    lanes: tuple[int, ...] = ()  # the leading axes of those, and of every result


def call(
    routine: Callable[[Tree], Tree], A: Tree, *, everywhere: bool = False, is_native: bool = False
) -> Tree:
    """``routine(A)``. With ``everywhere`` accelerators take turns too, which saves memory.

    With ``is_native``, a single CPU device runs it as one kernel.
    """
    routine, (leaves, structure) = tree.precise(routine), jax.tree.flatten(A)
    traced, like = jax.make_jaxpr(routine, return_shape=True)(A)
    if traced.effects:  # such as a progress bar's, which a primitive would have to declare
        return routine(A)
    on_mesh, count = bool(jax.sharding.get_abstract_mesh().auto_axes), len(leaves)
    portable = on_mesh and not inputs.is_traced(traced.consts)

    def flat(*arguments: Array) -> list[Array]:
        if portable:
            return jax.tree.leaves(routine(jax.tree.unflatten(structure, arguments)))
        return jax.core.eval_jaxpr(traced.jaxpr, arguments[count:], *arguments[:count])

    arguments = leaves if portable else [*leaves, *traced.consts]
    results, mapped = tuple(traced.out_avals), (False,) * len(arguments)
    plan = _Turns(flat, results, portable, everywhere, is_native, mapped)
    return jax.tree.unflatten(jax.tree.structure(like), _call.bind(*arguments, plan=plan))


def _run(*arguments: Array, plan: _Turns, on_cpu: bool) -> list[Array]:
    if not plan.lanes:
        return plan.routine(*arguments)
    in_turn = on_cpu or plan.everywhere
    shared = {i: a for i, a in enumerate(arguments) if not plan.mapped[i]}
    stacks = {
        i: lax.collapse(a, 0, len(plan.lanes)) for i, a in enumerate(arguments) if plan.mapped[i]
    }

    def every_lane(stacks: dict[int, Array], shared: dict[int, Array]) -> list[Array]:
        def lane(own: dict[int, Array]) -> list[Array]:
            return plan.routine(*((own | shared)[index] for index in range(len(arguments))))

        return lax.map(lane, stacks) if in_turn else jax.vmap(lane)(stacks)

    if in_turn and plan.portable and (axes := _dividing_axes(math.prod(plan.lanes))):
        split, whole = PartitionSpec(axes), PartitionSpec()
        every_lane = jax.shard_map(
            every_lane,
            in_specs=(split, whole),
            out_specs=split,
            axis_names=set(axes),
            check_vma=False,
        )
    return [y.reshape(plan.lanes + y.shape[1:]) for y in every_lane(stacks, shared)]


def _lower_on_cpu(context: Any, *arguments: Any, plan: _Turns) -> Any:
    if plan.is_native and native.suits(context):
        plan = plan._replace(routine=native.as_one_kernel(plan.routine))
    return mlir.lower_fun(functools.partial(_run, on_cpu=True))(context, *arguments, plan=plan)


def _dividing_axes(count: int) -> tuple[Any, ...]:
    """The axes of the mesh in force over which ``count`` lanes can be dealt evenly."""
    mesh, axes = jax.sharding.get_abstract_mesh(), []
    for axis in mesh.auto_axes:
        if count % mesh.shape[axis] == 0:
            count //= mesh.shape[axis]
            axes.append(axis)
    return tuple(axes)


def _types(*arguments: Any, plan: _Turns) -> Sequence[Any]:
    if not plan.lanes:
        return plan.results
    return [
        jax.core.ShapedArray(plan.lanes + y.shape, y.dtype, manual_axis_type=y.manual_axis_type)
        for y in plan.results
    ]


def _jvp(arguments: Sequence[Array], tangents: Sequence[Any], *, plan: _Turns) -> Any:
    moves, count = moving(tangents), len(arguments)
    indices, floating = list(moves), [jnp.issubdtype(y.dtype, jnp.inexact) for y in plan.results]

    def pushed(*both: Array) -> list[Array]:
        def of_moved(*moved: Array) -> list[Array]:
            changed = dict(zip(indices, moved, strict=True))
            return plan.routine(*(changed.get(index, both[index]) for index in range(count)))

        slopes = jax.jvp(of_moved, [both[index] for index in indices], list(both[count:]))[1]
        return list(itertools.compress(slopes, floating))

    results = tuple(itertools.compress(plan.results, floating))
    mapped = plan.mapped + tuple(plan.mapped[index] for index in indices)
    forward = plan._replace(routine=pushed, results=results, mapped=mapped, is_native=False)
    values = _call.bind(*arguments, plan=plan)
    slopes = iter(_call.bind(*arguments, *moves.values(), plan=forward))
    pairs = zip(values, floating, strict=True)
    return values, [
        next(slopes) if f else ad.Zero(jax.typeof(y).to_tangent_aval()) for y, f in pairs
    ]


def _batch(arguments: Sequence[Array], axes: Sequence[Any], *, plan: _Turns) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)

    def with_every_axis(argument: Array, axis: int | None, was_mapped: bool) -> Array:
        if axis is None and not was_mapped:
            return argument
        argument = batching.bdim_at_front(argument, axis, size)
        if was_mapped:
            return argument
        return jnp.moveaxis(lax.broadcast(argument, plan.lanes), len(plan.lanes), 0)

    mapped = tuple(was or axis is not None for was, axis in zip(plan.mapped, axes, strict=True))
    results = _call.bind(
        *map(with_every_axis, arguments, axes, plan.mapped),
        plan=plan._replace(mapped=mapped, lanes=(size, *plan.lanes)),
    )
    return results, [0] * len(results)


_call.def_impl(functools.partial(_run, on_cpu=True))
_call.def_abstract_eval(_types)
mlir.register_lowering(_call, mlir.lower_fun(functools.partial(_run, on_cpu=False)))
mlir.register_lowering(_call, _lower_on_cpu, platform="cpu")
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batch
