"""The default method: relaxed Douglas-Rachford steps.

With f = 0 the recentred step is Douglas-Rachford's, which needs one array, z = W/β + v.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.robust_pca import gram, tuning
from prisma_jax.applications.robust_pca.certificate import allowance, certify
from prisma_jax.applications.robust_pca.gram import Thresholded
from prisma_jax.applications.robust_pca.problem import RobustPCAProblem, RobustPCAState
from prisma_jax.applications.robust_pca.tuning import Parameters
from prisma_jax.core import lanes, tree
from prisma_jax.core.pytree import static
from prisma_jax.core.rounding import eps
from prisma_jax.linalg.low_rank import Subspace
from prisma_jax.methods.method import Method
from prisma_jax.solver.loop import Check, Occasion, Stage

# The share of the tolerance that thresholding may use up.
_THRESHOLD_SHARE = 0.1
# A check and a review together cost about one step.
_CHECK_EVERY = 5


class DouglasRachfordState(NamedTuple):
    """The matrices are divided by β, which frees them of the data's units."""

    z: Array
    low_rank: Thresholded
    beta: Array
    tuning: Parameters
    position: Array

    @property
    def x(self) -> Array:
        """The primal point."""
        return self.beta * self.low_rank.matrix

    @property
    def v(self) -> Array:
        """A subgradient of the nuclear norm at ``x``."""
        return self.z - self.low_rank.matrix


class DouglasRachford(Method):
    """Unless it is ``careful``, it stalls where one Gram matrix is not accurate enough."""

    unit: Array  # of β
    tol: Array
    careful: bool = static()

    def init(self, problem: RobustPCAProblem, x0: RobustPCAState) -> DouglasRachfordState:
        """The iterate that a stored state stands for."""
        chosen = Parameters(x0.beta / self.unit, jnp.ones_like(self.unit))
        beta = self.unit * tuning.scheduled(chosen, x0.position)
        z = x0.x / beta + x0.v
        low_rank = self._threshold(z, None)._replace(subspace=gram.first_subspace(z))
        return DouglasRachfordState(z, low_rank, beta, chosen, x0.position)

    def step(self, problem: RobustPCAProblem, state: DouglasRachfordState) -> DouglasRachfordState:
        due = state.position % _CHECK_EVERY == 0
        reviewed = lanes.when(due, lambda: self._review(problem, state), state.tuning)
        return self.advance(problem, state._replace(tuning=reviewed))

    def advance(self, problem: RobustPCAProblem, now: DouglasRachfordState) -> DouglasRachfordState:
        """The step without its tuning: one pass over the entries, then two matrix products."""
        beta = self.unit * tuning.scheduled(now.tuning, now.position + 1)
        x, v = (now.beta / beta) * now.low_rank.matrix, now.v
        u = problem.clip(x - v - (1 / beta) * problem.M)
        z = x + v - tuning.relaxation(now.tuning, now.low_rank.rank, x.shape) * (v + u)
        low_rank = self._threshold(z, now.low_rank.subspace)
        return DouglasRachfordState(z, low_rank, beta, now.tuning, now.position + 1)

    def stalled(self, state: DouglasRachfordState) -> Array:
        return state.low_rank.coarse

    def _threshold(self, z: Array, subspace: Subspace | None) -> Thresholded:
        return gram.threshold(z, _THRESHOLD_SHARE * self.tol, subspace, careful=self.careful)

    def _review(self, problem: RobustPCAProblem, now: DouglasRachfordState) -> Parameters:
        w = now.low_rank.matrix - now.v - (1 / now.beta) * problem.M
        free = ~problem.observed | (jnp.abs(w) >= problem.lam)
        reachable = jnp.maximum(self.tol, allowance(w.shape, w.dtype)) / eps(w)
        error = tree.ratio(tree.norm(now.z), reachable * tree.norm(now.v))
        residual = now.v + problem.clip(w)
        return tuning.review(now.beta / self.unit, now.position, residual, free, error)


def stage(problem: RobustPCAProblem, given: RobustPCAState, tol: Array, *, careful: bool) -> Stage:
    """The method from ``given``. Only a ``careful`` stage serves for λ > 1."""
    method = DouglasRachford(problem.natural_beta, tol, careful)

    def check(now: DouglasRachfordState, at: Occasion) -> Check:
        x, norm, error = now.x, now.beta * now.low_rank.norm, now.beta * now.low_rank.error
        if careful:
            x = problem.estimate(x)
            norm = lanes.when(problem.lam > 1, lambda: gram.nuclear_norm(x), norm)
        return certify(problem, x, now.v, (norm, error), at.tol)

    def keep(now: DouglasRachfordState, found: Check) -> RobustPCAState:
        return RobustPCAState(now.x, now.v, now.beta, now.position)

    return Stage(method, problem, method.init(problem, given), check, _CHECK_EVERY, keep)
