"""Derivatives of a completion, from the conditions that make its factors stationary.

They are those of the Lagrangian λ't + ‖R‖² − ‖η‖², with R = t·P(UVᵀ) − M + κη, λ' = λ + μ and
κ² = μ/λ'. Its stationary points do not depend on μ, which is zero unless λ is small and
then keeps the linear system well scaled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.completion import certificate, selection, sphere
from prisma_jax.applications.completion.observations import Observations
from prisma_jax.applications.completion.problem import CompletionProblem, Record
from prisma_jax.core import tree
from prisma_jax.solver.derivatives.implicit import optimal_value, stationary_point, with_tangent
from prisma_jax.solver.loop import Run

# The relative residual of the linear solve, by precision. Going further mostly fits the error of
# the solution itself, at several times the cost.
LINEAR_TOL = {32: 1e-4, 64: 1e-5}
# Derivatives need a gap of at most this share of the value, unless the solve was asked for less.
TRUSTED_GAP = 1e-2


class Unknowns(NamedTuple):
    """The unknowns. The size is t = t₀·growth², so that t₀ = 0 needs no care."""

    sphere: Array
    growth: Array
    eta: Array


class Constants(NamedTuple):
    """The problem's numbers, which carry the tangents, and fixed facts about the solution."""

    observations: Observations
    lam: Array
    mu: Array
    size: Array
    preconditioner: sphere.NodePreconditioner
    size_curvature: Array


def differentiate(
    problem: CompletionProblem, run: Run, widths: Sequence[int]
) -> tuple[Array, Array]:
    """The factors and the value, with derivatives at whichever of ``widths`` the answer has."""
    record: Record = run.state
    # A gap that is small only beside the data, as at λ = 0, says nothing of the dual point.
    share = jnp.maximum(2 * run.check.error, TRUSTED_GAP)
    trusted = run.trusted & (record.gap <= share * record.value)
    factors, value = jnp.zeros_like(record.factors), jnp.zeros_like(record.value)
    for columns in widths:
        used = record.width == columns
        moving = tree.where(used, problem, lax.stop_gradient(problem))
        narrow = record._replace(factors=record.factors[:, :columns])
        F, v = _at_width(moving, narrow, trusted | ~used)
        F = jnp.pad(F, ((0, 0), (0, factors.shape[1] - columns)))
        factors, value = tree.where(used, (F, v), (factors, value))
    # At W = 0 the factors stand still, so an unfinished solve passes them the value's NaN.
    factors += jnp.where(trusted, 0, value)
    return with_tangent((jnp.sqrt(record.size) * record.factors, record.value), (factors, value))


def _at_width(problem: CompletionProblem, record: Record, trusted: Array) -> tuple[Array, Array]:
    """The factors √t·[U; V] and the value of ``record``, moving with the numbers of ``problem``."""
    constants, point = _linearisation(lax.stop_gradient(problem), record)
    constants = constants._replace(observations=problem.observations, lam=problem.lam)
    tol = LINEAR_TOL[jnp.finfo(record.value.dtype).bits]
    point = stationary_point(
        _gradient, constants, point, trusted, precondition=_precondition, tol=tol
    )
    X = sphere.factors_of(point.sphere)
    X = selection.differentiate(problem.observations, record, X, trusted, tol)
    factors = jnp.sqrt(record.size) * point.growth * X
    return factors, optimal_value(_objective, constants, point, record.value, trusted)


def _linearisation(problem: CompletionProblem, record: Record) -> tuple[Constants, Unknowns]:
    observations, X, t = problem.observations, record.factors, record.size
    mu = problem.first_mu()
    R = (problem.lam + mu) * record.dual
    dual = certificate.dual_guess(R, X, observations.times(R, X))
    preconditioner, _ = sphere.preconditioner(observations.counts(), X, t, dual)
    curvature = 4 * t * jnp.sum(observations.entries(X) ** 2)
    constants = Constants(observations, problem.lam, mu, t, preconditioner, curvature)
    return constants, Unknowns(sphere.point_of(X), jnp.ones_like(t), _coupling(constants) * R)


def _coupling(c: Constants) -> Array:
    """κ."""
    return jnp.sqrt(c.mu) * lax.rsqrt(jnp.where(c.mu > 0, c.lam + c.mu, 1))


def _fit(c: Constants, point: Unknowns) -> tuple[Array, Array, Array, Array]:
    """The factors, their observed entries, t and R."""
    X = sphere.factors_of(point.sphere)
    # Gathering again is quicker than reading back everything that was gathered.
    P = jax.checkpoint(c.observations.entries)(X)
    t = c.size * point.growth**2
    return X, P, t, t * P - c.observations.values + _coupling(c) * point.eta


def _gradient(c: Constants, point: Unknowns) -> Unknowns:
    """The Lagrangian's gradient over 2t₀, written out because reverse mode would scatter."""
    X, P, _, R = _fit(c, point)
    adjoint = jax.checkpoint(c.observations.times)(R, X)
    gradient = Unknowns(
        sphere=point.growth**2 * sphere.pull_back(point.sphere, adjoint),
        growth=point.growth * (c.lam + c.mu + 2 * jnp.sum(R * P)),
        eta=tree.ratio(_coupling(c) * R - point.eta, c.size),
    )
    # At W = 0 nothing moves.
    return tree.where(c.size > 0, gradient, point)


def _precondition(c: Constants, point: Unknowns, residual: Unknowns) -> Unknowns:
    growth = tree.ratio(residual.growth, c.size_curvature)
    scaled = Unknowns(c.preconditioner.apply(residual.sphere), growth, c.size * residual.eta)
    return tree.where(c.size > 0, scaled, residual)


def _objective(c: Constants, point: Unknowns) -> Array:
    """The objective, with the loss written through its conjugate at the dual estimate."""
    _, P, t, R = _fit(c, point)
    dual = (1 - _coupling(c) ** 2) * R
    return c.lam * t + jnp.sum(dual * (2 * (t * P - c.observations.values) - dual))
