"""Hostile problems whose solutions are known, because their optimality conditions were drawn first.

A hunt keeps one shape, so that a family compiles once. The data hold a direction ``v``: the problem
at the parameter t is the one at 0 with its active parts moved by t·v, so that dx/dt = v.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from prisma_jax import terms
from prisma_jax.terms import L1, PSD, Box, Composed, NonNegative, Pinball, SecondOrderCone

Data = dict[str, Any]
Generator = np.random.Generator


class Shape(NamedTuple):
    """Samples of a regression, unknowns, rows of a programme, and the side of a matrix."""

    m: int
    n: int
    rows: int
    side: int


SHAPES = {
    "small": Shape(40, 7, 9, 3),
    "tall": Shape(400, 7, 9, 3),
    "large": Shape(300, 150, 200, 12),
    "larger": Shape(400, 260, 280, 17),
}


class Family(NamedTuple):
    """``draw`` gives data that hold the solution ``x`` and the start ``x0``."""

    draw: Callable[[Generator, Shape], Data]
    parts: Callable[[Data, Any], dict[str, Any]]  # f, g and h at t, but for the constant in f
    objective: Callable[[Data, np.ndarray], float]  # in NumPy
    violation: Callable[[Data, np.ndarray], np.ndarray] = lambda data, x: np.zeros(1)  # relative


def _spread(rng: Generator, low: float, high: float, size: Any = None, chance: float = 0.5) -> Any:
    """Powers of ten between ``low`` and ``high``; or, with the remaining chance, ones."""
    return 10 ** (rng.uniform(low, high, size) * (rng.random() < chance))


def _start(rng: Generator, units: np.ndarray) -> Data:
    far = rng.choice([0, 0, 1, 1e3]) * rng.normal(size=len(units)) * units
    return {"x0": far, "constant": rng.choice([0, 0, 0, 1e4, -1e8]), "units": units}


def _features(rng: Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Raw columns, the last of them ones; and the coefficients that give each a unit effect."""
    Z = rng.normal(size=(shape.m, shape.n))
    if rng.random() < 0.3:
        Z[:, 1] = Z[:, 0] + 10 ** rng.uniform(-5, -1) * Z[:, 1]
    if rng.random() < 0.5:
        Z += 10 ** rng.uniform(0, 3, shape.n) * (rng.random(shape.n) < 0.5)
    sizes = _spread(rng, -3, 5, shape.n, 0.7)
    Z[:, -1], sizes[-1] = 1, 1
    return Z * sizes, 1 / sizes


def _regression(rng: Generator, shape: Shape, sizes: Any = 1.0) -> tuple[Data, np.ndarray]:
    """A design, ℓ1 weights and a solution; and the loss's slopes there, at most about ``sizes``."""
    X, units = _features(rng, shape)
    noise = rng.normal(size=shape.m)
    basis = np.linalg.qr(X * units * np.reshape(sizes, (-1, 1)))[0]
    slopes = noise - (1 - _spread(rng, -6, 0)) * basis @ (basis.T @ noise)
    slopes = sizes * (slopes - np.sum(sizes * slopes) / np.sum(sizes + 0 * slopes)) / 5
    pull = -X.T @ slopes
    used = np.append(rng.random(shape.n - 1) < 0.7, True)
    x = np.where(used, np.sign(pull) * units * rng.uniform(0.3, 2, shape.n), 0)
    weights = abs(pull) * np.where(used, 1, 1.5 * _spread(rng, 0, 8, shape.n))
    weights[-1], x[-1] = 0, rng.normal() - np.mean(X[:, :-1] @ x[:-1])
    v = used * units * rng.normal(size=shape.n)
    return {"X": X, "weights": weights, "x": x, "v": v} | _start(rng, units), slopes


def _offset(rng: Generator) -> float:
    return rng.choice([0, 0, 10 ** rng.uniform(1, 4)])


