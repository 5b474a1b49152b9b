"""The public function: its checks, its defaults and its result."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.applications.robust_pca import douglas_rachford, sharding, split
from prisma_jax.applications.robust_pca.certificate import rounding
from prisma_jax.applications.robust_pca.derivative import differentiate
from prisma_jax.applications.robust_pca.problem import LARGEST_LAM, Data, RobustPCAState
from prisma_jax.core import inputs, tree
from prisma_jax.methods.method import Method, as_method
from prisma_jax.solver.options import MAX_STEPS, Options, default_tol, options
from prisma_jax.solver.solution import Solution, deliver, earlier_state

# A gap of 1e-6 takes five or more times the steps of 1e-4. Above this many entries that is many
# seconds, so the looser tolerance is the default.
_LARGE, _LARGE_TOL = 250_000, 1e-4
# The gap includes an allowance for rounding, so the default tolerance stays this far above it.
_ROOM = 2.0


class RobustPCASolution(Solution):
    """A ``Solution`` whose ``x`` is the low-rank part.

    Attributes:
        sparse: M − x where M is observed, and zero elsewhere.
    """

    sparse: Array


def robust_pca(
    M: ArrayLike,
    lam: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | RobustPCAState | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> RobustPCASolution:
    """Split ``M`` into a low-rank and a sparse part: minimise ‖W‖tr + λ‖P(M − W)‖₁ over W.

    P keeps the observed entries. The model is that of Candès, Li, Ma and Wright (2011).

    Args:
        M: A real matrix. NaN, or a masked entry of a NumPy masked array, means missing.
        lam: λ ≥ 0; by default 1/√max(m, n). A larger one makes ``sparse`` sparser.
        mask: True where an entry is observed.
        method: ``Prisma()`` or ``Recentred()``. The default is a leaner form of the latter.
        tol: The relative duality gap to reach. By default 1e-6 in float64 up to 250,000
            entries, and otherwise 1e-4, or as near as float32 can certify at that size.
        max_steps: The most steps to take.
        warm_start: An earlier result for a matrix of the same shape, or its ``state``.
        history: Record value, residual and gap after each step.
        progress: Show a progress bar.
        throw: Raise unless the solve converges, under ``jit`` too.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> sol = pj.robust_pca(jnp.ones((8, 6)).at[2, 3].set(10.0))
        >>> print(f"{sol.x[2, 3]:.1f} + {sol.sparse[2, 3]:.1f}")
        1.0 + 9.0
    """
    values, observed, valid = sharding.with_missing(M, mask)
    shape, dtype = values.shape, values.dtype
    lam = inputs.as_scalar(max(shape) ** -0.5 if lam is None else lam, "lam", dtype)
    valid = valid & inputs.require_nonnegative(lam, "lam")
    method = None if method is None else as_method(method)
    tol = _default_tol(shape, dtype) if tol is None else tol
    settings = options(dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    start = _read_warm_start(warm_start, shape)
    solve = sharding.automatic(_solve, values)
    return deliver(solve(Data(values, observed, lam), method, start, settings, valid), throw)


def _default_tol(shape: tuple[int, int], dtype: Any) -> float:
    wanted = _LARGE_TOL if shape[0] * shape[1] > _LARGE else default_tol(dtype)
    return max(wanted, _ROOM * rounding(shape, dtype))


def _read_warm_start(warm_start: Any, shape: tuple[int, int]) -> RobustPCAState | None:
    state = earlier_state(warm_start, RobustPCAState, "robust_pca")
    if state is not None and state.x.shape != shape:
        raise ValueError(f"warm_start is for shape {state.x.shape}, but M has shape {shape}")
    return state


@jax.jit
@tree.precise
def _solve(
    data: Data, method: Method | None, start: RobustPCAState | None, settings: Options, valid: Array
) -> RobustPCASolution:
    is_tall = data.M.shape[0] > data.M.shape[1]

    def turn(arrays: Any) -> Any:
        """Between the user's orientation and the wide one."""
        return jax.tree.map(jnp.transpose, arrays) if is_tall else arrays

    # Bad values are reported by the loop; LAPACK must not meet them first.
    M, lam = tree.where(valid, (data.M, jnp.minimum(data.lam, LARGEST_LAM)), (0, 0))
    data = turn(Data(M, data.observed, lam))
    fixed, method, start, settings = lax.stop_gradient((data, method, turn(start), settings))
    if method is None:
        run = douglas_rachford.run(fixed, _usable(start, fixed), settings, valid)
    else:
        start = start and _usable(start, fixed)
        run = split.run(method, fixed, start, settings, valid)
    x, value = differentiate(data, run.state, run.check.value, run.trusted)
    value, gap = tree.where(valid, (value, run.check.gap), (jnp.inf, jnp.inf))
    state = turn(run.state)._replace(beta=jnp.where(valid, run.state.beta, 0))
    return RobustPCASolution.from_run(
        run, x=turn(x), value=value, gap=gap, sparse=turn(data.sparse(x)), state=state
    )


def _usable(start: RobustPCAState | None, data: Data) -> RobustPCAState:
    """``start`` in this solve's precision; W = M if there is none, or its solve broke down."""
    cold = RobustPCAState(data.M, jnp.zeros_like(data.M), data.natural_beta, jnp.int32(0))
    if start is None:
        return cold
    start = jax.tree.map(lambda old, new: old.astype(new.dtype), start, cold)
    return tree.where((start.beta > 0) & jnp.all(jnp.isfinite(start.x + start.v)), start, cold)
