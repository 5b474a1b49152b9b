"""The paper's split, for a method that the user chose: g = λ‖P(M − W)‖₁ and h = ‖W‖tr."""

import jax.numpy as jnp

from prisma_jax import terms
from prisma_jax.applications.robust_pca import gram
from prisma_jax.applications.robust_pca.certificate import certify
from prisma_jax.applications.robust_pca.problem import RobustPCAProblem, RobustPCAState
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import CHECK_EVERY, Check, Occasion, Stage


def stage(problem: RobustPCAProblem, method: Method, start: RobustPCAState | None) -> Stage:
    """``method`` in units in which M's entries are near 1, from ``start`` or else from W = 0."""
    unit = problem.typical_entry
    weights = jnp.where(problem.observed, problem.lam, 0)
    parts = Problem(g=terms.L1(weights, problem.M / unit), h=terms.Nuclear())
    if isinstance(method, Prisma):
        paper_a = jnp.where(problem.lam > 0, problem.lam, 1) / unit  # λ·√(mn) / ‖M‖F
        method = method.in_application(paper_a, 1 / unit)
    state = method.start(parts, jnp.zeros_like(problem.M), None)
    if start is not None:
        earlier = state._replace(u=(-start.v,), beta=start.beta / unit)
        state = method.start(parts, start.x / unit, earlier)._replace(v=start.v)

    def check(state: State, at: Occasion) -> Check:
        x = problem.estimate(unit * state.x)
        return certify(problem, x, state.v, (gram.nuclear_norm(x), jnp.zeros_like(unit)), at.tol)

    def keep(state: State, found: Check) -> RobustPCAState:
        return RobustPCAState(unit * state.x, state.v, unit * state.beta, jnp.int32(0))

    return Stage(method, parts, state, check, CHECK_EVERY, keep)
