"""Ending the sprint: exact fits on a copy of the few columns that matter.

The steps need time in proportion to 1/|xᵢ| to find an entry, so the smallest would hold up the
whole solve. Once it alone is missing, it stands out in the residual of the fit to the others.
"""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit import certificate, repair
from prisma_jax.applications.basis_pursuit.certificate import Candidate
from prisma_jax.applications.basis_pursuit.forms import Dense
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem
from prisma_jax.applications.basis_pursuit.repair import Effort
from prisma_jax.core import tree
from prisma_jax.core.rounding import slack

# A fit on few columns is well conditioned, so a residual at a small angle to them means that one
# is missing.
QUICK = Effort(steps=200, angle=1e-2)

# A column joins the support if its cosine with the residual is above this; at most two can be.
_STANDS_OUT = 0.7

# The most fits of either point, each of which costs about as much as ten steps.
_ROUNDS = 4


def finish(problem: BasisPursuitProblem, x: Array, y: Array, width: int, due: Array) -> Candidate:
    """Repair both points on at most ``width`` columns. x comes back as it was if that fails."""
    if problem.sigma is not None:  # any support fits noisy data, so there is nothing to search for
        found, fitted = _fit(problem, certificate.as_is(x, y, x != 0), width)
    else:
        found, fitted = _grow_support(problem, certificate.as_is(x, y, x != 0), width, due)
        found = found._replace(y=_hold_dual(problem, found, width, fitted & due))
    x = jnp.where(fitted & due, found.x, x)
    return certificate.as_is(x, found.y, x != 0)


def _columns(
    problem: BasisPursuitProblem, chosen: Array, width: int
) -> tuple[BasisPursuitProblem, Array]:
    """The problem on ``width`` columns, the ``chosen`` ones first; and their indices."""
    assert isinstance(problem.A, Dense)
    _, index = lax.top_k(chosen.astype(jnp.float32), width)
    return problem._replace(
        A=Dense(problem.A.matrix[:, index]), weights=problem.weights[index]
    ), index


def _fit(problem: BasisPursuitProblem, rough: Candidate, width: int) -> tuple[Candidate, Array]:
    part, index = _columns(problem, rough.support, width)
    on_part = certificate.as_is(rough.x[index], rough.y, rough.support[index])
    mend = certificate.fit_primal if problem.sigma is None else certificate.on_support
    found, fitted = mend(part, None, on_part, QUICK)
    x = jnp.zeros_like(rough.x).at[index].set(found.x)
    return found._replace(x=x, support=rough.support), fitted


def _grow_support(
    problem: BasisPursuitProblem, rough: Candidate, width: int, due: Array
) -> tuple[Candidate, Array]:
    """LeastSquares, and add the columns that stand out in what is left, until nothing is."""

    def attempt(carry: tuple[Candidate, Array, Array]) -> tuple[Candidate, Array, Array]:
        rough, _, left = carry
        found, fitted = _fit(problem, rough, width)
        missing = ~rough.support & (problem.pull(found.ray) > _STANDS_OUT * tree.norm(found.ray))
        hopeful = due & ~fitted & jnp.any(missing)
        found = found._replace(support=rough.support | missing)
        return found, fitted, jnp.where(hopeful, left - 1, 0)

    first = rough, jnp.asarray(False), jnp.int32(_ROUNDS)
    return lax.while_loop(lambda carry: carry[2] > 0, attempt, first)[:2]


def _hold_dual(problem: BasisPursuitProblem, found: Candidate, width: int, due: Array) -> Array:
    """Move y as little as holds at their bounds the support, then the constraints it breaks."""

    def broken(y: Array, held: Array) -> Array:
        return ~held & (problem.pull(y) > problem.weights * (1 + slack(y)))

    def hold(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        y, held, more, left = carry
        held |= more
        part, index = _columns(problem, held, width)
        sides = jnp.where(found.x[index] != 0, found.x[index], part.A.adjoint(y))
        y = repair.dual(part, y, sides, held[index], QUICK)
        return y, held, broken(y, held), left - 1

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, held, more, left = carry
        return due & jnp.any(more) & (left > 0) & (jnp.count_nonzero(held | more) <= width)

    support = found.x != 0
    first = found.y, support, support, jnp.int32(1 + _ROUNDS)
    return lax.while_loop(unfinished, hold, first)[0]
