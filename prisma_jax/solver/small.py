"""The route for small problems: Newton's method alone, on explicit matrices."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import kernels, tree
from prisma_jax.core.pytree import static
from prisma_jax.core.sums import sums
from prisma_jax.core.tree import Tree
from prisma_jax.methods.newton import schedule
from prisma_jax.methods.newton.explicit import Explicit
from prisma_jax.methods.newton.method import as_state, in_domain
from prisma_jax.methods.newton.model import Factorisation
from prisma_jax.methods.newton.scale import Scale, for_derivatives
from prisma_jax.methods.newton.schedule import Iterate
from prisma_jax.methods.newton.step import Tested, step
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.state import State
from prisma_jax.solver import rays
from prisma_jax.solver.chosen import Still
from prisma_jax.solver.derivatives.sensitivity import Answer, Frame, differentiate
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.options import residual_tol
from prisma_jax.solver.resumable import read_x
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.termination.gap import duality_gap
from prisma_jax.terms.composed import Composed

# Within this error a point is ranked by its error, and further out by its value.
_NEAR = 1e-3

# With more numbers than this, the lanes of a ``vmap`` gain by sharing their matrix products.
_MOST_IN_TURN = 2**15


class _WarmStart(NamedTuple):
    """A warm start, read. A cold one has the same shapes, and so the same compilation."""

    x: Tree
    y: tuple[Tree, ...]  # for each term
    is_warm: Any
    memory: Tree  # of a state that came alone and has this problem's shapes; else None


class _Note(NamedTuple):
    """Where the method stands, the best point that it has tested, and its last factors."""

    iterate: Iterate
    best: Tested
    factors: Factorisation
    ray: tuple[Array, Array]  # the least ``imbalance``, and that y: it may prove infeasibility


class Small(Task):
    """Each check is a Newton step, which tests the point that it starts from."""

    problem: Problem
    x0: Tree
    places: Any = static()  # of the user's terms among the arranged ones
    name: ClassVar[str] = "solve"
    route: ClassVar[str] = "small"
    state_type: ClassVar[Any] = State

    @property
    def in_turn(self) -> bool:
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self)) <= _MOST_IN_TURN

    def read_state(self, state: State | None, result: Solution | None) -> _WarmStart:
        x, has_h = read_x(state, self.x0), self.problem.h is not None
        like = jax.eval_shape(self.problem.images, self.x0) + (self.x0,) * has_h
        if state is None or not tree.same_shapes(y := state.u + (state.v,) * has_h, like):
            y = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
            return _WarmStart(x, y, np.False_, None)
        y = jax.tree.map(lambda old, new: old.astype(new.dtype), y, like)
        is_own = result is None and isinstance(state.memory, dict) and "iterate" in state.memory
        return _WarmStart(x, y, np.True_, state.memory if is_own else None)

    def start(self, earlier: _WarmStart) -> _WarmStart:
        return earlier

    def stages(self) -> Sequence[StageMaker]:
        return (self._newton,)

    def _first(self, model: Explicit, earlier: _WarmStart) -> Iterate:
        x, y = tree.to_vector(earlier.x), model.join(earlier.y)
        sound = jnp.isfinite(sum(sums(x**2, y**2)))
        x, y = in_domain(model, tree.where(sound, earlier.x, self.x0)), jnp.where(sound, y, 0)
        fresh = schedule.start(model, x, y, earlier.is_warm & sound)
        if earlier.memory is None:
            return fresh
        stored, like = earlier.memory["iterate"], kernels.pack(fresh)
        if jax.tree.leaves(tree.shapes(stored)) != jax.tree.leaves(tree.shapes(like)):
            return fresh
        return tree.where(earlier.memory["resumes"] & sound, kernels.unpack(stored, fresh), fresh)

    def _newton(self, earlier: _WarmStart, steps: Array, tol: Array) -> Stage:
        model = Explicit(self.problem, self.x0)
        first, one_step = self._first(model, earlier), jax.jit(lambda s, tol: step(model, s, tol))
        unknown = jnp.full_like(tol, jnp.inf)
        (slope,) = sums(first.seen.gradient)
        hopeless = jnp.where(jnp.isfinite(slope), RUNNING, int(Status.NONFINITE))
        hopeless = jnp.where(self.problem.is_empty(), int(Status.INFEASIBLE), hopeless)

        def check(_: None, at: Occasion) -> Check:
            old, best, _, ray = at.note
            local = old.local | (at.last & (old.taken > 0))  # only a local step tests its point
            new, tested, factors, _ = one_step(old._replace(local=local), at.tol)
            replaces = local & _is_better(tested, best, old.local & (old.taken > 0), at.tol)
            best = tree.where(replaces | (at.steps == 0), tested, best)
            status = jnp.where(schedule.is_stalled(new), int(Status.STALLED), RUNNING)
            status = jnp.where(hopeless == RUNNING, status, hopeless)
            ray = tree.where(tested.imbalance < ray[0], (tested.imbalance, tested.y), ray)
            note = _Note(tree.where(at.last, old, new), best, factors, ray)
            value = jnp.where(jnp.isnan(best.value), unknown, best.value)
            return Check(None, value, unknown, best.errors.residual, best.error, status, note)

        tested, factors = tree.zeros_like(jax.eval_shape(one_step, first, tol)[1:3])
        note = _Note(first, tested, factors, (unknown, tested.y))
        stage = Stage(Still(), None, None, check, 1, lambda _, found: found.note, note=note)
        return stage._replace(point=lambda _, found: model.variable(found.note.best.x))

    def trusts(self, run: Run) -> Array:
        """Also a point that stopped short, but meets the test's residuals at the default tol."""
        best = run.state.best
        near = (best.errors.residual <= residual_tol(best.x.dtype)) & (best.error < _NEAR)
        return (run.status == int(Status.CONVERGED)) | (near & (run.status <= int(Status.STALLED)))

    def result(self, run: Run) -> Solution:
        (s, best, factors, ray), fixed = run.state, lax.stop_gradient(self)
        stacked = Stacked(fixed.problem, fixed.x0)
        best = _with_exact_zeros(stacked, best, s.scale)
        scale = for_derivatives(s.scale, s.seen.curvature)
        frame = Frame(best.x, best.y, scale.steps, lax.rsqrt(scale.weights), factors)
        answer = Answer(stacked.variable(best.x), stacked.split(best.y), best.value)
        x, duals, value = differentiate(self.problem, answer, frame, self.trusts(run))
        # What has run away would only mislead the next solve.
        status = rays.diagnosed(stacked, s, ray[1], run.status)
        failed = status > int(Status.STALLED)
        cold = tree.to_vector(fixed.x0), jnp.zeros_like(best.y)
        x_kept, y_kept = tree.where(failed, cold, (best.x, best.y))
        state = as_state(stacked, s, x_kept, y_kept, run.steps, run.status == int(Status.MAX_STEPS))
        gap = duality_gap(fixed.problem, *lax.stop_gradient((x, duals[: len(state.u)])))
        return Solution.from_run(
            run,
            x=x,
            status=status,
            value=value,
            gap=gap,
            violation=best.violation,
            state=state,
            dual=tuple(duals[index] for index in self.places),
            stats={"newton_steps": run.steps, **best.errors.stats},
        )


