"""Optimisers for optax: you bring the gradient of f, and they apply g and h."""

from prisma_jax.optimizers.feasible import feasible_params
from prisma_jax.optimizers.prisma import prisma_optimizer
from prisma_jax.optimizers.proximal import proximal_optimizer

__all__ = ["feasible_params", "prisma_optimizer", "proximal_optimizer"]
