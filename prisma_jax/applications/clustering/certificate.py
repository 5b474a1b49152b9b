"""A feasible K near the iterate, and a lower bound on the optimum."""

import jax.numpy as jnp
from jax import lax

from prisma_jax.applications.clustering.problem import ClusteringProblem
from prisma_jax.core import rounding, tree
from prisma_jax.linalg.spectral_routines import eigenvalues
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check

# The optimum can be zero. So the gap is relative to the value or, if that is less, to this share
# of ‖A‖₁, by the bits of the dtype. Times the default tolerance, it stays above rounding.
_FLOOR_SHARE = {32: 0.1, 64: 0.01}


def certify(problem: ClusteringProblem, state: State) -> Check:
    """The figures at a state whose x is in the cone. The estimate is K."""
    (A,) = problem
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
