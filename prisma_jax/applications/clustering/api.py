"""Clustering as g + h, with a feasible K near each iterate and a lower bound on the optimum.

A symmetric K has ‖K‖max ≤ 1 exactly when some B has B ± K ⪰ 0 and diagonal ≤ 1. So the variable
is the stack (B, K), and a step decomposes two n×n matrices in place of one 2n×2n.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax import prox, terms
from prisma_jax.applications.clustering.linkage import round_to_labels
from prisma_jax.applications.semidefinite import SemidefiniteTask
from prisma_jax.core import inputs, rounding, tree
from prisma_jax.core.jax_internals import placement
from prisma_jax.linalg.spectral_routines import eigenvalues
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver.derivatives.implicit import with_tangent
from prisma_jax.solver.driver import drive
from prisma_jax.solver.loop import Check, Run
from prisma_jax.solver.options import MAX_STEPS, options
from prisma_jax.solver.solution import Solution
from prisma_jax.terms.kinds import Set

# A matrix computed in float32 can be this far from symmetric, relative to its largest entry.
_ASYMMETRY = 1e-4

# The optimum can be zero. So the gap is relative to the value or, if that is less, to this share
# of ‖A‖₁, by the bits of the dtype. Times the default tolerance, it stays above rounding.
_FLOOR_SHARE = {32: 0.1, 64: 0.01}

# A constant K is feasible, so a warm start must fit as well as one does, within this much an entry.
_LEEWAY = 0.01


class ClusteringSolution(Solution):
    """A ``Solution`` whose ``x`` is the relaxed clustering matrix K.

    Attributes:
        labels: A cluster for each point, numbered from 0 in order of first appearance.
    """

    labels: Array


@inputs.with_transfers
def max_norm_clustering(
    A: ArrayLike,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | State | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> ClusteringSolution:
    """Cluster by affinity: minimise ‖A − K‖₁ subject to ‖K‖max ≤ 1, then round K to labels.

    Every clustering's 0-1 matrix is feasible, so none is nearer to A than ``value`` − ``gap``.

    Args:
        A: A symmetric matrix of affinities: 1 for "together" and 0 for "apart". The number of
            clusters follows from it.
        method: ``Recentred()``, the default, or ``Prisma()``.
        tol: The relative duality gap to reach: by default 1e-6 in float64 and 1e-4 in float32.
        warm_start: An earlier result for as many points, or its ``state``.
        max_steps, history, progress, throw: As in ``solve``.

    Returns:
        A ``Solution`` with the ``labels``, whose ``x`` is K.

    Example:
        >>> import prisma_jax as pj
        >>> A = [[1, 0, 0.9, 0], [0, 1, 0.2, 1], [0.9, 0.2, 1, 0], [0, 1, 0, 1]]
        >>> print(pj.max_norm_clustering(A).labels)
        [0 1 0 1]
    """
    A = placement.whole(inputs.as_matrix(A, "A"))
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, but has shape {A.shape}")
    valid = inputs.require_finite(A, "A")
    valid = valid & inputs.require(abs(A - A.T) <= _ASYMMETRY * abs(A).max(), "A must be symmetric")
    method = Recentred() if method is None else as_method(method)
    settings = options(A.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    return drive(ClusteringTask(method, valid, A), warm_start, settings, valid, throw)


class _Disagreement(terms.Term):
    """‖A − K‖₁, where the diagonal of B is at most 1.

    It symmetrises A itself, since a derivative asks whether K can follow any move of a term's data.
    """

    A: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(jnp.max(jnp.diagonal(x[0])) <= 1, self.value_at_prox(x), jnp.inf)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        B = jnp.where(jnp.eye(len(self.A), dtype=bool) & (x[0] > 1), 1, x[0])
        A = hermitian(self.A)
        return jnp.stack([B, A + prox.l1(x[1] - A, step)])

    def value_at_prox(self, p: Array) -> Array:
        return terms.L1(1.0, hermitian(self.A))(p[1])


class _Dominated(Set):
    """The cone B + K ⪰ 0, B − K ⪰ 0."""

    def __call__(self, x: Array) -> Array:
        return jnp.sum(jax.vmap(terms.PSD())(_sum_and_difference(x)))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return _sum_and_difference(jax.vmap(prox.psd)(_sum_and_difference(x))) / 2


def _sum_and_difference(x: Array) -> Array:
    return jnp.stack([x[0] + x[1], x[0] - x[1]])


class ClusteringTask(SemidefiniteTask):
    """Its data is the user's affinities A. They have no units: 1 means together, and 0 apart."""

    name: ClassVar[str] = "max_norm_clustering"

    @property
    def clipped(self) -> Array:
        """A, symmetric and clipped. No feasible entry exceeds 1, so the minimiser is the same."""
        return jnp.clip(hermitian(self.matrix), -2, 2)

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, *self.data.shape

    def split(self) -> tuple[Problem, Method]:
        method = self.method
        if isinstance(method, Prisma):
            method = method.in_application(1.0)  # a = ρ_g / ‖x*‖, and both are about n
        return Problem(g=_Disagreement(self.clipped), h=_Dominated()), method

    def certify(self, state: State) -> Check:
        """The estimate is K."""
        A = self.matrix
        n, (B, K), u = len(A), state.x, state.u[0]
        shrink = lax.rsqrt(jnp.maximum(jnp.diagonal(B), 1))
        K = K * jnp.outer(shrink, shrink)
        value = jnp.sum(jnp.abs(A - K))

        # A clustering is feasible too, and if the relaxation is tight it is the exact solution.
        leader = jnp.argmax((K > 0.5) | jnp.eye(n, dtype=bool), axis=1)
        clustering = (leader[:, None] == leader[None, :]).astype(A.dtype)
        disagreement = jnp.sum(jnp.abs(A - clustering))
        K, value = tree.where(disagreement <= value, (clustering, disagreement), (K, value))

        # The dual: ⟨Y, A⟩ − Σd for |Y| ≤ 1 and Diag(d) ± Y ⪰ 0. Shifting d meets the latter.
        Y, d = -jnp.clip(hermitian(u[1]), -1, 1), jnp.diagonal(u[0])
        spectra = jnp.stack([eigenvalues(jnp.diag(d) + Z) for Z in (Y, -Y)])
        lower = tree.dot(Y, A) - (jnp.sum(d) - n * jnp.min(spectra))
        summed = rounding.cancellation(A) + n**0.5 * rounding.eps(A)  # of a sum over the matrix
        # Each eigenvalue errs by at most this share of the largest.
        spectral = rounding.cancellation(A) + n**0.5 * rounding.eigh_tolerance(A)
        lower -= n * spectral * jnp.max(jnp.abs(spectra)) + summed * jnp.sum(jnp.abs(Y * A))
        gap = jnp.maximum(value - jnp.maximum(lower, 0), 0) + summed * value

        size = jnp.maximum(value, _FLOOR_SHARE[jnp.finfo(A.dtype).bits] * jnp.sum(jnp.abs(A)))
        residual = tree.ratio(tree.norm(u + state.v), jnp.maximum(tree.norm(u), 1))
        return Check(K, value, gap, residual, tree.ratio(gap, size))

    def is_near(self, x: Array) -> Array:
        A = self.clipped
        misfit, baseline = (jnp.mean(abs(A - K)) for K in (x[1], jnp.clip(jnp.mean(A), -1, 1)))
        return misfit <= baseline + _LEEWAY

    def result(self, run: Run) -> Solution:
        A, saddle, (state, K) = hermitian(self.matrix), self.saddle(run), run.state
        clipped_off = tree.dot(jnp.sign(A), A - self.clipped)
        return ClusteringSolution.from_run(
            run,
            x=with_tangent(K, saddle.x[1]),
            value=with_tangent(saddle.value, saddle.value + clipped_off),
            state=state,
            labels=round_to_labels(K, lax.stop_gradient(self.matrix)),
        )
