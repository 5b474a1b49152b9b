"""``basis_pursuit``: input, units, a method, derivatives and the result, put together."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.applications.basis_pursuit import arguments, phases, split
from prisma_jax.applications.basis_pursuit.arguments import Shapes
from prisma_jax.applications.basis_pursuit.model import Model, Units, normalised, times
from prisma_jax.applications.basis_pursuit.operators import Dense, inverse
from prisma_jax.applications.basis_pursuit.sensitivity import differentiate
from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.methods.method import Method, as_method
from prisma_jax.solver.loop import History
from prisma_jax.solver.options import MAX_STEPS, Options, options
from prisma_jax.solver.solution import Solution, deliver, earlier_state
from prisma_jax.solver.status import Status

# The first β, times √m. With ‖b‖ = 1 a solution has length near one and a dual point near √m;
# a few times their ratio keeps the early iterates sparse.
_FIRST_BETA = 3.0

# An earlier solve's β suited its last digits, so a warm start keeps it only within this factor.
_BETA_MEMORY = 10.0


class PursuitState(Pytree):
    """What a warm start needs, whatever the method. Users store this, so its fields stay.

    Attributes:
        x: The estimate.
        y: The dual point behind the gap, shaped like b.
        beta: The balance of primal and dual steps, free of units.
    """

    x: Array
    y: Array
    beta: Array


class PursuitSolution(Solution):
    """The result of ``basis_pursuit``. ``violation`` is by how much ‖Ax − b‖ exceeds sigma."""

    def advice(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return (
                "No x satisfies the constraints: the equations Ax = b are inconsistent, or have no "
                "non-negative solution, or sigma is too small. If b is noisy, give or raise sigma."
            )
        return status.message


def basis_pursuit(
    A: Any,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    nonnegative: bool = False,
    shape: int | tuple[int, ...] | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | PursuitState | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimise Σ weightsᵢ·|xᵢ| subject to Ax = b, or to ‖Ax − b‖ ≤ sigma.

    Args:
        A: A real or complex matrix, dense or sparse, or a linear function of x. Its rows may be
            dependent.
        b: The right-hand side. An extra last axis holds several, each solved by itself; x then has
            that axis too, and the value and the gap are sums.
        weights: Non-negative: a scalar, or one for each entry of x. Zero leaves an entry free.
        sigma: A bound on the noise in b: a scalar, or one for each right-hand side.
        nonnegative: Also require x ≥ 0.
        shape: The shape of x, if A is a function.
        method: ``Prisma()`` or ``Recentred()`` to run that on the paper's split, with a dense A.
        tol: The relative duality gap to reach: by default 1e-6 in float64 and 1e-4 in float32.
        max_steps: The most steps to take.
        warm_start: An earlier result with the same shapes, or its ``state``.
        history: Record value, residual and gap after each step.
        progress: Show a progress bar.
        throw: Raise unless the solve converges, under ``jit`` too.

    Example:
        >>> import prisma_jax as pj
        >>> sol = pj.basis_pursuit([[1, 0, 1], [0, 1, 1]], [2, 2])
        >>> print(sol.x.round(3))
        [0. 0. 2.]
    """
    model, shapes, valid = arguments.read(A, b, weights, sigma, nonnegative, shape)
    if method is not None:
        method = as_method(method)
        if not isinstance(model.A, Dense):
            raise ValueError("an explicit method projects on the constraint, so A must be dense")
    settings = options(
        model.b.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress
    )
    earlier = _read_warm_start(warm_start, shapes)
    return deliver(_solve(model, method, earlier, settings, valid, shapes), throw)


def _read_warm_start(warm_start: Any, shapes: Shapes) -> PursuitState | None:
    state = earlier_state(warm_start, PursuitState, "basis_pursuit")
    if state is not None and (state.x.shape, state.y.shape) != (shapes.x, shapes.b):
        raise ValueError(
            f"warm_start is for x and b of shapes {state.x.shape} and {state.y.shape}, "
            f"not {shapes.x} and {shapes.b}"
        )
    return state