def _with_exact_zeros(stacked: Stacked, end: Tested, scale: Scale) -> Tested:
    """x comes from h's prox. Where a penalty in g has a zero, x has only the solve's error."""
    given = stacked.problem.g
    plain = [i for i, t in enumerate(given) if not (t.is_indicator or isinstance(t, Composed))]
    if not plain:
        return end
    z = stacked.split(stacked.prox(stacked.image(end.x) + scale.steps * end.y, scale.steps))
    zero = jnp.stack([tree.to_vector(z[index]) == 0 for index in plain]).any(axis=0)
    small = scale.weights * end.x**2 <= residual_tol(end.x.dtype) ** 2 * scale.energy
    cleared = in_domain(stacked, stacked.variable(jnp.where(zero & small, 0, end.x)))
    x = jnp.where(cleared == 0, 0, end.x)
    parts = zip(stacked.terms, stacked.split(stacked.image(x)), strict=True)
    value = stacked.smooth(x)[0] + sum(term(at) for term, at in parts if not term.is_indicator)
    return end._replace(x=x, value=jnp.where(jnp.isfinite(value), value, end.value))


def _is_better(new: Tested, old: Tested, speculative: Array, tol: Array) -> Array:
    """Values compare only where both points are feasible. Else rounds gain, but runs may not."""
    feasible = (new.violation == 0) & (old.violation == 0)
    far = jnp.where(feasible, ~(new.value >= old.value), ~speculative | (new.error < _NEAR))
    near = jnp.where(old.error < _NEAR, new.error < old.error, far & jnp.isfinite(new.value))
    return near | (new.error <= tol)
