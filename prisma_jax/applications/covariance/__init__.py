"""Sparse inverse covariance selection, also known as the graphical lasso."""

from prisma_jax.applications.covariance.api import lam_max_covariance, sparse_inverse_covariance

__all__ = ["lam_max_covariance", "sparse_inverse_covariance"]
