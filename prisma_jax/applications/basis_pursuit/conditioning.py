"""How nearly dependent the unpenalised columns are.

A dual point must be orthogonal to them, and is so only to rounding. If they are nearly dependent,
the optimum can put huge entries on them for free, and those magnify that rounding.
"""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem
from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import times
from prisma_jax.linalg.krylov import Budget, least_squares
from prisma_jax.linalg.probes import scattered

# A probe's entries are uniform in (−1, 1), so its squared part in any one direction averages 1/3.
# Four probes are all under the second figure in one case in 10,000, and a fit stops at the third.
_PROBES, _VARIANCE, _NOTICEABLE, _FITTED = 4, 1 / 3, 0.02, 0.02

# k columns take k steps, and several times that under rounding.
_STEPS_PER_COLUMN, _FEWEST_STEPS, _MOST_STEPS = 4, 100, 2000

# A singular value within this many roundings of a column's length counts as zero.
_ZERO = 2

# Up to this gain for each column, what the certificate charges at the current x is enough.
_HARMLESS_GAIN = 2.0


def magnification(problem: BasisPursuitProblem) -> Array:
    """About 1/σ for the least singular value of the free columns; zero if that is harmless.

    Columns that are dependent to within the rounding of their entries count as dependent, and do
    no harm. Those that only look so until their rows are scaled alike give 1/eps.
    """
    A, free, zero = problem.A, problem.free, tree.cast(0, problem.b)
    count = jnp.sum(free, dtype=jnp.int32)
    steps = jnp.minimum(_FEWEST_STEPS + _STEPS_PER_COLUMN * count, _MOST_STEPS)

    def fit(case: tuple[Array, Array, Array]) -> Array:
        """The squared lengths of the y whose Aᴴy is nearest to a probe, and of what is left."""
        probe, rows, cosine = case
        found = least_squares(
            lambda y: jnp.where(free, A.adjoint(times(rows, y)), 0),
            lambda x: times(rows, A(x)),
            probe,
            zero + _FITTED,
            Budget(steps, cosine),
        )
        return jnp.stack([tree.dot(part, part) for part in (found.x, found.residual)])

    def measure() -> Array:
        probes = jnp.where(free[None], scattered(jnp.zeros((_PROBES, free.size), zero.dtype)), 0)
        probes = probes.astype(problem.b.dtype)
        sizes = jnp.linalg.norm(abs(lax.map(A, probes)), axis=0)
        both = jnp.stack([jnp.ones_like(sizes), tree.reciprocal(sizes, 1) / sizes.size**0.5])
        cosines = jnp.array([_ZERO * problem.eps, slack(zero)], zero.dtype)
        cases = jnp.tile(probes, (2, 1)), *(jnp.repeat(a, _PROBES, 0) for a in (both, cosines))
        (square, left), (_, left_if_alike) = lax.map(fit, cases).reshape(2, _PROBES, 2).sum(1)
        gain = jnp.sqrt(square / (_PROBES * _VARIANCE))
        gain = jnp.maximum(gain - _HARMLESS_GAIN * jnp.sqrt(tree.cast(count, zero)), 0)
        hidden = ~(left < left_if_alike + _NOTICEABLE)
        return jnp.where(hidden, 1 / problem.eps, gain)

    return lanes.when(count > 1, measure, zero)