def _lasso(rng: Generator, shape: Shape) -> Data:
    data, slopes = _regression(rng, shape)
    quiet = _spread(rng, -2, 1)
    data["x"][-1] += _offset(rng)
    return data | {"y": data["X"] @ data["x"] - quiet * slopes, "weights": quiet * data["weights"]}


def _squares(d: Data, t: Any) -> Callable[[Any], Any]:
    return lambda x: jnp.sum((d["X"] @ (x - t * d["v"]) - d["y"]) ** 2) / 2


def _penalty(d: Data, x: np.ndarray) -> float:
    return d["weights"] @ abs(x)


def _logistic(rng: Generator, shape: Shape) -> Data:
    data, slopes = _regression(rng, shape)
    data["x"] *= min(1, 10 / shape.n)  # so that no chance rounds to 0 or 1
    chances = 1 / (1 + np.exp(-data["X"] @ data["x"]))
    room = np.where(slopes > 0, chances, 1 - chances)
    data["counts"] = np.maximum(abs(slopes) / room, 1)  # sample weights, which keep y in [0, 1]
    return data | {"y": chances - slopes / data["counts"]}


def _cross_entropy(numpy: Any, d: Data, z: Any) -> Any:
    return d["counts"] @ (d["y"] * numpy.logaddexp(0, -z) + (1 - d["y"]) * numpy.logaddexp(0, z))


def _quantile(rng: Generator, shape: Shape) -> Data:
    data, slopes = _regression(rng, shape)
    data["x"][-1] += _offset(rng)
    level, exact = rng.choice([0.1, 0.5, 0.9]), np.arange(shape.m) < np.count_nonzero(data["x"])
    residuals = np.where(exact, 0, np.sign(slopes) * rng.uniform(0.1, 2, shape.m))
    counts = np.where(exact, 2, 1) * slopes / np.where(slopes > 0, level, level - 1)
    data["moves"] = exact * (data["X"] @ data["v"])  # else any active set would give dx/dt = v
    return data | {"y": data["X"] @ data["x"] - residuals, "level": level, "counts": counts}


def _pinball(d: Data, x: np.ndarray) -> float:
    r = d["X"] @ x - d["y"]
    return d["counts"] @ np.maximum(d["level"] * r, (d["level"] - 1) * r)


def _nonnegative(rng: Generator, shape: Shape) -> Data:
    X, units = _features(rng, shape)
    used = rng.random(shape.n) < 0.6
    basis, noise = np.linalg.qr((X * units)[:, used])[0], rng.normal(size=shape.m)
    slopes = rng.choice([0, 1e-2, 1, 1]) * (noise - basis @ (basis.T @ noise))
    X = X * np.where(~used & (X.T @ slopes < 0), -1, 1)
    x, v = used * units * rng.uniform(0.3, 2, shape.n), used * units * rng.normal(size=shape.n)
    return {"X": X, "y": X @ x - slopes, "x": x, "v": v} | _start(rng, units)


def _programme(rng: Generator, shape: Shape, curved: bool, degenerate: bool = False) -> Data:
    """Minimise ‖Bx‖²/2 + q·x subject to lower ≤ Ax ≤ upper and x ≥ 0.

    At a ``degenerate`` vertex more rows are tight than it takes to fix x, and those have no price.
    """
    units, rows = _spread(rng, -3, 3, shape.n), _spread(rng, -4, 6, shape.rows)
    free = rng.permutation(shape.n) < rng.integers(2, shape.n)
    tight = rng.permutation(shape.rows) < (rng.integers(free.sum() + 1) if curved else free.sum())
    A = rng.normal(size=(shape.rows, shape.n))
    if rng.random() < 0.2:
        A[1] = A[0] + 10 ** rng.uniform(-3, -1) * A[1]
    A = rows[:, None] * A / units
    B = curved * _spread(rng, -3, 0, (shape.n, 1)) * rng.normal(size=(shape.n, shape.n)) / units
    x, v = free * units * rng.uniform(0.3, 2, shape.n), free * units * rng.normal(size=shape.n)
    prices = tight * rng.uniform(0.3, 2, shape.rows) / rows
    unused = ~free * rng.uniform(0.3, 2, shape.n) * _spread(rng, 0, 7, shape.n) / units  # big M
    if degenerate:
        tight |= rng.random(shape.rows) < 0.6
    upper = A @ x + ~tight * rows * rng.uniform(0.3, 2, shape.rows)
    lower = np.where(tight & (rng.random(shape.rows) < 0.3), upper, -np.inf)
    size = _spread(rng, -3, 3)
    q = size**2 * (unused - A.T @ prices - B.T @ (B @ x))
    data = {"A": A, "B": size * B, "q": q, "lower": lower, "upper": upper, "rows": rows}
    return data | {"x": x, "v": v, "moves": tight * (A @ v)} | _start(rng, units)


