"""Closures as pytrees, so that what they capture traces, batches and differentiates.

``jax.jit`` keys its cache on a function's identity. A fresh ``lambda`` would compile again, and
an old one would keep stale copies of the arrays it reads. ``stage`` traces the function on each
call instead, lifts the numbers out, and leaves a program that compares by its structure.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from prisma_jax.core import foreign, tree
from prisma_jax.core.fingerprint import equations, fingerprint
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.tree import Tree


class _Program:
    """A jaxpr whose constants, and the float literals of its top level, are arguments."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: Tree) -> None:
        self.like = tree.shapes(outputs)
        self.outputs = jax.tree.structure(outputs)
        lifted: list[core.Var] = []

        def lift(atom: Any) -> Any:
            if not _is_float_literal(atom):
                return atom
            lifted.append(core.Var(atom.aval))
            return lifted[-1]

        eqns = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
        self.jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *lifted], eqns=eqns)
        self.key = self.outputs, fingerprint(self.jaxpr)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    @functools.cached_property
    def has_custom_vjp(self) -> bool:
        return any(eqn.primitive is primitives.custom_vjp_call_p for eqn in equations(self.jaxpr))


class Staged(Pytree):
    """A traced function. Its leaves are the numbers that it closed over."""

    captured: list[Any]
    program: _Program = static()

    def __call__(self, *args: Tree) -> Tree:
        flat = jax.core.eval_jaxpr(self.program.jaxpr, self.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, flat)


@tree.precise
def stage(fun: Callable[..., Tree], *args: Tree) -> Staged:
    """Trace ``fun`` for arguments shaped like ``args``."""
    shapes = tree.shapes(args)
    # The new lambda defeats JAX's cache of traces, which would return stale constants.
    with foreign.explained():
        closed, outputs = jax.make_jaxpr(lambda *xs: fun(*xs), return_shape=True)(*shapes)
    atoms: list[Any] = [atom for eqn in closed.jaxpr.eqns for atom in eqn.invars]
    literals = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms if _is_float_literal(atom)]
    return Staged([*closed.consts, *literals], _Program(closed.jaxpr, outputs))


def has_jvp(fun: Callable[..., Tree], *args: Tree) -> bool:
    """Whether forward mode works on ``fun`` in all of ``args``, which need only be shapes.

    It does not through a ``custom_vjp`` or a callback. This traces ``fun`` and computes nothing.
    """
    shapes = tree.shapes(args)
    try:
        traced = jax.make_jaxpr(lambda *xs: jax.jvp(fun, xs, xs))(*shapes)
    except (TypeError, ValueError, NotImplementedError):  # JAX's three ways to say "no rule"
        return False
    # Through a custom_vjp the trace succeeds, and leaves an equation that can only be transposed.
    return all(eqn.primitive is not primitives.custom_lin_p for eqn in equations(traced.jaxpr))


def as_pytree(fun: Callable[..., Any]) -> Callable[..., Any]:
    """``fun`` in a form that can be an argument of a jitted function."""
    return jax.tree_util.Partial(fun) if jax.tree_util.all_leaves([fun]) else fun


def _is_float_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and jnp.issubdtype(atom.aval.dtype, jnp.inexact)  # type: ignore[attr-defined]
