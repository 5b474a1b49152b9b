"""Loops of many tiny steps, as one native function on a CPU.

XLA's CPU runtime dispatches each kernel of a loop's body apart, which costs a coordinate sweep
several times its arithmetic. It compiles a loop whole if it is tiny, by marking it with an
attribute. Here the same mark is put on loops of our own that are larger.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir

from prisma_jax.core.jax_internals import hints
from prisma_jax.core.sums import row_sums

_available = Primitive("prisma_jax_native")

# Along a shorter axis there is nothing to gain, and XLA may simplify an argument away.
_SHORTEST = 3


def is_available() -> Array:
    """Whether such loops are quick where this runs. The compiler sees a constant."""
    return _available.bind()


def suits(context: Any) -> bool:
    """The same, while lowering for a CPU. Among several devices a loop may gain an exchange."""
    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    return hints.ALLOWED and alone and _takes_the_mark()


def as_one_kernel(routine: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """``routine``, marked, for a lowering that ``suits``.

    It may hold no scatter, sort, matrix product or long sum, which XLA leaves to libraries.
    It stays unmarked if an argument has a short axis, and a NumPy constant counts as an argument.
    """

    def reading_all(*arguments: Array) -> tuple[list[Array], list[Array]]:
        # JAX 0.10 aborts the process if such a kernel has an argument that nothing reads.
        return routine(*arguments), [argument.ravel()[:1] for argument in arguments]

    def call(*arguments: Array) -> list[Array]:
        if min(size for argument in arguments for size in argument.shape) < _SHORTEST:
            return routine(*arguments)
        # XLA would move a constant argument inside, and so leave it unread.
        (first, *rest), _ = jax.jit(reading_all)(*lax.optimization_barrier(arguments))
        return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]

    return call


def entry(array: Array, index: Array) -> Array:
    """``array[index]``, with no handling of a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, value: Array, index: Array, axis: int = 0) -> Array:
    """``array.at[index].set(value)`` along ``axis``, without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def if_needed(flag: Array, change: Callable[[Array], Array], array: Array) -> Array:
    """``change(array)`` if ``flag`` holds. This loop works in place, where a branch would copy."""
    first: tuple[Any, Array] = flag, array
    return lax.while_loop(lambda s: s[0], lambda s: (False, change(s[1])), first)[1]


def listed(chosen: Array) -> tuple[Array, Array]:
    """The places where ``chosen`` holds, followed by rubbish; and their number.

    They are packed into words of 32 bits, so that the loop passes over the rest quickly.
    """
    bits = jnp.pad(chosen, (0, -len(chosen) % 32)).reshape(-1, 32).astype(jnp.int32)
    words = row_sums(bits << jnp.arange(32, dtype=jnp.int32)[None])[0]

    def read_word(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        def read_bit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            word, places, count = state
            place = 32 * k + 31 - lax.clz(word & -word)
            return word & (word - 1), put(places, place, count), count + 1

        return lax.while_loop(lambda s: s[0] != 0, read_bit, (entry(words, k), *found))[1:]

    none = jnp.zeros(len(chosen), jnp.int32), jnp.int32(0)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(words)), read_word, none)


@functools.cache
def _takes_the_mark() -> bool:
    """The attribute is not part of XLA's interface, so it is tried before it is relied on."""

    def running_sum(x: Array) -> list[Array]:
        return [lax.scan(lambda total, entry: (total + entry,) * 2, x[0], x)[1]]

    device = jax.sharding.make_single_device_sharding(jax.local_devices(backend="cpu")[0])
    like = jax.ShapeDtypeStruct((3, 3), jnp.float32, sharding=device)
    try:
        jax.jit(as_one_kernel(running_sum)).lower(like).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@jax.disable_jit(False)  # or it would call itself
def _ask_the_compiler() -> Array:
    return jax.jit(is_available)()


_available.def_impl(_ask_the_compiler)
_available.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_available, lambda _: [mlir.ir_constant(np.False_)])
mlir.register_lowering(
    _available, lambda context: [mlir.ir_constant(np.bool_(suits(context)))], platform="cpu"
)
