"""Choosing one optimum among many, so that the unobserved entries are a function of the data.

A node is *loose* if its multiplier is zero: it fits its observations exactly, and its factor can
move without changing them or the objective. We take the shortest factor that keeps them. Where
two loose nodes share an observation, shortening one lengthens the other, so such *coupled* nodes
minimise the sum of −log(1 − ‖x‖²), which keeps each inside the unit ball.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.completion.observations import Observations
from prisma_jax.applications.completion.problem import SELECTION_SHARE, CompletionProblem, Record
from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.krylov import conjugate_gradients
from prisma_jax.methods import anderson
from prisma_jax.methods.method import Method
from prisma_jax.solver.derivatives.implicit import stationary_point
from prisma_jax.solver.loop import Check, Occasion, Stage

# The step ignores the constraints' curvature, which can double that of a coupled node's cost.
DAMPING = 0.7
# A coupled node starts with this much of the unit ball's squared radius to spare, and a step
# leaves it at least the second share of what it had.
FIRST_SLACK, KEPT_SLACK = 0.1, 0.25
# Each step solves for the change in the multipliers to this relative residual, in so many tries.
CG_TOL, CG_STEPS = 1e-2, 100
# The steps that Anderson acceleration combines. It makes up for the curvature that is ignored.
MEMORY = 8
# Uncoupled nodes take a few steps, and coupled ones a few dozen.
BUDGET = 150
# In factors with more entries than this, coupled nodes would take many times as long as the search.
MOST_COUPLED = 10_000


class Links(NamedTuple):
    """The observations that touch a loose node, and their fitted values, which are to be kept."""

    ends: Array  # two rows of nodes; both are past the last node in the padding
    fitted: Array
    loose: Array  # a column, with a flag for each node
    coupled: Array

    def at_ends(self, X: Array) -> Array:
        """The rows of ``X`` at either end of each link."""
        return X.at[self.ends].get(mode="fill", fill_value=0)

    def entries(self, X: Array) -> Array:
        """The links' entries of UVᵀ."""
        return jnp.einsum("ik,ik->i", *self.at_ends(X))

    def adjoint(self, multipliers: Array, X: Array) -> Array:
        """The gradient of ⟨multipliers, entries(X)⟩ in the loose nodes."""
        parts = multipliers[None, :, None] * self.at_ends(X)[::-1]
        return jnp.where(self.loose, jnp.zeros_like(X).at[self.ends].add(parts, mode="drop"), 0)

    def weights(self, X: Array) -> Array:
        """The w for which a node's cost has the gradient w·x."""
        return 1 / (1 - jnp.where(self.coupled, _squares(X), 0))

    def inverse_hessian(self, X: Array, gradient: Array) -> Array:
        """The inverse of the cost's Hessian, times ``gradient``."""
        w = self.weights(X)
        radial = jnp.where(self.coupled, 2 * w / (1 + 2 * w * _squares(X)), 0)
        return (gradient - radial * jnp.sum(X * gradient, axis=1, keepdims=True) * X) / w


def _links(observations: Observations, X: Array, loose: Array, room: int) -> Links:
    """The nodes for whose links there is no ``room`` stay where the search left them."""
    ends, observed = observations.ends(), observations.observed.ravel()
    shared = jnp.where((observed & jnp.all(loose[ends], axis=0))[None], ends, len(X))
    coupled = jnp.zeros_like(loose).at[shared].set(True, mode="drop")
    if X.size > MOST_COUPLED:
        loose &= ~coupled
    if room < observed.size:
        loose &= jnp.cumsum(jnp.where(loose, observations.counts(), 0)) <= room
    touched = observed & jnp.any(loose[ends], axis=0)
    (places,) = jnp.nonzero(touched, size=room, fill_value=touched.size)
    ends = ends.at[:, places].get(mode="fill", fill_value=len(X))
    links = Links(ends, X[:, 0], loose[:, None], (coupled & loose)[:, None])
    return links._replace(fitted=links.entries(X))


class Choice(NamedTuple):
    """The state between steps."""

    factors: Array
    multipliers: Array  # one for each link
    memory: anderson.Anderson
    done: Array


class Shorten(Method):
    """Sequential quadratic programming on the loose nodes. Its problem is their ``Links``."""

    def init(self, problem: Links, x0: Array) -> Choice:
        X = _within(x0, jnp.where(problem.coupled, 1 - FIRST_SLACK, jnp.inf))
        memory = anderson.empty(MEMORY, X.ravel())
        return Choice(X, jnp.zeros_like(problem.fitted), memory, ~jnp.any(problem.loose))

    def step(self, problem: Links, state: Choice) -> Choice:
        X, coupled = state.factors, problem.coupled
        multipliers, move = _solve_model(problem, X, state.multipliers)
        damped = jnp.where(coupled, DAMPING * move, 0)
        ahead, memory = anderson.extrapolate(
            state.memory, X + damped, damped, lambda change: change, jnp.asarray(False)
        )
        most = jnp.where(coupled, 1 - KEPT_SLACK * (1 - _squares(X)), 1)
        moved = _within(jnp.where(coupled, ahead, X + move), most)
        done = ~(jnp.max(jnp.abs(move)) > _resolution(X))
        return Choice(jnp.where(problem.loose, moved, X), multipliers, memory, done)

    def stalled(self, state: Choice) -> Array:
        return state.done


