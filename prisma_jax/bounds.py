"""The guarantees of ``Prisma``: upper bounds on F(x_{k+1}) − F(x*), from the paper's section 3.

They cover ``Prisma`` with a known L_f, a Lipschitz g and a start in the domain of h.
A bad value is an error or, if it is traced, makes the bound infinite.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs
from prisma_jax.methods.kernel import next_theta

__all__ = ["dynamic", "fixed", "schedule"]


def schedule(
    betas: ArrayLike, *, smoothness: ArrayLike, lipschitz: ArrayLike, distance: ArrayLike
) -> Array:
    """Theorem 3.1: the bound for any schedule of β.

    Args:
        betas: β₁, β₂, …, which must not increase.
        smoothness, lipschitz, distance: L_f, ρ_g and ‖x* − x₁‖, in that order.

    Returns:
        The bound after each step.
    """
    values = inputs.as_inexact(betas, "betas")
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"betas must be a non-empty vector, but has shape {values.shape}")
    valid = inputs.require_positive(values, "betas")
    valid &= inputs.require(values[1:] <= values[:-1], "betas must not increase")
    valid &= _nonnegative(smoothness=smoothness, lipschitz=lipschitz, distance=distance)
    L = smoothness + 1 / jnp.asarray(values)
    one = jnp.ones((), L.dtype)
    _, thetas = lax.scan(
        lambda theta, growth: (next_theta(theta, growth), theta), one, jnp.roll(L, -1) / L
    )
    bias = jnp.cumsum(values / (thetas * L))
    return jnp.where(valid, thetas**2 * L * (distance**2 + lipschitz**2 * bias) / 2, jnp.inf)


def fixed(
    steps: ArrayLike, *, smoothness: ArrayLike, lipschitz: ArrayLike, distance: ArrayLike
) -> Array:
    """Corollary 3.2: the bound for the constant β = 2·distance / (ρ_g·(T + 1)).

    Args:
        steps: T.
        smoothness, lipschitz, distance: L_f, ρ_g and ‖x* − x₁‖, in that order.

    Returns:
        The bound after T steps.
    """
    valid = inputs.require_positive(inputs.as_inexact(steps, "steps"), "steps")
    valid &= _nonnegative(smoothness=smoothness, lipschitz=lipschitz, distance=distance)
    share = jnp.divide(distance, jnp.asarray(steps, float) + 1)
    return jnp.where(valid, 2 * share * (share * smoothness + lipschitz), jnp.inf)


def dynamic(
    steps: ArrayLike,
    *,
    a: ArrayLike,
    smoothness: ArrayLike,
    lipschitz: ArrayLike,
    distance: ArrayLike,
) -> Array:
    """Corollary 3.3: the bound for β_k = 1/(a·k).

    Args:
        steps: k, or an array of them.
        a: A positive number.
        smoothness, lipschitz, distance: L_f, ρ_g and ‖x* − x₁‖, in that order.

    Returns:
        The bound after k steps.
    """
    valid = inputs.require_positive(inputs.as_inexact(steps, "steps"), "steps")
    valid &= inputs.require_positive(inputs.as_inexact(a, "a"), "a")
    valid &= _nonnegative(smoothness=smoothness, lipschitz=lipschitz, distance=distance)
    k = jnp.asarray(steps, float)
    L, first = smoothness + a * k, smoothness + a
    bias = 1.5 / a * jnp.log(L / first) + 1 / first
    return jnp.where(valid, 2 * L / (k + 1) ** 2 * (distance**2 + lipschitz**2 / a * bias), jnp.inf)


def _nonnegative(**constants: ArrayLike) -> Any:
    valid: Any = True
    for name, value in constants.items():
        valid = valid & inputs.require_nonnegative(inputs.as_inexact(value, name), name)
    return valid