@functools.partial(jax.jit, static_argnames="shapes")
@tree.precise
def _solve(
    user: Model,
    method: Method | None,
    earlier: PursuitState | None,
    settings: Options,
    valid: Array,
    shapes: Shapes,
) -> Solution:
    method, earlier, settings = lax.stop_gradient((method, earlier, settings))
    if earlier is not None:
        x, y = earlier.x.reshape(user.weights.shape), earlier.y.reshape(user.b.shape)
        earlier = earlier._replace(x=x, y=y)

    def solve_side(b: Array, weights: Array, sigma: Any, earlier: Any) -> Solution:
        side = user._replace(b=b, weights=weights, sigma=sigma)
        return _solve_side(side, method, earlier, settings, valid)

    sides = user.b, user.weights, user.sigma, earlier
    if shapes.several:
        solution = _combined(jax.vmap(solve_side, in_axes=-1, out_axes=-1)(*sides))
    else:
        solution = solve_side(*sides)
    state = solution.state
    state = state._replace(x=state.x.reshape(shapes.x), y=state.y.reshape(shapes.b))
    return solution._replace(x=solution.x.reshape(shapes.x), state=state)


def _solve_side(
    user: Model, method: Method | None, earlier: Any, settings: Options, valid: Array
) -> Solution:
    model, units = normalised(user, by_column=method is None)
    fixed = lax.stop_gradient(model)
    start = _start(fixed, units, earlier)
    if method is None:
        run = phases.solve(fixed, start, settings, valid)
    else:
        run = split.solve(fixed, units, method, start, settings, valid)

    found, history = run.check.estimate, run.history
    x, value = differentiate(model, found, run.check.value, run.trusted)
    if history is not None:
        history = history._replace(value=units.value * history.value, gap=units.value * history.gap)
    return PursuitSolution.from_run(
        run,
        x=times(units.x, x),
        value=units.value * value,
        gap=units.value * run.check.gap,
        violation=tree.norm(times(units.residual, found.residual)),
        state=PursuitState(times(units.x, found.x), times(units.y, found.y), found.beta),
        history=history,
    )


def _start(model: Model, units: Units, earlier: PursuitState | None) -> phases.Start:
    beta = tree.cast(_FIRST_BETA / model.b.size**0.5, model.b)
    cold = phases.Start(
        jnp.zeros(model.weights.shape, model.b.dtype), jnp.zeros_like(model.b), beta
    )
    if earlier is None:
        return cold

    def convert(value: Array, unit: Array) -> Array:
        value = value if jnp.iscomplexobj(model.b) else value.real
        return times(inverse(unit), value.astype(model.b.dtype))

    x, y = convert(earlier.x, units.x), convert(earlier.y, units.y)
    kept = jnp.clip(tree.cast(earlier.beta, beta), beta / _BETA_MEMORY, beta * _BETA_MEMORY)
    warm = phases.Start(jnp.maximum(x, 0) if model.nonnegative else x, y, kept)
    # A start that fits b worse than zero does belongs to some other problem, or holds NaN.
    helps = tree.norm(model.b - model.A(warm.x)) < tree.norm(model.b)
    return tree.where(helps & jnp.isfinite(tree.norm(warm)), warm, cold)


def _combined(sides: Solution) -> Solution:
    """One result from those of the right-hand sides, which lie along the last axis."""
    history = sides.history
    if history is not None:
        history = History(history.value.sum(-1), history.residual.max(-1), history.gap.sum(-1))
    return sides._replace(
        value=sides.value.sum(),
        gap=sides.gap.sum(),
        residual=sides.residual.max(),
        violation=tree.norm(sides.violation),
        steps=sides.steps.max(),
        status=sides.status.max(),
        history=history,
    )
