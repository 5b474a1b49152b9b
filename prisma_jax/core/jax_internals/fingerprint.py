"""A hashable account of all that a traced program computes, its derivative rules included.

Two programs with equal fingerprints can share a compilation. Whatever cannot be read is compared
by identity, which costs a compilation and never gives a stale answer.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

# Parameters that hold a derivative rule as a Python function, which is new on every trace. The
# rule is traced instead.
_RULE_PARAMETERS = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
_HAVE_RULES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)

# A rule may call functions with rules of their own, without end, as those of Bessel functions do.
# A solve takes two derivatives of f, and a user's third derivative of the solve makes five.
_HIGHEST_ORDER = 5

# The bodies of jitted functions recur from trace to trace, and can be long.
_OUTLINES: weakref.WeakKeyDictionary[core.Jaxpr, Hashable] = weakref.WeakKeyDictionary()
_RULES: weakref.WeakKeyDictionary[core.Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """Take it straight after tracing: a rule reads what it closes over only when it is called."""
    return _outline(jaxpr), _rules(jaxpr)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation of ``jaxpr``, and of the programs inside it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def _outline(jaxpr: core.Jaxpr) -> Hashable:
    """The arithmetic, without the rules."""
    if jaxpr not in _OUTLINES:
        # A frozenset remembers its hash, as a tuple does not.
        _OUTLINES[jaxpr] = frozenset({tuple(_lines(jaxpr))})
    return _OUTLINES[jaxpr]


def _lines(jaxpr: core.Jaxpr) -> Iterator[Hashable]:
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> Hashable:
        # Every conversion is explicit by now, so 2.0 and np.float64(2) need not differ.
        kind = atom.aval.update(weak_type=False) if hasattr(atom.aval, "weak_type") else atom.aval
        if isinstance(atom, core.Literal):
            return kind, _freeze(np.asarray(atom.val))
        return kind, numbers.setdefault(atom, len(numbers))

    yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for eqn in jaxpr.eqns:
        skipped = _RULE_PARAMETERS if eqn.primitive in _HAVE_RULES else ()
        params = tuple((k, _freeze(v)) for k, v in sorted(eqn.params.items()) if k not in skipped)
        yield eqn.primitive, params, tuple(map(name, [*eqn.invars, *eqn.outvars]))
    yield tuple(map(name, jaxpr.outvars))


def _rules(jaxpr: core.Jaxpr) -> Hashable:
    if jaxpr not in _RULES:
        found: list[Hashable] = []
        for eqn in jaxpr.eqns:
            if eqn.primitive in _HAVE_RULES:
                found.append(_rule(eqn, ()))
            found.extend(map(_rules, core.jaxprs_in_params(eqn.params)))
        _RULES[jaxpr] = frozenset({tuple(found)})
    return _RULES[jaxpr]


def _rule(eqn: core.JaxprEqn, callers: tuple[Hashable, ...]) -> Hashable:
    """The outline of an equation's rule, and of the rules of what that calls, until they repeat."""
    try:
        traced = _trace_rule(eqn)
    except Exception as error:  # It may never be needed. If it is, JAX raises this again.
        return type(error).__name__
    outline = _freeze(traced)
    if outline in callers or len(callers) + 1 == _HIGHEST_ORDER:
        return outline
    inner = [eqn for eqn in equations(traced.jaxpr) if eqn.primitive in _HAVE_RULES]
    return outline, tuple(_rule(eqn, (*callers, outline)) for eqn in inner)


def _trace_rule(eqn: core.JaxprEqn) -> core.ClosedJaxpr:
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    own = range(eqn.params["num_consts"], len(avals))  # a rule ignores what is closed over
    moving = [index for index in own if jnp.issubdtype(avals[index].dtype, jnp.inexact)]

    def derivative(*args: Any) -> Any:
        def call(moved: dict[int, Any]) -> Any:
            merged = [moved.get(index, arg) for index, arg in enumerate(args)]
            outputs = eqn.primitive.bind(*merged, **eqn.primitive.get_bind_params(eqn.params))
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        return _both_parts(eqn, call, {index: args[index] for index in moving})

    with eqn.ctx.manager:
        return jax.make_jaxpr(derivative)(*avals)


def _both_parts(eqn: core.JaxprEqn, call: Callable[[Any], Any], at: Any) -> Any:
    """The value and a derivative. Copies stand for the tangents, so that none is mistaken."""
    if eqn.primitive is primitives.custom_jvp_call_p:
        return jax.jvp(call, (at,), (jax.tree.map(jnp.copy, at),))
    outputs, pull_back = jax.vjp(call, at)
    return outputs, pull_back(jax.tree.map(jnp.copy, outputs))


class _Same:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _freeze(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        closed: Any = value
        consts = list(getattr(closed, "consts", ()))
        return _outline(getattr(closed, "jaxpr", closed)), _freeze(consts)
    if isinstance(value, tuple | list):
        return tuple(map(_freeze, value))
    if isinstance(value, np.ndarray):  # by content, since it can be changed in place
        return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, jax.core.Tracer):
        return object()
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value).__name__, value
