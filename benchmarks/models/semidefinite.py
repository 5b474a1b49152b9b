"""Semidefinite programmes: maximise ⟨C, X⟩ subject to A·X.ravel() = b, as in SDPLIB."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import prisma_jax as pj
from benchmarks import datasets


class Semidefinite(NamedTuple):
    C: np.ndarray
    A: Any
    b: np.ndarray
    optimum: float

    @classmethod
    def load(cls, name: str) -> "Semidefinite":
        data = datasets.arrays(f"programmes/{name}")
        C, b = data["C"].astype(float), data["b"].astype(float)
        entries = data["A_value"], (data["A_row"], data["A_col"])
        return cls(C, sp.coo_matrix(entries, (len(b), C.size), float), b, float(data["optimum"]))

    def solve(self, **options: Any) -> pj.Solution:
        rows = pj.terms.Composed(pj.terms.Composed(pj.terms.Box(self.b, self.b), self.A), jnp.ravel)
        return pj.solve(
            np.zeros_like(self.C),
            f=lambda X: -jnp.sum(self.C * X),
            g=rows,
            h=pj.terms.PSD(),
            **options,
        )

    def error(self, X: Any) -> float:
        """The objective's relative error, or a row's violation over 1 + the sizes of its terms."""
        x = np.ravel(X)
        rows = abs(self.A @ x - self.b) / (1 + abs(self.A) @ abs(x))
        return max(abs(self.C.ravel() @ x / self.optimum - 1), rows.max())

    def scs(self, eps: float, seconds: float) -> tuple[np.ndarray, bool, float]:
        """Its answer, whether it says solved, and its own time, without CVXPY's."""
        import cvxpy as cp

        X = cp.Variable(self.C.shape, PSD=True)
        rows = self.A.tocsr() @ cp.vec(X, order="C") == self.b
        model = cp.Problem(cp.Maximize(cp.sum(cp.multiply(self.C, X))), [rows])
        model.solve(cp.SCS, eps=eps, time_limit_secs=seconds)
        stats = model.solver_stats
        seconds = (stats.setup_time or 0.0) + (stats.solve_time or 0.0)
        return np.asarray(X.value), model.status == cp.OPTIMAL, seconds
