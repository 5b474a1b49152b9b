"""One completion problem in units of its data, and the answer that every method keeps for it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.completion import certificate
from prisma_jax.applications.completion.certificate import DualGuess
from prisma_jax.applications.completion.observations import Observations
from prisma_jax.core import rounding, tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.linalg.spectral_rules import valued
from prisma_jax.solver.loop import Check

# Below this fraction of a lower bound on λ_max, the loss has so much more curvature than the norm
# that methods work at that larger λ, on shifted data.
LEAST_LAM = 0.05
# Choosing among the optima may widen the gap by this share, so a search ends that far within tol.
SELECTION_SHARE = 0.02
# A multiplier counts as zero below this many times its error, which is about the KKT error times
# the mean multiplier; or below this share of its node's slack times that mean, as one of them is 0.
ZERO_ERRORS, ZERO_SLACKS = 20.0, 0.01
# The choice has room for this many observations a node, and at least for the second number. A
# node that takes part in it has no more than the rank, and in real data mostly one or two.
ROOM_PER_NODE, LEAST_ROOM = 2, 1024


class CompletionState(Pytree):
    """What a warm start needs. It is the same for every method, and free of the data's units.

    Attributes:
        factors: The left factor above the right one, with rows in the unit ball.
        dual: The optimal residual over λ as last estimated, one number per observation.
    """

    factors: Any
    dual: Any


class Record(NamedTuple):
    """W = size·UVᵀ and what is known of it. ``factors`` is [U; V], with rows in the unit ball."""

    factors: Array
    size: Array
    value: Array
    rounding: Array  # a bound on the error in `value`
    bound: Array  # the best lower bound on the optimum so far
    dual: Array  # the latest estimate of the optimal residual over λ
    residual: Array
    width: Array  # the number of columns that the method worked with
    loose: Array  # the nodes whose factors the optimum leaves open
    selected: Array  # whether those have been chosen
    multipliers: Array  # of that choice

    @property
    def gap(self) -> Array:
        """An upper bound on the objective at W less the optimum."""
        return jnp.maximum(self.value - self.bound, 0) + self.rounding

    def widened(self, columns: int) -> "Record":
        """The same with zero columns added."""
        extra = columns - self.factors.shape[1]
        return self._replace(factors=jnp.pad(self.factors, ((0, 0), (0, extra))))


class CompletionProblem(Pytree):
    """Minimise λ‖W‖max + ‖P(W − M)‖². The user's objective is unit² times that + ``scatter``."""

    observations: Observations
    lam: Array
    unit: Array
    scatter: Array  # the loss among the values of repeated pairs, which no W can remove

    def first_mu(self) -> Array:
        """What must be added to λ to make the problem well conditioned. At λ = 0, nothing."""
        squares = self.observations.totals(self.observations.values**2)
        wanted = LEAST_LAM * jnp.sum(jnp.sqrt(squares))
        return jnp.where(self.lam > 0, jnp.maximum(wanted - self.lam, 0), 0)

    def valued(self, record: Record, X: Array, P: Array, size: Array) -> Record:
        """``record`` moved to size·UVᵀ, given ``P = entries(X)``."""
        loss = jnp.sum((size * P - self.observations.values) ** 2)
        value = self.lam * (size * self._norm(X)) + loss
        eps = rounding.accumulation(P)
        drift = eps * size * jnp.linalg.norm(P)  # how far rounding may have moved the residual
        allowance = eps * value + drift * (2 * jnp.sqrt(loss) + drift)
        width = jnp.int32(X.shape[1])
        return record._replace(factors=X, size=size, value=value, rounding=allowance, width=width)

    def improved(self, record: Record, X: Array, P: Array) -> Record:
        """``record`` moved to the best multiple of UVᵀ, unless that is worse."""
        gain = jnp.sum(P * self.observations.values) - self.lam * self._norm(X) / 2
        new = self.valued(record, X, P, tree.ratio(jnp.maximum(gain, 0), jnp.sum(P * P)))
        return tree.where(new.value <= record.value + new.rounding, new, record)

    def blank_record(self, X: Array, dual: Array) -> Record:
        """W = 0 as a multiple of UVᵀ, with nothing proved."""
        zero, value = jnp.zeros_like(self.lam), jnp.sum(self.observations.values**2)
        allowance = rounding.accumulation(value) * value
        width, loose = jnp.int32(X.shape[1]), jnp.zeros(len(X), bool)
        multipliers = jnp.zeros(min(max(ROOM_PER_NODE * len(X), LEAST_ROOM), dual.size), X.dtype)
        return Record(
            X, zero, value, allowance, zero, dual, zero + 1, width, loose, loose[0], multipliers
        )

    def with_dual(self, record: Record, dual: DualGuess, lam: Array) -> Record:
        """``record`` with what ``dual`` says, which was found at the weight ``lam``."""
        d, slack = dual.multipliers, 1 - jnp.sum(record.factors**2, axis=1)
        level = jnp.maximum(ZERO_ERRORS * dual.kkt_error, ZERO_SLACKS * slack) * jnp.mean(d)
        loose = (d < level) & (self.observations.counts() > 0) & (record.size > 0)
        return record._replace(
            dual=tree.ratio(dual.residual, lam), residual=dual.kkt_error, loose=loose
        )

    def bounded(self, record: Record, dual: DualGuess, shift: Array) -> Record:
        """``record`` with the lower bound from ``dual``, which is true if ``shift`` is enough."""
        bound = certificate.lower_bound(self.observations, self.lam, dual, shift)
        return record._replace(bound=jnp.fmax(record.bound, bound))

    def proved(self, record: Record, dual: DualGuess, tol: Array) -> Record:
        """The same with a shift that is proved to be enough."""
        return self.bounded(record, dual, certificate.prove(self.observations, dual, tol)[0])

    def error(self, record: Record, tol: Array) -> Array:
        """gap / value; but an optimum may be zero, so a gap of ε^1.5·‖M‖² is always within tol."""
        eps = rounding.eps(tol)
        floor = eps**1.5 * jnp.sum(self.observations.values**2)
        gap = (1 + SELECTION_SHARE) * record.gap
        return tree.ratio(gap, record.value + floor / jnp.maximum(tol, eps))

    def figures(self, value: Array, gap: Array) -> tuple[Array, Array]:
        """A value and its gap in the user's units."""
        allowance = rounding.accumulation(gap) * lax.stop_gradient(self.scatter)
        return value * self.unit * self.unit + self.scatter, gap * self.unit * self.unit + allowance

    def check(self, record: Record, tol: Array) -> Check:
        """What the loop needs to know. W can be found even where the user's objective overflows."""
        value, gap = self.figures(record.value, record.gap)
        value = jnp.minimum(value, rounding.limits(value).max)
        return Check(None, value, gap, record.residual, self.error(record, tol))

    def _norm(self, X: Array) -> Array:
        rows, cols = jnp.split(jnp.sum(X * X, axis=1), self.observations.shape[:1])
        return jnp.sqrt(jnp.max(rows) * jnp.max(cols))


