"""The calls whose results are stored. They use only what the first release offers."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import optax

import prisma_jax as pj
from prisma_jax import sklearn as estimators
from prisma_jax.terms import L1, PSD, Box, Composed, Nuclear, PerLeaf

# The legacy generator's stream is frozen, so these are the data that the stored results saw.
_rng = np.random.RandomState(0)
A, B, M = _rng.randn(12, 8), 2 * _rng.randn(12), _rng.randn(7, 9)
SAMPLES = _rng.randn(20, 2) @ _rng.randn(2, 5) + 0.3 * _rng.randn(20, 5)
HOLED = np.where(_rng.rand(7, 9) < 0.7, M, np.nan)
ROWS, COLS = np.nonzero(~np.isnan(HOLED))
PAIRS, RATINGS = np.c_[ROWS, COLS], M[ROWS, COLS]
AFFINITY = 1 / (1 + np.exp(-M @ M.T))
X0, S, TALL = np.zeros(8), np.cov(SAMPLES.T), _rng.randn(24, 2) @ _rng.randn(2, 24)


def _loss(x):
    return jnp.sum((A @ x - B) ** 2) / 2


def _near(target):
    return lambda x: jnp.sum((x - target) ** 2) / 2


_lasso = partial(pj.solve, X0, f=_loss, g=L1(1.5))
_triplets = ROWS, COLS, RATINGS, M.shape
_prisma = {"method": pj.Prisma(), "tol": 1e-2}
_recentred = {"method": pj.Recentred()}

CALLS = {
    "momentum": _lasso,
    "primal_dual": partial(_lasso, h=Box(-0.4, 0.4)),
    "no_anderson": partial(_lasso, h=Box(-0.4, 0.4), method=pj.Recentred(memory=0)),
    "exact_step": partial(pj.solve, X0, f=_loss, g=Composed(L1(1.0), A[:3])),
    "prisma": partial(pj.solve, X0, f=_loss, h=L1(1.5), method=pj.Prisma(), tol=1e-4),
    "history": partial(_lasso, history=True, max_steps=200),
    "cache_of_h": partial(pj.solve, 0 * TALL, f=_near(TALL @ TALL.T), h=PSD(rank=2)),
    "cache_of_g": partial(
        pj.solve,
        0 * TALL,
        f=_near(TALL),
        g=Nuclear(2.0, rank=2),
        h=Box(-99, 99),
        method=pj.Recentred(memory=0),
    ),
    "pytree_float32": partial(
        pj.solve,
        {"w": np.zeros(8, np.float32), "b": np.float32(0)},
        f=lambda p: jnp.sum((np.float32(A) @ p["w"] + p["b"] - np.float32(B)) ** 2) / 2,
        h=PerLeaf({"w": L1(1.5), "b": None}),
    ),
    "covariance": partial(pj.sparse_inverse_covariance, S, 0.1),
    "covariance_method": partial(pj.sparse_inverse_covariance, S, 0.1, **_recentred),
    "robust_pca": partial(pj.robust_pca, HOLED),
    "robust_pca_method": partial(pj.robust_pca, HOLED, **_prisma),
    "basis_pursuit": partial(pj.basis_pursuit, A.T, B[:8]),
    "basis_pursuit_method": partial(pj.basis_pursuit, A.T, B[:8], **_recentred),
    "completion": partial(pj.max_norm_completion, HOLED, 8.0),
    "completion_method": partial(pj.max_norm_completion, HOLED, 8.0, **_recentred),
    "factorization": partial(pj.max_norm_factorization, *_triplets, 8.0),
    "max_norm": partial(pj.max_norm, np.sign(M[:3, :4]), full_output=True),
    "max_norm_method": partial(pj.max_norm, np.sign(M[:3, :4]), full_output=True, **_prisma),
    "clustering": partial(pj.max_norm_clustering, AFFINITY),
}

# An estimator, the arguments of its `fit`, and the method that uses the fit.
ESTIMATORS = {
    "GraphicalLasso": (estimators.GraphicalLasso(0.1), (SAMPLES,), "mahalanobis"),
    "GraphicalLassoCV": (estimators.GraphicalLassoCV(n_refinements=1), (SAMPLES,), "mahalanobis"),
    "RobustPCA": (estimators.RobustPCA(2), (SAMPLES,), "transform"),
    "MaxNormCompletion": (estimators.MaxNormCompletion(), (PAIRS, RATINGS), "predict"),
}

METHODS = (pj.Prisma(a=2.0, change_tol=1e-5), pj.Recentred(memory=3))
OPTIMIZER = pj.prisma_optimizer(0.02, g=L1(1.5), h=Box(-0.4, 0.4))


def train(params, state, steps=3):
    for _ in range(steps):
        updates, state = OPTIMIZER.update(A.T @ (A @ params - B), state, params)
        params = optax.apply_updates(params, updates)
    return params, state
