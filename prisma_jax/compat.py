"""Where the classes in stored pickles live now.

A pickle names the module of each class. Importing the package makes every name that a release
has used resolve again. Add a row whenever a class that a result or an estimator can hold moves.
"""

import importlib
import sys
import types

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
