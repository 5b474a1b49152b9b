"""The paper's split, for an explicit method: f = 0, g = the norm, h = the constraint."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.applications.basis_pursuit import certificate
from prisma_jax.applications.basis_pursuit.model import Model, Units
from prisma_jax.applications.basis_pursuit.phases import CHECK_EVERY, Start, thorough
from prisma_jax.applications.basis_pursuit.whitening import Whitened, whiten
from prisma_jax.core import tree
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check, Run, iterate
from prisma_jax.solver.options import Options
from prisma_jax.terms.base import Term


class _Norm(Term):
    model: Model

    def __call__(self, x: Array) -> Array:
        return self.model.value(x)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self.model.shrink(x, tree.cast(step, x))

    def lipschitz(self, x: Array) -> Array:
        return tree.norm(self.model.weights)


class _Constraint(Term):
    white: Whitened

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self.white.project(x)

    @property
    def is_indicator(self) -> bool:
        return True


def solve(
    model: Model, units: Units, method: Method, start: Start, options: Options, valid: Array
) -> Run:
    """Run ``method`` from the feasible point nearest to the start."""
    white, effort = whiten(model), thorough(model)
    problem = Problem(g=_Norm(model), h=_Constraint(white))
    if isinstance(method, Prisma):
        # The paper's bound is least at a = ρ_g / ‖x* − x₁‖. A projection on m of n dimensions
        # keeps about √(m/n) of a vector's length, and that of x* is the least-norm solution.
        distance = tree.norm(white.model.b) * (start.x.size / white.model.b.size) ** 0.5
        a = tree.ratio(tree.norm(model.weights), distance)
        unit = units.value / units.x[0] / units.x[0]
        method = method.in_application(jnp.where(a > 0, a, 1) * unit, unit)

    x0 = white.project(start.x)
    earlier = method.start(problem, x0, None)
    pull = model.A.adjoint(start.y)
    state = method.start(problem, x0, earlier._replace(u=(pull,), beta=start.beta))

    def check(state: State) -> Check:
        (u,), y = state.u, white.model.A(jnp.where(state.steps == 0, pull, -state.v))
        support = (u if model.nonnegative else abs(u)) >= (1 - model.eps**0.5) * model.weights
        found = certificate.as_is(state.x, y, support)
        if model.nonnegative:  # h does not keep x ≥ 0, so the iterate is no answer as it stands
            found = found._replace(x=jnp.maximum(state.x, 0))
            found, _ = certificate.on_support(model, white, found, effort)
        judged = certificate.judge(
            model, white, found, y if model.nonnegative else None, state.beta, effort
        )
        infeasible = white.infeasible | certificate.proves_infeasible(white.model, found.ray)
        return certificate.with_verdict(judged, infeasible)

    run = iterate(
        functools.partial(method.step, problem),
        check,
        state,
        options,
        every=CHECK_EVERY,
        valid=valid & method.is_valid(),
        stalled=method.stalled,
    )
    return run._replace(state=None)
