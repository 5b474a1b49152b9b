"""Correlation clustering by a max-norm relaxation (Jalali and Srebro, arXiv 1202.5598)."""

from prisma_jax.applications.clustering.api import max_norm_clustering

__all__ = ["max_norm_clustering"]
