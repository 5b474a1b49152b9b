"""The paper's split, for an explicit method: f = 0, g = the norm, h = the constraint."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.applications.basis_pursuit import certificate
from prisma_jax.applications.basis_pursuit.certificate import Answer
from prisma_jax.applications.basis_pursuit.phases import CHECK_EVERY, thorough
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, Scaling
from prisma_jax.applications.basis_pursuit.whitening import Whitened, whiten
from prisma_jax.core import tree
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check, Occasion, Stage
from prisma_jax.terms.base import Term


class _Norm(Term):
    problem: BasisPursuitProblem

    def __call__(self, x: Array) -> Array:
        return self.problem.value(x)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self.problem.primal_prox(x, tree.cast(step, x))

    def lipschitz(self, x: Array) -> Array:
        return tree.norm(self.problem.weights)


class _Constraint(Term):
    white: Whitened

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self.white.project(x)

    @property
    def is_indicator(self) -> bool:
        return True


def stage(problem: BasisPursuitProblem, units: Scaling, method: Method, start: Answer) -> Stage:
    """``method`` from the feasible point nearest to ``start``."""
    white, effort = whiten(problem), thorough(problem)
    parts = Problem(g=_Norm(problem), h=_Constraint(white))
    if isinstance(method, Prisma):
        # The paper's bound is least at a = ρ_g / ‖x* − x₁‖. A projection on m of n dimensions
        # keeps about √(m/n) of a vector's length, and that of x* is the least-norm solution.
        distance = tree.norm(white.problem.b) * (start.x.size / white.problem.b.size) ** 0.5
        a = tree.ratio(tree.norm(problem.weights), distance)
        unit = units.value / units.x[0] / units.x[0]
        method = method.in_application(jnp.where(a > 0, a, 1) * unit, unit)

    x0 = white.project(start.x)
    earlier = method.start(parts, x0, None)
    pull = problem.A.adjoint(start.y)
    state = method.start(parts, x0, earlier._replace(u=(pull,), beta=start.beta))

    def check(state: State, at: Occasion) -> Check:
        (u,), y = state.u, white.problem.A(jnp.where(state.steps == 0, pull, -state.v))
        support = (u if problem.nonnegative else abs(u)) >= (1 - problem.eps**0.5) * problem.weights
        found = certificate.as_is(state.x, y, support)
        if problem.nonnegative:  # h does not keep x ≥ 0, so the iterate is no answer as it stands
            found = found._replace(x=jnp.maximum(state.x, 0))
            found, _ = certificate.on_support(problem, white, found, effort)
        judged = certificate.judge(
            problem, white, found, y if problem.nonnegative else None, state.beta, effort
        )
        return certificate.with_verdict(judged, problem, white, found.ray)

    return Stage(method, parts, state, check, CHECK_EVERY)
