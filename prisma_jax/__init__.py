"""Minimise f + g + h in JAX."""

from prisma_jax import bounds, compat, prox, terms
from prisma_jax.applications.basis_pursuit import basis_pursuit
from prisma_jax.applications.clustering import max_norm_clustering
from prisma_jax.applications.completion import max_norm_completion, max_norm_factorization
from prisma_jax.applications.covariance import lam_max_covariance, sparse_inverse_covariance
from prisma_jax.applications.max_norm import max_norm
from prisma_jax.applications.robust_pca import robust_pca
from prisma_jax.compat import migrate
from prisma_jax.core.jax_internals.export import register_pytrees
from prisma_jax.methods.method import Method
from prisma_jax.methods.newton.method import Newton
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem, Smooth
from prisma_jax.methods.recentred import Recentred
from prisma_jax.optimizers import feasible_params, prisma_optimizer, proximal_optimizer
from prisma_jax.solver.path import lam_max_l1, regularization_path
from prisma_jax.solver.routing import route
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.solve import solve
from prisma_jax.solver.status import ConvergenceError, ConvergenceWarning, Status
from prisma_jax.solver.unroll import unroll

compat.restore_old_paths()
register_pytrees(__name__)

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "Method",
    "Newton",
    "Prisma",
    "Problem",
    "Recentred",
    "Smooth",
    "Solution",
    "Status",
    "basis_pursuit",
    "bounds",
    "feasible_params",
    "lam_max_covariance",
    "lam_max_l1",
    "max_norm",
    "max_norm_clustering",
    "max_norm_completion",
    "max_norm_factorization",
    "migrate",
    "prisma_optimizer",
    "prox",
    "proximal_optimizer",
    "regularization_path",
    "robust_pca",
    "route",
    "solve",
    "sparse_inverse_covariance",
    "terms",
    "unroll",
]
