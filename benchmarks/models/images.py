"""Restoring an image with total variation: deblurring, inpainting, and MRI with a complex image."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import prisma_jax as pj


class Restoration(NamedTuple):
    """Minimise ‖measure(x) − data‖²/2 + weight·TV(x). The norm of ``measure`` is one."""

    measure: Callable[[Array], Array]
    data: np.ndarray
    weight: float
    boxed: bool  # whether the pixels lie between 0 and 1
    truth: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.truth.shape, self.data.dtype)

    def misfit(self, x: Array, data: Any) -> Array:
        residual = self.measure(x) - data
        return jnp.sum((residual * residual.conj()).real) / 2

    def objective(self, x: Any) -> float:
        """In float64."""
        x = jnp.asarray(x, jnp.result_type(x, np.float64))
        edges = jnp.sqrt(jnp.sum(abs(differences(x)) ** 2, axis=0))
        return float(self.misfit(x, self.data) + self.weight * jnp.sum(edges))

    def solve(self, data: Any, **options: Any) -> pj.Solution:
        return pj.solve(
            self.start,
            f=lambda x: self.misfit(x, data),
            g=pj.terms.Composed(pj.terms.L21(self.weight, axis=0), differences),
            h=pj.terms.Box(0.0, 1.0) if self.boxed else None,
            **options,
        )

    def condat_vu(self, data: Array, sigma: Array, steps: Array, start: Any = None) -> Any:
        """The textbook loop (Condat, 2013, Algorithm 3.1), with 1/τ = L/2 + σ·‖K‖². Gives x, u."""

        tau, zero = 0.99 / (0.5 + 8 * sigma), jnp.asarray(self.start)
        transpose = jax.linear_transpose(differences, zero)

        def step(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            x, u = point
            new = x - tau * (jax.grad(self.misfit)(x, data).conj() + transpose(u)[0])
            new = jnp.clip(new, 0, 1) if self.boxed else new
            u = u + sigma * differences(2 * new - x)
            squares = (u * u.conj()).real
            return new, u / jnp.maximum(1, jnp.sqrt(squares[0] + squares[1]) / self.weight)

        return lax.fori_loop(0, steps, step, start or (zero, differences(zero)))


def differences(x: Array) -> Array:
    return jnp.stack([jnp.roll(x, -1, 0) - x, jnp.roll(x, -1, 1) - x])


def photograph(side: int) -> np.ndarray:
    """scikit-image's cameraman, averaged down from 512×512."""
    from skimage.data import camera

    return camera().reshape(side, 512 // side, side, -1).mean((1, 3)) / 255


def deblurring(truth: np.ndarray, dtype: Any) -> Restoration:
    """A Gaussian blur of 1.5 pixels, and 1% noise."""
    rows, columns = np.fft.fftfreq(len(truth))[:, None], np.fft.rfftfreq(len(truth))
    kernel = np.exp(-2 * (1.5 * np.pi) ** 2 * (rows**2 + columns**2)).astype(dtype)
    noise = np.random.default_rng(0).normal(size=truth.shape)
    data = np.fft.irfft2(kernel * np.fft.rfft2(truth)) + 0.01 * noise

    def blur(x: Array) -> Array:
        return jnp.fft.irfft2(kernel * jnp.fft.rfft2(x))

    return Restoration(blur, data.astype(dtype), 2e-3, True, truth)


def inpainting(truth: np.ndarray, dtype: Any) -> Restoration:
    """Half of the pixels are lost, and the others have 2% noise."""
    rng = np.random.default_rng(0)
    mask = (rng.random(truth.shape) < 0.5).astype(dtype)
    data = mask * (truth + 0.02 * rng.normal(size=truth.shape))
    return Restoration(lambda x: mask * x, data.astype(dtype), 2e-2, True, truth)


def mri(truth: np.ndarray, dtype: Any) -> Restoration:
    """A smooth phase; the lowest frequencies and a quarter of the other rows; 1% noise."""
    rng, side = np.random.default_rng(0), len(truth)
    truth = truth * np.exp(1j * np.add.outer(*2 * [np.linspace(-1, 1, side) ** 2]))
    kept = (abs(np.fft.fftfreq(side)) < 0.05) | (rng.random(side) < 0.25)
    mask, noise = kept[:, None].astype(dtype), rng.normal(size=(side, side, 2)) @ [1, 1j]
    data = mask * (np.fft.fft2(truth, norm="ortho") + 0.01 * noise)
    data = data.astype(np.result_type(dtype, np.complex64))
    return Restoration(lambda x: mask * jnp.fft.fft2(x, norm="ortho"), data, 1e-2, False, truth)


RESTORATIONS = {"deblurring": deblurring, "inpainting": inpainting, "MRI": mri}
