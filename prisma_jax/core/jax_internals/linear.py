"""A linear map given with its transpose, which JAX can then differentiate in any mode and order.

It serves a user's operator with its own adjoint, and the linear solve inside a derivative. JAX's
``custom_vjp`` has no forward mode, and ``custom_linear_solve`` fails on some second derivatives.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from prisma_jax.core.jax_internals.identity import Function, moving, pusher
from prisma_jax.core.tree import Tree

_linear = Primitive("prisma_jax_linear")
_linear.multiple_results = True


class Mode(NamedTuple):
    """A map or its transpose. Its functions must capture no tracer: put every array in ``params``.

    Attributes:
        apply: ``apply(params, x)`` is y, linear in x.
        drift: ``drift(params, x, y, push)`` is the tangent of y when only ``params`` move.
            ``push(fun)`` is the JVP of ``fun`` at ``params``.
        like: The shapes of y.
        inverts: Whether ``drift`` gives instead the move of x that would have the same effect. It
            joins x's own move before ``apply``: a singular system may be consistent only for both.
    """

    apply: Callable[[Tree, Tree], Tree]
    drift: Callable[[Tree, Tree, Tree, Callable[[Function], Tree]], Tree]
    like: Tree
    inverts: bool = False


def linear(forth: Mode, back: Mode, params: Tree, x: Tree) -> Tree:
    """``forth.apply(params, x)``, whose transpose is ``back.apply``."""
    leaves, structure = jax.tree.flatten(params)
    outputs = _linear.bind(
        *map(jnp.asarray, leaves + jax.tree.leaves(x)),
        forth=_flat(forth, structure, back.like),
        back=_flat(back, structure, forth.like),
    )
    return jax.tree.unflatten(jax.tree.structure(forth.like), outputs)


class _Flat:
    """A direction on lists of arrays. Its ``drift`` takes the tangents by the index of the leaf."""

    def __init__(
        self, apply: Callable, drift: Callable, shapes: Sequence[Any], inverts: bool
    ) -> None:
        self.apply, self.drift, self.shapes, self.inverts = apply, drift, shapes, inverts


def _flat(direction: Mode, structure: Any, source: Tree) -> _Flat:
    domain: Any = jax.tree.structure(source)
    image: Any = jax.tree.structure(direction.like)

    def apply(params: list[Array], x: list[Array]) -> list[Array]:
        return jax.tree.leaves(direction.apply(structure.unflatten(params), domain.unflatten(x)))

    def drift(params: list[Array], x: list[Array], y: list[Array], moves: dict) -> list[Array]:
        trees = structure.unflatten(params), domain.unflatten(x), image.unflatten(y)
        return jax.tree.leaves(direction.drift(*trees, pusher(structure, params, moves)))

    return _Flat(
        apply,
        drift,
        [(y.shape, y.dtype) for y in jax.tree.leaves(direction.like)],
        direction.inverts,
    )


def _split(arguments: Sequence[Any], back: _Flat) -> tuple[list[Any], list[Any]]:
    """The parameters, and x."""
    count = len(arguments) - len(back.shapes)
    return list(arguments[:count]), list(arguments[count:])


def _apply(*arguments: Array, forth: _Flat, back: _Flat) -> list[Array]:
    return forth.apply(*_split(arguments, back))


def _shapes(*arguments: Any, forth: _Flat, back: _Flat) -> list[Any]:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in forth.shapes]


def _jvp(arguments: Sequence[Array], tangents: Sequence[Any], *, forth: _Flat, back: _Flat) -> Any:
    (params, x), (along_params, along_x) = _split(arguments, back), _split(tangents, back)
    y, parts = _linear.bind(*arguments, forth=forth, back=back), []
    moves = moving(along_params)
    if moves and forth.inverts:
        shifts = forth.drift(params, x, y, moves)
        along_x = [
            s if isinstance(t, ad.Zero) else s + t for s, t in zip(shifts, along_x, strict=True)
        ]
    if moving(along_x):
        along_x = list(map(ad.instantiate_zeros, along_x))
        parts.append(_linear.bind(*params, *along_x, forth=forth, back=back))
    if moves and not forth.inverts:
        parts.append(forth.drift(params, x, y, moves))
    if len(parts) == 2:
        return y, list(map(jnp.add, *parts))
    return y, parts[0] if parts else list(map(jnp.zeros_like, y))


def _transpose(cotangents: Sequence[Any], *arguments: Any, forth: _Flat, back: _Flat) -> Any:
    params, x = _split(arguments, back)
    pulled = _linear.bind(*params, *map(ad.instantiate_zeros, cotangents), forth=back, back=forth)
    wanted = map(ad.is_undefined_primal, x)
    return [None] * len(params) + [c if w else None for c, w in zip(pulled, wanted, strict=True)]


def _batch(arguments: Sequence[Array], axes: Sequence[Any], *, forth: _Flat, back: _Flat) -> Any:
    (params, x), (param_axes, x_axes) = _split(arguments, back), _split(axes, back)
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)

    def mapped(flat: _Flat) -> _Flat:
        def apply(params: list[Array], x: list[Array]) -> list[Array]:
            try:
                return jax.vmap(flat.apply, (param_axes, 0))(params, x)
            except NotImplementedError:  # a callback that was given no vmap_method
                return lax.map(lambda i: flat.apply(*lane(i, params, x)), jnp.arange(size))

        def drift(params: list[Array], x: list[Array], y: list[Array], moves: dict) -> list[Array]:
            move_axes = {index: param_axes[index] for index in moves}
            return jax.vmap(flat.drift, (param_axes, 0, 0, move_axes))(params, x, y, moves)

        return _Flat(
            apply, drift, [((size, *shape), dtype) for shape, dtype in flat.shapes], flat.inverts
        )

    def lane(index: Array, params: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        pairs = zip(params, param_axes, strict=True)
        own = [p if axis is None else jnp.take(p, index, axis) for p, axis in pairs]
        return own, [leaf[index] for leaf in x]

    x = [batching.bdim_at_front(leaf, axis, size) for leaf, axis in zip(x, x_axes, strict=True)]
    y = _linear.bind(*params, *x, forth=mapped(forth), back=mapped(back))
    return y, [0] * len(y)


_linear.def_impl(_apply)
_linear.def_abstract_eval(_shapes)
mlir.register_lowering(_linear, mlir.lower_fun(_apply))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
