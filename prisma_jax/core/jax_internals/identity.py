"""The identity, with a derivative of one's choosing.

``jax.custom_jvp`` would do, but JAX 0.10 inlines it inside ``lax.scan`` in reverse mode, and a
second derivative then silently ignores the rule. A primitive is never inlined.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from prisma_jax.core.jax_internals.staging import has_jvp
from prisma_jax.core.tree import Tree, where, zeros_like

Function = Callable[[Tree], Tree]
Rule = Callable[[Tree, Tree, Callable[[Function], Tree]], Tree]

_identity = Primitive("prisma_jax_identity")
_identity.multiple_results = True


def with_derivative(rule: Rule, value: Tree, inputs: Tree) -> Tree:
    """``value``, whose tangent is ``rule(value, inputs, push)``, to any order.

    ``push(fun)`` is the JVP of ``fun`` at ``inputs``. It touches only the leaves that move, so the
    others cost nothing and cannot give 0·inf. ``rule`` must capture no tracer.
    """
    (values, value_tree), (leaves, input_tree) = jax.tree.flatten(value), jax.tree.flatten(inputs)

    def flat_rule(values: list[Array], leaves: list[Array], moves: dict[int, Array]) -> list[Array]:
        value = jax.tree.unflatten(value_tree, values)
        inputs = jax.tree.unflatten(input_tree, leaves)
        return jax.tree.leaves(rule(value, inputs, pusher(input_tree, leaves, moves)))

    arguments = map(jnp.asarray, values + leaves)
    return jax.tree.unflatten(
        value_tree, _identity.bind(*arguments, rule=flat_rule, size=len(values))
    )


def moving(tangents: Sequence[Any]) -> dict[int, Array]:
    """The tangents that a primitive's JVP rule was given, by index, without those known to be 0."""
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    }


def pusher(
    structure: Any, leaves: list[Array], moves: dict[int, Array]
) -> Callable[[Function], Tree]:
    """``push``, which gives the JVP of a function of the tree, along ``moves``.

    ``through_vjp`` lets it pass a ``custom_vjp``, by transposing the reverse mode. Unless
    ``only_if`` holds the moves are zero, and so are the cotangents, whatever NaN ``fun`` makes.
    """

    def push(fun: Function, through_vjp: bool = False, only_if: Array | None = None) -> Tree:
        def of_moved(moved: dict[int, Array]) -> Tree:
            return fun(structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

        at = {index: leaves[index] for index in moves}
        along = moves if only_if is None else where(only_if, moves, zeros_like(at))
        if through_vjp and not has_jvp(of_moved, at):
            value, pull_back = jax.vjp(of_moved, at)
            return jax.linear_transpose(pull_back, value)((along,))[0]
        return jax.jvp(of_moved, (at,), (along,))[1]

    return push


def _first(*arguments: Any, rule: Callable, size: int) -> Sequence[Any]:
    return arguments[:size]


def _jvp(arguments: Sequence[Array], tangents: Sequence[Any], *, rule: Callable, size: int) -> Any:
    values = _identity.bind(*arguments, rule=rule, size=size)  # so that the rule differentiates
    moves = moving(tangents[size:])
    if not moves:
        return values, [jnp.zeros_like(value) for value in values]
    return values, rule(list(values), list(arguments[size:]), moves)


def _batch(arguments: Sequence[Array], axes: Sequence[Any], *, rule: Callable, size: int) -> Any:
    values = jax.vmap(lambda *all_: all_[:size], tuple(axes))(*arguments)
    input_axes = list(axes[size:])

    def mapped(values: list[Array], leaves: list[Array], moves: dict[int, Array]) -> list[Array]:
        move_axes = {index: input_axes[index] for index in moves}
        return jax.vmap(rule, (0, input_axes, move_axes))(values, leaves, moves)

    return _identity.bind(*values, *arguments[size:], rule=mapped, size=size), [0] * size


_identity.def_impl(_first)
_identity.def_abstract_eval(_first)
mlir.register_lowering(_identity, mlir.lower_fun(_first))
ad.primitive_jvps[_identity] = _jvp
batching.primitive_batchers[_identity] = _batch