def _solve_model(links: Links, X: Array, multipliers: Array) -> tuple[Array, Array]:
    """The multipliers and the move that minimise the cost's model on the linearised constraints."""
    far, slope = links.at_ends(X)[::-1], jnp.where(links.loose, links.weights(X) * X, 0)

    def change(move: Array) -> Array:
        return jnp.sum(links.at_ends(move) * far, axis=(0, 2))

    def system(multipliers: Array) -> Array:
        return change(links.inverse_hessian(X, links.adjoint(multipliers, X)))

    def move(multipliers: Array) -> Array:
        return links.inverse_hessian(X, links.adjoint(multipliers, X) - slope)

    miss = links.fitted - links.entries(X) - change(move(multipliers)) - _ridge(X) * multipliers
    ridge = tree.cast(_ridge(X), X)
    enough = rounding.cancellation(X) ** 2 / ridge  # a residual that is only rounding
    multipliers += conjugate_gradients(
        system, ridge, miss, lambda r: r, tol=CG_TOL, max_steps=CG_STEPS, enough=enough
    )[0]
    return multipliers, move(multipliers)


def _squares(X: Array) -> Array:
    return jnp.sum(X * X, axis=1, keepdims=True)


def _within(X: Array, most: Array) -> Array:
    """``X`` with each row cut to a squared length of at most ``most``."""
    return X * lax.rsqrt(jnp.maximum(_squares(X) / most, 1))


def _ridge(like: Array) -> float:
    """How far a unit multiplier lets a link miss, in case it repeats what the others say.

    The loss grows only by the square of that.
    """
    return rounding.eps(like) ** 0.5


def _resolution(like: Array) -> float:
    """A move that is too small to matter: about the default tolerance in float64."""
    return rounding.eps(like) ** 0.4


def stage(problem: CompletionProblem, rank: int, given: Record, tol: Array) -> Stage:
    """Move the loose nodes of an answer that has converged. Any other passes through unchanged."""
    X, columns = given.factors[:, :rank], given.factors.shape[1]
    due = (problem.error(given, tol) <= tol) & (given.width == rank)
    links = _links(problem.observations, X, given.loose & due, len(given.multipliers))

    def check(choice: Choice, at: Occasion) -> Check:
        chosen = choice.factors
        moved = problem.valued(given, chosen, problem.observations.entries(chosen), given.size)
        moved = moved._replace(loose=links.loose[:, 0], multipliers=choice.multipliers)
        harmless = due & (moved.gap <= (1 + SELECTION_SHARE) * given.gap)
        record = tree.where(harmless, moved.widened(columns)._replace(selected=choice.done), given)
        record = record._replace(loose=record.loose & record.selected)
        # The share that the search set aside is now spent.
        error = problem.error(record, tol) / jnp.where(due, 1 + SELECTION_SHARE, 1)
        found = problem.check(record, tol)
        return found._replace(estimate=record, error=jnp.where(at.last, error, jnp.inf))

    first = Shorten().init(links, X)
    return Stage(Shorten(), links, first, check, BUDGET, lambda _, found: found.estimate, BUDGET)


def differentiate(
    observations: Observations, record: Record, X: Array, trusted: Array, tol: float
) -> Array:
    """``X``, with the loose nodes moving as the selection does, and not as the search would."""
    links = _links(observations, X, record.loose & record.selected, len(record.multipliers))
    start = lax.stop_gradient(X), record.multipliers
    chosen, _ = stationary_point(
        _gradient, (links, X), start, trusted, precondition=_precondition, tol=tol
    )
    return jnp.where(links.loose, chosen, X)


def _precondition(params: Tree, unknowns: Tree, residual: Tree) -> tuple[Array, Array]:
    return params[0].inverse_hessian(unknowns[0], residual[0]), residual[1]


def _gradient(params: tuple[Links, Array], unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
    """That of the Lagrangian. The other nodes' unknowns are placeholders, which stay put."""
    (links, given), (chosen, multipliers) = params, unknowns
    X = jnp.where(links.loose, chosen, given)
    along_X = links.weights(X) * chosen - links.adjoint(multipliers, X)
    return along_X, links.fitted - links.entries(X) - _ridge(X) * multipliers
