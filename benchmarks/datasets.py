"""The real data sets and their known optima. docs/data.md says how to prepare the files."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# Set by ``--data``. An environment variable reaches the subprocesses too.
FOLDER_VARIABLE = "PRISMA_JAX_DATA"


class MissingData(FileNotFoundError):
    """A file is not in the data folder. The harness skips the case that asked for it."""


class Interval(NamedTuple):
    """What is known of an optimum: it lies between ``lower`` and ``upper``."""

    lower: float
    upper: float

    @classmethod
    def proved_by(cls, solution: Any) -> "Interval":
        """From the value and the gap of a solve that converged."""
        if not solution.converged:
            raise ArithmeticError(f"the reference solve failed: {solution}")
        return cls(float(solution.value - solution.gap), float(solution.value))

    def error(self, value: float) -> float:
        """The distance from ``value`` to the middle of the interval, relative to that."""
        middle = (self.lower + self.upper) / 2
        return abs(float(value) - middle) / abs(middle)


def _rounded(digits: str) -> Interval:
    """The numbers within one unit of the last digit given."""
    unit = 10.0 ** -len(digits.partition(".")[2])
    return Interval(float(digits) - unit, float(digits) + unit)


# By (data set, λ), with the diagonal penalised.
COVARIANCE_OPTIMA = {
    ("er", 0.5): _rounded("923.104246042"),
    ("er", 0.1): _rounded("251.18877"),
    ("lymph", 0.5): _rounded("813.260437"),
    ("lymph", 0.1): _rounded("341.88102"),
    ("leukemia", 0.5): _rounded("1697.886953"),
    ("sp500", 0.1): _rounded("352.997454"),
}
# By video, at the default λ = 1/√pixels.
ROBUST_PCA_OPTIMA = {
    "escalator": Interval(1962.415, 1962.490),
    "hall24": Interval(666.408, 666.423),
}
# By the size given to ``movielens_block``, at λ = 0.4·|Ω|. None is all 100,000 ratings, centred.
COMPLETION_OPTIMA = {
    100: _rounded("2184.166"),
    200: _rounded("9778.184"),
    None: Interval(113335.63, 113335.65),
}
MOVIELENS_SHAPE = (943, 1682)


def _find(*names: str) -> Path:
    folder = Path(os.environ.get(FOLDER_VARIABLE, "data"))
    for name in names:
        if (folder / name).is_file():
            return folder / name
    raise MissingData(f"no {' or '.join(names)} in the --data folder; see docs/data.md")


def arrays(name: str) -> dict[str, np.ndarray]:
    """Every array of ``name``.npz."""
    with np.load(_find(f"{name}.npz")) as file:
        return dict(file)


def programmes(prefix: str) -> list[str]:
    """The names of the programmes whose files begin with ``lp`` or ``qp``."""
    folder = Path(os.environ.get(FOLDER_VARIABLE, "data"), "programmes")
    if names := sorted(path.stem for path in folder.glob(f"{prefix}_*.npz")):
        return names
    raise MissingData("no programmes in the --data folder; see docs/data.md")


def covariance(name: str) -> np.ndarray:
    """The matrix S of ``er``, ``lymph``, ``leukemia`` or ``sp500``."""
    data = arrays(name)
    if name == "er":
        return data["S"].astype(float)
    X = data["X"].astype(float)
    # Stock splits appear as huge daily returns, hence the clipping.
    return np.corrcoef(X.clip(-0.2, 0.2).T) if name == "sp500" else np.cov(X.T)


def video(name: str) -> np.ndarray:
    """``escalator`` or ``hall24`` as a pixels × frames matrix with entries in [0, 1]."""
    frames = arrays(name)["frames"]
    return frames.reshape(len(frames), -1).T / 255


def ecg() -> tuple[np.ndarray, float]:
    """An electrocardiogram in millivolts, and its sampling rate in hertz."""
    data = arrays("ecg")
    return data["signal"].astype(float), float(data["fs"])


def movielens() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """MovieLens 100K as users, items (both from 0) and ratings, which are not centred."""
    path = _find("u.data", "ml-100k.inter")
    table = np.loadtxt(path, skiprows=int(path.suffix == ".inter"), usecols=(0, 1, 2))
    return table[:, 0].astype(int) - 1, table[:, 1].astype(int) - 1, table[:, 2]


def movielens_block(n: int) -> np.ndarray:
    """The n busiest users and items: n²/4 centred ratings, and NaN elsewhere."""
    users, items, ratings = movielens()
    R = np.zeros(MOVIELENS_SHAPE)
    R[users, items] = ratings
    rows, cols = (np.argsort(-(R != 0).sum(axis), kind="stable")[:n] for axis in (1, 0))
    R = R[np.ix_(rows, cols)]
    observed = np.random.default_rng(0).choice(np.flatnonzero(R), n * n // 4, replace=False)
    M = np.full((n, n), np.nan)
    M.flat[observed] = R.flat[observed] - R.flat[observed].mean()
    return M
