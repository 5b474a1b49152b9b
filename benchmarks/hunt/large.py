"""Planted problems for the large route. Run ``python -m benchmarks.hunt --size larger``.

Its test is cheaper for images and for semidefinite programmes, so these families aim at that: wide
blurs and tiny penalties that leave flat valleys, weights in raw units, holes, offsets, far starts.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.hunt import planted
from benchmarks.hunt.planted import Data, Family, Generator, Shape, _spread, _start
from prisma_jax.terms import L1, PSD, Box, Composed, SquaredL2

SIDE, BLOCK = 36, 6


def _edges(x: Any) -> Any:
    numpy = np if isinstance(x, np.ndarray) else jnp
    return numpy.stack([numpy.roll(x, -1, 0) - x, numpy.roll(x, -1, 1) - x])


def _blocks(rng: Generator) -> np.ndarray:
    return np.kron(rng.random((SIDE // BLOCK,) * 2), np.ones((BLOCK, BLOCK)))


def _image(rng: Generator, shape: Shape, holes: Any = False) -> Data:
    """Flat blocks, and the slope ``q`` of f there, which total variation's multipliers cancel."""
    unit, lam = _spread(rng, -3, 4), 10 ** rng.uniform(-5, -1)
    x, v = unit * (_blocks(rng) + rng.choice([0, 0, 0, 100])), unit * _blocks(rng)
    y = lam / unit * np.where(_edges(x), np.sign(_edges(x)), rng.uniform(-0.9, 0.9, (2, *x.shape)))
    holes = np.broadcast_to(holes, x.shape)  # where f is to have no slope, so no edge may pull
    y *= ~np.stack([holes | np.roll(holes, -1, axis) for axis in (0, 1)])
    q = y[0] - np.roll(y[0], 1, 0) + y[1] - np.roll(y[1], 1, 1)
    weights = np.kron(_spread(rng, -3, 3, (2, 2), 0.3), np.ones((SIDE // 2,) * 2)) / unit**2
    frequencies = np.add.outer(np.fft.fftfreq(SIDE) ** 2, np.fft.rfftfreq(SIDE) ** 2)
    data = {"x": x.ravel(), "v": v.ravel(), "q": q, "lam": lam / unit, "weights": weights}
    data |= _start(rng, np.full(SIDE**2, unit))
    return data | {
        "x0": data["x0"].reshape(x.shape),
        "mask": rng.random(x.shape) < rng.choice([1, 1, 0.5, 0.1]),
        "kernel": np.exp(-2 * (np.pi * rng.choice([0, 1, 3])) ** 2 * frequencies),
        "planted": x,
        "bound": np.max(x) * rng.choice([1.5, 1e4, np.inf]),
    }


def _misfit(numpy: Any, d: Data, x: Any) -> Any:
    away = x - d["planted"]
    spectrum = numpy.fft.rfft2(away)
    blurred = numpy.fft.irfft2(d["kernel"].astype(spectrum.dtype) * spectrum)
    return numpy.sum(d["mask"] * d["weights"] * blurred**2 / 2 + d["q"] * away)


def _restoration(d: Data, t: Any) -> dict[str, Any]:
    shift, g = t * d["v"].reshape(SIDE, SIDE), Composed(L1(d["lam"]), _edges)
    return {"f": lambda x: _misfit(jnp, d, x - shift), "g": g, "h": Box(-d["bound"], d["bound"])}


def _variation(d: Data, x: np.ndarray) -> float:
    return d["lam"] * abs(_edges(x.reshape(SIDE, SIDE))).sum()


def _noisy(rng: Generator, shape: Shape, has_holes: bool = False) -> Data:
    """A hole is the inside of a block. Its weights are zero, which leaves no duality gap."""
    inside = np.pad(np.ones((BLOCK - 2,) * 2, bool), 1)
    holes = has_holes and np.kron(rng.random((SIDE // BLOCK,) * 2) < 0.5, inside)
    data = _image(rng, shape, holes)
    data["weights"] = data["weights"] * data["lam"] * data["units"][0] * _spread(rng, 0, 2)
    center = np.where(holes, 0, data["planted"] - data["q"] / data["weights"])
    return data | {"center": center, "weights": np.where(holes, 0, data["weights"]), "constant": 0}


def _denoising(d: Data, t: Any) -> dict[str, Any]:
    f = SquaredL2(d["weights"], d["center"] + t * d["v"].reshape(SIDE, SIDE))
    return {"f": f, "g": Composed(L1(d["lam"]), _edges)}


def _denoised(d: Data, x: np.ndarray) -> float:
    return d["weights"].ravel() @ (x - d["center"].ravel()) ** 2 / 2 + _variation(d, x)


def _semidefinite(rng: Generator, shape: Shape) -> Data:
    """Minimise ⟨C, X⟩ subject to equations in mixed units, with variables in mixed units too."""
    side, count = shape.side, 4 * shape.side
    sizes, turn = _spread(rng, -1, 1, side), np.linalg.qr(rng.normal(size=(side, side)))[0]
    units, kept = _spread(rng, -3, 3) * np.outer(sizes, sizes).ravel(), np.arange(side) < 3
    x, dual = ((turn * on * rng.uniform(0.3, 2, side) @ turn.T).ravel() for on in (kept, ~kept))
    A, rows = rng.normal(size=(count, side, side)) / side, _spread(rng, -3, 3, count)
    A = rows[:, None] * (A + A.mT).reshape(count, -1) / units
    q = _spread(rng, -3, 3) * (dual / units + A.T @ (rng.normal(size=count) / rows))
    data = {"A": A, "b": A @ (x * units), "q": q, "x": x * units, "v": x * units, "rows": rows}
    data |= _start(rng, units)
    return data | {"x0": data["x0"].reshape(side, side)}


def _equations(d: Data, t: Any) -> dict[str, Any]:
    g = Composed(Box(d["b"] * (1 + t), d["b"] * (1 + t)), lambda X: d["A"] @ X.ravel())
    return {"f": lambda X: d["q"] @ X.ravel(), "g": g, "h": PSD()}


FAMILIES = {
    "image": Family(
        _image,
        _restoration,
        lambda d, x: _misfit(np, d, x.reshape(SIDE, SIDE)) + _variation(d, x),
    ),
    "denoising": Family(_noisy, _denoising, _denoised),
    "linear semidefinite": Family(
        _semidefinite,
        _equations,
        lambda d, x: d["q"] @ x,
        lambda d, x: abs(d["A"] @ x - d["b"]) / d["rows"],
    ),
    "denoising with holes": Family(partial(_noisy, has_holes=True), _denoising, _denoised),
    **planted.FAMILIES,
}
