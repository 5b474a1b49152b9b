"""A compiled function whose long loop hands control back to Python, so that Ctrl-C can stop it.

Nothing interrupts a running XLA program. So the function's program is cut into what comes before
its loop, the loop, and what follows, and the loop is run a slice at a time. Each part is traced and
compiled once, and the loop's passes are the same wherever the slices end.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Var

from prisma_jax.core.tree import Tree

# A slice aims at this many seconds, and has at most this many times the passes of the one before,
# since a pass can get dearer.
_SECONDS, _GROWTH = 0.25, 4

_ENDLESS = np.iinfo(np.int32).max


def while_loop(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    """``lax.while_loop``, which ``call`` can find."""

    def sliced_loop(first: Tree, passes: Array) -> tuple[Tree, Array]:
        return lax.while_loop(
            lambda carry: goes_on(carry[0]) & (carry[1] > 0),
            lambda carry: (step(carry[0]), carry[1] - 1),
            (first, passes),
        )

    return jax.jit(sliced_loop)(first, _ENDLESS + jnp.int32(0))[0]


def call(fun: Callable[..., Tree], jit: Callable[..., Any], *arguments: Tree) -> Tree:
    """``jit(fun)(*arguments)`` outside a trace, in slices if ``fun`` calls ``while_loop``."""
    traced = jax.jit(fun).trace(*arguments)
    if (parts := _parts(traced.jaxpr, jit)) is None:
        return jit(fun)(*arguments)
    carry, constants, kept = parts.before(*jax.tree.leaves(arguments))
    left = 0
    while not left:
        start, passes = time.perf_counter(), parts.passes
        *carry, unused = parts.loop(carry, constants, jax.device_put(np.int32(passes)))
        left = int(jax.device_get(unused))
        pace = (passes - left) * _SECONDS / (time.perf_counter() - start + 1e-9)
        parts.passes = int(np.clip(pace, 1, min(_GROWTH * passes, _ENDLESS)))
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), parts.after(carry, kept))


@dataclasses.dataclass
class _Parts:
    before: Callable[..., Any]
    loop: Callable[..., Any]
    after: Callable[..., Any]
    passes: int = 1  # in the next slice. It is kept, so that a quick solve needs only one


@functools.lru_cache(256)
def _parts(closed: Any, jit: Callable[..., Any]) -> _Parts | None:
    whole, equations = closed.jaxpr, closed.jaxpr.eqns
    places = [i for i, eqn in enumerate(equations) if eqn.params.get("name") == "sliced_loop"]
    if not places:
        return None
    at = places[-1]
    inner, operands, results = equations[at].params["jaxpr"], *_ends(equations[at])
    shared = len(operands) - len(results)  # what the loop closes over comes first
    read = [var for eqn in equations[at + 1 :] for var in eqn.invars] + whole.outvars
    made = {var for eqn in equations[at:] for var in eqn.outvars}
    kept = list(dict.fromkeys(var for var in read if isinstance(var, Var) and var not in made))

    def before(*leaves: Array) -> Tree:
        part = _part(whole, [*whole.constvars, *whole.invars], equations[:at], operands + kept)
        values = jax.core.eval_jaxpr(part, (), *closed.consts, *leaves)
        carry = list(map(jnp.array, values[shared : len(operands)]))  # copies, to be donated
        return carry, values[:shared], values[len(operands) :]

    def loop(carry: list[Array], constants: list[Array], passes: Array) -> list[Array]:
        return jax.core.eval_jaxpr(inner.jaxpr, inner.consts, *constants, *carry, passes)

    def after(carry: list[Array], others: list[Array]) -> list[Array]:
        part = _part(whole, results + kept, equations[at + 1 :], whole.outvars)
        return jax.core.eval_jaxpr(part, (), *carry, *others)

    return _Parts(jit(before), jit(loop, donate_argnums=0), jit(after))


def _ends(equation: Any) -> tuple[list[Any], list[Any]]:
    """The loop's operands and results, without the count of passes."""
    return list(equation.invars[:-1]), list(equation.outvars[:-1])


def _part(whole: Jaxpr, given: Sequence[Any], equations: Sequence[Any], wanted: Sequence) -> Jaxpr:
    names = whole.debug_info._replace(arg_names=None, result_paths=None)
    return whole.replace(
        constvars=[], invars=given, eqns=equations, outvars=wanted, debug_info=names
    )
