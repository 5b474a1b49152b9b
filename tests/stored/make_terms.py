"""Store terms whose matrices were edited: PYTHONPATH=CHECKOUT python tests/stored/make_terms.py

`format_1/terms.pickle` came from a checkout of afe5e40. Never write it again.
"""

import pathlib
import pickle

import jax
import numpy as np

from prisma_jax import terms as T

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(2, 4)), rng.normal(size=2)
    stored = {
        "Affine": T.Affine(A**2, b)._replace(A=A),
        "LeastSquares": T.LeastSquares(A**2, b)._replace(A=A),
        "Quadratic": T.Quadratic(np.eye(4), -A.T @ b)._replace(Q=A.T @ A),
    }
    (pathlib.Path(__file__).parent / "format_1/terms.pickle").write_bytes(pickle.dumps(stored))
