"""Basis pursuit: test problems, and the ADMM and linear programme that the paper names."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks import datasets


class System(NamedTuple):
    """Ax = b, and the least ℓ1 norm of its solutions."""

    A: np.ndarray
    b: np.ndarray
    optimum: float

    def error(self, x: np.ndarray) -> float:
        """The larger of the relative errors in the objective and in the equations."""
        x = np.asarray(x, float)
        residual = np.linalg.norm(self.A @ x - self.b) / np.linalg.norm(self.b)
        return max(abs(abs(x).sum() / self.optimum - 1), float(residual))


def gaussian(m: int, seed: int = 0, *, aspect: int = 4) -> System:
    """m × aspect·m, with 5m/32 non-zeros planted: well inside the region where ℓ1 recovers them."""
    rng = np.random.default_rng(seed)
    A, x, k = rng.normal(size=(m, aspect * m)) / m**0.5, np.zeros(aspect * m), 5 * m // 32
    x[rng.choice(aspect * m, k, replace=False)] = rng.normal(size=k)
    return System(A, A @ x, abs(x).sum())


def ecg_samples(n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The first n samples of the electrocardiogram, and the m positions that are kept."""
    return datasets.ecg()[0][:n], np.sort(np.random.default_rng(0).choice(n, m, replace=False))


def ecg(n: int, m: int) -> System:
    """Cosine coefficients from m of n samples. No sparse vector fits, so m entries are needed."""
    from scipy.fft import idct

    signal, kept = ecg_samples(n, m)
    A, b = idct(np.eye(n), axis=0, norm="ortho")[kept], signal[kept]
    return System(A, b, abs(linear_programme(A, b)).sum())


def linear_programme(A: np.ndarray, b: np.ndarray, method: str = "highs-ipm") -> np.ndarray:
    """HiGHS on x = p − q with p, q ≥ 0. Presolve finds nothing in a dense matrix, so it is off."""
    from scipy.optimize import linprog

    n = A.shape[1]
    found = linprog(
        np.ones(2 * n), A_eq=np.hstack([A, -A]), b_eq=b, method=method, options={"presolve": False}
    )
    return found.x[:n] - found.x[n:]


def admm(A: np.ndarray, b: np.ndarray, rho: float) -> Iterator[np.ndarray]:
    """The feasible iterates of ADMM with the penalty ``rho``, for an A of full row rank."""
    Q, R = np.linalg.qr(A.T)
    c = np.linalg.solve(R.T, b)
    z, u = np.zeros((2, A.shape[1]))
    while True:
        x = z - u + Q @ (c - (z - u) @ Q)
        u, z = np.clip(x + u, -1 / rho, 1 / rho), x + u
        z -= u
        yield x
