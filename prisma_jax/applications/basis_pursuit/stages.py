"""The stages of a solve: the cheapest steps first, and dearer ones when those have had their turn.

A dense problem starts in float32 on A as it is, which is all that a sparse solution and a
well-conditioned A need. What is left goes on with A factorised, then with Newton's method.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.applications.basis_pursuit import fits
from prisma_jax.applications.basis_pursuit.certificate import certify, unless_infeasible
from prisma_jax.applications.basis_pursuit.halpern import Halpern, HalpernState
from prisma_jax.applications.basis_pursuit.newton import HalpernThenNewton
from prisma_jax.applications.basis_pursuit.problem import (
    BasisPursuitProblem,
    Estimate,
    Normalisation,
)
from prisma_jax.applications.basis_pursuit.whitening import Whitened, whiten
from prisma_jax.core import lanes, tree
from prisma_jax.linalg.krylov import Budget
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import CHECK_EVERY, Check, Occasion, Stage
from prisma_jax.solver.status import RUNNING
from prisma_jax.terms.base import Term
from prisma_jax.terms.kinds import Set

# Each kind of step gets about as much time as the next kind takes to set up, so that a wrong guess
# at most doubles the time. That is this many steps, and more for a larger factorisation: with m
# rows, m/4 more in float32, and m/2 more before Newton's method.
_FEWEST_STEPS = 100

# The first stage tries a fit on the support once the residual is below this share of b.
_PROMISING = 1e-2

# It fits on a copy of at most m/2 columns, or this many.
_FEWEST_COLUMNS = 64


def in_float32(problem: BasisPursuitProblem, start: Estimate) -> Stage:
    """Steps on a dense A as it is. The iterate is infeasible unless it is the answer."""
    m, n = problem.b.size, problem.weights.size
    width = min(n, max(m // 2, _FEWEST_COLUMNS))
    single, first = jax.tree.map(_single, (problem, (start.x, start.y, start.beta)))

    def check(state: HalpernState, at: Occasion) -> Check:
        skipped = _uncertified(problem, single, state)
        rough = skipped.estimate
        due = (skipped.residual <= _PROMISING) & (jnp.count_nonzero(rough.x) <= width)

        def attempt() -> Check:
            fitted = fits.polish(problem, rough, width, due)
            found = certify(problem, None, fitted, [fitted.y], fits.QUICK)
            # The next stage starts from the iterate, unless this is the answer.
            done = due & (found.error <= at.tol)
            found = found._replace(estimate=tree.where(done, found.estimate, rough))
            return found._replace(
                error=jnp.where(done, found.error, jnp.inf), status=skipped.status
            )

        return lanes.when(due | at.recorded, attempt, skipped)

    steps = jnp.where(jnp.count_nonzero(start.x) > width, 0, _FEWEST_STEPS + m // 4)
    state = Halpern().init(single, first)
    return Stage(Halpern(), single, state, check, CHECK_EVERY, budget=steps)


def factorised(problem: BasisPursuitProblem, start: Estimate, steps: Array, needed: Array) -> Stage:
    """Steps on orthonormal rows, after ``steps``; then Newton's, in the lanes where ``needed``."""
    white = whiten(problem)
    easy = white.problem
    switch = jnp.where(needed, steps + _FEWEST_STEPS + easy.b.size // 2, jnp.iinfo(jnp.int32).max)
    method = HalpernThenNewton(switch, CHECK_EVERY)

    def check(state: HalpernState, at: Occasion) -> Check:
        due = _fit_is_due(at) | (method.long_steps(state) > 0) | white.inconsistent
        return _check(
            problem, white, _uncertified(problem, easy, state), due, at, _thorough(problem)
        )

    y = easy.A(problem.A.adjoint(start.y))
    state = method.init(easy, (start.x, y, start.beta))._replace(steps=steps)
    return Stage(method, easy, state, check, CHECK_EVERY)


def matrix_free(problem: BasisPursuitProblem, start: Estimate) -> Stage:
    """Steps on a sparse matrix or a function."""

    def check(state: HalpernState, at: Occasion) -> Check:
        budget = Budget(_FEWEST_STEPS + at.steps // 8, problem.eps)  # a share of the work so far
        skipped = _uncertified(problem, problem, state)
        return _check(problem, None, skipped, _fit_is_due(at), at, budget)

    state = Halpern().init(problem, (start.x, start.y, start.beta))
    return Stage(Halpern(), problem, state, check, CHECK_EVERY)


def _uncertified(
    problem: BasisPursuitProblem, stepped: BasisPursuitProblem, state: HalpernState
) -> Check:
    """The figures that take no product with A, for an iterate of the ``stepped`` problem."""
    x, y = (part.astype(problem.b.dtype) for part in state.point[:2])
    residual = stepped.b - state.point.Ax
    residual = tree.cast(tree.norm(residual - stepped.allowed(residual)), x)
    rough, unknown = Estimate(x, y, x != 0, tree.cast(state.beta, x)), tree.cast(jnp.inf, x)
    return Check(rough, problem.value(x), unknown, residual, unknown, jnp.int32(RUNNING))


def _check(
    problem: BasisPursuitProblem,
    white: Whitened | None,
    skipped: Check,
    due: Array,
    at: Occasion,
    budget: Budget,
) -> Check:
    """If it is ``due``, fit the iterate on its support or, failing that, on all the columns."""
    rough = skipped.estimate  # whose y is the whitened problem's, and may have another length
    skipped = skipped._replace(estimate=rough._replace(y=jnp.zeros_like(problem.b)))

    def attempt() -> Check:
        unfitted = rough, jnp.zeros_like(rough.y), False
        found, ray, fitted = lanes.when(
            due, lambda: fits.on_support(problem, white, rough, budget), unfitted
        )
        x, every = found.x, jnp.ones_like(rough.support)
        if not problem.nonnegative and white is not None:
            x = jnp.where(fitted, x, white.project(x))
        elif not problem.nonnegative:
            x, ray = lanes.when(
                due & ~fitted, lambda: fits.primal(problem, x, every, budget), (x, ray)
            )
        check = certify(problem, white, found._replace(x=x), [found.y, rough.y], budget)
        check = unless_infeasible(check, problem, white, ray)
        # A history records the other checks, but they end nothing: their x has no exact zeros.
        return tree.where(due, check, check._replace(error=skipped.error, status=skipped.status))

    return lanes.when(due | at.recorded, attempt, skipped)


def _thorough(problem: BasisPursuitProblem) -> Budget:
    """Enough for m columns, which take m steps, and several times that under rounding."""
    return Budget(_FEWEST_STEPS + 4 * problem.b.size, problem.eps)


def _fit_is_due(at: Occasion) -> Array:
    """Ever more rarely: four times while the count of steps doubles, which bounds the cost."""
    checks = at.steps // CHECK_EVERY
    period = jnp.maximum((1 << (31 - lax.clz(checks | 1))) // 4, 1)
    return (at.steps % (CHECK_EVERY * period) == 0) | at.last


def _single(leaf: Array) -> Array:
    return leaf.astype(jnp.complex64 if jnp.iscomplexobj(leaf) else jnp.float32)


class _Norm(Term):
    problem: BasisPursuitProblem

    def __call__(self, x: Array) -> Array:
        return self.problem.value(x)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self.problem.primal_prox(x, tree.cast(step, x))

    def lipschitz(self, x: Array) -> Array:
        return tree.norm(self.problem.weights)


class _Constraint(Set):
    white: Whitened

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self.white.project(x)


def chosen(
    problem: BasisPursuitProblem, units: Normalisation, method: Method, start: Estimate
) -> Stage:
    """The user's ``method`` on the paper's split: f = 0, g = the norm, h = the constraint."""
    white, budget = whiten(problem), _thorough(problem)
    parts = Problem(g=_Norm(problem), h=_Constraint(white))
    if isinstance(method, Prisma):
        # The paper's bound is least at a = ρ_g / ‖x* − x₁‖. A projection on m of n dimensions
        # keeps about √(m/n) of a vector's length, and that of x* is the least-norm solution.
        distance = tree.norm(white.problem.b) * (start.x.size / white.problem.b.size) ** 0.5
        a = tree.ratio(tree.norm(problem.weights), distance)
        unit = units.value / units.x[0] / units.x[0]
        method = method.in_application(jnp.where(a > 0, a, 1) * unit, unit)

    x0, first_u = white.project(start.x), problem.A.adjoint(start.y)
    earlier = method.start(parts, x0, None)._replace(u=(first_u,), beta=start.beta)

    def check(state: State, at: Occasion) -> Check:
        (u,), y = state.u, white.problem.A(jnp.where(state.steps == 0, first_u, -state.v))
        support = (u if problem.nonnegative else abs(u)) >= (1 - problem.eps**0.5) * problem.weights
        found, ray, duals = Estimate(state.x, y, support, state.beta), jnp.zeros_like(y), [y]
        if problem.nonnegative:  # h does not keep x ≥ 0, so the iterate is no answer as it stands
            clipped = found._replace(x=jnp.maximum(state.x, 0))
            found, ray, _ = fits.on_support(problem, white, clipped, budget)
            duals = [found.y, y]
        return unless_infeasible(certify(problem, white, found, duals, budget), problem, white, ray)

    return Stage(method, parts, method.start(parts, x0, earlier), check, CHECK_EVERY)