def _costless(rng: Generator, shape: Shape, has_costs: bool) -> Data:
    """An optimum of zero: only the variables that can stay at zero have costs, if any has."""
    data, cost = _programme(rng, shape, curved=False), _spread(rng, -3, 3)
    q = has_costs * cost * (data["x"] == 0) * rng.uniform(0.3, 2, shape.n) / data["units"]
    return data | {"q": q, "cost": cost}


def _programme_parts(d: Data, t: Any) -> dict[str, Any]:
    rows = Box(d["lower"] + t * d["moves"], d["upper"] + t * d["moves"])
    return {"f": _quadratic(d, t), "g": Composed(rows, d["A"]), "h": NonNegative()}


def _quadratic(d: Data, t: Any) -> Callable[[Any], Any]:
    return lambda x: jnp.sum((d["B"] @ (x.ravel() - t * d["v"])) ** 2) / 2 + d["q"] @ x.ravel()


def _quadratic_value(d: Data, x: np.ndarray) -> float:
    return np.sum((d["B"] @ x) ** 2) / 2 + d["q"] @ x


def _row_violation(d: Data, x: np.ndarray) -> np.ndarray:
    return np.maximum(d["A"] @ x - d["upper"], d["lower"] - d["A"] @ x) / d["rows"]


def _far_violation(d: Data, x: np.ndarray) -> np.ndarray:
    """Where solutions reach to infinity, a far one has rows of its own size."""
    return _row_violation(d, x) / max(1, np.mean(abs(x) / d["units"]))


def _cone(rng: Generator, shape: Shape) -> Data:
    """A quadratic over the x with Ax in the second-order cone; at the optimum, on its boundary."""
    units, size = _spread(rng, -3, 3, shape.n), _spread(rng, -3, 5)
    A = size * rng.normal(size=(shape.n, shape.n)) / units
    B = _spread(rng, -2, 0, (shape.n, 1)) * rng.normal(size=(shape.n, shape.n)) / units
    edge = rng.normal(size=shape.n)
    edge[0] = np.linalg.norm(edge[1:])
    x, normal = np.linalg.solve(A, size * edge), np.append(-edge[0], edge[1:]) / size
    data = {"A": A, "B": B, "q": -A.T @ normal - B.T @ (B @ x), "rows": size}
    return data | {"x": x, "v": x} | _start(rng, units * abs(x / units).max())


def _cone_violation(d: Data, x: np.ndarray) -> np.ndarray:
    image = d["A"] @ x / d["rows"]
    return np.linalg.norm(image[1:]) - image[:1]


def _semidefinite(rng: Generator, shape: Shape) -> Data:
    """A quadratic over the semidefinite matrices whose variables are in different units."""
    sizes, turn = (
        _spread(rng, -1, 1, shape.side),
        np.linalg.qr(rng.normal(size=(shape.side, shape.side)))[0],
    )
    units, kept = (
        _spread(rng, -3, 5) * np.outer(sizes, sizes).ravel(),
        np.arange(shape.side) <= rng.integers(2),
    )
    x, dual = (
        (turn * on * rng.uniform(0.3, 2, shape.side) @ turn.T).ravel() for on in (kept, ~kept)
    )
    x, B = (
        x * units,
        _spread(rng, -2, 0, (shape.side**2, 1))
        * rng.normal(size=(shape.side**2, shape.side**2))
        / units,
    )
    data = {"B": B, "q": dual / units - B.T @ (B @ x), "x": x, "v": x} | _start(rng, units)
    return data | {"x0": data["x0"].reshape(shape.side, shape.side)}


