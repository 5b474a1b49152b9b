"""How the solution of a ``Problem`` moves with the problem's numbers.

With G and M as in ``Stacked``, a solution and its multipliers y are a saddle point of

    f(x) + [envelope of G at Mx + βy] − Σ βᵢyᵢ²/2,

for any steps β. That function is differentiable even where the terms are indicators, and its
Hessian is symmetric, which lets MINRES solve for the derivative. Its variables here are x and y in
units that balance that Hessian. None of this is traced unless a derivative is taken.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.newton.model import Factorisation
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.scaling import magnitude
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.state import State
from prisma_jax.solver.derivatives import saddle, ties
from prisma_jax.solver.derivatives.implicit import on_demand, optimal_value, with_tangent
from prisma_jax.solver.derivatives.saddle import Balanced
from prisma_jax.solver.termination.errors import magnitudes


class Answer(NamedTuple):
    """A solution, the multipliers of each term of g and then of h, and the objective."""

    x: Tree
    duals: tuple[Tree, ...]
    value: Array


class Frame(NamedTuple):
    """x and y as vectors, with steps β that suit y, and a unit for each variable."""

    x: Array
    y: Array
    steps: Array
    units: Array
    factors: Factorisation | None = None  # of Newton's last step, if that formed matrices


def differentiate(problem: Problem, answer: Answer, frame: Frame, trusted: Array) -> Answer:
    """``answer``, with the derivatives of the exact solution in the numbers of ``problem``."""
    return on_demand(_moving, answer, (problem, *lax.stop_gradient((answer, frame)), trusted))


def of_state(
    problem: Problem, state: State, value: Array, trusted: Array, *, is_scaled: bool = True
) -> Answer:
    """The same for a first-order method's state, where ``problem`` is as that method arranges it.

    If the problem ``is_scaled`` well, the state's own β serves as every step.
    """
    answer = Answer(state.x, state.u + (state.v,) * (problem.h is not None), value)

    def moving(problem: Problem, answer: Answer, state: State, trusted: Array) -> Answer:
        stacked = Stacked(lax.stop_gradient(problem), state.x)
        frame = (_uniform_frame if is_scaled else _equilibrated_frame)(stacked, answer, state)
        return _moving(problem, answer, frame, trusted, is_scaled)

    return on_demand(moving, answer, (problem, *lax.stop_gradient((answer, state)), trusted))


def _moving(
    problem: Problem, answer: Answer, frame: Frame, trusted: Array, is_scaled: bool = False
) -> Answer:
    fixed, (x, y, steps, units, factors) = Stacked(lax.stop_gradient(problem), answer.x), frame
    settled = ties.settled(problem, fixed.like, x, y, steps, units, factors is not None)
    roots = jnp.sqrt(steps)
    if factors is None:
        solve = functools.partial(saddle.by_products, is_scaled)
        units = roots if saddle.has_only_h(problem) else units
    else:
        solve = functools.partial(saddle.by_factors, factors, settled.released)
    balanced = Balanced(problem, fixed.like, units, roots)
    moving = solve(balanced, (x / units, settled.y), trusted, settled.is_complete)
    point = with_tangent((x / units, y * roots), moving)
    value = optimal_value(saddle.lagrangian, balanced, point, answer.value, trusted)
    return Answer(fixed.variable(point[0] * units), fixed.split(point[1] / roots), value)


def _uniform_frame(stacked: Stacked, answer: Answer, state: State) -> Frame:
    duals, norms = answer.duals, (*state.norms, jnp.ones_like(state.beta))[: len(answer.duals)]
    # A method may end with a tiny β, at which a prox cannot tell its active set from the error.
    dual_size = tree.norm(tuple(map(tree.scale, map(jnp.sqrt, norms), duals)))
    of_envelope = jnp.minimum(1 / state.beta, tree.ratio(dual_size, tree.norm(state.x), jnp.inf))
    L = state.smoothness + (of_envelope if stacked.problem.g else 0)
    step = tree.ratio(jnp.ones_like(L), L, state.beta)
    steps = [jnp.full(tree.size(u), step * norm) for u, norm in zip(duals, norms, strict=True)]
    units = jnp.full(stacked.unknowns, jnp.sqrt(step))
    return Frame(tree.to_vector(state.x), stacked.join(duals), jnp.concatenate(steps), units)


def _equilibrated_frame(stacked: Stacked, answer: Answer, state: State) -> Frame:
    """With the units of the termination test, and multipliers that agree with x about its kinks."""
    x, y = tree.to_vector(answer.x), stacked.join(answer.duals)
    gradient, of_g = stacked.smooth(x)[1], jnp.arange(stacked.rows) < stacked.smoothed
    sizes = magnitudes(stacked, x, gradient, y)
    if stacked.problem.h is not None:
        y = y.at[stacked.smoothed :].set(-gradient - stacked.adjoint(jnp.where(of_g, y, 0)))
    steps, units = sizes.step * stacked.tied(sizes.scaling.rows**2), lax.rsqrt(sizes.diagonal)

    def subgradient(y: Array, steps: Array) -> Array:
        w = stacked.image(x) + steps * y
        return (w - stacked.prox(w, steps)) / steps

    # The test's steps are long, so a little noise in y can hold at a kink an entry that is far
    # from it. These are as short as y needs to move Mx, if rounding leaves that visible.
    y, visible = subgradient(y, steps), rounding.visible(x)
    per_unit, image_size = jax.vmap(lambda v: magnitude(stacked.image, v))(jnp.stack([units, x]))
    least = tree.ratio(visible * image_size, abs(y))
    short = stacked.tied(jnp.minimum(tree.positive_or(per_unit**2 + least, jnp.inf), steps))
    return Frame(x, subgradient(y, short), jnp.where(of_g, visible**0.5 * steps, steps), units)
