"""The body of a loop whose first pass differs from the others, made cheap to compile and to run.

XLA compiles every call of a function afresh, and repeats in each pass the work that is the same in
all of them: measuring the columns of a matrix, say, or forming their Gram matrix.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, JaxprEqn, Literal, Var

from prisma_jax.core import inputs, tree
from prisma_jax.core.tree import Tree

Values = dict[Any, Any]  # of a jaxpr's variables

_UNNAMED = DebugInfo("path", "prisma_jax", None, None)


def twins(leaves: Sequence[Any], others: Sequence[Any]) -> tuple[int | None, ...]:
    """For each of ``leaves``, the place of its own equal among ``others``, if it has one."""

    def are_equal(a: Any, b: Any) -> bool:
        if a is b or inputs.is_traced(a, b) or jax.typeof(a) != jax.typeof(b):
            return a is b
        on_host = not any(map(inputs.stays, (a, b)))
        return on_host and np.array_equal(a, b)

    places: list[int | None] = []
    for leaf in leaves:
        free = (i for i, other in enumerate(others) if i not in places and are_equal(leaf, other))
        places.append(next(free, None))
    return tuple(places)


@tree.precise
def hoisted(fun: Callable[..., Tree], *like: Tree) -> Callable[..., Tree]:
    """``fun``, with the work that depends on none of its arguments done now, and so only once."""
    closed, outputs = jax.make_jaxpr(fun, return_shape=True)(*like)
    known, rest = _hoist(closed, [])

    def call(*args: Tree) -> Tree:
        values = known | dict(zip(closed.jaxpr.invars, jax.tree.leaves(args), strict=True))
        flat = _read(_run(rest, values), closed.jaxpr.outvars)
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return call


@tree.precise
def joined(first: Callable[..., Tree], at: Tree, later: Callable[..., Tree], *like: Tree) -> Any:
    """A function of (is_first, *args) that gives ``first(at)`` or ``later(*args)``, ``hoisted``.

    The equations with which both end are in it only once.
    """
    one, outputs = jax.make_jaxpr(first, return_shape=True)(at)
    two = jax.make_jaxpr(later)(*like)
    done: list[Any] = []
    (values, head), (known, tail) = _hoist(one, done), _hoist(two, done)
    count = _common_length(head, tail, one.jaxpr.outvars, two.jaxpr.outvars)
    (head, end), (tail, other_end) = (
        (e[: len(e) - count], e[len(e) - count :]) for e in (head, tail)
    )
    values |= dict(zip(one.jaxpr.invars, jax.tree.leaves(at), strict=True))
    theirs = _inputs(other_end, two.jaxpr.outvars)
    given = _read(_run(head, values), _inputs(end, one.jaxpr.outvars))
    differ = [
        index
        for index, atom in enumerate(theirs)
        if isinstance(atom, Literal) or known.get(atom) is not given[index]
    ]

    def call(is_first: Array, *args: Tree) -> Tree:
        def own() -> list[Array]:
            values = known | dict(zip(two.jaxpr.invars, jax.tree.leaves(args), strict=True))
            return _read(_run(tail, values), [theirs[index] for index in differ])

        chosen = lax.cond(is_first, lambda: [given[index] for index in differ], own)
        supply = iter((dict(enumerate(given)) | dict(zip(differ, chosen, strict=True))).values())
        values: Values = {}

        def take(atoms: Sequence[Any]) -> list[Array]:
            return [values[a] if _is_in(a, values) else next(supply) for a in atoms]

        for eqn in end:
            values.update(zip(eqn.outvars, _apply(eqn, take(eqn.invars)), strict=True))
        return jax.tree.unflatten(jax.tree.structure(outputs), take(one.jaxpr.outvars))

    return call


def _hoist(closed: ClosedJaxpr, done: list[Any]) -> tuple[Values, list[JaxprEqn]]:
    """Run the equations that need no argument, unless ``done`` has them; and list the others."""
    values, rest = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True)), []
    for eqn in closed.jaxpr.eqns:
        if eqn.effects or not all(isinstance(a, Literal) or a in values for a in eqn.invars):
            rest.append(eqn)
            continue
        key = [repr(atom) if isinstance(atom, Literal) else id(values[atom]) for atom in eqn.invars]
        found = next((ys for old, its, ys in done if its == key and _are_alike(old, eqn)), None)
        if found is None:
            found = _apply(eqn, _read(values, eqn.invars))
            done.append((eqn, key, found))
        values.update(zip(eqn.outvars, found, strict=True))
    return values, rest


def _are_alike(a: JaxprEqn, b: JaxprEqn) -> bool:
    return a.primitive is b.primitive and a.params == b.params and len(a.invars) == len(b.invars)


def _common_length(one: list[JaxprEqn], two: list[JaxprEqn], ends: Any, others: Any) -> int:
    """How many last equations are alike, and are wired alike to each other and to the outputs."""

    def wiring(eqns: list[JaxprEqn], outputs: Sequence[Any]) -> list[Any]:
        made = {var: place for place, var in enumerate(v for eqn in eqns for v in eqn.outvars)}
        atoms: list[Any] = [*(atom for eqn in eqns for atom in eqn.invars), *outputs]
        return [made[a] if _is_in(a, made) else (a.aval.shape, a.aval.dtype) for a in atoms]

    count = 0
    while count < min(len(one), len(two)) and _are_alike(one[-1 - count], two[-1 - count]):
        count += 1
    while count and wiring(one[-count:], ends) != wiring(two[-count:], others):
        count -= 1
    return count


def _inputs(eqns: list[JaxprEqn], outputs: Sequence[Any]) -> list[Any]:
    """Each use, by these equations and then by ``outputs``, of something made elsewhere."""
    made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
    atoms = [*(atom for eqn in eqns for atom in eqn.invars), *outputs]
    return [atom for atom in atoms if not _is_in(atom, made)]


def _is_in(atom: Any, values: Values) -> bool:
    return not isinstance(atom, Literal) and atom in values


def _read(values: Values, atoms: Sequence[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def _run(eqns: list[JaxprEqn], values: Values) -> Values:
    for eqn in eqns:
        values.update(zip(eqn.outvars, _apply(eqn, _read(values, eqn.invars)), strict=True))
    return values


def _apply(eqn: JaxprEqn, arguments: list[Any]) -> list[Array]:
    ins, outs = ([Var(atom.aval) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
    alone = Jaxpr([], ins, outs, [eqn.replace(invars=[*ins], outvars=outs)], eqn.effects, _UNNAMED)
    return jax.core.eval_jaxpr(alone, [], *arguments)
