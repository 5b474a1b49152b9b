"""Loops of many tiny steps, as one native function on a CPU.

XLA's CPU runtime dispatches each kernel of a loop's body apart, which costs a coordinate sweep
several times its arithmetic. It compiles a loop whole if it is tiny, by marking it with an
attribute. Here the same mark is put on loops of our own that are larger.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


def as_one_kernel(routine: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """``routine``, marked if this XLA takes the mark. It must run on a single CPU device.

    It may hold no scatter, sort, matrix product or long sum, which XLA leaves to libraries.
    """
    return _marked(routine) if _takes_the_mark() else routine


def _marked(routine: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def call(*arguments: Array) -> list[Array]:
        first, *rest = jax.jit(routine, keep_unused=True)(*arguments)
        return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]

    return call


@functools.cache
def _takes_the_mark() -> bool:
    """The attribute is not part of XLA's interface, so it is tried before it is relied on."""

    def running_sum(x: Array) -> list[Array]:
        return [lax.scan(lambda total, entry: (total + entry,) * 2, x[0], x)[1]]

    device = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    like = jax.ShapeDtypeStruct((3, 2), jnp.float32, sharding=device)
    try:
        jax.jit(_marked(running_sum)).lower(like).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
