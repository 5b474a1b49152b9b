"""Completion as a semidefinite programme in X = [[A, W], [Wᵀ, B]], for the general methods."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax import prox
from prisma_jax.applications.completion import certificate
from prisma_jax.applications.completion.record import Record, Task, unit_factors
from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.linalg.spectral_routines import eigh, orthonormal
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem, Smooth
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.terms import PSD, MaxDiag
from prisma_jax.terms.base import Term

# The paper's split decomposes only this many eigenpairs while the iterate's rank allows, once there
# are enough nodes for that to be faster. At 400 it is not yet.
TRACKED_RANK, TRACKED_NODES = 40, 512


class Loss(Pytree):
    """‖P(W − M)‖², with half of each observation in either off-diagonal block."""

    repeats: Array
    target: Array

    def __call__(self, X: Array) -> Array:
        return jnp.sum(self.repeats * (X - self.target) ** 2) / 2


class Objective(Term):
    """The loss plus λ·max diag. They touch different entries, so their proxes compose."""

    loss: Loss
    lam: Array

    def __call__(self, x: Array) -> Array:
        return self.loss(x) + self.lam * jnp.max(jnp.diag(x))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        weights = step * self.loss.repeats
        return prox.max_diag((x + weights * self.loss.target) / (1 + weights), step * self.lam)


class Convex(Pytree):
    """A method on a split of the programme.

    The paper's split takes gradient steps on the loss. The default's last resort puts the loss in
    g instead, so that its steps are as long at a tiny λ as at a large one.
    """

    task: Task
    method: Method
    problem: Problem
    loss: Loss
    papers_split: bool = static()

    @classmethod
    def of(cls, task: Task, method: Method | None) -> "Convex":
        """``method`` on the paper's split, or the last resort if it is ``None``."""
        observations, lam = task.observations, task.lam
        M = observations.values
        repeats = observations.spread(observations.observed.astype(M.dtype))
        loss = Loss(repeats, tree.ratio(observations.spread(M), repeats))
        if method is None:
            return cls(task, Recentred(), Problem(g=Objective(loss, lam), h=PSD()), loss, False)
        if isinstance(method, Prisma):
            count = jnp.sum(observations.counts()) / 2
            a = tree.ratio(lam * jnp.sqrt(count), len(repeats) * jnp.linalg.norm(M))
            method = method.in_application(jnp.where(a > 0, a, 1))
        f = Smooth(loss, lipschitz=jnp.maximum(jnp.max(repeats), 1))
        h = PSD(rank=TRACKED_RANK if len(repeats) >= TRACKED_NODES else None)
        return cls(task, method, Problem(f=f, g=MaxDiag(lam), h=h), loss, True)

    def start(self, record: Record) -> State:
        """Begin at the primal and dual points of ``record``."""
        observations, X = self.task.observations, record.factors
        x = record.size * X @ X.T
        R = self.task.lam * record.dual
        u = jnp.diag(certificate.multipliers(X, observations.times(R, X)))
        if not self.papers_split:
            u += observations.spread(R)
        cold = self.method.start(self.problem, x, None)
        earlier = cold._replace(u=(u,), beta=tree.ratio(tree.norm(x), tree.norm(u)))
        return self.method.start(self.problem, x, earlier)

    def step(self, state: State) -> State:
        """One step of the method."""
        return self.method.step(self.problem, state)

    def review(self, state: State, record: Record) -> Record:
        """Factor the iterate and certify it. A chosen method's iterate is reported as it is."""
        task, observations = self.task, self.task.observations
        (u,) = state.u
        X, size = unit_factors(self._factors(state.x), observations.shape[0])
        X = jnp.pad(X, ((0, 0), (0, record.factors.shape[1] - X.shape[1])))
        P = observations.entries(X)
        if self.papers_split:
            R = size * P - observations.values
            record = task.valued(record, X, P, size)
        else:
            R = observations.pick(tree.ratio(u, self.loss.repeats))
            record = task.improved(record, X, P)
        d = jnp.maximum(jnp.diag(u), 0)
        dual = certificate.dual_point(R, d, X, observations.times(R, X))
        lift, _ = certificate.prove(observations, dual, task.tol)
        bound = jnp.fmax(record.bound, certificate.lower_bound(observations, task.lam, dual, lift))
        return record._replace(bound=bound, dual=tree.ratio(R, task.lam), residual=dual.unrest)

    def _factors(self, x: Array) -> Array:
        """Factors of the block W, with min(m, n) columns and no row longer than x allows."""
        vectors, eigenvalues = eigh(x)
        F = vectors * jnp.sqrt(jnp.maximum(eigenvalues, 0))[None]
        basis = orthonormal(F[self.task.observations.shorter_side].T)
        return F @ basis
