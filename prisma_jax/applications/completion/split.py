"""Completion as a semidefinite programme in X = [[A, W], [Wᵀ, B]], for the general methods."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax import prox
from prisma_jax.applications.completion import certificate
from prisma_jax.applications.completion.problem import CompletionProblem, Record, unit_factors
from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.linalg.spectral_routines import eigh, orthonormal
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem, Smooth
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import CHECK_EVERY, Check, Occasion, Stage
from prisma_jax.terms import PSD, MaxDiag
from prisma_jax.terms.base import Term

# The paper's split decomposes only this many eigenpairs while the iterate's rank allows, once there
# are enough nodes for that to be faster. At 400 it is not yet.
TRACKED_RANK, TRACKED_NODES = 40, 512
# A check costs about as much as three steps, and Prisma takes thousands of steps.
PRISMA_CHECK_EVERY = 100


class Misfit(Pytree):
    """‖P(W − M)‖², with half of each observation in either off-diagonal block."""

    repeats: Array
    target: Array

    def __call__(self, X: Array) -> Array:
        return jnp.sum(self.repeats * (X - self.target) ** 2) / 2


class MisfitAndNorm(Term):
    """The loss plus λ·max diag. They touch different entries, so their proxes compose."""

    loss: Misfit
    lam: Array

    def __call__(self, x: Array) -> Array:
        return self.loss(x) + self.lam * jnp.max(jnp.diag(x))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        weights = step * self.loss.repeats
        return prox.max_diag((x + weights * self.loss.target) / (1 + weights), step * self.lam)


def stage(problem: CompletionProblem, method: Method | None, given: Record, tol: Array) -> Stage:
    """``method`` on the paper's split, or the default's last resort if it is ``None``.

    The paper's split takes gradient steps on the loss. The last resort puts the loss in g instead,
    so that its steps are as long at a tiny λ as at a large one.
    """
    observations, lam, papers = problem.observations, problem.lam, method is not None
    M = observations.values
    repeats = observations.spread(observations.observed.astype(M.dtype))
    loss = Misfit(repeats, tree.ratio(observations.spread(M), repeats))
    if method is None:
        method, split = Recentred(), Problem(g=MisfitAndNorm(loss, lam), h=PSD())
    else:
        f = Smooth(loss, lipschitz=jnp.maximum(jnp.max(repeats), 1))
        h = PSD(rank=TRACKED_RANK if len(repeats) >= TRACKED_NODES else None)
        split = Problem(f=f, g=MaxDiag(lam), h=h)
    if isinstance(method, Prisma):
        count = jnp.sum(observations.counts()) / 2
        a = tree.ratio(lam * jnp.sqrt(count), len(repeats) * jnp.linalg.norm(M))
        method = method.in_application(jnp.where(a > 0, a, 1))

    def check(state: State, at: Occasion) -> Check:
        found = _review(problem, state, given, tol, None if papers else repeats)
        if not papers:  # a lane that has converged is only on its way to the choice of optimum
            found = tree.where(problem.error(given, tol) <= tol, given, found)
        return problem.check(found, tol)._replace(estimate=found)

    state = _start(problem, method, split, given)
    every = PRISMA_CHECK_EVERY if isinstance(method, Prisma) else CHECK_EVERY
    stage = Stage(method, split, state, check, every, lambda state, found: found.estimate)
    return stage._replace(last_resort=not papers)


def _start(problem: CompletionProblem, method: Method, split: Problem, given: Record) -> State:
    """Begin at the primal and dual points of ``given``."""
    observations, X = problem.observations, given.factors
    x = given.size * X @ X.T
    R = problem.lam * given.dual
    u = jnp.diag(certificate.multipliers(X, observations.times(R, X)))
    if split.f is None:
        u += observations.spread(R)
    cold = method.start(split, x, None)
    earlier = cold._replace(u=(u,), beta=tree.ratio(tree.norm(x), tree.norm(u)))
    return method.start(split, x, earlier)


def _review(
    problem: CompletionProblem, state: State, record: Record, tol: Array, repeats: Array | None
) -> Record:
    """Factor the iterate and certify it. ``repeats`` is given if the loss is in g.

    A chosen method's iterate is reported as it is.
    """
    observations, (u,) = problem.observations, state.u
    X, size = unit_factors(_factors(state.x, observations.shorter_side), observations.shape[0])
    X = jnp.pad(X, ((0, 0), (0, record.factors.shape[1] - X.shape[1])))
    P = observations.entries(X)
    if repeats is None:
        R = size * P - observations.values
        record = problem.valued(record, X, P, size)
    else:
        R = observations.pick(tree.ratio(u, repeats))
        record = problem.improved(record, X, P)
    dual = certificate.dual_guess(R, X, observations.times(R, X), jnp.maximum(jnp.diag(u), 0))
    return problem.with_dual(problem.proved(record, dual, tol), dual, problem.lam)


def _factors(x: Array, shorter_side: slice) -> Array:
    """Factors of the block W, with min(m, n) columns and no row longer than x allows."""
    vectors, eigenvalues = eigh(x)
    F = vectors * jnp.sqrt(jnp.maximum(eigenvalues, 0))[None]
    return F @ orthonormal(F[shorter_side].T)
