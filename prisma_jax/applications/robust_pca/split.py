"""The paper's split, for a method that the user chose: g = λ‖P(M − W)‖₁ and h = ‖W‖tr."""

import functools

import jax.numpy as jnp
from jax import Array

from prisma_jax import terms
from prisma_jax.applications.robust_pca.certificate import certify
from prisma_jax.applications.robust_pca.problem import Data, RobustPCAState
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Run, iterate
from prisma_jax.solver.options import Options

# A check costs about two steps.
_CHECK_EVERY = 10


def run(
    method: Method, data: Data, start: RobustPCAState | None, settings: Options, valid: Array
) -> Run:
    """Solve in units in which M's entries are near 1, from ``start`` or else from W = 0."""
    unit = data.typical_entry
    weights = jnp.where(data.observed, data.lam, 0)
    problem = Problem(g=terms.L1(weights, data.M / unit), h=terms.Nuclear())
    valid = valid & method.is_valid()
    if isinstance(method, Prisma):
        paper_a = jnp.where(data.lam > 0, data.lam, 1) / unit  # λ·√(mn) / ‖M‖F
        method = method.in_application(paper_a, 1 / unit)
    state = method.start(problem, jnp.zeros_like(data.M), None)
    if start is not None:
        earlier = state._replace(u=(-start.v,), beta=start.beta / unit)
        state = method.start(problem, start.x / unit, earlier)._replace(v=start.v)

    def in_user_units(state: State) -> RobustPCAState:
        return RobustPCAState(unit * state.x, state.v, unit * state.beta, jnp.int32(0))

    ended = iterate(
        functools.partial(method.step, problem),
        lambda state: certify(data, unit * state.x, state.v),
        state,
        settings,
        every=_CHECK_EVERY,
        valid=valid,
        stalled=method.stalled,
    )
    return ended._replace(state=in_user_units(ended.state))