def rescale(
    observations: Observations, lam: Array, scatter: Array, valid: Array, *, cap_lam: bool
) -> CompletionProblem:
    """The problem in units of a typical observation. Bad input is replaced by zeros."""
    M = zeroed_unless(valid, observations.values)
    unit = lax.stop_gradient(tree.typical(M, jnp.count_nonzero(M)))
    M, lam = M / unit, zeroed_unless(valid, lam) / unit
    if cap_lam:
        lam = jnp.minimum(lam, lax.stop_gradient(4 * jnp.sum(jnp.abs(M)) + 1))  # past this, W = 0
    return CompletionProblem(observations._replace(values=M), lam, unit, scatter)


def zeroed_unless(valid: Array, value: Array) -> Array:
    """Bad input as zeros, through which a failed solve's NaN derivative still reaches it."""
    return valued(jnp.where(valid, value, 0), value)


def unit_factors(F: Array, m: int) -> tuple[Array, Array]:
    """Write the product of F's first ``m`` rows and its others as size·UVᵀ; return [U; V], size."""
    sides = jnp.split(F, [m])
    left, right = (jnp.max(jnp.linalg.norm(side, axis=1)) for side in sides)
    return jnp.concatenate([tree.ratio(sides[0], left), tree.ratio(sides[1], right)]), left * right
