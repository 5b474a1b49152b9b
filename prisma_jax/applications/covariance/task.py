"""The start, the order in which the methods run, and the answer in the user's units."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.applications.covariance import ascent, columns, split
from prisma_jax.applications.covariance.derivative import differentiate
from prisma_jax.applications.covariance.problem import (
    LARGE,
    CovarianceProblem,
    CovarianceState,
    Handover,
    dual_start,
    rescale,
)
from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.pytree import static
from prisma_jax.linalg.definite import inverse
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.methods.method import Method
from prisma_jax.methods.recentred import Recentred
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Run, Stage
from prisma_jax.solver.solution import Solution

# Under jit its buffers are reserved whether or not it runs, so it gets half the usual number.
_FALLBACK = Recentred(memory=5)

# ⟨S, X⟩ + ‖λ∘X‖₁ is n at the optimum. An earlier X is kept if it is within this factor of that.
_MOST_MISFIT = 4.0


class CovarianceTask(Task):
    """The user's S and λ, and the method if they chose one."""

    S: Array
    lam: Array
    penalize_diagonal: Any
    method: Method | None
    result_type: type[Solution] = static()
    name: ClassVar[str] = "sparse_inverse_covariance"
    state_type: ClassVar[Any] = CovarianceState

    @property
    def problem(self) -> CovarianceProblem:
        return rescale(self.S, self.lam, self.penalize_diagonal)

    def read_state(self, state: CovarianceState | None, result: Solution | None) -> tuple[Any, ...]:
        """An earlier x, u and β, with zeros for what is not known."""
        zeros = jnp.zeros(self.S.shape, self.S.dtype)
        u, beta = (zeros, 0.0) if state is None else state
        if np.shape(u) != zeros.shape:
            raise ValueError(f"warm_start has shape {np.shape(u)}, but S has shape {zeros.shape}")
        earlier = zeros if result is None else result.x, u, beta
        return tuple(
            (a if hasattr(a, "astype") else np.asarray(a)).astype(zeros.dtype) for a in earlier
        )

    def start(self, earlier: tuple[Array, Array, Array]) -> Handover:
        problem = self.problem
        S, lam, _ = problem
        cold = jnp.eye(len(S), dtype=S.dtype), -S, tree.cast(1, S), *[jnp.asarray(False)] * 2

        def read() -> tuple[Array, ...]:
            X = hermitian(rounding.pinned(earlier[0] * problem.units))
            U, beta = hermitian(earlier[1]) / problem.units, earlier[2]
            misfit, warm = jnp.sum(S * X + lam * abs(X)) / len(S), jnp.isfinite(tree.norm(U) + beta)
            promising = warm & (misfit < _MOST_MISFIT) & (misfit > 1 / _MOST_MISFIT)
            X, beta = tree.where(promising, (X, beta), (cold[0], cold[2]))
            return X, jnp.where(warm, U, -S), beta, warm, promising

        X, U, beta, warm, promising = lanes.when(earlier[2] > 0, read, cold)
        # A full search never ends below a point that it would try from cold, so no U does harm.
        U, log_det = dual_start(problem, U, is_full=warm | (len(S) <= LARGE))
        return Handover(X, U, beta, log_det, promising, final=jnp.asarray(False))

    def stages(self) -> Sequence[StageMaker]:
        if self.method is not None:
            return [functools.partial(self._split, self.method)]
        exact = [functools.partial(self._ascent, False), functools.partial(self._split, _FALLBACK)]
        if len(self.S) <= LARGE:
            return exact
        sparse = [self._columns] if jax.default_backend() == "cpu" else []
        return [*sparse, functools.partial(self._ascent, True), *exact]

    def _columns(self, given: Handover, steps: Array, tol: Array) -> Stage:
        return columns.stage(self.problem, given)

    def _ascent(self, rough: bool, given: Handover, steps: Array, tol: Array) -> Stage:
        return ascent.stage(self.problem, given, rough=rough)

    def _split(self, method: Method, given: Handover, steps: Array, tol: Array) -> Stage:
        return split.stage(self.problem, method, given)._replace(last_resort=self.method is None)

    def goes_on(self, run: Run) -> Array:
        return super().goes_on(run) & ~run.state.final

    def result(self, run: Run) -> Solution:
        problem = self.problem
        X, value = differentiate(problem, run)
        return self.result_type.from_run(
            run,
            x=X / problem.units,
            value=value,
            state=CovarianceState(run.state.U * problem.units, run.state.beta),
            covariance=inverse(X) * problem.units,
        )
