"""Opening what earlier releases stored: where their classes live now, and their states' format.

A pickle names the module of each class. Importing the package makes every name that a release
has used resolve again. Add a row whenever a class that a result or an estimator can hold moves.
"""

import contextlib
import importlib
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from prisma_jax.methods.state import FORMAT_VERSION, State

# The module and name in format 1, and the module and name today.
_MOVED = {
    "applications.completion.results.CompletionSolution": (
        "applications.completion.api.CompletionSolution"
    ),
    "applications.completion.results.CompletionState": (
        "applications.completion.problem.CompletionState"
    ),
    "applications.completion.results.FactorizationSolution": (
        "applications.completion.api.FactorizationSolution"
    ),
    "applications.max_norm.clustering.ClusteringSolution": (
        "applications.clustering.api.ClusteringSolution"
    ),
    "applications.basis_pursuit.api.PursuitState": (
        "applications.basis_pursuit.problem.PursuitState"
    ),
    "applications.covariance.api.CovarianceState": (
        "applications.covariance.problem.CovarianceState"
    ),
    "applications.robust_pca.solve.RobustPCASolution": (
        "applications.robust_pca.api.RobustPCASolution"
    ),
    "solver.anderson.Anderson": "methods.anderson.Anderson",
    "solver.curvature.Sample": "methods.curvature.GradientAt",
    "solver.method.Method": "methods.method.Method",
    "solver.metric.Metric": "methods.exact_step.Eigenbasis",
    "solver.momentum.MomentumMemory": "methods.momentum.MomentumMemory",
    "solver.primal_dual.Epoch": "methods.primal_dual.Epoch",
    "solver.primal_dual.Point": "methods.primal_dual.Point",
    "solver.primal_dual.PrimalDualMemory": "methods.primal_dual.PrimalDualMemory",
    "solver.prisma.Prisma": "methods.prisma.Prisma",
    "solver.prisma.PrismaMemory": "methods.prisma.PrismaMemory",
    "solver.problem.Problem": "methods.problem.Problem",
    "solver.problem.Smooth": "methods.problem.Smooth",
    "solver.recentred.Recentred": "methods.recentred.Recentred",
    "solver.state.State": "methods.state.State",
    "terms.calculus.Scaled": "terms.base.Scaled",
}


def _module(name: str) -> types.ModuleType:
    """The package's module of that name; an empty one, if it is gone."""
    name = f"{__package__}.{name}"
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, types.ModuleType(name))


def restore_old_paths() -> None:
    """Make each moved class an attribute of its old module."""
    for old, new in _MOVED.items():
        (old_module, old_name), (module, name) = old.rsplit(".", 1), new.rsplit(".", 1)
        setattr(_module(old_module), old_name, getattr(_module(module), name))


def migrate(stored: State | Mapping[str, Any], like: State) -> State:
    """A state that an earlier release stored, in today's format.

    The point, the multipliers and the step sizes are kept. So is the method's memory, as far as
    ``like`` has a place for it; if ``like`` needs other memory, a warm start will rebuild that.

    Args:
        stored: An unpickled state, or the dictionary that Orbax restores when given no target.
        like: The state of the same call today. Shapes will do, as from ``jax.eval_shape``.

    Returns:
        A state to pass as ``warm_start``.
    """

    def read(source: Any, path: tuple[Any, ...], leaf: Any) -> Any:
        for key in path:
            name = getattr(key, "name", getattr(key, "key", getattr(key, "idx", None)))
            is_field = hasattr(key, "name") and not isinstance(source, Mapping)
            source = getattr(source, name) if is_field else source[name]  # type: ignore[arg-type]
        if np.shape(source) != leaf.shape or source is None:
            raise LookupError(f"{jax.tree_util.keystr(path)} has the shape {np.shape(source)}")
        return source

    def filled(template: State) -> State:
        try:
            return jax.tree.map_with_path(lambda *at: read(stored, *at), template)
        except (LookupError, AttributeError, TypeError) as error:
            raise ValueError(f"the stored state is not of this problem: {error}") from None

    if not isinstance(like, State):
        raise TypeError(f"like must be the state of a solve, not {type(like).__name__}")
    state = filled(like._replace(memory=None))
    if int(state.version) > FORMAT_VERSION:
        raise ValueError(f"the stored state has format {state.version}, from a later release")
    with contextlib.suppress(ValueError):
        state = filled(like)
    return state._replace(version=np.int32(FORMAT_VERSION))
