"""Robust PCA: a matrix as the sum of a low-rank one and a sparse one."""

from prisma_jax.applications.robust_pca.api import robust_pca

__all__ = ["robust_pca"]