FAMILIES = {
    "lasso": Family(
        _lasso,
        lambda d, t: {"f": _squares(d, t), "h": L1(d["weights"])},
        lambda d, x: np.sum((d["X"] @ x - d["y"]) ** 2) / 2 + _penalty(d, x),
    ),
    "logistic": Family(
        _logistic,
        lambda d, t: {
            "f": lambda x: _cross_entropy(jnp, d, d["X"] @ (x - t * d["v"])),
            "h": L1(d["weights"]),
        },
        lambda d, x: _cross_entropy(np, d, d["X"] @ x) + _penalty(d, x),
    ),
    "quantile": Family(
        _quantile,
        lambda d, t: {
            "f": lambda x: 0.0,
            "g": Composed(
                Pinball(d["level"], weight=d["counts"], center=d["y"] + t * d["moves"]), d["X"]
            ),
            "h": L1(d["weights"]),
        },
        lambda d, x: _pinball(d, x) + _penalty(d, x),
    ),
    "non-negative least squares": Family(
        _nonnegative,
        lambda d, t: {"f": _squares(d, t), "h": NonNegative()},
        lambda d, x: np.sum((d["X"] @ x - d["y"]) ** 2) / 2,
    ),
    "QP": Family(
        partial(_programme, curved=True), _programme_parts, _quadratic_value, _row_violation
    ),
    "LP": Family(
        partial(_programme, curved=False), _programme_parts, _quadratic_value, _row_violation
    ),
    "cone": Family(
        _cone,
        lambda d, t: {"f": _quadratic(d, t), "g": Composed(SecondOrderCone(), d["A"])},
        _quadratic_value,
        _cone_violation,
    ),
    "semidefinite": Family(
        _semidefinite, lambda d, t: {"f": _quadratic(d, t), "h": PSD()}, _quadratic_value
    ),
    "degenerate LP": Family(
        partial(_programme, curved=False, degenerate=True),
        _programme_parts,
        _quadratic_value,
        _row_violation,
    ),
    "optimum of zero": Family(
        partial(_costless, has_costs=True), _programme_parts, _quadratic_value, _far_violation
    ),
    "no objective": Family(
        partial(_costless, has_costs=False),
        lambda d, t: _programme_parts(d, t) | {"f": None},
        _quadratic_value,
        _far_violation,
    ),
}


def _squares_term(d: Data, t: Any) -> Composed:
    return Composed(terms.SquaredL2(1.0, d["y"] + t * d["X"] @ d["v"]), d["X"])


def _logistic_term(d: Data, t: Any) -> Composed:
    """Each sample stands twice, once with each label."""
    X, weights = jnp.tile(d["X"], (2, 1)), jnp.concatenate([d["y"], 1 - d["y"]])
    weights = jnp.maximum(weights, 0) * jnp.tile(d["counts"], 2)
    labels = np.repeat([1.0, -1.0], len(d["y"]))
    return Composed(terms.Logistic(weight=weights, labels=labels, offset=-t * X @ d["v"]), X)


def _with_term(name: str, f: Callable[[Data, Any], Composed]) -> Family:
    """The same problems on the regression route."""
    plain = FAMILIES[name]
    return plain._replace(parts=lambda d, t: plain.parts(d, t) | {"f": f(d, t)})


FAMILIES |= {
    f"{name}, as a regression": _with_term(name, f)
    for name, f in (
        ("lasso", _squares_term),
        ("logistic", _logistic_term),
        ("non-negative least squares", _squares_term),
    )
}
