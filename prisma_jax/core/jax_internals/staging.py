"""Closures as pytrees, so that what they capture traces, batches and differentiates.

``jax.jit`` keys its cache on a function's identity. A fresh ``lambda`` would compile again, and
an old one would keep stale copies of the arrays it reads. ``stage`` traces the function on each
call instead, lifts the numbers out, and leaves a program that compares by its structure.
"""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core import primitives
from jax.sharding import AbstractMesh

from prisma_jax.core import foreign, tree
from prisma_jax.core.jax_internals import placement
from prisma_jax.core.jax_internals.fingerprint import equations, fingerprint
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.tree import Tree

# What these jit closes over no data, and JAX caches its derivatives only while it stays whole.
_LIBRARIES = tuple(sys.modules[name].__path__[0] + os.sep for name in ("jax", "prisma_jax"))


class _Program:
    """A jaxpr whose constants, and the float literals of its top level, are arguments."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: Tree, mesh: AbstractMesh) -> None:
        self.mesh, self.varying = mesh, placement.varying([var.aval for var in jaxpr.invars])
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
        self.key = self.outputs, mesh, fingerprint(self.jaxpr)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    @functools.cached_property
    def has_custom_vjp(self) -> bool:
        return any(eqn.primitive is primitives.custom_vjp_call_p for eqn in equations(self.jaxpr))

    @functools.cached_property
    def exchanges(self) -> placement.Axes:
        """The axes of a ``shard_map`` along which the devices must call this together."""
        found: set[Any] = set()
        for eqn in equations(self.jaxpr) if self.mesh.manual_axes else ():
            if eqn.primitive.name not in ("pvary", "axis_index"):
                names = eqn.params.get("axis_name", eqn.params.get("axes", ()))
                found.update(names if isinstance(names, tuple) else [names])
        return frozenset(found & set(self.mesh.manual_axes))

    @functools.cached_property
    def has_unchecked_sum(self) -> bool:
        """Whether it has the ``psum`` of ``check_vma=False``, whose gradient is one device's."""
        return bool(self.exchanges) and any(
            eqn.primitive.name == "psum" for eqn in equations(self.jaxpr)
        )

    def run(self, *values: Any) -> list[Array]:
        """Evaluate on the constants and then the arguments, whatever their types say of a mesh."""
        count, outer = len(self.jaxpr.constvars), jax.sharding.get_abstract_mesh()
        if not (self.mesh.explicit_axes or self.mesh.manual_axes):
            return jax.core.eval_jaxpr(self.jaxpr, values[:count], *values[count:])
        with jax.sharding.use_abstract_mesh(self.mesh):
            kinds = [var.aval for var in (*self.jaxpr.constvars, *self.jaxpr.invars)]
            typed = list(map(self._as_traced, values, kinds))
            outputs = jax.core.eval_jaxpr(self.jaxpr, typed[:count], *typed[count:])
            outputs = [placement.made_varying(y, self.varying) for y in outputs]
        if self.mesh.explicit_axes and not (outer.empty or outer.explicit_axes):
            outputs = [placement.resharded(y, outer) for y in outputs]
        return [placement.declared_varying(y, frozenset()) for y in outputs]

    def _as_traced(self, value: Any, kind: Any) -> Any:
        if self.mesh.explicit_axes:
            value = placement.resharded(value, self.mesh, kind.sharding.spec)
        return placement.declared_varying(value, placement.varying(kind))


class Staged(Pytree):
    """A traced function. Its leaves are the numbers that it closed over."""

    captured: list[Any]
    program: _Program = static()

    def __call__(self, *args: Tree) -> Tree:
        flat = self.program.run(*self.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, flat)


@tree.precise
def stage(fun: Callable[..., Tree], *args: Tree) -> Staged:
    """Trace ``fun`` for arguments shaped like ``args``."""
    mesh, axes = _typed_mesh(args), placement.varying(args)
    closed, outputs = _trace(fun, args, mesh, axes)
    # What it closes over may bring a mesh, or vary in a shard_map. The arguments must then vary
    # too, or reverse mode would sum their cotangents over the devices.
    found = _typed_mesh(args, closed.consts), axes | placement.varying(closed.out_avals)
    if found != (mesh, axes):
        mesh, axes = found
        closed, outputs = _trace(fun, args, mesh, axes)
    atoms: list[Any] = [atom for eqn in closed.jaxpr.eqns for atom in eqn.invars]
    literals = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms if _is_float_literal(atom)]
    return Staged([*closed.consts, *literals], _Program(closed.jaxpr, outputs, mesh))


def _typed_mesh(*values: Tree) -> AbstractMesh:
    """The mesh of ``values`` if it shows in types, and else the one in force."""
    mesh = placement.mesh_of(values)
    return mesh if mesh.explicit_axes else jax.sharding.get_abstract_mesh()


def _trace(
    fun: Callable[..., Tree], args: Tree, mesh: AbstractMesh, axes: placement.Axes
) -> tuple[Any, Tree]:
    kinds = placement.types_on(mesh, args, axes)
    with foreign.explained(), jax.sharding.use_abstract_mesh(mesh):
        # The new lambda defeats JAX's cache of traces, which would return stale constants.
        closed, outputs = jax.make_jaxpr(lambda *xs: fun(*xs), return_shape=True)(*kinds)
    return _inlined(closed) if any(map(_is_users_jit, closed.jaxpr.eqns)) else closed, outputs


def _is_users_jit(eqn: core.JaxprEqn) -> bool:
    """Whether this is a plain ``jit`` from outside the libraries, which may close over data."""
    if eqn.primitive is not primitives.jit_p or eqn.effects:
        return False
    shardings = *eqn.params["in_shardings"], *eqn.params["out_shardings"]
    source = eqn.params["jaxpr"].jaxpr.debug_info.func_filename or ""
    is_placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    return not (is_placed or source.startswith(_LIBRARIES))


def _inlined(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The program with the body of each user's ``jit`` in its place, so its numbers are lifted."""
    constants: dict[core.Var, Any] = {}
    eqns = []

    def splice(inner: core.ClosedJaxpr, arguments: list[Any]) -> list[Any]:
        fresh = [core.Var(var.aval) for var in inner.jaxpr.constvars]
        constants.update(zip(fresh, inner.consts, strict=True))
        bound = *inner.jaxpr.constvars, *inner.jaxpr.invars
        names = dict(zip(bound, fresh + arguments, strict=True))

        def read(atoms: Any) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for eqn in inner.jaxpr.eqns:
            if _is_users_jit(eqn):
                results = splice(eqn.params["jaxpr"], read(eqn.invars))
            else:
                results = [core.Var(var.aval) for var in eqn.outvars]
                eqns.append(eqn.replace(invars=read(eqn.invars), outvars=results))
            names.update(zip(eqn.outvars, results, strict=True))
        return read(inner.jaxpr.outvars)

    outputs = splice(closed, list(closed.jaxpr.invars))
    jaxpr = closed.jaxpr.replace(constvars=list(constants), eqns=eqns, outvars=outputs)
    return core.ClosedJaxpr(jaxpr, list(constants.values()))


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
