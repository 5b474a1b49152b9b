"""A problem in units that suit first-order steps: x = units·x̃, and Kx = rows·K̃x̃.

Only entries that no prox couples can have units of their own. Units are powers of two, so that
changing them rounds nothing, and are one wherever the problem is well scaled already.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem, Smooth, unwrap
from prisma_jax.methods.scaling import equilibrate, magnitude
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.state import State
from prisma_jax.terms.base import Term, of_inner
from prisma_jax.terms.composed import Composed

# A length within this factor of the typical one may differ only by the noise of its estimate.
_ALIKE = 2.0

# One row that is wrongly scaled up shortens every step, so its estimate must very rarely be so.
_PROBES = 32


class Units(NamedTuple):
    """Real trees shaped like x and like each Kᵢx. None stands for ones."""

    x: Tree
    rows: tuple[Tree, ...]

    @property
    def inverse(self) -> "Units":
        """The units that lead from the problem to the rescaled one."""
        return jax.tree.map(jnp.reciprocal, self)

    def point(self, x: Tree) -> Tree:
        """A point of the rescaled problem, as one of the problem."""
        return _times(self.x, x)

    def state(self, state: State) -> State:
        """Likewise. The method's own variables stay as they are."""
        u = tuple(map(_over, self.rows, state.u))
        return state._replace(x=self.point(state.x), u=u, v=_over(self.x, state.v))


def choose(problem: Problem, x: Tree, weights: Tree = None) -> Units:
    """Equilibrate the Hessian at x and the maps of g, as far as the terms allow.

    Given the ``weights`` of a diagonal Hessian, only that is equilibrated.
    """
    stacked = Stacked(problem, x)
    free = [is_entrywise(*pair) for pair in zip(stacked.terms, stacked.arguments, strict=True)]
    mapped = [isinstance(term, Composed) for term in (*problem.g, problem.h)]
    of_x = None
    if all(is_free or is_mapped for is_free, is_mapped in zip(free, mapped, strict=False)):
        if weights is None:
            hessian = stacked.curvature(tree.to_vector(x))
            found = tree.moduli(stacked.variable(equilibrate(stacked, hessian, _PROBES).variables))
        else:
            found = jax.tree.map(jax.lax.rsqrt, weights)
        of_x = _rounded(found)
    units = as_vector(of_x, x)

    def rows_of(term: Term, like: Tree) -> Tree:
        image = unwrap(term)[1]
        lengths = magnitude(lambda x: tree.to_vector(image(stacked.variable(x))), units, _PROBES)
        return _rounded(tree.moduli(tree.from_vector(lengths, like)))

    parts = zip(problem.g, stacked.arguments, free, mapped, strict=False)
    rows = (
        (rows_of(term, like) if is_free and weights is None else None) if is_mapped else of_x
        for term, like, is_free, is_mapped in parts
    )
    return Units(of_x, tuple(rows))


def as_vector(units: Tree, x: Tree) -> Array:
    """A unit for each real entry of x."""
    if units is None:
        return jnp.ones(tree.size(x), tree.real_dtype(x))
    return tree.to_vector(
        jax.tree.map(lambda u, leaf: (u, u)[: 1 + jnp.iscomplexobj(leaf)], units, x)
    )


def _rounded(sizes: Tree) -> Tree:
    """Relative to the geometric mean of the positive ones."""
    every = tree.positive_or(tree.to_vector(sizes), 0)
    typical = jnp.exp(jnp.mean(jnp.log(every), where=every > 0))

    def power_of_two(leaf: Array) -> Array:
        exponent = jnp.log2(tree.positive_or(leaf / typical, 1))
        exponent = jnp.where(abs(exponent) > math.log2(_ALIKE), jnp.round(exponent), 0)
        return jnp.ldexp(jnp.ones_like(leaf), exponent.astype(jnp.int32))

    return jax.tree.map(power_of_two, sizes)


def rescale(problem: Problem, units: Units) -> Problem:
    """The same problem for x̃."""

    def of_g(term: Term, rows: Tree) -> Term:
        if not isinstance(term, Composed):
            return _in_units(term, rows)
        inner = term.unwrapped()[0]
        return Composed(_in_units(inner, rows), _Map(term, units.x, rows))

    f = problem.f
    if f is not None and units.x is not None:
        f = f._replace(fun=_Function(f, units.x), lipschitz=None)
    g, h = tuple(map(of_g, problem.g, units.rows)), problem.h
    return problem._replace(f=f, g=g, h=None if h is None else _in_units(h, units.x))


def _times(units: Tree, x: Tree) -> Tree:
    return x if units is None else tree.times(units, x)


def _over(units: Tree, x: Tree) -> Tree:
    return x if units is None else tree.times(jax.tree.map(jnp.reciprocal, units), x)


def _in_units(term: Term, units: Tree) -> Term:
    return term if units is None else _Term(term, units)


class _Function(Pytree):
    f: Smooth
    units: Tree

    def __call__(self, x: Tree) -> Array:
        return self.f(_times(self.units, x))


class _Map(Pytree):
    term: Composed
    units: Tree
    rows: Tree

    def __call__(self, x: Tree) -> Tree:
        return _over(self.rows, self.term.unwrapped()[1](_times(self.units, x)))


class _Term(Term):
    """term(units·x), for a term that treats each entry alone."""

    term: Term
    units: Tree
    is_indicator, is_homogeneous = of_inner("is_indicator"), of_inner("is_homogeneous")

    def __call__(self, x: Tree) -> Array:
        return self.term(_times(self.units, x))

    def value_at_prox(self, p: Tree) -> Array:
        return self.term.value_at_prox(_times(self.units, p))

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        return self.metric_prox(x, jax.tree.map(lambda _: tree.cast(step, x), self.units))

    def tied(self, steps: Tree) -> Tree:
        return steps

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        steps = jax.tree.map(lambda step, units: step * units**2, steps, self.units)
        return _over(self.units, self.term.metric_prox(_times(self.units, x), steps))

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        return self.term.conjugate(_over(self.units, y))

    def lipschitz(self, x: Tree) -> Array:
        return self.term.lipschitz(x)  # right if the units are typical, and it only seeds a guess


def is_entrywise(term: Term, like: Tree) -> bool:
    """Whether the prox treats each entry alone: whether it leaves every step untied."""
    untouched: list[bool] = []

    def tie(term: Term, steps: Tree) -> None:
        pairs = zip(jax.tree.leaves(term.tied(steps)), jax.tree.leaves(steps), strict=True)
        untouched.extend(new is old for new, old in pairs)

    jax.eval_shape(tie, term, jax.eval_shape(tree.moduli, tree.shapes(like)))
    return all(untouched)
